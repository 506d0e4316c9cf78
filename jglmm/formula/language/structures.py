"""The calls that give a random term a covariance structure, such as `ar1(0 + time | g)`."""

from collections.abc import Iterator, Mapping
from typing import Any

from jglmm.errors import InputError
from jglmm.formula.language.syntax import BARS, Node, parse_sides

OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("us", "diag", "cs", "ar1", "toep"), ()),
    "rr": ("d",),
    "spatial": ("kernel",),
}
"""The named arguments of each structure."""


def is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.value[0] in BARS


def is_structure(node: Node, formula: str) -> bool:
    """Whether this part of a formula is one. With its name in backticks, a call is of the user's function."""
    if node.kind != "call" or node.value not in OPTIONS or formula[node.span[0]] == "`":
        return False
    return node.value == "spatial" or (bool(node.args) and is_bar(node.args[0]))


def shielded(formula: Any, env: Any) -> Any:
    """The formula with backticks around each function of `env` that would be read as a structure.

    Its text then means the same wherever it is read, with or without `env`.
    """
    own = [name for name in OPTIONS if callable(env.get(name))] if isinstance(env, Mapping) else []
    if not own or not isinstance(formula, str) or "~" not in formula:
        return formula

    def calls(node: Node) -> Iterator[Node]:
        if is_structure(node, formula) and node.value in own:
            yield node
        elif node.kind != "call":
            for child in node.args:
                yield from calls(child)

    try:
        right = parse_sides(formula)[1]
    except InputError:
        # Whoever reads it next either respells it and asks again, or reports the fault.
        return formula
    for node in reversed(list(calls(right))):
        start = node.span[0]
        formula = f"{formula[:start]}`{node.value}`{formula[start + len(node.value) :]}"
    return formula
