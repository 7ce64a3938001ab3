"""Giving a new table's column the type that it had in the fitted table."""

import numpy as np

from ...base.errors import InputError
from ..values import Value, spelt
from .operators import as_date, as_number


def has_codes(fitted: Value) -> bool:
    """Whether some label is made of digits that would be spelt otherwise as a number."""
    numbers = map(as_number, fitted.levels)
    return not fitted.labels and any(
        np.isfinite(number) and isinstance(name, str) and name != spelt(number)
        for name, number in zip(fitted.names, numbers, strict=False)
    )


def as_fitted(name: str, value: Value, fitted: Value) -> Value:
    """A new column, with the type and levels of the `fitted` one."""
    if fitted.labels:
        value = _with_file_labels(value, dict(fitted.labels))
    if fitted.kind == "text":
        return value.as_text()
    if fitted.has_levels:
        return value.as_factor().like(fitted.levels, fitted.names).replace(kind=fitted.kind)
    if value.has_levels and fitted.kind == "date":
        value = as_date(value)
    elif value.has_levels and value.codes is None:
        value = _as_numbers(value, {})
        if value.has_levels:  # a column of labels, which had only numbers when it was fitted
            return value
    one_is_date = (value.kind == "date") != (fitted.kind == "date")
    if one_is_date or (value.kind == "duration" and fitted.kind != "duration"):
        raise InputError(f"Column '{name}' holds a {value.kind}, but the fit had a {fitted.kind}.")
    if fitted.kind == "logical" and not np.isin(value.numbers()[~value.missing], (0, 1)).all():
        raise InputError(f"Column '{name}' must hold TRUE or FALSE, as it did in the fit.")
    return fitted.replace(data=value.numbers(), codes=None, ahead=value.ahead)


def _as_numbers(value: Value, codes: dict[str, float]) -> Value:
    """Levels as their codes, or as the numbers that they spell, if all are one or the other."""
    factor = value.observed()
    numbers = [codes.get(level, as_number(level)) for level in factor.levels]
    would_merge = not codes and len(set(numbers)) < len(numbers)  # such as "1" and "01"
    if would_merge or np.isnan(numbers).any():
        return factor
    return Value("number", factor.by_level(numbers), True)


def _with_file_labels(value: Value, labels: dict) -> Value:
    """Codes or labels, as a column that has both."""
    if any(isinstance(code, str) for code in labels):
        factor = value.as_factor()
        levels = [labels.get(level, level) for level in factor.levels]
        return factor.relabelled(levels, levels).replace(labels=labels)
    if value.has_levels:
        value = _as_numbers(value, {label: code for code, label in labels.items()})
    return value if value.has_levels else Value("number", value.data, True, labels=labels)
