"""What a file keeps of a model with named parameters. A nonlinear mean is a tree of lists, and no code."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.expression import ARITY, Expression, Tree
from jglmm.core.families.nonlinear import Nonlinear, curve_of
from jglmm.specification.model import Model
from jglmm.specification.predictors.named import NamedModel
from jglmm.storage.columns import Stored

_CHECKED_ROWS = 16


def curve_check(model: NamedModel) -> np.ndarray:
    """The curve at the anchor on a few rows, by which the user's functions in it are known again."""
    curve, rows = curve_of(model.distribution), np.linspace(0, model.rows - 1, _CHECKED_ROWS).astype(int)
    assert curve is not None
    inputs = []
    for name in (*curve.parameters, *curve.covariates):
        frame = model.predictors[name].frame
        beta = np.array([model.anchor.get(f"{name}:{column}", 0.0) for column in frame.columns])
        inputs.append(frame.X[rows] @ beta + (0.0 if frame.offset is None else frame.offset[rows]))
    return np.array(curve.expression(inputs))


def write_named(model: Model) -> Stored:
    """Nothing for other models."""
    if not isinstance(model, NamedModel):
        return {}
    stored = {"formula": model.text, "anchor": list(model.anchor.items()), "sizes": list(model.sizes.items())}
    if (curve := curve_of(model.distribution)) is None:
        return {"named": stored | {"curve": None}}
    own = {"tree": curve.expression.tree, "parameters": curve.parameters, "inputs": curve.inputs}
    called = curve.expression.called
    known = called and len(called) == len(curve.expression.functions)
    return {"named": stored | {"curve": own | {"check": curve_check(model) if known else None}}}


def _tree(stored: Any, inputs: int) -> Tree:
    kind, *rest = stored
    if kind == "number":
        return (kind, float(*rest))
    if kind == "input" and rest[0] in range(inputs):
        return (kind, int(*rest))
    if kind == "call":
        return (kind, str(rest[0]), tuple(map(str, rest[1])), *(_tree(each, inputs) for each in rest[2:]))
    if ARITY.get(kind) != len(rest):
        raise ValueError(f"the mean has no such part as {kind!r} of {len(rest)} arguments")
    return (kind, *(_tree(each, inputs) for each in rest))


def with_curve(base: Distribution, stored: Stored | None, env: Mapping[str, Any] | None) -> Distribution:
    """The family with the saved nonlinear mean, if there is one."""
    if stored is None or (curve := stored["curve"]) is None:
        return base
    parameters, inputs = tuple(map(str, curve["parameters"])), int(curve["inputs"])
    expression = Expression(_tree(curve["tree"], len(parameters) + inputs))
    functions = tuple((name, env[name]) for name in expression.called if env and callable(env.get(name)))
    return Nonlinear.around(base, dataclasses.replace(expression, functions=functions), parameters, inputs)


def read_named(model: Model, stored: Stored | None) -> Model:
    """With its formula and its working units."""
    if stored is None or not isinstance(model, NamedModel):
        return model
    anchor, sizes = ({str(name): float(value) for name, value in stored[key]} for key in ("anchor", "sizes"))
    return dataclasses.replace(model, text=str(stored["formula"]), anchor=anchor, sizes=sizes)


def changed_functions(model: Model, stored: Stored | None) -> tuple[str, ...]:
    """The names of the user's functions in the curve, if they are all there and give it other values."""
    curve = curve_of(model.distribution)
    if curve is None or stored is None or (check := stored["curve"]["check"]) is None:
        return ()
    assert isinstance(model, NamedModel)
    complete = len(curve.expression.functions) == len(curve.expression.called)
    same = not complete or np.allclose(curve_check(model), check, rtol=1e-8, atol=0, equal_nan=True)
    return () if same else curve.expression.called
