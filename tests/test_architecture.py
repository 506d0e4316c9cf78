"""Imports point toward the core and never back."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "jglmm"

# A layer may import those of its own rank or lower. Modules outside these (the package's __init__ and
# its other top-level files) stand above them all.
RANKS = {
    "errors": 0,
    "version": 0,
    "core": 1,
    "formula": 2,
    "specification": 3,
    "inference": 4,
    "report": 5,
    "storage": 6,
    "models": 6,
    "datasets": 6,
}
TOP = max(RANKS.values()) + 1


def imported(node, package):
    """The absolute dotted name of everything that `node` imports at run time."""
    match node:
        case ast.If(test=ast.Name(id="TYPE_CHECKING") | ast.Attribute(attr="TYPE_CHECKING")):
            children = node.orelse
        case ast.Import():
            return [alias.name for alias in node.names]
        case ast.ImportFrom():
            module = resolve_name("." * node.level + (node.module or ""), package)
            return [f"{module}.{alias.name}" for alias in node.names]
        case _:
            children = ast.iter_child_nodes(node)
    return [name for child in children for name in imported(child, package)]


def imports_under(folder):
    """Pairs of an importing module and a name that it imports."""
    pairs = []
    for path in sorted(folder.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        pairs += [(".".join(parts), name) for name in imported(tree, ".".join(parts[:-1]))]
    return pairs


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def rank(name):
    return next((value for layer, value in RANKS.items() if within(name, f"jglmm.{layer}")), TOP)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import pandas as pd, jax.numpy", ["pandas", "jax.numpy"]),
        ("from jax import _src", ["jax._src"]),
        ("from . import links", ["jglmm.core.links"]),
        ("from ..models import Fit", ["jglmm.models.Fit"]),
        ("def late():\n    import warnings", ["warnings"]),
        ("if TYPE_CHECKING:\n    import pandas\nelse:\n    import numpy", ["numpy"]),
        ("if typing.TYPE_CHECKING:\n    import pandas", []),
    ],
)
def test_every_form_of_import_is_seen(source, expected):
    assert imported(ast.parse(source), "jglmm.core") == expected


def test_every_subpackage_has_a_rank():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} <= set(RANKS)


def test_imports_point_toward_the_core():
    internal = [(module, name) for module, name in imports_under(PACKAGE) if within(name, "jglmm")]
    assert internal
    assert [(module, name) for module, name in internal if rank(name) > rank(module)] == []


def test_the_core_knows_no_tables_formulas_or_warnings():
    banned = ("pandas", "narwhals", "formulaic", "warnings")
    assert [pair for pair in imports_under(PACKAGE / "core") if within(pair[1], *banned)] == []


@pytest.mark.parametrize("folder", ["jglmm", "tests", "benchmarks", "examples"])
def test_nothing_imports_the_private_parts_of_jax(folder):
    assert [pair for pair in imports_under(ROOT / folder) if within(pair[1], "jax._src")] == []
