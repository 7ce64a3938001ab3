"""Reading a formula in R's spelling.

Every column and every function call is replaced by a plain alias before anything is parsed or
evaluated, so that a column's name never becomes code.
"""

import dataclasses
import re

from ...base.errors import InputError

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|(?P<quoted>`[^`]+`)|(?P<number>(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<operator>%in%)"""
    r"""|(?P<name>(?:[^\W\d]|\.)[\w.]*)(?P<use>\s*\(|\s*=(?!=))?"""
)
ALIAS = re.compile(r"\b[ve]\d+_\b")
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "Inf": "1e999"}
STATEFUL = ("bs", "cr", "cc", "poly", "center", "scale")  # formulaic's, which remember the data
_EXAMPLE = "such as `Surv(time, status) ~ age + strata(centre)`"


def split_top(text: str, separator: str) -> list[str]:
    """The parts between the separators that stand outside all brackets and quotes."""
    parts, depth, start = [], 0, 0
    for found in re.finditer(r""""[^"]*"|'[^']*'|.""", text, re.S):
        depth += (found[0] in "([") - (found[0] in ")]")
        if depth < 0:
            break
        if found[0] == separator and depth == 0:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    if depth:
        raise InputError("The formula's brackets do not match.")
    return [*parts, text[start:].strip()]


def _closing(text: str, opening: int) -> int:
    depth = 0
    for found in re.finditer(r""""[^"]*"|'[^']*'|[()]""", text[opening:]):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth == 0:
            return opening + found.end()
    raise InputError("The formula's brackets do not match.")


def _arguments(text: str, function: str) -> list[str] | None:
    """The arguments, if the whole text is one call of `function`."""
    if not text.startswith(f"{function}(") or _closing(text, len(function)) != len(text):
        return None
    return split_top(text[len(function) + 1 : -1], ",")


@dataclasses.dataclass
class Syntax:
    """A formula in aliases: `v0_` is a column and `e0_` an expression of columns."""

    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    expressions: dict[str, str] = dataclasses.field(default_factory=dict)
    response: list[str] = dataclasses.field(default_factory=list)
    strata: list[str] = dataclasses.field(default_factory=list)
    cluster: str | None = None
    weights: str | None = None
    right: str = "1"

    def column(self, name: str) -> str:
        """The alias of a column."""
        known = {column: alias for alias, column in self.columns.items()}
        alias = known.get(name, f"v{len(self.columns)}_")
        self.columns[alias] = name
        return alias

    def display(self, text: str) -> str:
        """Text with the user's own names in place of the aliases."""
        return ALIAS.sub(
            lambda m: (
                self.display(self.expressions[m[0]])
                if m[0] in self.expressions
                else self.columns.get(m[0], m[0])
            ),
            text,
        )

    def sources(self, *texts: str | None) -> list[str]:
        """The aliases of the columns that the texts depend on."""
        found = [alias for text in texts for alias in ALIAS.findall(text or "")]
        nested = [
            self.sources(self.expressions[a]) if a in self.expressions else [a] for a in found
        ]
        return list(dict.fromkeys(alias for group in nested for alias in group))

    def _aliased(self, token: re.Match[str]) -> str:
        if token["quoted"]:
            return self.column(token["quoted"][1:-1])
        name = token["name"]
        if not name:
            return token[0]
        if token["use"]:
            return name + token["use"].strip()
        return "\0" if name == "." else _CONSTANTS.get(name) or self.column(name)

    def _without_calls(self, text: str) -> str:
        result = ""
        while found := re.search(r"([^\W\d][\w.]*)\(", text):
            end = _closing(text, found.end() - 1)
            call = text[found.start() : end]
            if found[1] in ("strata", "cluster"):
                raise InputError(
                    f"`{found[1]}()` must stand alone between + signs. For an effect in each "
                    "stratum, add `x:factor(g)`."
                )
            if found[1] in STATEFUL:
                call = f"{found[0]}{self._without_calls(text[found.end() : end - 1])})"
            else:
                known = {expression: alias for alias, expression in self.expressions.items()}
                alias = known.get(call, f"e{len(self.expressions)}_")
                self.expressions[alias], call = call, alias
            result, text = result + text[: found.start()] + call, text[end:]
        return result + text

    def expand_dot(self, names: list[str]) -> None:
        """Write out `.` as these columns."""
        if "\0" in self.right:
            self.right = self.right.replace("\0", f"({' + '.join(map(self.column, names)) or '1'})")


def _response(arguments: list[str] | None) -> list[str]:
    if arguments is None or len(arguments) not in (2, 3) or not all(arguments):
        raise InputError(
            "The formula must start with Surv(time, status) or Surv(start, stop, "
            f"status), {_EXAMPLE}."
        )
    order = ["time", "event"] if len(arguments) == 2 else ["time", "time2", "event"]
    named = {
        m[1]: m[2] for argument in arguments if (m := re.fullmatch(r"(\w+)=(?!=)\s*(.*)", argument))
    }
    if not set(named) <= set(order):
        raise InputError(
            f"Surv() takes {', '.join(order)}; only right censoring and delayed entry "
            "are supported."
        )
    plain = iter(a for a in arguments if not re.match(r"\w+=(?!=)", a))
    return [named[name] if name in named else next(plain) for name in order]


def parse(formula: str) -> Syntax:
    if not isinstance(formula, str):
        raise InputError(f"The first argument must be a formula, {_EXAMPLE}.")
    syntax = Syntax()
    sides = split_top(_TOKEN.sub(syntax._aliased, formula), "~")
    if len(sides) != 2 or not sides[1]:
        raise InputError(
            f"A formula has an outcome, one ~ and then terms, {_EXAMPLE}. Write `~ 1` for "
            "no covariates."
        )
    syntax.response = _response(_arguments(sides[0], "Surv"))
    terms = []
    for term in split_top(sides[1], "+"):
        if (strata := _arguments(term, "strata")) is not None:
            syntax.strata += strata
        elif (cluster := _arguments(term, "cluster")) is not None:
            syntax.cluster = cluster[0]
        elif not term:
            raise InputError("The formula has a + without a term beside it.")
        else:
            terms.append(syntax._without_calls(term))
    syntax.right = " + ".join(terms).replace("^", "**") or "1"
    return syntax
