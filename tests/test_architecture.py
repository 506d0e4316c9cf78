"""The shape of the package: imports point toward the core, results keep their records to themselves, and
folders stay small."""

import ast
import functools
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "jglmm"

# A layer may import itself and those of lower rank. Modules outside these (the package's __init__ and
# its other top-level files) stand above them all.
RANKS = {
    "errors": -1,
    "alignment": 0,
    "version": 0,
    "dialects": 1,
    "core": 2,
    "formula": 3,
    "specification": 4,
    "inference": 5,
    "report": 6,
    "storage": 6,
    "models": 7,
    "datasets": 7,
    "cache": 7,
}
TOP = max(RANKS.values()) + 1
OF_NAMED_TUPLES = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
FOLDERS = ["jglmm", "tests", "benchmarks", "examples"]


def imported(node, package):
    """The absolute dotted name of everything that `node` imports, late or for its type too."""
    match node:
        case ast.Import():
            return [alias.name for alias in node.names]
        case ast.ImportFrom():
            module = resolve_name("." * node.level + (node.module or ""), package)
            return [f"{module}.{alias.name}" for alias in node.names]
    return [name for child in ast.iter_child_nodes(node) for name in imported(child, package)]


@functools.cache
def trees_under(folder):
    """Each module's dotted name, with its syntax tree."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
        for path in sorted(folder.rglob("*.py"))
    }


@functools.cache
def imports_under(folder):
    """Pairs of an importing module and a name that it imports."""
    trees = trees_under(folder).items()
    return [(module, name) for module, tree in trees for name in imported(tree, module.rpartition(".")[0])]


def import_circle(pairs):
    """Modules that import each other in a circle, if there are any."""
    needs = {module: set() for module, _ in pairs}
    for module, name in pairs:
        owner = name.rpartition(".")[0]
        known = [one for one in (name, f"{name}.__init__", owner, f"{owner}.__init__") if one in needs]
        needs[module].update(set(known[:1]) - {module})
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def foreign_private_members(tree):
    """The private attributes that a module reads from others, and defines on none of its own classes."""
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    of_self = [node for node in attributes if ast.unparse(node.value) in ("self", "cls")]
    own = {node.attr for node in of_self if isinstance(node.ctx, ast.Store)}
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        own |= {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in kind.body if isinstance(node, ast.AnnAssign)}
    read = {node.attr for node in set(attributes) - set(of_self) if re.match("_[a-z]", node.attr)}
    return read - own - OF_NAMED_TUPLES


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
        ("if TYPE_CHECKING:\n    import pandas\nelse:\n    import numpy", ["pandas", "numpy"]),
    ],
)
def test_every_form_of_import_is_seen(source, expected):
    assert imported(ast.parse(source), "jglmm.core") == expected


def test_every_subpackage_has_a_rank():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} <= set(RANKS)


def test_imports_point_toward_the_core():
    internal = [(module, name) for module, name in imports_under(PACKAGE) if within(name, "jglmm")]
    assert internal
    across = [pair for pair in internal if pair[0].split(".")[1] != pair[1].split(".")[1]]
    assert [(module, name) for module, name in across if rank(name) >= rank(module) < TOP] == []


def test_a_circle_of_imports_is_seen():
    chain = [("p.a", "p.b.name"), ("p.b", "p.c"), ("p.c.__init__", "numpy")]
    assert import_circle(chain) == []
    assert set(import_circle([*chain, ("p.c.__init__", "p.a.name")])) == {"p.a", "p.b", "p.c.__init__"}


def test_no_modules_import_each_other_in_a_circle():
    assert import_circle(imports_under(PACKAGE)) == []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("fit._record.model", {"_record"}),
        ("self.fit._record", {"_record"}),
        ("self._record, row._replace(), fit.__doc__", set()),
        ("class A:\n    def f(self, other):\n        self._size = other._size", set()),
    ],
)
def test_reading_a_private_member_is_seen(source, expected):
    assert foreign_private_members(ast.parse(source)) == expected


def test_no_module_reads_the_private_members_of_another():
    found = {module: foreign_private_members(tree) for module, tree in trees_under(PACKAGE).items()}
    # The core has no results. It shares the fields of a `Design`, which are private to keep them from users.
    assert {module: names for module, names in found.items() if names and rank(module) > RANKS["core"]} == {}


def test_no_folder_has_more_than_15_modules():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_the_folders_of_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder / "__init__.py").exists()] == []


def test_the_formatter_is_seldom_turned_off():
    texts = (path.read_text(encoding="utf-8") for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))
    assert sum(len(re.findall(r"# *fmt: *(skip|off)", text)) for text in texts) <= 10


def test_the_core_knows_no_tables_formulas_or_warnings():
    banned = ("pandas", "narwhals", "formulaic", "warnings")
    assert [pair for pair in imports_under(PACKAGE / "core") if within(pair[1], *banned)] == []


@pytest.mark.parametrize("folder", FOLDERS)
def test_nothing_imports_the_private_parts_of_jax(folder):
    assert [pair for pair in imports_under(ROOT / folder) if within(pair[1], "jax._src")] == []


def test_the_package_prints_only_ascii():
    """Any console can then show its summaries and messages. Plots draw their text, and two modules read."""
    readers = ("jglmm.formula.language.spellings", "jglmm.formula.tables.labels")
    found = []
    for module, tree in trees_under(PACKAGE).items():
        if module in readers or module.endswith(("plot", "plots", "figures")):
            continue
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in docstrings]
        found += [(module, text) for text in texts if isinstance(text, str) and not text.isascii()]
    assert not found
