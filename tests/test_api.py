"""The reference lists exactly the public names, members and arguments, which are released for good."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import jglmm
from jglmm.inference.mixtures.classification import Classification
from jglmm.models.multivariate import MultivariateFit
from jglmm.models.outliers.influence import Influence
from jglmm.models.outliers.path import OutlierPath

PAGE = (Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
MODULES = {module.__name__: module for module in (jglmm, jglmm.core, jglmm.datasets)}


def listed():
    """For each heading in backticks, the code in the first column of its table."""
    sections = re.findall(r"^#+ `([\w.]+)`\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL)
    return {
        title: sorted(re.findall(r"`([^`]+)`", " ".join(re.findall(r"^\|([^|]*)", text, re.MULTILINE))))
        for title, text in sections
    }


def exported(module):
    return {name: getattr(module, name) for name in (*module.__all__, *getattr(module, "_LAZY", ()))}


def is_record(value):
    return inspect.isclass(value) and issubclass(value, tuple)


def is_made_by_users(value):
    return value is jglmm.Family or is_record(value)


def spelling(name, value, *, method=False):
    """A name as the page writes it: anything that users call has its arguments."""
    if not (inspect.isroutine(value) or is_made_by_users(value)):
        return name
    signature = inspect.signature(value)
    bare = [argument.replace(annotation=argument.empty) for argument in signature.parameters.values()]
    text = str(inspect.Signature(bare[method:]))
    return name + text.replace("=None", "=").replace("'", '"')


def members(kind):
    """Those of the class, its fields, and the attributes that its methods set."""
    if is_record(kind):
        return sorted(kind._fields)
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    own = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    values = {name: getattr(kind, name, None) for name in {*dir(kind), *inspect.get_annotations(kind), *own}}
    return sorted(
        spelling(name, value, method=inspect.isfunction(value))
        for name, value in values.items()
        if not name.startswith("_")
    )


RESULTS = {
    name: value
    for module in MODULES.values()
    for name, value in exported(module).items()
    if inspect.isclass(value) and not is_made_by_users(value) and not issubclass(value, Exception)
} | {kind.__name__: kind for kind in (Classification, Influence, OutlierPath)}


def test_every_module_and_result_has_a_section():
    assert set(listed()) == {*MODULES, *RESULTS}


@pytest.mark.parametrize("module", MODULES)
def test_the_names_of_a_module_are_listed(module):
    assert listed()[module] == sorted(spelling(*pair) for pair in exported(MODULES[module]).items())


@pytest.mark.parametrize("result", RESULTS)
def test_the_members_of_a_result_are_listed(result):
    assert listed()[result] == members(RESULTS[result])


def test_a_multivariate_fit_has_the_members_of_any_fit():
    assert {name for name in vars(MultivariateFit) if not name.startswith("_")} <= set(dir(jglmm.Fit))
