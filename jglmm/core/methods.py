"""Which estimation method a user's options stand for, and whether they suit the model."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.design import Design
from jglmm.core.distribution import Distribution
from jglmm.errors import InputError

METHODS = ("auto", "laplace", "agq")
_MOST_NODES, _MOST_POINTS, _MOST_EVALUATIONS = 100, 100_000, 5e9


class Method(NamedTuple):
    """`name` is exact, laplace or agq; `nodes` is 1 unless a quadrature is computed."""

    name: str
    reml: bool
    nodes: int


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _nodes(nodes: int | None, widths: Sequence[int], rows: int) -> int:
    if len(widths) != 1:
        raise InputError(
            f"method='agq' needs random effects on exactly one factor, and this model has {len(widths)}. "
            "Leave `method` out."
        )
    count = {1: 15, 2: 9, 3: 5}.get(widths[0], 3) if nodes is None else whole_number(nodes, "nodes", 1)
    points = count ** widths[0]
    if count > _MOST_NODES or points > _MOST_POINTS or points * rows > _MOST_EVALUATIONS:
        raise InputError(
            f"{count} nodes in each of {widths[0]} dimensions make a grid of {points:,} points for each of "
            f"{rows:,} rows. The limits are {_MOST_NODES} nodes, {_MOST_POINTS:,} points and "
            f"{_MOST_EVALUATIONS:.0e} points times rows. Use fewer nodes, or method='laplace'."
        )
    return count


def resolve(
    family: Distribution, widths: Sequence[int], rows: int, method: str, nodes: int | None, reml: bool | None
) -> Method:
    """`widths` holds the number of effects a level for each factor."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"The method {method!r} is not available. Choose one of: {', '.join(METHODS)}.")
    if nodes is not None and method != "agq":
        raise InputError("nodes applies to quadrature only. Add method='agq', or leave nodes out.")
    if reml is not None and not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    count = _nodes(nodes, widths, rows) if method == "agq" else 1
    if family.linear:
        if nodes is not None:
            raise InputError(
                "The likelihood of a linear model is exact, so it needs no nodes. Leave them out."
            )
        return Method("exact", reml is None or bool(reml), 1)
    if reml:
        raise InputError(
            f"REML applies to the gaussian family with the identity link, not to {family.name} with the "
            f"{family.link} link. Leave reml out."
        )
    return Method("exact" if not widths else "agq" if method == "agq" else "laplace", False, count)


def for_design(design: Design, method: str, nodes: int | None, reml: bool | None) -> Method:
    """`resolve` for a design."""
    if not isinstance(design, Design):
        raise InputError(
            f"Expected a design from jglmm.design or Design.from_arrays, not {type(design).__name__}."
        )
    widths = [sum(factor.widths) for factor in design._structure.factors]
    return resolve(design._distribution, widths, design._structure.rows, method, nodes, reml)


def limits(tol: float | None, max_iter: int | None, optimizer: Any, default_tol: float) -> tuple[float, int]:
    """The tolerance and the most iterations, checked, with their defaults."""
    if tol is not None and (isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < tol < 1):
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}.")
    if optimizer is not None and not all(
        callable(getattr(optimizer, name, None)) for name in ("init", "update")
    ):
        raise InputError(f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}.")
    default = 200 if optimizer is None else 10_000
    return float(tol or default_tol), default if max_iter is None else whole_number(max_iter, "max_iter", 0)
