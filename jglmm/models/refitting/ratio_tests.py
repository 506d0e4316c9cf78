"""The likelihood-ratio test between two fits, and `fit.dispersion_test`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import whole_number
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.wrappers import Wrapper
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.testing import nesting
from jglmm.inference.testing.ratios import ChiBar, ratio_statistic, simulated_p_value
from jglmm.inference.uncertainty.probes import is_probed
from jglmm.models.batches.entry import refit_simulated
from jglmm.models.estimation import fit_model
from jglmm.models.refitting.settling import settle
from jglmm.models.simulation import refuse_weights
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like

# The level at which a conservative reference must agree with the usual one.
_LEVEL = 0.05


def fit_by_ml(model: Model, like: Fitted) -> Fitted:
    """Fit a model by ML, with the approximation that another fit used."""
    return fit_model(model, *settings_like(model, like.method, reml=False))


def _approximation(fit: Fitted) -> int | None:
    """The number of nodes for each effect; None if the effects are sampled."""
    return None if fit.uncertainty is Uncertainty.SAMPLED else fit.method.nodes


def ratio_test(
    small: Fitted, large: Fitted, error: float, bootstrap: int, seed: int, progress: bool | None
) -> dict[str, Any]:
    """The cells of the table that test `large` against `small`; `error` is that of their difference."""
    if not (small.converged and large.converged):
        failed = large if small.converged else small
        warn(
            f"The {failed.family} fit of {failed.formula} by ML did not converge, so it is not tested.",
            ConvergenceWarning,
        )
        return {"reference": "not converged"}
    df = large.n_params - small.n_params
    if (null := nesting.null_distribution(small.model, large.model, df)) is None:
        return {"reference": "not nested"}
    if small.model.factors and _approximation(small) != _approximation(large):
        return {"reference": "different approximations"}
    if df == 0:
        return {"reference": "same model"}
    if unknown := [fit for fit in (small, large) if math.isnan(fit.loglik)]:
        warn(
            f"The draws are too few to estimate the likelihood of {unknown[0].formula}, so it is not "
            "tested. Raise draws, or compare fits by method='laplace'.",
            ConvergenceWarning,
        )
        return {"reference": "no likelihood"}
    noise = max(error, math.hypot(small.estimates.error, large.estimates.error))
    statistic = float(ratio_statistic(large.loglik - small.loglik, large.nobs, noise))
    if math.isnan(statistic):
        warn(
            f"{large.formula} has a lower likelihood than {small.formula}, which it contains, "
            "so it is not at its highest maximum and is not tested. Refit it with another `start`.",
            ConvergenceWarning,
        )
        return {"reference": "not converged"}
    # What the probes may have added is no evidence.
    least = max(statistic - 4 * error, 0.0) if is_probed(small) or is_probed(large) else statistic
    cells = {"statistic": statistic, "df": df, "p_value": null.p_value(least), "reference": str(null)}
    cells["statistic_error"] = 2 * error
    # A bound can show that a term is needed, but not that it is not.
    undecided = null.p_value(least) > _LEVEL > ChiBar(df, null.lost).p_value(least)
    if undecided or nesting.is_irregular(small.model, large.model):
        cells |= {"p_value": math.nan, "reference": "bootstrap only"}
    if bootstrap:
        refits = [refit_simulated(fit, small, bootstrap, seed, progress=progress) for fit in (small, large)]
        draws = ratio_statistic(refits[1].outcome.loglik - refits[0].outcome.loglik, large.nobs, noise)
        if unfitted := np.count_nonzero(np.isnan(draws)):
            warn(
                f"{unfitted:,} of {bootstrap:,} bootstrap replicates for {large.formula} "
                "could not be fitted by both models. p_bootstrap rests on the others.",
                ConvergenceWarning,
            )
        cells["p_bootstrap"] = simulated_p_value(least, draws)
    return cells


def ratio_columns(fits: Sequence[Fitted], bootstrap: int) -> list[str]:
    estimated = any(is_probed(fit) or fit.uncertainty is Uncertainty.SAMPLED for fit in fits)
    return [
        "statistic",
        *["statistic_error"] * estimated,
        "df",
        "p_value",
        *["p_bootstrap"] * bool(bootstrap),
    ]


def bootstrap_options(
    fits: Sequence[Fitted], bootstrap: Any, seed: Any, progress: Any
) -> tuple[int, int, bool | None]:
    bootstrap = whole_number(bootstrap, "bootstrap", 0)
    if not bootstrap and (seed is not None or progress is not None):
        raise InputError("seed and progress apply to the bootstrap. Add bootstrap=1000, or leave them out.")
    for fit in fits if bootstrap else ():
        refuse_weights(fit.model)
    return bootstrap, 0 if seed is None else whole_number(seed, "seed", 0), progress


def _around(family: Distribution, base: Distribution) -> Distribution:
    """Another family inside the same wrappers."""
    if not isinstance(family, Wrapper):
        return base
    return dataclasses.replace(family, name=base.name, base=_around(family.base, base))


def dispersion_test(
    fit: Fitted,
    against: str = "negbin",
    *,
    bootstrap: int = 0,
    seed: int | None = None,
    progress: bool | None = None,
) -> pd.Series:
    """A test for overdispersion: the likelihood-ratio test of a Poisson fit against the same model in a
    family with a dispersion parameter.

    against: "negbin", which only finds overdispersion and has the Poisson on its boundary, or
        "genpoisson", which finds underdispersion too; or "nbinom1". A truncation or zero inflation is kept.

    Returns that family's `dispersion`, then `statistic`, `df` and `p_value`. The other options are those
    of `jglmm.compare`, and so are the further entries `p_bootstrap` and `statistic_error`.
    """
    family = fit.model.distribution
    alternatives = registry.extensions(family.innermost)
    if family.support != "count" or not alternatives:
        raise InputError(
            f"dispersion_test needs a fit of the poisson family, not {fit.family}. For the dispersion of "
            "another family see confint, and for other pairs of models jglmm.compare."
        )
    if fit.uncertainty is Uncertainty.WORKING:
        raise InputError(
            f"dispersion_test needs a likelihood, and a fit by {fit.method.name} has none. Refit with "
            "method='laplace', or fit the quasipoisson family and see its confint."
        )
    if not family.innermost.has_zeros and against == "negbin":
        against = "truncated_negbin"
    if not isinstance(against, str) or against not in alternatives:
        raise InputError(f"against must be one of {', '.join(alternatives)}, not {against!r}.")
    options = bootstrap_options([fit], bootstrap, seed, progress)
    if not fit.converged:
        raise InputError("The fit did not converge, so its likelihood cannot be tested. Refit it first.")
    other = _around(family, registry.resolve(against, fit.link))
    wider = fit_by_ml(dataclasses.replace(fit.model, distribution=other), fit)
    (small, large), errors = settle([fit, wider], criteria=False)
    cells = ratio_test(small, large, errors[0, 1], *options) | {
        "dispersion": large.dispersion if large.converged else math.nan
    }
    names = ["dispersion", *ratio_columns([fit, wider], bootstrap)]
    return pd.Series({name: cells.get(name, math.nan) for name in names}, dtype=float, name=against)
