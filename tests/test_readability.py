"""The lint step of tools/readability.py must find each habit, and leave its plain form alone."""

import pytest

from tools.readability import Habits, check

FILLER = "\n" * 10_000  # lines enough that `Any` stays rare


def passes(source):
    habits = Habits()
    habits.read("example.py", source)
    return check(habits)


@pytest.mark.parametrize(
    ("line", "most"),
    [
        ("a, b = 1, 2", 60),
        ("def f() -> dict[str, Any]: ...", 50),
        ("Thing = Any", 0),
        ("Thing: TypeAlias = int | typing.Any", 0),
        ("from typing import Any as Thing", 0),
        ("notes = [text] * bool(x)", 0),
        ("ending = (n > 1) * 's'", 0),
    ],
)
def test_a_habit_fails_past_its_limit(line, most, capsys):
    assert passes(f"{line}\n" * most + FILLER)
    assert not passes(f"{line}\n" * (most + 1) + FILLER)
    assert f"example.py:{most + 1}\n" in capsys.readouterr().out


def test_any_is_counted_by_the_line():
    assert passes("x: Any\n" * 15 + "\n" * 985)
    assert not passes("x: Any\n" * 16 + "\n" * 984)


def test_plain_code_passes():
    assert passes("a, b = pair\nrule = '-' * width\nblanks = [''] * len(x)\ny = x * (x > 0)\n" * 70)
