"""Evaluating a formula's expressions, such as `log(x)` or `status == 2`, with R's meaning."""

import ast
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, unknown
from .syntax import Syntax


def _factor(values: Any, levels: Any = None) -> pd.Categorical:
    series = pd.Series(values)
    if series.dtype.kind == "f" and (series % 1 == 0).all():
        series = series.astype(np.int64)
    return pd.Categorical(series, categories=levels)


def _relevel(values: Any, ref: Any) -> pd.Categorical:
    factor = _factor(values)
    rest = [level for level in factor.categories if str(level) != str(ref)]
    first = [level for level in factor.categories if str(level) == str(ref)] or [ref]
    return factor.set_categories([*first, *rest])


def _log(values: Any, base: float = np.e) -> Any:
    return np.log(values) / np.log(base)


FUNCTIONS: dict[str, Any] = {
    "I": lambda values: values,
    "c": lambda *values: list(values),
    "log": _log,
    "factor": _factor,
    "as_factor": _factor,
    "C": _factor,
    "relevel": _relevel,
    "cut": lambda values, breaks: pd.cut(values, list(breaks)).cat.rename_categories(str),
    "as_numeric": lambda values: np.asarray(values, float),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
} | {
    name: getattr(np, name)
    for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "round", "sin", "cos")
}
_LOGIC = {
    "_all": lambda *parts: functools.reduce(np.logical_and, parts),
    "_any": lambda *parts: functools.reduce(np.logical_or, parts),
    "_not": np.logical_not,
    "_in": lambda values, among: pd.Series(values).isin(np.atleast_1d(among)),
}
_SPELLING = {
    "^": "**",
    "&": " and ",
    "|": " or ",
    "!": " not ",
    "%in%": " in ",
    "np.": "",
    "as.": "as_",
}


class _Vectorise(ast.NodeTransformer):
    """Makes `and`, `or`, `not` and `in` work on columns; they have R's precedence already."""

    def visit(self, node: Any) -> Any:
        node = self.generic_visit(node)
        if isinstance(node, ast.BoolOp):
            name, parts = "_all" if isinstance(node.op, ast.And) else "_any", node.values
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            name, parts = "_not", [node.operand]
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In):
            name, parts = "_in", [node.left, node.comparators[0]]
        else:
            return node
        return ast.Call(ast.Name(name, ast.Load()), parts, [])


def evaluate(syntax: Syntax, text: str, columns: dict[str, pd.Series]) -> pd.Series:
    """An aliased expression's value for each row."""
    if text in columns:
        return columns[text]
    code = re.sub(
        r""""[^"]*"|'[^']*'|!=|%in%|\b(np|as)\.|[\^&|!]""",
        lambda m: _SPELLING.get(m[0], m[0]),
        text,
    )
    try:
        tree = ast.parse(code.strip(), mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) not in FUNCTIONS:
                raise unknown(
                    "function",
                    ast.unparse(node.func),
                    [name.replace("_", ".") for name in FUNCTIONS],
                )
        compiled = compile(ast.fix_missing_locations(_Vectorise().visit(tree)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            value = eval(compiled, {"__builtins__": {}} | FUNCTIONS | _LOGIC, columns)
        return pd.Series(value, index=next(iter(columns.values())).index)
    except InputError:
        raise
    except Exception as error:  # whatever the user's expression can raise
        raise InputError(
            f"Cannot evaluate `{syntax.display(text)}`: {syntax.display(str(error))}"
        ) from None
