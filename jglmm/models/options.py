"""The options of a fit, checked against its model."""

from typing import Any

import numpy as np

from jglmm.core import methods
from jglmm.core.maximum import Settings
from jglmm.formula.model import Model, check_estimable

# The goal for the squared Newton decrement, per row.
TOLERANCE = 1e-12


def read_settings(
    model: Model,
    method: str = "auto",
    reml: bool | None = None,
    nodes: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    optimizer: Any = None,
) -> tuple[methods.Method, Settings]:
    """Check the options of a fit against its model."""
    check_estimable(model)
    chosen = methods.resolve(model.distribution, model.widths, model.rows, method, nodes, reml)
    tol, max_iter = methods.limits(tol, max_iter, optimizer, TOLERANCE)
    return chosen, Settings(
        np.float64(chosen.reml), np.float64(tol), np.int64(max_iter), None, chosen.nodes, optimizer
    )


def settings_like(
    model: Model, used: methods.Method, reml: bool | None = None, **limits: Any
) -> tuple[methods.Method, Settings]:
    """`read_settings` for the method that a fit used, unless `reml` is given."""
    method, nodes = ("agq", used.nodes) if used.name == "agq" else ("auto", None)
    return read_settings(model, method, used.reml if reml is None else reml, nodes, **limits)
