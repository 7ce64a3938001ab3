import numpy as np

from survjax.base.text import Answer, Layout, Table, as_html, as_text, json_ready, span, sum_of


def test_a_layout_gives_the_answer_then_each_warning_once_and_the_notes_last():
    layout = Layout(
        answer=Answer(["C is 0.7."], ["Quote it."]),
        warnings=["a < b", "a < b"],
        body=[Table(["", "value"], [["C", "0.7"]])],
        notes=["One.", "Two."],
    )
    assert as_text(layout.sections()) == (
        "C is 0.7.\nQuote it.\n\nWarning: a < b\n\n   value\nC    0.7\n\nOne.\nTwo."
    )
    assert "a &lt; b" in as_html(layout.opening())


def test_numbers_in_words_and_in_json():
    assert span(-0.1, 0.2) == "-0.100 to 0.200"
    assert sum_of([(2, ""), (0, "a"), (-1.5, "b")]) == "2 - 1.5 * b"
    record = {"a": [np.array([1.0, np.inf])], "b": {"c": np.float32(0.5), "d": True}}
    assert json_ready(record) == {"a": [[1.0, None]], "b": {"c": 0.5, "d": True}}
