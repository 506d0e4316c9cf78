"""Expands the tree of a formula into fixed terms, random terms and offsets."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from jglmm.errors import InputError
from jglmm.formula.language.spellings import respell
from jglmm.formula.language.structures import OPTIONS, is_bar, is_structure
from jglmm.formula.language.syntax import Node, Span, check_text, parse_sides

MAX_TERMS = 50_000
MAX_ORDER = 12
MAX_BARS = 1_000
MAX_STEPS = 500_000

Term = tuple[str, ...]
"""The names of the predictors that a term multiplies. The intercept has none."""
_Terms = dict[frozenset[str], Term]


class Bar(NamedTuple):
    """The random term `(terms | parts)`; `factor` names the interaction of the parts.

    `kind` is its covariance structure, with the named arguments `options`; `diag` is "us" and independent.
    The parts of a spatial term are its coordinates.
    """

    factor: str
    parts: Term
    terms: tuple[Term, ...]
    independent: bool
    kind: str = "us"
    options: tuple[tuple[str, Node], ...] = ()


@dataclass(frozen=True, eq=False)
class Formula:
    """An expanded formula. `text` is in plain notation; `nodes` has the expression behind each name.

    Until `expand_dots` has written it out, a `.` counts as one predictor. `dots` says where each stands
    and whether it is simply added; `subtractions` are those after it that only the table can judge.
    """

    text: str
    response: Node | None
    fixed: tuple[Term, ...]
    random: tuple[Bar, ...]
    offsets: tuple[Node, ...]
    nodes: Mapping[str, Node]
    dots: tuple[tuple[Span, bool], ...] = ()
    subtractions: tuple[tuple[Span, Node], ...] = ()

    def predictors(self, bars: Iterable[Bar]) -> list[str]:
        """The names in the fixed terms and to the left of these bars."""
        terms = [*self.fixed, *(term for bar in bars for term in bar.terms)]
        return list(dict.fromkeys(name for term in terms for name in term))

    def expressions(self, bars: Iterable[Bar]) -> list[Node]:
        """All that is evaluated for the fixed terms, the offsets and these bars."""
        bars = list(bars)
        names = dict.fromkeys([*self.predictors(bars), *(part for bar in bars for part in bar.parts)])
        return [*(self.nodes[name] for name in names), *self.offsets]

    def spelt_sum(self, terms: Collection[Term]) -> str:
        """These terms as the right side of a formula."""
        parts = [":".join(self.nodes[name].text for name in term) for term in terms if term]
        return " + ".join((parts or ["1"]) if () in terms else ["0", *parts])

    def spelt(self, bar: Bar) -> str:
        """A random term as a formula has it."""
        parts = [self.nodes[name].text for name in bar.parts]
        if bar.kind != "spatial":
            parts = [f"{self.spelt_sum(bar.terms)} {'||' if bar.independent else '|'} {':'.join(parts)}"]
        parts += [f"{key}={value.text}" for key, value in bar.options]
        return f"{'' if bar.kind == 'us' else bar.kind}({', '.join(parts)})"


def term_name(term: Term) -> str:
    return ":".join(term) if term else "Intercept"


def parse_formula(text: str, is_name: Callable[[str], bool] | None = None) -> Formula:
    """`is_name` tells a name from a word with a typographic operator in it (see `respell`).

    Without it, every word is a name unless the formula cannot be read that way.
    """
    check_text(text)
    if is_name is not None:
        return _parse_formula(respell(text, is_name))
    try:
        return _parse_formula(text)
    except InputError:
        if (plain := respell(text, lambda _: False)) == text:
            raise
    return _parse_formula(plain)


@lru_cache(maxsize=32)
def _parse_formula(text: str) -> Formula:
    response, right = parse_sides(text)
    expander = _Expander(text)
    fixed = expander.model(right, outermost=True)
    if response is not None and any(
        len(t) == 1 and expander.nodes[t[0]].text == response.text for t in fixed
    ):
        raise InputError(f"The response {response.text} is also a predictor. Remove it from the right side.")
    bars, offsets = tuple(expander.bars.values()), tuple(expander.offsets.values())
    dots, subtractions = tuple(expander.dots), tuple(expander.subtractions)
    return Formula(text, response, fixed, bars, offsets, expander.nodes, dots, subtractions)


@dataclass
class _Sum:
    """A sum in which `0` and `1` may stand and, if it is outermost, offsets and random terms."""

    outermost: bool
    intercept: bool = True


@dataclass
class _Expander:
    text: str
    nodes: dict[str, Node] = field(default_factory=dict)
    offsets: dict[str, Node] = field(default_factory=dict)
    bars: dict[object, Bar] = field(default_factory=dict)
    factors: _Terms = field(default_factory=dict)
    dots: list[tuple[Span, bool]] = field(default_factory=list)
    subtractions: list[tuple[Span, Node]] = field(default_factory=list)
    steps: int = 0

    def spend(self, steps: int, terms: int = 0, order: int = 0) -> None:
        self.steps += steps
        if self.steps > MAX_STEPS or terms > MAX_TERMS or order > MAX_ORDER:
            raise InputError(
                f"The formula expands too far: the limits are {MAX_TERMS:,} terms, {MAX_ORDER} predictors "
                f"in a term and {MAX_STEPS:,} products and margins. Use fewer or lower interactions."
            )

    def model(self, node: Node, outermost: bool) -> tuple[Term, ...]:
        """The terms of a sum: the intercept, then main effects, then interactions by order."""
        within = _Sum(outermost)
        terms = sorted(self.expand(node, within).values(), key=len)
        self.spend(sum(2 ** len(term) for term in terms), len(terms))
        return ((),) * within.intercept + tuple(terms)

    def expand(self, node: Node, within: _Sum | None = None) -> _Terms:
        if node.kind == "parentheses":
            inner = node.args[0]
            if inner.kind == "chain" and inner.value[0] in ("|", "||") and within and within.outermost:
                self.add_bars(inner)
                return {}
            return self.expand(inner, within)
        if node.kind == "literal" and node.text in ("0", "1") and within:
            within.intercept = node.text == "1"
            return {}
        if node.text == ".":
            self.dots.append((node.span, within is not None))
            return {frozenset([self.nodes.setdefault(".", node).value]): (".",)}
        if node.kind == "prefix" and node.value != "!" and within:
            return self.add((node.value,), node.args, within)
        if node.kind == "chain" and node.value[0] in ("+", "-"):
            return self.add(("+", *node.value), node.args, within)
        if node.kind == "chain" and node.value[0] in ("^", "**"):
            return self.power(node)
        if node.kind == "chain" and set(node.value) <= {"*", "/", ":", "%in%"}:
            terms = self.expand(node.args[0])
            for operator, operand in zip(node.value, node.args[1:], strict=True):
                terms = self.combine(operator, terms, self.expand(operand))
            return terms
        if within and within.outermost and is_structure(node, self.text):
            self.add_structure(node)
            return {}
        if node.calls("offset"):
            if not (within and within.outermost) or len(node.args) != 1 or node.keywords:
                raise InputError(f"{node.text} must have one argument and be added to the fixed terms.")
            self.offsets[node.text] = node.args[0]
            return {}
        return self.predictor(node)

    def predictor(self, node: Node) -> _Terms:
        if node.kind == "chain" and node.value[0] in ("|", "||"):
            raise InputError(
                f"The random term '{node.text}' must stand in its own parentheses and be added to the "
                "fixed terms, as in y ~ x + (1 | group)."
            )
        if node.kind not in ("name", "call"):
            cure = f", and a column of that name in backticks: `{node.text}`" * (node.kind == "literal")
            raise InputError(f"'{node.text}' is not a term. Arithmetic and comparisons go inside I(){cure}.")
        name = node.value if node.kind == "name" else node.text
        if self.nodes.setdefault(name, node).kind != node.kind:
            raise InputError(f"'{name}' is both a column and an expression here. Rename the column.")
        return {frozenset([name]): (name,)}

    def add(self, signs: tuple[str, ...], operands: tuple[Node, ...], within: _Sum | None) -> _Terms:
        terms: _Terms = {}
        dots = len(self.dots)
        for j, (sign, operand) in enumerate(zip(signs, operands, strict=True)):
            if sign == "+":
                for key, term in self.expand(operand, within).items():
                    terms.setdefault(key, term)
            elif operand.kind == "literal" and operand.text in ("0", "1") and within:
                within.intercept = operand.text == "0"
            else:
                removed = [terms.pop(key) for key in self.expand(operand) if key in terms]
                if not removed and j and len(self.dots) > dots:
                    self.subtractions.append(((operands[j - 1].span[1], operand.span[1]), operand))
                elif not removed:
                    raise InputError(
                        f"'- {operand.text}' removes nothing: no such term comes before it. "
                        "For a difference, write I(a - b)."
                    )
        self.spend(len(terms), len(terms))
        return terms

    def combine(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        if operator == "/":
            products = self.products(_all_in_one(left), right)
        else:
            products = self.products(left, _all_in_one(right) if operator == "%in%" else right)
        kept = {"*": (left, right), "/": (left,)}.get(operator, ())
        terms: _Terms = {}
        for part in (*kept, products):
            for key, term in part.items():
                terms.setdefault(key, term)
        self.spend(len(terms), len(terms))
        return terms

    def products(self, left: _Terms, right: _Terms) -> _Terms:
        if not left or not right:
            raise InputError("One side of an interaction has no terms left. Remove the interaction.")
        self.spend(len(left) * len(right))
        terms: _Terms = {}
        for first in left.values():
            for second in right.values():
                term = tuple(dict.fromkeys(first + second))
                terms.setdefault(frozenset(term), term)
                self.spend(0, len(terms), len(term))
        return terms

    def power(self, node: Node) -> _Terms:
        base, exponent = self.expand(node.args[0]), node.args[1].value
        if (len(base) < 2 and (".",) not in base.values()) or type(exponent) is not int or exponent < 1:
            raise InputError(
                f"Outside I(), '^' crosses a sum of terms to a whole order, as in (a + b)^2. "
                f"For a power, write I({node.text})."
            )
        terms = base
        for _ in range(min(exponent, len(base)) - 1):
            terms = self.products(terms, base)
        return terms

    def add_structure(self, node: Node) -> None:
        kind, allowed = node.value, OPTIONS[node.value]
        spatial = kind == "spatial"
        if any(key not in allowed for key, _ in node.keywords) or (len(node.args) > 1 and not spatial):
            extra = {"rr": ", d=2", "spatial": ", kernel='matern32'"}.get(kind, "")
            form = f"{kind}({'x, y' if spatial else '0 + f | group'}{extra})"
            raise InputError(
                f"{node.text} has an argument that {kind}() does not take. Write it like {form}."
            )
        if not spatial:
            if node.args[0].value[0] == "||" and kind not in ("us", "diag"):
                raise InputError(f"{node.text} correlates its effects, and || denies that. Write one bar.")
            self.add_bars(node.args[0], kind, node.keywords)
            return
        if not node.args or any(is_bar(each) or each.text == "." for each in node.args):
            raise InputError(f"{node.text} must list the coordinates and nothing else, as in spatial(x, y).")
        parts = tuple(name for each in node.args for (name,) in self.predictor(each).values())
        if len(set(parts)) < len(parts):
            raise InputError(f"{node.text} has a coordinate twice. Name each once.")
        bar = Bar(f"spatial({', '.join(parts)})", parts, ((),), False, kind, node.keywords)
        self.bars.setdefault(node.text, bar)

    def add_bars(self, node: Node, kind: str = "us", options: tuple[tuple[str, Node], ...] = ()) -> None:
        if len(node.args) != 2:
            raise InputError(f"({node.text}) has more than one bar. Write one random term for each factor.")
        terms = self.model(node.args[0], outermost=False)
        dots, groupings = len(self.dots), self.expand(node.args[1])
        if len(self.dots) > dots:
            raise InputError(f"'.' cannot be the grouping factor of ({node.text}). Name the factor.")
        if not terms or not groupings:
            raise InputError(f"({node.text}) has no effects. Remove it, or write (1 | group).")
        self.spend(len(groupings) * sum(2 ** len(term) for term in terms))
        independent, kind = node.value[0] == "||" or kind == "diag", "us" if kind == "diag" else kind
        for key, spelling in groupings.items():
            parts = self.factors.setdefault(key, spelling)
            bar = Bar(term_name(parts), parts, terms, independent, kind, options)
            self.bars.setdefault((key, terms, independent, kind, *(own.text for _, own in options)), bar)
        if len(self.bars) > MAX_BARS:
            raise InputError(f"The formula expands to more than {MAX_BARS:,} random terms. Use fewer.")


def _all_in_one(terms: _Terms) -> _Terms:
    names = tuple(dict.fromkeys(name for term in terms.values() for name in term))
    return {frozenset(names): names} if names else {}
