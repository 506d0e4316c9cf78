"""Ordinal replicates that leave a category unused. Each is a single fit of the categories that it has."""

import dataclasses
from typing import Any

import numpy as np

from jglmm.core.families.discrete.ordinal import Ordinal, from_gaps
from jglmm.core.likelihoods.maximum import Settings
from jglmm.inference.replicates import Replicates, Status
from jglmm.models.batches.many_responses import is_separated
from jglmm.models.estimation import fit_model
from jglmm.specification.model import Model

# On the latent scale: the width of an unused category, and how far beyond the others an outer one begins.
_NARROW, _FAR = 1e-12, 50.0


def lack_a_category(model: Model, y: np.ndarray) -> np.ndarray:
    """For (replicates, rows), in which a missing value repeats another."""
    family: Any = model.distribution
    if family.support != "ordinal":
        return np.zeros(len(y), bool)
    return ~np.all([(y == score).any(axis=1) for score in family.scores], axis=0)


def with_used_categories(model: Model) -> Model:
    """The model that `fit` makes of its response."""
    family: Any = model.distribution
    frame = model.frame
    if frame.categories is None or frame.y is None or (used := np.isin(family.scores, frame.y)).all():
        return model
    frame = dataclasses.replace(frame, categories=frame.categories[used])
    return dataclasses.replace(
        model, frame=frame, distribution=family.with_scores(np.compress(used, family.scores))
    )


def settle(fits: Replicates, positions: np.ndarray, settings: Settings) -> None:
    """Fit these replicates, and give them all the batch's thresholds."""
    outcome, family = fits.outcome, fits.model.distribution
    assert isinstance(family, Ordinal)
    for at in positions.tolist():
        model = fits.source.model_of(at)
        if not np.array_equal(model.frame.aliased, fits.model.frame.aliased):
            fits.status[at] = Status.OTHER_COLUMNS
            continue
        fit = fit_model(model, fits.method, settings)
        found, own = fit.estimates, fit.distribution
        assert isinstance(own, Ordinal)
        outcome.iterations[at] = found.iterations
        if not found.converged:
            fits.status[at] = Status.NOT_CONVERGED
            continue
        for name in ("beta", "vcov", "root", "dispersion", "loglik", "converged", "singular"):
            getattr(outcome, name)[at] = getattr(found, name)
        cuts = own.cuts - found.beta[0]
        below = np.searchsorted(own.scores, family.scores[:-1], side="right")
        thresholds = np.array([cuts[0] - _FAR, *cuts, cuts[-1] + _FAR])[below]
        gaps = np.maximum(np.diff(thresholds), _NARROW)
        outcome.beta[at, 0], outcome.delta[at] = family.spacing[0] @ gaps - thresholds[0], from_gaps(gaps)
        fits.status[at] = Status.SEPARATED if is_separated(model, found.vcov) else Status.CONVERGED
