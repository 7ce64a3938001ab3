"""Parsing R's expressions into a tree. Nothing here, or later, runs the user's text as code."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ...base.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#.*)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
    |(?P<name>(?:(?:survival|splines|rms|Hmisc|stats|base)::)?(?:[^\W\d]|\.)[\w.]*)
    |(?P<symbol>%[a-z*/>]*%|<-|->|<=|>=|==|!=|&&|\|\||\*\*|//|::|[-+*/^:<>=!&|~%$@,()\[\]{}])""",
    re.X,
)
# R's precedence. `**`, `//` and `%` are Python's spellings, with Python's precedence.
_LEVELS = ("~", "|", "&", "!", "< > <= >= == !=", "+ -", "* / // %", "%in% %% %/%", ":", "", "^ **")
_POWER = {symbol: k for k, level in enumerate(_LEVELS) for symbol in level.split() if symbol != "!"}
_NOT = _LEVELS.index("!")
_COMPARISON = _POWER["=="]
_SIGN = _LEVELS.index("")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ADVICE = {
    "&&": "Write & to combine conditions row by row.",
    "||": "Write | to combine conditions row by row.",
    "=": "Write == to compare.",
    "<-": "R reads it as an assignment; to compare, write x < -1 with a space.",
    "$": "Write the column's name alone.",
    "[": "A formula cannot pick rows; filter the table first.",
    "::": "Write the function's name alone.",
}
_RESPELT = {"TRUE": "True", "FALSE": "False", "Inf": "1e999"}
_ESCAPES = {"\\": "\\", "'": "'", '"': '"', "n": "\n", "t": "\t"}


class Token(NamedTuple):
    kind: str
    text: str
    start: int


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """An expression. `tags` holds a chain's operators, or the names of a call's arguments.

    A chain is a run of operators of one precedence, so a long sum is wide rather than deep.
    """

    kind: Literal["number", "text", "name", "call", "unary", "chain", "group", "braces"]
    value: str
    source: str  # as the user wrote it
    children: tuple["Node", ...] = ()
    tags: tuple[str, ...] = ()
    depth: int = 1

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def columns(self) -> list[str]:
        """The names that may be columns."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    @property
    def key(self) -> tuple:
        """Equal for expressions that differ in spacing only."""
        return self.kind, self.value, self.tags, tuple(child.key for child in self.children)


def _tokens(text: str) -> Iterator[Token]:
    place = 0
    while place < len(text):
        found = _TOKEN.match(text, place)
        if found is None:
            cure = "Put a name with unusual characters between backticks."
            raise InputError(
                f"Cannot read the formula at `{text[place : place + 20]}`. "
                + ("A quote is not closed." if text[place] in "'\"`" else cure)
            )
        if found.lastgroup != "space":
            yield Token(str(found.lastgroup), found[0], place)
        place = found.end()


def _unescaped(text: str) -> str:
    def plain(found: re.Match[str]) -> str:
        if found[1] not in _ESCAPES:
            raise InputError(f"Cannot read the escape `{found[0]}` in {text}. Type the character.")
        return _ESCAPES[found[1]]

    return re.sub(r"\\(.)", plain, text[1:-1])


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.place = 0
        self.nesting = 0
        self.tokens = [*_tokens(text), Token("end", "", len(text))]

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.place + ahead, len(self.tokens) - 1)]

    def take(self, symbol: str) -> bool:
        found = self.peek().text == symbol
        self.place += found
        return found

    def unexpected(self) -> InputError:
        token = self.peek()
        before = self.tokens[max(self.place - 1, 0)].text
        if token.text in ("", *_CLOSING.values()) and (before in _POWER or before == "!"):
            return InputError(f"The formula has a {before} without a term beside it.")
        if token.text in ("", *_CLOSING.values()) and before not in _CLOSING:
            return InputError("The formula's brackets do not match.")
        near = self.text[max(0, token.start - 20) : token.start + len(token.text) + 10].strip()
        cure = _ADVICE.get(token.text, "Look for a missing operator, comma or bracket.")
        return InputError(
            f"Cannot read the terms near `{near}`: `{token.text or before}` is out of place. {cure}"
        )

    def node(
        self, start: int, kind: str, value: str = "", children: tuple = (), tags: tuple = ()
    ) -> Node:
        last = self.tokens[self.place - 1]
        depth = 1 + max((child.depth for child in children), default=0)
        _check_depth(depth)
        source = self.text[start : last.start + len(last.text)]
        return Node(kind, value, source, children, tags, depth)  # type: ignore[arg-type]

    def expression(self, lowest: int = 0) -> Node:
        self.nesting += 1
        _check_depth(self.nesting)
        start = self.peek().start
        left = self.operand()
        while (power := _POWER.get(self.peek().text, -1)) >= lowest:
            operands = [left]
            symbols: list[str] = []
            while _POWER.get(symbol := self.peek().text) == power:
                if symbols and power == _COMPARISON:
                    raise InputError(
                        f"Comparisons cannot be chained, as after `{left.source}`. Write "
                        "a < x & x < b."
                    )
                self.place += 1
                symbols.append("^" if symbol == "**" else symbol)
                operands.append(self.expression(min(power + 1, _POWER["^"])))
            left = self.node(start, "chain", "", tuple(operands), tuple(symbols))
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        kind, text, start = self.peek()
        if kind == "end" or (kind == "symbol" and text not in ("-", "+", "!", *_CLOSING)):
            raise self.unexpected()
        self.place += 1
        if kind == "number":
            return self.node(start, kind, text.removesuffix("L"))
        if kind == "text":
            return self.node(start, kind, _unescaped(text))
        if kind != "symbol":
            name = text[1:-1] if kind == "quoted" else text
            if self.take("("):
                function = name.rpartition("::")[2].removeprefix("np.")
                return self.node(start, "call", function, *self.arguments(")"))
            return self.node(start, "name", name)
        if text not in _CLOSING:
            return self.node(
                start, "unary", text, (self.expression(_NOT if text == "!" else _SIGN),)
            )
        children, tags = self.arguments(_CLOSING[text])
        if text == "[" or (text == "(" and len(children) > 1):  # Python's lists stand for c()
            return self.node(start, "call", "c", children, tags)
        if tags != ("",):
            source = self.node(start, "group").source
            raise InputError(f"`{source}` must hold one expression. {_ADVICE['=']}")
        return self.node(start, "group" if text == "(" else "braces", "", children)

    def arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        children = []
        tags = []
        while not self.take(closing):
            named = self.peek().kind in ("name", "quoted", "text") and self.peek(1).text == "="
            tags.append(self.peek().text.strip("`'\"") if named else "")
            self.place += 2 * named
            children.append(self.expression())
            if self.peek().text != closing and not self.take(","):
                raise self.unexpected()
        return tuple(children), tuple(tags)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"The formula nests more than {MAX_DEPTH} deep. Compute that part in the table."
        )


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Write "
            "`.` for all the other columns."
        )
    parser = _Parser(text)
    if parser.peek().kind == "end":
        raise InputError("The formula is empty.")
    tree = parser.expression()
    if parser.peek().kind != "end":
        raise parser.unexpected()
    return tree


def column_node(name: str) -> Node:
    return Node("name", name, name)


def split_terms(text: str) -> list[str]:
    """The parts of a list of terms, between the commas that stand outside all brackets."""
    parts = [""]
    depth = 0
    for piece in re.findall(r""""[^"]*"|'[^']*'|`[^`]*`|.""", text, re.S):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


