"""The recorder must notice a changed number or key, and tell it from a changed sentence."""

import json

import pytest

from tools import record_reports

NOTE = "The interval allows for the fitting of the model."
OLD = {"value": 0.5, "se": float("nan"), "term": "age", "notes": [NOTE], "code": "a = 1\nb = 2"}


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({}, 0),
        ({"value": 0.5 + 1e-12}, 0),
        ({"value": 0.5 + 1e-9}, 1),
        ({"se": 0.1}, 1),
        ({"se": None}, 1),
        ({"term": "sex"}, 1),
        ({"lower": 0.4}, 1),
        ({"code": "a = 1\nb = 3"}, 1),
        ({"notes": []}, 3),
        ({"notes": [NOTE.replace("allows for", "ignores")]}, 3),
    ],
)
def test_the_exit_status_says_what_changed(change, status):
    assert record_reports.hold({"report": OLD}, {"report": OLD | change}) == status


@pytest.mark.slow
def test_a_recording_is_held_to_itself(tmp_path):
    path = tmp_path / "recorded.json"
    choice = ["--models", "cox", "--forms", "loaded", "--reports", "predict", "explain"]
    assert record_reports.main(["--write", str(path), *choice]) == 0
    assert record_reports.main(["--against", str(path), *choice]) == 0

    entries = json.loads(path.read_text())
    assert "Expected a fit" in entries["explain/cox/loaded"]["refusal"]
    entries["predict/cox/loaded"]["result"]["values"][0][-1] += 1e-6
    path.write_text(json.dumps(entries))
    assert record_reports.main(["--against", str(path), *choice]) == 1
