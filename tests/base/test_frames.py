import jax.numpy as jnp
import pandas as pd
from pandas.testing import assert_frame_equal

from survjax.base.frames import Columns, Records, Stacked, Tabular, as_pandas


class Pair(Tabular):
    def _frame(self):
        return Columns({"value": jnp.arange(2.0), "se": None}, ("a", "b"), "term")


def test_a_result_declares_its_columns_and_one_that_is_none_is_left_out():
    expected = pd.DataFrame({"value": [0.0, 1.0]}, pd.Index(["a", "b"], name="term"))
    assert_frame_equal(Pair().to_pandas(), expected, check_dtype=False)


def test_a_pandas_index_is_kept_and_none_counts_from_zero():
    index = pd.MultiIndex.from_tuples([(1, "a"), (2, "b")], names=["id", "arm"])
    assert as_pandas(Columns({"n": [3, 4]}, index)).index.equals(index)
    assert list(as_pandas(Columns({"n": [3, 4]})).index) == [0, 1]


def test_records_may_lack_cells_and_are_labelled_by_a_key_or_a_column():
    rows = [{"n": 10, "power": 0.5}, {"n": 20}]
    assert as_pandas(Records(rows)).power.isna().tolist() == [False, True]
    assert list(as_pandas(Records(rows, "n")).index) == [10, 20]
    keyed = as_pandas(Records(dict(zip("ab", rows, strict=True)), "trial", ["n"]))
    assert_frame_equal(keyed, pd.DataFrame({"n": [10, 20]}, pd.Index(["a", "b"], name="trial")))


def test_stacked_tables_gain_a_level():
    table = as_pandas(Stacked({1: Pair(), 2: Pair()}.items(), "cause"))
    assert table.index.names == ["cause", "term"]
    assert table.value[2, "b"] == 1
