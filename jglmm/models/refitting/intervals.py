"""`fit.confint`: Wald, profile and bootstrap intervals."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError, check_choice
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals import profiles
from jglmm.inference.intervals.confint import limit_table, percentiles, wald
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.uncertainty.information import Parameter
from jglmm.models.batches.entry import refit_simulated
from jglmm.models.refitting.settling import settled_limits
from jglmm.models.simulation import warn_of_weights


def _bootstrap(
    fit: Fitted, chosen: list[Parameter], level: float, n: int = 1000, seed: int = 0, **options: Any
) -> np.ndarray:
    warn_of_weights(fit.model)
    return percentiles(fit, chosen, level, refit_simulated(fit, fit, n, seed, **options).outcome)


_LIMITS: dict[str, Any] = {"wald": wald, "profile": profiles.limits, "bootstrap": _bootstrap}
# Each method with the options that only it takes.
_OPTIONS = {"wald": ("ddf",), "profile": (), "bootstrap": ("n", "seed", "progress")}


def confint(
    fit: Fitted,
    method: str = "wald",
    level: float = 0.95,
    *,
    parameters: Any = None,
    ddf: str | None = None,
    n: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Confidence intervals, as `lower` and `upper`: for the fixed effects, then for the variance components
    (as SDs and correlations) and the dispersion.

    method: how the limits are found.
        "wald": from the standard errors and degrees of freedom of `coef_table(ddf)`, and for the other
            parameters from those of `varcorr_se` on the scale of the log or of Fisher's z. A generalised
            model has normal limits, and refuses another `ddf`.
        "profile": where the ML deviance has risen by a chi-square quantile, also for a REML fit. A limit is
            the parameter's boundary if the deviance never rises so far.
        "bootstrap": percentiles of `n` (1,000) refits to responses simulated from `seed` (0).
    level: the nominal coverage.
    parameters: a row's label, "fixed", "variance", "thresholds", or a list of these. Only their limits are
        computed.
    progress: whether the bootstrap shows a bar; by default on long work in a terminal or notebook.

    An aliased column has NaN limits. So has a profile that fails, with a `ConvergenceWarning`.
    After the iterative solver, Wald and profile limits are those of an exact refit if one is affordable.
    Otherwise they are means over refits with other probes, and a column `error` has their Monte Carlo error.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.confint(parameters="fixed").round(1)
                   lower  upper
        Intercept  237.0  265.8
        Days         7.2   13.7
    """
    check_choice(method, "method", _OPTIONS)
    check_level(level)
    options = {"ddf": ddf, "n": n, "seed": seed, "progress": progress}
    given = {name: value for name, value in options.items() if value is not None}
    for other, names in _OPTIONS.items():
        if other != method and (misplaced := given.keys() & names):
            raise InputError(f"{min(misplaced)} applies to method={other!r}, not {method!r}. Leave it out.")
    if ddf in ("satterthwaite", "kenward_roger") and not fit.model.distribution.linear:
        raise InputError(
            f"ddf={ddf!r} is for linear models, and this {fit.family} fit has normal limits. Leave ddf out."
        )

    def table(fit: Fitted) -> pd.DataFrame:
        return limit_table(fit, _LIMITS[method], parameters, level, **given)

    return table(fit) if method == "bootstrap" else settled_limits(fit, table)
