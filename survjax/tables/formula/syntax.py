"""Parsing R's expressions into a tree. Nothing here, or later, runs the user's text as code."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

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


NodeKind: TypeAlias = Literal["number", "text", "name", "call", "unary", "chain", "group", "braces"]


class Token(NamedTuple):
    kind: str
    text: str
    start: int


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """An expression. `tags` holds a chain's operators, or the names of a call's arguments.

    A chain is a run of operators of one precedence, so a long sum is wide rather than deep.
    """

    kind: NodeKind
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
        match = _TOKEN.match(text, place)
        if match is None:
            cure = "Put a name with unusual characters between backticks."
            if text[place] in "'\"`":
                cure = "A quote is not closed."
            raise InputError(f"Cannot read the formula at `{text[place : place + 20]}`. {cure}")
        if match.lastgroup != "space":
            yield Token(str(match.lastgroup), match[0], place)
        place = match.end()


def _unescaped(text: str) -> str:
    def plain(escape: re.Match[str]) -> str:
        if escape[1] not in _ESCAPES:
            raise InputError(f"Cannot read the escape `{escape[0]}` in {text}. Type the character.")
        return _ESCAPES[escape[1]]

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
        """Step over the next token if it is this symbol."""
        if self.peek().text != symbol:
            return False
        self.place += 1
        return True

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
        self,
        start: int,
        kind: NodeKind,
        value: str = "",
        children: tuple[Node, ...] = (),
        tags: tuple[str, ...] = (),
    ) -> Node:
        """A node whose source runs from `start` to the end of the last token taken."""
        last = self.tokens[self.place - 1]
        depth = 1 + max((child.depth for child in children), default=0)
        _check_depth(depth)
        source = self.text[start : last.start + len(last.text)]
        return Node(kind, value, source, children, tags, depth)

    def next_power(self) -> int:
        """The precedence of the next token; negative unless it is a binary operator."""
        return _POWER.get(self.peek().text, -1)

    def expression(self, lowest: int = 0) -> Node:
        """An expression whose operators have at least this precedence."""
        self.nesting += 1
        _check_depth(self.nesting)
        start = self.peek().start
        left = self.operand()
        while self.next_power() >= lowest:
            power = self.next_power()
            operands = [left]
            symbols: list[str] = []
            while self.next_power() == power:
                symbol = self.peek().text
                if symbols and power == _COMPARISON:
                    raise InputError(
                        f"Comparisons cannot be chained, as after `{left.source}`. Write "
                        "a < x & x < b."
                    )
                self.place += 1
                symbols.append("^" if symbol == "**" else symbol)
                # An operand holds only tighter operators; but ^ groups from the right.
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
            return self.node(start, "number", text.removesuffix("L"))
        if kind == "text":
            return self.node(start, "text", _unescaped(text))
        if kind != "symbol":
            name = text[1:-1] if kind == "quoted" else text
            if self.take("("):
                function = name.rpartition("::")[2].removeprefix("np.")
                return self.node(start, "call", function, *self.arguments(")"))
            return self.node(start, "name", name)
        if text not in _CLOSING:
            operand = self.expression(_NOT if text == "!" else _SIGN)
            return self.node(start, "unary", text, (operand,))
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
            if named:
                self.place += 2  # the name and the =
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
        if piece in ("(", "["):
            depth += 1
        elif piece in (")", "]"):
            depth -= 1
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
        if node.source[0] == "[":
            return f"[{listed}]"
        return f"{node.source.partition('(')[0].strip()}({listed})"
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
