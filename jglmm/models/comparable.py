"""Whether the likelihoods of some fits are likelihoods of the same thing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jglmm.errors import InputError
from jglmm.formula.model import Model
from jglmm.inference.host_families import is_discrete
from jglmm.inference.nesting import fixed_within

if TYPE_CHECKING:
    from jglmm.models.result import Fit


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Equal up to rounding, where None stands for ones."""
    one, other = (1.0 if values is None else values for values in (first, second))
    return np.allclose(one, other, rtol=1e-12, atol=0)


def _difference(first: Model, second: Model) -> str | None:
    """How two models differ in what they are models of, and the cure."""
    one, other = first.frame, second.frame
    same_response = first.rows == second.rows and _same(one.y, other.y) and _same(one.trials, other.trials)
    # A table may have been relabelled, so equal responses suffice unless both fits dropped rows.
    dropped = one.rows is not None and other.rows is not None
    if first.rows != second.rows or ((dropped or not same_response) and not one.index.equals(other.index)):
        return (
            f"use different rows ({first.rows:,} and {second.rows:,} of them), or the same in another order. "
            "If missing values are the cause, drop the incomplete rows before fitting any of the models"
        )
    if not same_response:
        return "have different responses. A transformed response counts as another; use a link instead"
    if not _same(one.weights, other.weights):
        return "have different weights. Give every model the same"
    if is_discrete(first.distribution) != is_discrete(second.distribution):
        return "have a discrete and a continuous family, and probabilities cannot be set against densities"
    if not _same(one.weights, None) and [m.distribution.name for m in (first, second)].count("gaussian") == 1:
        return "read their weights differently: as precisions, and as multiples of a row. Fit without weights"
    return None


def check_comparable(fits: Sequence[Any]) -> None:
    """Refuse anything but two or more converged fits to the same rows, responses and weights."""
    from jglmm.models.result import Fit

    for fit in fits:
        if not isinstance(fit, Fit):
            raise InputError(
                f"compare takes the results of jglmm.fit, not a {type(fit).__name__}. Write compare(a, b), "
                "or compare(*fits) for a list."
            )
        if not fit.converged:
            raise InputError(
                f"The fit of {fit.formula} did not converge, so its likelihood cannot be compared. Its "
                "`diagnostics` say why; refit it first."
            )
    if len(fits) < 2:
        raise InputError("compare needs at least two fits. To test the terms of one, use fit.anova().")
    for fit in fits[1:]:
        if difference := _difference(fits[0]._model, fit._model):
            raise InputError(f"The fits of {fits[0].formula} and {fit.formula} {difference}.")


def share_restricted_likelihood(fits: Sequence["Fit"]) -> bool:
    """Whether all are REML fits with the same fixed effects. Recoding the same effects changes the
    restricted likelihood by a constant, unless it keeps the determinant of X'X."""
    if not all(fit.reml for fit in fits):
        return False
    first, *others = (fit._model for fit in fits)
    volumes = [np.linalg.slogdet(fit._model.frame.basis)[1] for fit in fits]
    return np.ptp(volumes) < 1e-9 and all(fixed_within(first, m) and fixed_within(m, first) for m in others)
