"""Small work shares a few compiled programs."""

import pytest
from common import MODELS, Compilations, data, python

import survjax as sj


def test_similar_sizes_share_one_compilation_and_printing_needs_none():
    def work(n):
        fits = [model(data(n, n, names=[f"a{n}", "b"])) for model in MODELS.values()]
        return fits, sj.kent_oquigley(fits[0]), sj.rank_r2(fits[0]), sj.time_r2(fits[2])

    work(100)
    with Compilations() as compiled:
        for n in 97, 111, 128:
            fits, *estimates = work(n)
            assert all(f"{n} rows" in repr(fit) and "<table>" in fit._repr_html_() for fit in fits)
            assert all(estimate.name in repr(estimate) for estimate in estimates)
    assert compiled.count == 0


@pytest.mark.slow
def test_an_eager_fit_or_measure_is_one_compiled_call():
    code = """
from common import Compilations, data
import survjax as sj
rows = data()
with Compilations() as compiled:
    sj.concordance(sj.cox(rows))
print(compiled.count)
"""
    # In a process of its own, with no store, no other test can have compiled these already.
    assert python(code, SURVJAX_NO_CACHE="1").strip() == "2"
