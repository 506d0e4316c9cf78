"""`fit.confint`: Wald, profile and bootstrap intervals."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jglmm.errors import ConvergenceWarning, InputError
from jglmm.inference.intervals import profiles
from jglmm.inference.intervals.requests import all_parameters, check_level, choose_parameters
from jglmm.inference.testing.reference import t_limit
from jglmm.inference.uncertainty.information import Parameter, parameter_values

if TYPE_CHECKING:
    from jglmm.models.result import Fit

# Each method with the options that only it takes.
_OPTIONS = {"wald": ("ddf",), "profile": (), "bootstrap": ("n", "seed", "progress")}
_SIDES = np.array([-1.0, 1.0])


def _wald_variance(kind: str, estimate: float, reach: float, least_dispersion: float) -> np.ndarray:
    """The interval ± `reach`, taken to the scale of the log or of Fisher's z. On a boundary there is no
    standard error, so the boundary is one limit and the other is NaN."""
    if kind == "log":
        return estimate + _SIDES * reach
    least = {"cor": -1.0, "dispersion": least_dispersion}.get(kind, 0.0)
    if np.isclose(estimate, least, rtol=1e-9, atol=0):
        return np.array([least, np.nan])
    if kind != "cor":
        with np.errstate(over="ignore"):
            return np.maximum(estimate * np.exp(_SIDES * reach / estimate), least)
    if np.isclose(estimate, 1, rtol=1e-9, atol=0):
        return np.array([np.nan, 1.0])
    return np.tanh(np.arctanh(estimate) + _SIDES * reach / (1 - estimate**2))


def _wald(fit: "Fit", chosen: list[Parameter], level: float, ddf: str | None) -> np.ndarray:
    limits: dict[Parameter, np.ndarray] = {}
    kinds, tail = {parameter.kind for parameter in chosen}, 1 - level
    if "coef" in kinds or ddf is not None:
        table = fit.coef_table() if ddf is None else fit.coef_table(ddf=ddf)
        reach = t_limit(tail, table["df"].to_numpy()) * table["se"].to_numpy()
        fixed = table["estimate"].to_numpy()[:, None] + _SIDES * reach[:, None]
        limits.update(zip(all_parameters(fit._model), fixed, strict=False))
    if kinds - {"coef"}:
        others, least = all_parameters(fit._model)[len(fit.coef) :], fit._model.distribution.least_dispersion
        normal = float(t_limit(tail, np.array(np.inf)))
        for parameter, (estimate, se) in zip(others, fit.varcorr_se().to_numpy(), strict=True):
            if parameter.kind == "rho" and (series := fit._model.series) is not None:
                kappa = fit._estimates.delta[-1]
                with np.errstate(over="ignore"):
                    limits[parameter] = series.rho(kappa + _SIDES * normal * se / series.slope(kappa))
            else:
                limits[parameter] = _wald_variance(parameter.kind, estimate, normal * se, least)
    return np.array([limits[parameter] for parameter in chosen])


def _percentiles(fit: "Fit", chosen: list[Parameter], level: float, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        outcome = fit.bootstrap(**options)._outcome
    good = outcome.converged
    if not good.all():
        warnings.warn(
            f"{np.count_nonzero(~good):,} of {len(good):,} bootstrap replicates could not be fitted, and the "
            "intervals rest on the others. fit.bootstrap(n, seed).status says why.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if not good.any():
        return np.full((len(chosen), 2), np.nan)
    known = all_parameters(fit._model)
    draws = np.hstack([outcome.beta, parameter_values(fit._model, outcome.root, outcome.delta)])
    draws = draws[good][:, [known.index(parameter) for parameter in chosen]]
    # Where an SD is zero any correlation fits as well as another, so such a replicate counts in both tails.
    undefined = np.isnan(draws) & np.array([parameter.kind == "cor" for parameter in chosen], bool)
    limits = [np.quantile(np.where(undefined, side, draws), 0.5 + side * level / 2, 0) for side in _SIDES]
    return np.column_stack(limits)


def confint(
    fit: "Fit", method: str = "wald", level: float = 0.95, *, parameters: Any = None, ddf: str | None = None,
    n: int | None = None, seed: int | None = None, progress: bool | None = None,
) -> pd.DataFrame:  # fmt: skip
    """Confidence limits, as `lower` and `upper`: the fixed effects, then SDs, correlations and dispersion.

    method: "wald" uses the errors and degrees of freedom of `coef_table(ddf)`, and for the other
        parameters those of `varcorr_se` on the scale of the log or of Fisher's z. A generalised
        model has normal limits, and refuses another `ddf`.
        "profile" finds where the ML deviance has risen by a chi-square quantile, also for a REML fit. A
        limit is the parameter's boundary if the deviance never rises so far.
        "bootstrap" takes percentiles of `n` (1,000) refits to responses simulated from `seed` (0).
    parameters: a row's label, "fixed", "variance", or a list of these. Only their limits are computed.
    progress: whether the bootstrap shows a bar; by default on long work in a terminal or notebook.

    An aliased column has NaN limits. So has a profile that fails, with a `ConvergenceWarning`.
    """
    if not isinstance(method, str) or method not in _OPTIONS:
        raise InputError(f"Unknown method {method!r}. Choose one of: {', '.join(_OPTIONS)}.")
    check_level(level)
    options = {"ddf": ddf, "n": n, "seed": seed, "progress": progress}
    given = {name: value for name, value in options.items() if value is not None}
    for other, names in _OPTIONS.items():
        if other != method and (misplaced := given.keys() & names):
            raise InputError(f"{min(misplaced)} applies to method={other!r}, not {method!r}. Leave it out.")
    if ddf in ("satterthwaite", "kenward_roger") and not fit._model.distribution.linear:
        raise InputError(
            f"ddf={ddf!r} is for linear models, and this {fit.family} fit has normal limits. Leave ddf out."
        )
    chosen = choose_parameters(fit._model, parameters)
    if not fit.converged:
        raise InputError("The fit did not converge, so it has no intervals. Its `diagnostics` say why.")
    if method == "wald":
        limits = _wald(fit, chosen, level, ddf)
    elif method == "profile":
        limits = profiles.limits(fit, chosen, level)
    else:
        limits = _percentiles(fit, chosen, level, **given)
    return pd.DataFrame(limits.reshape(-1, 2), [parameter.label for parameter in chosen], ["lower", "upper"])
