"""One replicate of a batch as a whole fit."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from jglmm.alignment import is_numbered
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.tables.table import listing, suggestion
from jglmm.inference.estimates import Estimates
from jglmm.inference.fitted import Fitted
from jglmm.inference.replicates import Replicates, Status
from jglmm.models.estimation import fit_model
from jglmm.specification.correlations.autoregressive import Times
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like

# Log-likelihoods within this belong to the same estimates.
_SAME = 1e-4


def position_of(fits: Replicates, key: Any) -> int:
    """A whole number is a position, unless the replicates are labelled by whole numbers of their own."""
    labels = fits.labels
    if isinstance(key, bool | np.bool_ | slice) or (
        not isinstance(key, tuple) and not np.isscalar(key) and hasattr(key, "__len__")
    ):
        raise InputError(f"fits[...] takes one position or label, not {type(key).__name__}. Loop over them.")
    if isinstance(key, numbers.Integral) and (labels.inferred_type != "integer" or is_numbered(labels)):
        if not -len(labels) <= int(key) < len(labels):
            raise IndexError(f"There is no position {key} among {len(labels):,} replicates.")
        return int(key) % len(labels)
    found = np.arange(len(labels))[labels.get_loc(key)].ravel() if key in labels else np.zeros(0, int)
    if len(found) > 1:
        raise InputError(f"{len(found):,} replicates have the label {key!r}. Give them distinct labels.")
    if not len(found):
        advice = (
            suggestion(key, [*map(str, labels)])
            if isinstance(key, str)
            else f" There are: {listing(labels)}."
        )
        raise KeyError(f"No replicate has the label {key!r}.{advice}")
    return int(found[0])


def _as_found(fits: Replicates, position: int, model: Model) -> dict[str, Any] | None:
    """The batch's fields of `Estimates`; None if the replicate's own model has other parameters."""
    common, outcome = fits.model, fits.outcome
    arrays = {name: getattr(outcome, name)[position].copy() for name in ("beta", "vcov", "root", "delta")}
    alike = (
        model.frame.columns == common.frame.columns
        and model.effect_names == common.effect_names
        and model.shape_names == common.shape_names
        and model.dispersion_names == common.dispersion_names
        and np.array_equal(np.isnan(arrays["beta"]), model.frame.aliased)
        and not np.isnan(arrays["delta"]).any()
    )
    if not alike:
        return None
    if (own := model.series) is not None and (other := common.series) is not None:
        if (kappa := own.converted(other, arrays["delta"][common.kappa_span])) is None:
            return None
        arrays["delta"][model.kappa_span] = kappa
    scalars = ("dispersion", "loglik", "singular", "iterations")
    return arrays | {name: getattr(outcome, name)[position].item() for name in scalars}


def _warn_of_other_meanings(fits: Replicates, position: int, model: Model) -> None:
    """A fit has coefficients that the batch withholds, if they take in those of columns that it has lost."""
    frame = model.frame
    if frame.columns != fits.model.frame.columns:
        return
    if (changed := np.isnan(fits.outcome.beta[position]) & ~frame.aliased).any():
        names = np.array(frame.columns)
        warn(
            f"The rows of this replicate alias {listing(names[frame.aliased].tolist())}, so "
            f"{listing(names[changed].tolist())} do not mean what they do in the others, as when a reference "
            "level is absent. Use test() for the contrasts that you want.",
            DataWarning,
        )


def single_fit(fits: Replicates, position: int) -> Fitted:
    """The batch's estimates, with what a batch does not keep, such as the modes, from a fit started there."""
    if (status := Status(fits.status[position])) not in (Status.CONVERGED, Status.SEPARATED):
        raise InputError(
            f"The replicate {listing(fits.labels[position:][:1])} has no estimates; its status is "
            f"{status.name.lower().replace('_', ' ')!r}. Choose among those that are `converged`."
        )
    model = fits.source.model_of(position)
    _warn_of_other_meanings(fits, position, model)
    if isinstance(own := model.series, Times) and isinstance(common := fits.model.series, Times):
        model = dataclasses.replace(model, series=dataclasses.replace(own, lag=common.lag))
    method, settings = settings_like(model, fits.method)
    if (found := _as_found(fits, position, model)) is None:
        return fit_model(model, method, settings)
    modes = {
        f.name: np.zeros((f.levels, width)) for f, width in zip(model.factors, model.widths, strict=True)
    }
    rest: dict[str, Any] = {"modes": modes, "error": 0.0, "converged": True, "decrement": 0.0, "solver": ""}
    fit = fit_model(model, method, settings, Fitted(model, method, Estimates(**found, **rest)))
    if not fit.estimates.converged:
        fit = fit_model(model, method, settings)
    # A search from a loose tolerance's estimates may go on, and its modes would then not be theirs.
    moved = abs(fit.estimates.loglik - found["loglik"]) > _SAME + 4 * fit.estimates.error
    if moved or not fit.estimates.converged:
        return fit
    return dataclasses.replace(fit, estimates=dataclasses.replace(fit.estimates, **found))
