"""`fit.plot`, and the optimiser's path, which a compiled fit does not keep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.models.estimation import fit_model
from jglmm.report import plots
from jglmm.specification.options import settings_like

# Every step up to 12 and then ever fewer, since each point costs a fit.
_STEPS = (*range(13), *np.geomspace(15, 200, 10).round().astype(int).tolist())


@once_a_fit
def optimiser_path(fit: Fitted) -> pd.Series:
    """The log-likelihood after each step from the default start, by step.

    Fits are deterministic and `max_iter` is no part of the compiled program, so fits with a growing
    limit retrace the path. That of a fit which did not converge ends where the fit did.
    """
    model, method, path = fit.model, fit.method, {}
    last = _STEPS[-1] if fit.converged else fit.estimates.iterations
    for limit in [*(step for step in _STEPS if step < last), last]:
        partial = fit_model(model, *settings_like(model, method, max_iter=limit), restart=False).estimates
        path[partial.iterations] = partial.loglik
        if partial.converged or partial.iterations < limit:
            break
    return pd.Series(path, name="loglik").rename_axis("step")


def plot(
    fit: Fitted,
    kind: str = "residuals",
    *,
    x: Any = None,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    ax: Any = None,
    level: float | None = None,
    factor: str | None = None,
    parameters: Any = None,
    seed: int | None = None,
) -> Any:
    """Draw a plot, and return its matplotlib axes: an array of them if it has several panels.

    kind:
        "effect": the fitted mean along the predictor `x`, with its confidence band, over the data. It is
            `emmeans` on the response's scale: random effects are zero, other covariates are at their means,
            and other factors are averaged. An ordinal model shows each category's probability. Zeros and
            ones are pooled into proportions, and counts are scaled to the curve's offset.
        "residuals": against the fitted values, or against `x` with a smoother or with boxes. They are
            scaled for a Gaussian model, and otherwise quantile residuals.
        "qq": the same residuals against normal quantiles.
        "acf": the autocorrelation of the normalised residuals within series, by lag in time, with pointwise
            bounds. Fitting a random intercept to series of m rows lowers it by up to 1 / m at every lag.
        "ranef": the modes with their conditional intervals, a panel an effect.
        "coef": the fixed effects other than the intercept, with Wald intervals.
        "profile": the signed root of the profile deviance, a panel a parameter.
        "trace": the optimiser's progress from its default start. It costs a fit for each step. For
            mcem and saem, the parameters by iteration.
    x: a column that the model reads. "residuals" also takes a grouping factor. For "acf" it is the time, by
        default that of `correlation=`. Those two plots take any other variable as its values: `data["z"]`.
    by: for "acf", the series; by default those of `correlation=`, or the only grouping factor. For "effect",
        a factor, with a curve for each level; a covariate, with curves at its 10th, 50th and
        90th percentiles; or a grouping factor. Each group, up to 200, then has its own curve, from its BLUPs
        and its own values of the predictors that are constant within groups.
    at: for "effect", as in `emmeans`: values for the other predictors or for `by`, or the range of `x`.
    ax: the axes to draw on, one a panel; by default those of a new figure.
    level: of the intervals, bands or limits; 0.95 by default.
    factor: for "ranef", the one factor to show.
    parameters: for "profile", as in `confint`.
    seed: for quantile residuals.

    Examples:
        >>> data = jglmm.datasets.load("sleepstudy")
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", data)
        >>> axes = fit.plot("effect", x="Days", by="Subject")
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('Days', 'Reaction')
    """
    options = {"level": level, "factor": factor, "parameters": parameters, "seed": seed}
    options |= {"x": x, "by": by, "at": at}
    return plots.draw(fit, kind, ax, options, optimiser_path)
