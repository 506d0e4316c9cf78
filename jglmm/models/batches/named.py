"""Batches with named parameters: one start for all, and a single fit for each replicate that it fails."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jglmm.core.likelihoods.maximum import Settings
from jglmm.errors import InputError
from jglmm.inference.estimates import Estimates
from jglmm.inference.replicates import Replicates, Status
from jglmm.models.estimation import fit_model, prepared
from jglmm.models.piloting import judged
from jglmm.specification.model import Model
from jglmm.specification.predictors.named import NamedModel

_STORED = ("beta", "vcov", "root", "delta", "dispersion", "loglik", "converged", "singular", "iterations")


def like(model: Model, common: Model) -> Model:
    """With the anchor and the units of another model, if these have named parameters."""
    if not (isinstance(model, NamedModel) and isinstance(common, NamedModel)):
        return model
    return dataclasses.replace(model, anchor=common.anchor, sizes=common.sizes)


def started(model: Model, replicates: Iterable[Any], start: Any) -> tuple[Model, Any]:
    """The batch's model and start, from the first of these models of replicates that `start` suits."""
    errors = []
    for own in replicates:
        try:
            own, found, _ = prepared(own, start)
        except InputError as error:
            errors.append(error)
        else:
            return like(model, own), found
    if errors:
        raise errors[0]
    return model, None


def _is_vague(fits: Replicates) -> np.ndarray:
    """Whether some parameter has a standard error above all its coefficients, as it would on a plateau."""
    sizes, errors = np.abs(fits.outcome.beta), np.sqrt(np.abs(np.diagonal(fits.outcome.vcov, 0, 1, 2)))
    spans = [fits.model.column_spans[name] for name in fits.model.distribution.named]
    sizes, errors = np.nan_to_num(sizes), np.where(np.isnan(sizes), 0.0, errors)
    return ~np.all(
        [errors[:, at].max(1, initial=0) <= sizes[:, at].max(1, initial=0) for at in spans], axis=0
    )


def settle(fits: Replicates, settings: Settings, start: Any) -> None:
    """Fit alone, from the user's start, the replicates that did not converge or that ended on a plateau."""
    outcome, common = fits.outcome, fits.model
    doubtful = (fits.status == Status.NOT_CONVERGED) | (outcome.converged & _is_vague(fits))
    for at in np.flatnonzero(doubtful).tolist():
        model: Any = fits.source.model_of(at)
        alike = model.frame.columns == common.frame.columns and model.delta_size == common.delta_size
        alike = alike and np.array_equal(model.frame.aliased, common.frame.aliased)
        if alike and outcome.converged[at]:
            rest: dict[str, Any] = {"modes": {}, "error": 0.0, "decrement": 0.0, "solver": ""}
            own = Estimates(**{name: getattr(outcome, name)[at] for name in _STORED}, **rest)
            if judged(model, own, [])[0].converged:
                continue
        found = None
        with contextlib.suppress(InputError):
            found = fit_model(model, fits.method, settings, start).estimates
        if found is None or not found.converged:
            for name in _STORED[:-1]:
                getattr(outcome, name)[at] = False if name in ("converged", "singular") else np.nan
            fits.status[at] = Status.NOT_CONVERGED
        elif alike:
            for name in _STORED:
                getattr(outcome, name)[at] = getattr(found, name)
            fits.status[at] = Status.CONVERGED
