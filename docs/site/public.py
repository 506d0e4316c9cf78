"""The public names, found by inspection. The site's reference and the tests of the API both list these."""

import ast
import functools
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jglmm
from jglmm.inference.mixtures.classification import Classification
from jglmm.models.outliers.influence import Influence
from jglmm.models.outliers.path import OutlierPath

MODULES = (jglmm, jglmm.core, jglmm.datasets)
# Methods return these, and no module exports them.
UNEXPORTED = (Classification, Influence, OutlierPath)
# Stands for an attribute of instances, which the docstring of their class describes.
FIELD = object()


def exported(module: ModuleType) -> dict[str, Any]:
    """A module's functions and classes by their full names, those imported on first use included."""
    values = {
        name: getattr(module, name) for name in sorted({*module.__all__, *vars(module).get("_LAZY", ())})
    }
    return {f"{module.__name__}.{name}": one for name, one in values.items() if not inspect.ismodule(one)}


def top_level() -> dict[str, Any]:
    found = {name: value for module in MODULES for name, value in exported(module).items()}
    return found | {kind.__name__: kind for kind in UNEXPORTED}


@functools.cache
def members(kind: Any) -> dict[str, Any]:
    """A class's methods and properties, its fields, and the attributes that its methods set."""
    if not inspect.isclass(kind) or kind is jglmm.Family or issubclass(kind, Exception):
        return {}
    if issubclass(kind, tuple):
        return dict.fromkeys(kind._fields, FIELD)
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    own = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    names = sorted({*dir(kind), *inspect.get_annotations(kind), *own}, key=str.lower)
    values = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {
        name: value if inspect.isroutine(value) or isinstance(value, property) else FIELD
        for name, value in values.items()
    }


def everything() -> Iterator[tuple[str, Any, inspect.Signature | None]]:
    """Each public name, with its value and its signature."""
    for name, value in top_level().items():
        yield name, value, signature(value)
        for member, one in members(value).items():
            yield f"{name}.{member}", one, signature(one, member=True)


def signature(value: Any, *, member: bool = False) -> inspect.Signature | None:
    """The arguments as a user gives them. None for what users do not call, such as the class of a result."""
    is_record = inspect.isclass(value) and issubclass(value, tuple) and value not in UNEXPORTED
    if not (inspect.isroutine(value) or is_record or value is jglmm.Family):
        return None
    bare = [one.replace(annotation=one.empty) for one in inspect.signature(value).parameters.values()]
    return inspect.Signature(bare[1:] if member and inspect.isfunction(value) else bare)
