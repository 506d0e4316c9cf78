"""A formula changed as by R's `update`, where `.` stands for the same side of the old one."""

from collections.abc import Iterator
from dataclasses import replace

from jglmm.errors import InputError
from jglmm.formula.language.spellings import respell
from jglmm.formula.language.syntax import Node, check_text, parse_sides
from jglmm.formula.language.terms import Bar, Formula, parse_formula

_EMPTY = Formula("", None, ((),), (), (), {})


def readable(text: str) -> str:
    """With plain operators for typographic ones, if it cannot be read as it stands."""
    check_text(text)
    try:
        parse_sides(text)
    except InputError:
        return respell(text, lambda _: False)
    return text


def right_side(text: str) -> str:
    return text[slice(*parse_sides(text)[1].span)]


def spelt_right(formula: Formula) -> str:
    """All its terms, written out."""
    offsets = [f"offset({node.text})" for node in formula.offsets]
    return " + ".join([formula.spelt_sum(formula.fixed), *offsets, *map(formula.spelt, formula.random)])


def with_right(text: str, right: str) -> str:
    """The formula with another right side."""
    left = parse_sides(text)[0]
    return f"~ {right}" if left is None else f"{left.text} ~ {right}"


def has_dot(node: Node) -> bool:
    return any(_dots(node))


def _dots(node: Node) -> Iterator[Node]:
    if node.kind == "name" and node.text == ".":
        yield node
    for child in node.children:
        yield from _dots(child)


def _filled(text: str, node: Node, value: str) -> str:
    """A part of the text with the value for each of its dots."""
    pieces, done = [], node.span[0]
    for start, end in sorted(dot.span for dot in _dots(node)):
        pieces += [text[done:start], value]
        done = end
    return "".join(pieces) + text[done : node.span[1]]


def _substituted(text: str, node: Node, old: Node) -> str:
    """For an expression, whose operators must not reach into the old one."""
    loose = old.kind in ("chain", "prefix") and node.text != "."
    return _filled(text, node, f"({old.text})" if loose else old.text)


def _is_chain(node: Node, *signs: str) -> bool:
    return node.kind == "chain" and node.value[0] in signs


def _has_free_dot(node: Node) -> bool:
    """One outside any random term."""
    return not _is_chain(node, "|", "||") and (node.text == "." or any(map(_has_free_dot, node.children)))


def _summands(node: Node, added: bool = True) -> Iterator[tuple[bool, Node]]:
    """The parts of a sum, and whether each is added."""
    if _is_chain(node, "+", "-"):
        for sign, operand in zip(("+", *node.value), node.args, strict=True):
            yield from _summands(operand, added == (sign == "+"))
    elif node.kind == "prefix" and node.value != "!":
        yield from _summands(node.args[0], added == (node.value == "+"))
    else:
        yield added, node


def _identity(bar: Bar) -> tuple[object, ...]:
    """What stays the same in any spelling. A structure's options, such as its rank, do not count."""
    return frozenset(bar.parts), frozenset(map(frozenset, bar.terms)), bar.independent, bar.kind


def _plus(formula: Formula, other: Formula) -> Formula:
    """There is an intercept if both have one."""
    formula = _with_intercept(formula, () in formula.fixed and () in other.fixed)
    fixed, offsets = set(map(frozenset, formula.fixed)), {node.text for node in formula.offsets}
    return replace(
        formula,
        fixed=(*formula.fixed, *(term for term in other.fixed if term and frozenset(term) not in fixed)),
        random=(*formula.random, *(bar for bar in other.random if bar not in formula.random)),
        offsets=(*formula.offsets, *(node for node in other.offsets if node.text not in offsets)),
        nodes={**other.nodes, **formula.nodes},
    )


def _minus(formula: Formula, other: Formula, text: str) -> Formula:
    fixed, bars = {frozenset(term) for term in other.fixed if term}, set(map(_identity, other.random))
    offsets = {node.text for node in other.offsets}
    fewer = replace(
        formula,
        fixed=tuple(term for term in formula.fixed if frozenset(term) not in fixed),
        random=tuple(bar for bar in formula.random if _identity(bar) not in bars),
        offsets=tuple(node for node in formula.offsets if node.text not in offsets),
    )
    if spelt_right(fewer) == spelt_right(formula):
        cure = " To change a random term, subtract it whole and add the new one." * bool(bars)
        raise InputError(f"'- {text}' removes nothing: the terms are {spelt_right(formula)}.{cure}")
    return fewer


def _with_intercept(formula: Formula, present: bool) -> Formula:
    return replace(formula, fixed=((),) * present + tuple(filter(None, formula.fixed)))


def _part(old: Formula, text: str, node: Node) -> Formula:
    """The terms of one summand. Within a product or a random term, a dot is the old fixed terms alone."""
    if node.text == ".":
        return old
    if has_dot(node) and not any(old.fixed) and "|" not in node.text:
        raise InputError(f"The '.' in {node.text} stands for no fixed term. Add the terms, as in . ~ . + x.")
    return parse_formula(f"~ {_filled(text, node, f'({old.spelt_sum([(), *old.fixed])})')}")


def _edited(old: Formula, text: str, right: Node) -> str:
    """The first dot added outside a random term brings the old intercept, offsets and random terms."""
    new, rest = _EMPTY, replace(old, fixed=((),) * (() in old.fixed))
    while right.kind == "parentheses" and not _is_chain(right.args[0], "|", "||"):
        right = right.args[0]
    for added, node in _summands(right):
        if node.text in ("0", "1"):
            new = _with_intercept(new, added == (node.text == "1"))
        elif not added:
            new = _minus(new, _part(old, text, node), node.text)
        else:
            part = _part(old, text, node)
            if _has_free_dot(node):
                new, rest = _plus(new, rest), _EMPTY
            new = _plus(new, part)
    # Reading it again removes repeated random terms, and puts the fixed ones in order.
    return spelt_right(parse_formula(f"~ {spelt_right(new)}"))


def updated(old: str, change: str, curve: bool = False) -> str:
    """The new formula. `curve` says that the right side is an expression, and not a sum of terms."""
    (old_left, old_right), (left, right) = parse_sides(old), parse_sides(change)
    assert old_left is not None
    response = old_left.text if left is None else _substituted(change, left, old_left)
    if right.text == "." or not has_dot(right):
        return f"{response} ~ {_filled(change, right, right_side(old))}"
    terms = _substituted(change, right, old_right) if curve else _edited(parse_formula(old), change, right)
    return f"{response} ~ {terms}"
