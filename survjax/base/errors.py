"""What survjax raises and warns, and the wording that the messages share."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .types import Host


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause."""


class OptionError(InputError, TypeError):
    """A function was given an option that it does not have."""


class FitError(RuntimeError):
    """A fit or a measure has no value on these data."""


class SurvjaxWarning(UserWarning):
    """The result stands, but needs care."""


class SurvjaxNote(SurvjaxWarning):
    """Says how the input was read, such as which rows were dropped."""


def warn(message: str, category: type[Warning] = SurvjaxWarning) -> None:
    """Warn from the user's line, however deep inside survjax the call is."""
    level = 1
    frame = sys._getframe()
    inside = "survjax", "equinox", "contextlib"  # methods and decorated functions go through these
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def note(message: str) -> None:
    """Tell the user how the input was read."""
    warn(message, SurvjaxNote)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def quoted(items: Iterable[object], most: int = 8) -> str:
    """A listing with each item in quotes."""
    return listing((f"'{item}'" for item in items), most)


def refuse_rows(bad: Host, problem: str, numbers: Host | None = None, cure: str = "") -> None:
    """Raise if any row is bad. `numbers` holds each row's position in the user's input."""
    if bad.any():
        rows = np.flatnonzero(bad) if numbers is None else np.unique(numbers[bad])
        where = f"{'rows' if len(rows) > 1 else 'row'} {listing(rows + 1)} (counting from 1)"
        raise InputError(f"{problem} in {where}. {cure}".strip())


def unknown(kind: str, name: object, known: Sequence[object], most: int = 30) -> InputError:
    """The error for a name that is not among the known ones."""
    close = difflib.get_close_matches(str(name), [str(k) for k in known], n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return InputError(f"Unknown {kind} '{name}'.{hint} Choose from: {quoted(known, most)}.")


def choose(kind: str, name: object, known: Iterable[object]) -> None:
    """Refuse an option that is not among the known ones."""
    options = list(known)
    if name not in options:
        raise unknown(kind, name, options)


def keywords(function: Callable[..., object]) -> list[str]:
    """The names by which a function takes its arguments."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def check_options(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a name among `**options` that nothing would read."""
    names = list(dict.fromkeys(known))
    for name in given:
        if name not in names:
            raise OptionError(*unknown("option", name, names).args)


def note_unused(where: str, **given: object) -> None:
    """Say that those of these arguments that are set have no effect."""
    names = [f"`{name}`" for name, value in given.items() if value is not None]
    if names:
        verb = "are" if len(names) > 1 else "is"
        note(f"{listing(names)} {verb} not used {where}.")


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, such as 0.95; got {level}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}; got {value!r}.")