# Coefficients are known by their names, in JSON too, so these two spellings are fixed.

_TIDIED = ("bs", "cr", "cc", "poly", "center", "scale", "ns", "rcs")


def label(node: Node) -> str:
    """The name of a variable: as it was written, or for a basis with standard spacing."""
    if node.kind == "braces":
        return _tidied(node.children[0])
    if node.calls(*_TIDIED):
        return _tidied(node)
    if node.kind == "name":
        return node.value
    tokens = list(_tokens(node.source))
    parts = []
    for token, following in zip(tokens, [*tokens[1:], None], strict=True):
        parts.append(
            token.text[1:-1] if token.kind == "quoted" else _RESPELT.get(token.text, token.text)
        )
        if following and not (token.kind == "name" and following.text in ("(", "=")):
            parts.append(node.source[token.start + len(token.text) : following.start])
    return "".join(parts)


def _tidied(node: Node) -> str:
    parts = [_tidied(child) for child in node.children]
    if node.kind == "call" and (node.value in _TIDIED or node.source[0] in "[("):
        listed = ", ".join(f"{t}={p}" if t else p for t, p in zip(node.tags, parts, strict=True))
        return (
            f"{node.source.partition('(')[0].strip()}({listed})"
            if node.source[0] != "["
            else f"[{listed}]"
        )
    if node.kind == "chain":
        pairs = zip(node.tags, parts[1:], strict=True)
        return parts[0] + "".join(f" {tag.replace('^', '**')} {part}" for tag, part in pairs)
    if node.kind in ("unary", "group"):
        return f"{node.value}{parts[0]}" if node.value else f"({parts[0]})"
    if node.kind == "number":
        return node.value if node.value.isdigit() else repr(float(node.value))
    if node.kind == "text":
        return repr(node.value)
    return _RESPELT.get(node.value, node.value) if node.kind == "name" else label(node)
