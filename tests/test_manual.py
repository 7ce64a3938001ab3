"""What the manual promises of every result and function."""

import inspect

from common import ROOT, close, data

import survjax as sj
from survjax.base.bibliography import BIBLIOGRAPHY
from survjax.base.text import Printable
from survjax.measures.registry import MEASURES


def test_every_printed_table_has_a_pandas_form():
    def family(kind):
        return [kind, *(one for child in kind.__subclasses__() for one in family(child))]

    lacking = {kind.__name__ for kind in family(Printable) if not hasattr(kind, "to_pandas")}
    assert lacking == {"Printable"}
    fit = sj.cox(data())
    close(fit.to_pandas()[["estimate", "se", "z"]].T, [fit.coef, fit.se, fit.coef / fit.se])
    close(fit.tests().to_pandas().p, fit.tests().p)


def test_the_manual_covers_every_function_and_source():
    from tools.bibliography_page import entries
    from tools.public import public_names

    things = {name: thing for group in public_names().values() for name, thing in group.items()}
    assert [
        n for n, thing in things.items() if inspect.isfunction(thing) and ">>>" not in thing.__doc__
    ] == []
    assert {entry.source for entry in MEASURES.values()} <= set(BIBLIOGRAPHY)
    assert entries() in (ROOT / "docs" / "references.md").read_text("utf-8")
