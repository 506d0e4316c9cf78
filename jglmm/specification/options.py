"""The options of a fit, checked against its model."""

from typing import Any

import numpy as np

from jglmm.core.estimators import methods
from jglmm.core.estimators.interface import LINEARISED
from jglmm.core.likelihoods.maximum import Settings
from jglmm.specification.building import check_estimable
from jglmm.specification.model import Model

# The goal for the squared Newton decrement, per row.
TOLERANCE = 1e-12


def is_linearised(method: Any) -> bool:
    """Whether the user's `method` needs no likelihood."""
    return isinstance(method, str) and method in ("schall", *LINEARISED)


def read_settings(
    model: Model,
    method: str = "auto",
    reml: bool | None = None,
    nodes: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    optimizer: Any = None,
    **sampling: Any,
) -> tuple[methods.Method, Settings]:
    """Check the options of a fit against its model."""
    check_estimable(model)
    chosen = methods.resolve(model.traits, method, nodes, reml, **sampling)
    return chosen, methods.settings(chosen, tol, max_iter, optimizer, np.int64(model.seed % 2**63), TOLERANCE)


def settings_like(
    model: Model, used: methods.Method, reml: bool | None = None, **limits: Any
) -> tuple[methods.Method, Settings]:
    """`read_settings` for the method that a fit used, unless `reml` is given."""
    method, nodes = (
        "auto" if used.name in ("exact", "laplace") else used.name,
        used.nodes if used.name == "agq" else None,
    )
    return read_settings(
        model, method, used.reml if reml is None else reml, nodes, **limits, **dict(used.options)
    )
