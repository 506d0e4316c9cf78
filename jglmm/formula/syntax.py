"""Turns the text of a formula into a tree. Operators bind as they do in R."""

import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NoReturn

from jglmm.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 60

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    **dict.fromkeys(("|", "||"), 1),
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
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])+)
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
    """

    kind: Literal["name", "literal", "call", "list", "parentheses", "prefix", "chain"]
    text: str
    value: Any = None
    args: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def calls(self, function: str) -> bool:
        return self.kind == "call" and self.value == function


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_sides(text: str) -> tuple[Node | None, Node]:
    """The trees to the left (None if there is nothing) and to the right of the `~`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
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
        self.tokens = [token for token in found if token.kind != "space"] + [_Token("end", "", len(text))]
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
        raise InputError(f"Cannot read the formula after {before!r}: expected {wanted}, found {found}.{hint}")

    def expect(self, symbol: str) -> None:
        if self.next.text != symbol:
            self.fail(repr(symbol))
        self.take()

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
            node = Node("chain", "".join(text), tuple(operators), tuple(operands))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, text, _ = self.next
        if kind in ("end", "other") or (kind == "symbol" and text not in ("(", "[", *_PREFIX_BINDING)):
            self.fail("a name, a number or '('")
        self.take()
        if kind == "number":
            return Node("literal", text, int(text) if text.isdigit() and len(text) < 19 else float(text))
        if kind == "string":
            return Node("literal", repr(text[1:-1]), text[1:-1])
        if kind == "quoted":
            return Node("name", text[1:-1] if text[1:-1].isidentifier() else text, text[1:-1])
        if text in _BOOLEANS:
            return Node("literal", text, _BOOLEANS[text])
        if text in _PREFIX_BINDING:
            inner = self.expression(_PREFIX_BINDING[text])
            return Node("prefix", text + inner.text, text, (inner,))
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return Node("parentheses", f"({inner.text})", None, (inner,))
        if text == "[":
            return self.arguments("", "[", "]")
        if self.next.text == "(":
            self.take()
            return self.arguments(text, "(", ")")
        return Node("name", text, text)

    def arguments(self, function: str, opening: str, closing: str) -> Node:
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
            return Node("list", text, None, tuple(args), tuple(keywords.items()))
        return Node("call", text, function, tuple(args), tuple(keywords.items()))
