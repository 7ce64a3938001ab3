"""A lint step for the habits that make code hard to read, which ruff and mypy let pass.

`python -m tools.readability` prints the counts, and each place of a habit that is past its limit.
"""

import ast
import dataclasses
import re
import sys
from pathlib import Path

MOST_PAIRED_ASSIGNMENTS = 60
MOST_RETURNING_ANY = 50
MOST_ANY_IN_1000_LINES = 15

_ANY = re.compile(r"\bAny\b")


@dataclasses.dataclass
class Habits:
    """Where each habit occurs, as `file:line`."""

    lines: int = 0
    paired_assignments: list[str] = dataclasses.field(default_factory=list)
    returning_any: list[str] = dataclasses.field(default_factory=list)
    mentions_of_any: list[str] = dataclasses.field(default_factory=list)
    aliases_of_any: list[str] = dataclasses.field(default_factory=list)
    multiplied_by_flag: list[str] = dataclasses.field(default_factory=list)

    def read(self, name: str, source: str) -> None:
        self.lines += source.count("\n")
        for number, line in enumerate(source.splitlines(), 1):
            self.mentions_of_any += [f"{name}:{number}" for _ in _ANY.findall(line)]
        habits = (
            (is_paired_assignment, self.paired_assignments),
            (returns_any, self.returning_any),
            (is_alias_of_any, self.aliases_of_any),
            (is_multiplied_by_flag, self.multiplied_by_flag),
        )
        for node in ast.walk(ast.parse(source)):
            for occurs, places in habits:
                if occurs(node):
                    places.append(f"{name}:{node.lineno}")


def is_paired_assignment(node: ast.AST) -> bool:
    """`a, b = x, y`, but not the unpacking of one value."""
    return (
        isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    )


def returns_any(node: ast.AST) -> bool:
    if not isinstance(node, ast.FunctionDef) or node.returns is None:
        return False
    return bool(_ANY.search(ast.unparse(node.returns)))


def _is_any(node: ast.AST | None) -> bool:
    """`Any` itself, or a union with it, which a type checker treats much the same."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        return _is_any(node.left) or _is_any(node.right)
    return node is not None and ast.unparse(node).strip("'") in ("Any", "typing.Any")


def is_alias_of_any(node: ast.AST) -> bool:
    """Another name for `Any`, which would hide it from the counts."""
    if isinstance(node, ast.ImportFrom):
        return any(name.name == "Any" and name.asname not in (None, "Any") for name in node.names)
    return isinstance(node, ast.Assign | ast.AnnAssign) and _is_any(node.value)


def _is_text_or_list(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    return isinstance(node, ast.List | ast.Tuple | ast.JoinedStr)


def _is_flag(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("bool", "isinstance", "any", "all")
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    return isinstance(node, ast.Compare)


def is_multiplied_by_flag(node: ast.AST) -> bool:
    """`[text] * bool(x)` or `"s" * (n > 1)`, in place of an `if`."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    orders = ((node.left, node.right), (node.right, node.left))
    return any(_is_text_or_list(one) and _is_flag(other) for one, other in orders)


def check(habits: Habits) -> bool:
    """Prints each count beside its limit, and says whether all are within them."""
    most_any = MOST_ANY_IN_1000_LINES * habits.lines // 1000
    rules = (
        ("Paired assignments", habits.paired_assignments, MOST_PAIRED_ASSIGNMENTS),
        ("Functions that return Any", habits.returning_any, MOST_RETURNING_ANY),
        (f"Any in {habits.lines} lines", habits.mentions_of_any, most_any),
        ("Aliases of Any", habits.aliases_of_any, 0),
        ("Text or a list times a flag", habits.multiplied_by_flag, 0),
    )
    for title, places, most in rules:
        print(f"{title}: {len(places)}, of at most {most}")
        if len(places) > most:
            print("".join(f"  {place}\n" for place in places), end="")
    return all(len(places) <= most for _, places, most in rules)


def main() -> int:
    root = Path(__file__).parents[1]
    habits = Habits()
    for path in sorted((root / "survjax").rglob("*.py")):
        habits.read(str(path.relative_to(root)), path.read_text("utf-8"))
    return 0 if check(habits) else 1


if __name__ == "__main__":
    sys.exit(main())
