"""Turns the text of a formula into a tree. Operators bind as they do in R."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal, NamedTuple, NoReturn

from jglmm.errors import InputError

MAX_LENGTH = 1_000_000
MAX_TOKENS = 200_000
MAX_DEPTH = 60
MAX_HEIGHT = 200

Span = tuple[int, int]

BARS = ("|", "||")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    **dict.fromkeys(BARS, 1),
    **dict.fromkeys(("&", "&&"), 2),
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%", "//"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), 7),
    ":": 8,
    **dict.fromkeys(("^", "**"), 10),
}
_PREFIX_BINDING = {"!": 3, "+": 9, "-": 9}
_BOOLEANS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
NAME_CHARACTER = r"(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>{NAME_CHARACTER}+)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%/%|%%|\|\||&&|\*\*|//|[=!<>]=|[-+*/:^%|&!<>=~(),\[\]])
    |(?P<space>\s+)
    |(?P<other>.)""",
    re.VERBOSE,
)


@dataclass(frozen=True, eq=False)
class Node:
    """One expression. `text` is its standard spelling, and so its identity.

    `value` is the name of a name or a call, the value of a literal, the operator of a prefix, or the
    operators between the `args` of a chain. A chain is flat, so that a long sum is not a deep tree.
    `span` is where it stands in the formula, and `height` the number of levels in its tree.
    """

    kind: Literal["name", "literal", "call", "list", "parentheses", "prefix", "chain"]
    text: str
    value: Any = None
    args: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()
    span: Span = (0, 0)
    height: int = 1

    @property
    def children(self) -> tuple["Node", ...]:
        return (*self.args, *(value for _, value in self.keywords))

    def calls(self, function: str) -> bool:
        return self.kind == "call" and self.value == function


def names_in(nodes: Iterable[Node]) -> Iterator[str]:
    """Every name in these trees, other than those of functions and keywords."""
    for node in nodes:
        yield from [node.value] if node.kind == "name" else names_in(node.children)


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    if not name or "`" in name:
        raise InputError(f"A formula cannot name the column {name!r}. Rename it, or drop it.")
    token = _TOKEN.match(name)
    plain = token and token.lastgroup == "name" and token.group() == name and name not in (".", *_BOOLEANS)
    return name if plain else f"`{name}`"


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def check_text(text: str) -> None:
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, like 'y ~ x + (1 | group)', not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")


def parse_sides(text: str) -> tuple[Node | None, Node]:
    """The trees to the left (None if there is nothing) and to the right of the `~`."""
    check_text(text)
    if "~" not in text:
        raise InputError(f"The formula {text[:80]!r} has no '~'. Write it like 'y ~ x + (1 | group)'.")
    parser = _Parser(text)
    left = None if parser.next.text == "~" else parser.expression()
    parser.expect("~")
    right = parser.expression()
    if parser.next.kind != "end":
        parser.fail("an operator or the end of the formula")
    return left, right


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = (_Token(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(text))
        self.tokens = list(islice((token for token in found if token.kind != "space"), MAX_TOKENS + 1))
        if len(self.tokens) > MAX_TOKENS:
            raise InputError(f"The formula has more than {MAX_TOKENS:,} names, numbers and symbols.")
        self.tokens.append(_Token("end", "", len(text)))
        self.at = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def fail(self, wanted: str) -> NoReturn:
        kind, text, position = self.next
        found = "the end" if kind == "end" else repr(text[:40])
        before = self.text[max(0, position - 40) : position]
        hint = " A column name with spaces or symbols goes in `backticks`." if kind != "end" else ""
        if text == "$":
            hint = " Name a column without its table: x, not data$x."
        raise InputError(f"Cannot read the formula after {before!r}: expected {wanted}, found {found}.{hint}")

    def expect(self, symbol: str) -> None:
        if self.next.text != symbol:
            self.fail(repr(symbol))
        self.take()

    def node(self, start: int, kind: Any, text: str, value: Any, *parts: Any) -> Node:
        """The node that reaches from `start` to the last token taken; `parts` are its args and keywords."""
        args, keywords = (*parts, (), ())[:2]
        height = 1 + max((child.height for child in (*args, *dict(keywords).values())), default=0)
        if height > MAX_HEIGHT:
            raise InputError(f"The formula nests more than {MAX_HEIGHT} operations. Compute a column first.")
        last = self.tokens[self.at - 1]
        return Node(kind, text, value, args, keywords, (start, last.position + len(last.text)), height)

    def expression(self, floor: int = 0) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"The formula nests more than {MAX_DEPTH} deep. Compute a column beforehand.")
        node = self.operand()
        while (binding := _BINDING.get(self.next.text, 0)) > floor:
            operators, operands, text = [], [node], [node.text]
            while _BINDING.get(self.next.text) == binding:
                operator = self.take().text
                # A power takes all further powers into its exponent: it groups to the right.
                operand = self.expression(binding - 1 if binding == _BINDING["^"] else binding)
                operators.append(operator)
                operands.append(operand)
                text += [":" if operator == ":" else f" {operator} ", operand.text]
            node = self.node(node.span[0], "chain", "".join(text), tuple(operators), tuple(operands))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, text, start = self.next
        if kind in ("end", "other") or (kind == "symbol" and text not in ("(", "[", *_PREFIX_BINDING)):
            self.fail("a name, a number or '('")
        self.take()
        if kind == "number":
            number = int(text) if text.isdigit() and len(text) < 19 else float(text)
            return self.node(start, "literal", text, number)
        if kind == "string":
            return self.node(start, "literal", repr(text[1:-1]), text[1:-1])
        if kind == "quoted" and text[1:-1].isidentifier() and self.next.text == "(":
            self.take()
            return self.arguments(start, text[1:-1], "(", ")")
        if kind == "quoted":
            return self.node(start, "name", text[1:-1] if text[1:-1].isidentifier() else text, text[1:-1])
        if text in _BOOLEANS:
            return self.node(start, "literal", text, _BOOLEANS[text])
        if text in _PREFIX_BINDING:
            inner = self.expression(_PREFIX_BINDING[text])
            return self.node(start, "prefix", text + inner.text, text, (inner,))
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return self.node(start, "parentheses", f"({inner.text})", None, (inner,))
        if text == "[":
            return self.arguments(start, "", "[", "]")
        if self.next.text == "(":
            self.take()
            return self.arguments(start, text, "(", ")")
        return self.node(start, "name", text, text)

    def arguments(self, start: int, function: str, opening: str, closing: str) -> Node:
        args: list[Node] = []
        keywords: dict[str, Node] = {}
        texts: list[str] = []
        while self.next.text != closing:
            if texts:
                if self.next.text != ",":
                    self.fail(f"',' or {closing!r}")
                self.take()
            if self.next.kind == "name" and self.tokens[self.at + 1].text == "=":
                if self.next.text in keywords:
                    self.fail("each argument only once")
                keyword = self.take().text
                self.take()
                keywords[keyword] = self.expression()
                texts.append(f"{keyword}={keywords[keyword].text}")
            else:
                args.append(self.expression())
                texts.append(args[-1].text)
        self.take()
        text = f"{function}{opening}{', '.join(texts)}{closing}"
        if function in ("", "c"):
            return self.node(start, "list", text, None, tuple(args), tuple(keywords.items()))
        return self.node(start, "call", text, function, tuple(args), tuple(keywords.items()))
