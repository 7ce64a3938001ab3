"""An expression's tree, spelt node by node."""

import functools
from collections.abc import Callable

import numpy as np

from ....base.errors import InputError, quoted
from ....base.script import Script, literal
from ...files.cells import Role
from ...values import Refusal, Value, constant, text
from ..calls import FUNCTIONS, Arguments, Call, flag, whole, word
from ..conform import as_fitted
from ..evaluate import Scope
from ..functions import DAYS_IN
from ..operators import as_date, as_number
from ..syntax import Node
from .forms import Cases, Numbers, Spelt, as_cases, require_whole, truth_code, value_of
from .operations import Operations

_ROW_BY_ROW = {"ceiling": "ceil"} | {
    name: name
    for name in (
        *("log2", "log10", "log1p", "exp", "expm1", "sqrt"),
        *("sin", "cos", "tan", "sign", "abs", "floor", "trunc"),
    )
}
_EXTREMES = {"pmin": ("minimum", "fmin"), "pmax": ("maximum", "fmax")}  # the second skips NaN
_FACTORS = ("factor", "C", "ordered", "as.ordered", "as.factor", "as_factor", "droplevels")


class Expressions:
    """`scope` holds a blank row and the fit's memory. `words` are all the labels of the model."""

    def __init__(self, script: Script, scope: Scope, words: set[str], keep_gaps: bool) -> None:
        self.script = script
        self.scope = scope
        self.words = words
        self.operations = Operations(script, keep_gaps)
        self._days: dict[str, str] = {}

    @functools.cached_property
    def with_gaps(self) -> "Expressions":
        """For the operands of what can tell a missing value from another."""
        return Expressions(self.script, self.scope, self.words, keep_gaps=True)

    def spell(self, node: Node, role: Role = "value") -> Spelt:
        value = self.scope.value(node, role)
        if not value.per_row:
            return value
        try:
            match node.kind:
                case "name":
                    return self._column(node.value, role, value)
                case "unary":
                    return self.operations.unary(node.value, self.spell(node.children[0]), value)
                case "chain":
                    return self._chain(node)
                case "call":
                    return self._call(node, role, value)
            return self.spell(node.children[0], role)
        except Refusal as refusal:
            raise InputError(f"`{node.source}` cannot be written out: {refusal}") from None

    def number(self, node: Node) -> str:
        return self.operations.number(self.spell(node))

    def arguments(self, node: Node) -> Arguments[Node]:
        """A call's arguments, as the evaluator matches them."""
        children = [None if child.source == "NULL" else child for child in node.children]
        return FUNCTIONS[node.value].bound(node, children)

    def applied(self, node: Node, **replaced: Value) -> Value:
        """The evaluator's own function, with these values for its arguments that have rows."""
        named = self.arguments(node).named
        others = {
            key: self.scope.value(child) for key, child in named.items() if key not in replaced
        }
        call = Call(node, self.scope.memory, fitting=False)
        return FUNCTIONS[node.value].run(call, **others, **replaced)

    def _column(self, name: str, role: Role, value: Value) -> Spelt:
        variable = self.script.column(name)
        fitted = self.scope.memory["column", name, role]
        if fitted.has_levels:
            return self._labels(name, variable, fitted)
        if value.kind in ("date", "duration"):
            return Numbers(self._in_days(variable, fitted), value)
        if value.kind != "logical":
            return Numbers(variable, value)
        if self.operations.keep_gaps:
            return Numbers(self.script.call("float64", variable), value)
        return Numbers(f"({variable} == 1)", value, boolean=True)

    def _labels(self, name: str, variable: str, fitted: Value) -> Cases:
        self.script.comment(f"{variable} is one of {quoted(fitted.names, 30)}")
        if not fitted.labels:
            conditions = tuple(f"({variable} == {literal(level)})" for level in fitted.names)
            places = np.arange(len(fitted.levels), dtype=float)
            return Cases(conditions, fitted.replace(data=places), variable)
        # A labelled column may come as its labels or as its codes.
        codes = list(fitted.labels)
        conditions = tuple(
            f"(({variable} == {literal(label)}) | ({variable} == {literal(code)}))"
            for code, label in fitted.labels.items()
        )
        given = text(list(map(str, codes))) if isinstance(codes[0], str) else constant(codes)
        return Cases(conditions, as_fitted(name, given.replace(per_row=True), fitted), variable)

    def _in_days(self, variable: str, fitted: Value) -> str:
        if fitted.ahead is not None:
            raise Refusal("it has a time zone. Compute that part as a column of the table.")
        if variable not in self._days:
            unit = "datetime64[us]" if fitted.kind == "date" else "timedelta64[us]"
            span = self.script.call("array", variable, literal(unit))
            if fitted.kind == "date":
                span = f"({span} - {self.script.call('datetime64', literal('1970-01-01'))})"
            day = self.script.call("timedelta64", "1", literal("D"))
            name = self.script.fresh(f"{variable}_days")
            self._days[variable] = self.script.assign(name, f"{span} / {day}")
        return self._days[variable]

    def _chain(self, node: Node) -> Spelt:
        speller = self.with_gaps if "%in%" in node.tags else self
        result = speller.spell(node.children[0])
        for place, (symbol, child) in enumerate(zip(node.tags, node.children[1:], strict=True)):
            result = speller.operations.binary(
                symbol, result, speller.spell(child), continues=place > 0
            )
        return result

    def _call(self, node: Node, role: Role, value: Value) -> Spelt:
        rest, named = self.arguments(node)
        if node.calls("I", "offset"):
            return self.spell(named["x"], role)
        if node.calls(*_ROW_BY_ROW):
            code = self.script.call(_ROW_BY_ROW[node.value], self.number(named["x"]))
            return Numbers(code, value)
        if node.calls("pmin", "pmax"):
            return self._parallel(node, rest, named, value)
        if node.value not in _SPELLINGS:
            raise Refusal("it has several columns.")
        return _SPELLINGS[node.value](self, node, named, value)

    def _option(self, named: dict[str, Node], name: str) -> Value | None:
        return self.scope.value(named[name]) if name in named else None

    def _day_number(self, node: Node, speller: "Expressions") -> str:
        """A number, where text stands for a date."""
        spelt = speller.spell(node)
        if isinstance(spelt, Numbers) or value_of(spelt).kind != "text":
            return speller.operations.number(spelt)
        if isinstance(spelt, Value):
            return speller.operations.number(as_date(spelt))
        return speller.operations.number(require_whole(spelt).mapped(as_date))

    def _parallel(
        self, node: Node, rest: list[Node], named: dict[str, Node], value: Value
    ) -> Spelt:
        skips_gaps = flag(self._option(named, "na_rm"), "na.rm")
        speller = self.with_gaps if skips_gaps else self
        strict, lenient = _EXTREMES[node.value]
        function = lenient if skips_gaps else strict
        codes = [self._day_number(child, speller) for child in rest]
        return Numbers(
            functools.reduce(functools.partial(self.script.call, function), codes), value
        )

    def _log(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        x = self.number(named["x"])
        if "base" not in named:
            return Numbers(self.script.call("log", x), value)
        base = self.number(named["base"])
        if base in ("2", "10"):
            return Numbers(self.script.call(f"log{base}", x), value)
        return Numbers(f"({self.script.call('log', x)} / {self.script.call('log', base)})", value)

    def _round(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        script = self.script
        given = self._option(named, "digits") or self._option(named, "decimals")
        places = whole(given, "digits", -15, 15) if given else 0
        if not places:
            return Numbers(script.call("rint", self.number(named["x"])), value)
        # R takes the nearer of the two candidates as floats, so 0.15 gives 0.1.
        x = script.held(self.number(named["x"]))
        scale = script.number(10.0**places)
        low = script.held(script.call("floor", f"{x} * {scale}"))
        high = script.held(script.call("ceil", f"{x} * {scale}"))
        lean = script.held(f"({x} - {low} / {scale}) - ({high} / {scale} - {x})")
        down = f"({lean} < 0) | (({lean} == 0) & ({low} % 2 == 0))"
        return Numbers(f"({script.call('where', down, low, high)} / {scale})", value)

    def _scale(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        learnt = self.scope.memory[node.key]
        middle, spread = map(self.script.number, learnt if node.calls("scale") else (learnt, 1))
        return Numbers(f"(({self.number(named['x'])} - {middle}) / {spread})", value)

    def _is_na(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        code = self.operations.is_missing(self.with_gaps.spell(named["x"]))
        return Numbers(code, value, boolean=True)

    def _xor(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        sides = [self.operations.held(self.spell(named[name])) for name in "xy"]
        code = " != ".join(truth_code(self.script, side) for side in sides)
        return self.operations.truth(f"({code})", value, *sides)

    def _as_logical(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        x = self.operations.held(self.spell(named["x"]))
        return self.operations.truth(truth_code(self.script, x), value, x)

    def _as_numeric(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        x = self.spell(named["x"])
        if not isinstance(x, Cases):
            code = self.operations.number(x)
            units = word(self._option(named, "units"), "units", list(DAYS_IN))
            if value_of(x).kind == "duration" and units != "days":
                code = f"({code} / {self.script.number(DAYS_IN[units])})"
        elif x.column and x.value.kind == "text" and _are_numbers(x.value.levels):
            code = self.script.call("float64", x.column)
        else:
            numbers = require_whole(x).mapped(lambda labels: self.applied(node, x=labels))
            code = self.operations.number(numbers)
        return Numbers(self.script.call("trunc", code) if node.calls("as.integer") else code, value)

    def _as_date(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        return Numbers(self.script.call("floor", self._day_number(named["x"], self)), value)

    def _difftime(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        later, earlier = (self._day_number(named[name], self) for name in ("time1", "time2"))
        days = DAYS_IN[word(self._option(named, "units"), "units", list(DAYS_IN))]
        return Numbers(f"(({later} - {earlier}) / {self.script.number(days)})", value)

    def _of_labels(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        x = named["x"]
        spelt = self.spell(x, "labels" if x.kind == "name" else "value")
        learnt = self.scope.memory.get(node.key)
        cases = as_cases(self.script, spelt, self.words if learnt is None else learnt[0])
        cases = cases.mapped(lambda labels: self.applied(node, x=labels))
        # A factor knows all of its levels, and `predict` refuses any other.
        return Cases(cases.conditions, cases.value, partial=cases.partial and learnt is None)

    def _cut(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        x = self.script.held(self.number(named["x"]))
        learnt = self.scope.memory.get(node.key)
        breaks = np.sort(self.scope.value(named["breaks"]).data if learnt is None else learnt)
        ends = np.clip(breaks, -1e300, 1e300)
        inside = self.applied(node, x=Value("number", (ends[:-1] + ends[1:]) / 2, True))
        on_break = self.applied(node, x=Value("number", breaks, True)).data
        conditions = []
        for k, level in enumerate(inside.data):
            above = ">=" if on_break[k] == level else ">"
            below = "<=" if on_break[k + 1] == level else "<"
            low, high = map(self.script.number, breaks[k : k + 2])
            conditions.append(f"(({x} {above} {low}) & ({x} {below} {high}))")
        return self.operations.settled(Cases(tuple(conditions), inside))

    def _ifelse(self, node: Node, named: dict[str, Node], value: Value) -> Spelt:
        script = self.script
        test = self.operations.held(self.spell(named["test"]))
        branches = [self.spell(named["yes"]), self.spell(named["no"])]
        if value.has_levels:
            return self._either_label(test, branches)
        # Labels that no fitted row took have no say in the type, and `predict` refuses them.
        codes = [
            script.number(np.nan) if _is_text(branch) else self.operations.number(branch)
            for branch in branches
        ]
        code = script.call("where", truth_code(script, test), *codes)
        if self.operations.keep_gaps:
            code = script.call(
                "where", self.operations.is_missing(test), script.number(np.nan), code
            )
        return Numbers(code, value)

    def _either_label(self, test: Spelt, branches: list[Spelt]) -> Cases:
        script = self.script
        yes = script.held(truth_code(script, test))
        sides = [yes, script.call("logical_not", yes)]
        if self.operations.keep_gaps:
            known = script.call("logical_not", self.operations.is_missing(test))
            sides = [f"{side} & {known}" for side in sides]
        conditions: list[str] = []
        labels: list[str | None] = []
        each = [as_cases(script, branch, self.words) for branch in branches]
        for side, cases in zip(sides, each, strict=True):
            words = cases.value.as_text()
            conditions += [f"({side} & {condition})" for condition in cases.conditions]
            labels += [None if np.isnan(k) else words.levels[int(k)] for k in words.data]
        partial = any(cases.partial for cases in each)
        return Cases(tuple(conditions), text(labels).replace(per_row=True), partial=partial)


def _are_numbers(levels: tuple[str, ...]) -> bool:
    return not np.isnan([as_number(level) for level in levels]).any()


def _is_text(spelt: Spelt) -> bool:
    return value_of(spelt).has_levels and value_of(spelt).codes is None


_SPELLINGS: dict[str, Callable[[Expressions, Node, dict[str, Node], Value], Spelt]] = {
    "log": Expressions._log,
    "round": Expressions._round,
    "is.na": Expressions._is_na,
    "xor": Expressions._xor,
    "as.logical": Expressions._as_logical,
    "as.Date": Expressions._as_date,
    "difftime": Expressions._difftime,
    "cut": Expressions._cut,
    "ifelse": Expressions._ifelse,
    **dict.fromkeys(("scale", "center"), Expressions._scale),
    **dict.fromkeys(
        ("as.numeric", "as.double", "as_numeric", "as.integer"), Expressions._as_numeric
    ),
    **dict.fromkeys((*_FACTORS, "relevel", "as.character"), Expressions._of_labels),
}
