"""The cluster-robust (sandwich) covariance of the coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.inference.clustered.clusters import cluster_codes
from jglmm.inference.clustered.reference import corrected
from jglmm.inference.estimates import over_all_columns
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.testing.reference import check_estimates, reference
from jglmm.inference.uncertainty.generalised import cluster_influence
from jglmm.inference.working import row_scores


def _influence(fit: Fitted, codes: np.ndarray) -> np.ndarray:
    """(whitened columns, clusters): a root of the plain sandwich."""
    model, count = fit.model, int(codes.max()) + 1
    if fit.uncertainty is not Uncertainty.OBSERVED:
        scores = row_scores(fit)
        sums = [np.bincount(codes, column * scores) for column in model.frame.whitened_columns()]
        return reference(fit, "normal").plain @ np.reshape(sums, (-1, count))
    if model.priors and fit.uncertainty is Uncertainty.OBSERVED:
        raise InputError(
            f"A generalised fit has no scores by cluster for the correlation of {next(iter(model.priors))}. "
            "Use confint(method='bootstrap')."
        )
    check_estimates(fit)
    return cluster_influence(fit, codes)


def robust_vcov(fit: Fitted, cluster: Any = None, *, kind: str = "CR1") -> pd.DataFrame:
    """The cluster-robust (sandwich) covariance of `coef`, which holds for any dependence and variances within
    independent clusters. For tests, give `cluster=` to `coef_table`, `anova` or `test`.

    cluster: the name of a grouping factor or of another column in the model, or a label for each row.
        Every level of every grouping factor must lie within one cluster. By default, or with True, they are
        the levels of the coarsest factor, or the series of `correlation=` if those are coarser: the subjects
        of an MMRM. With several responses, labels for the rows of the table hold for each.
    kind: "CR0" is the plain sandwich; "CR1" is G / (G - 1) times that, for G clusters. Both are too
        small when the clusters are few. "CR2" is Bell and McCaffrey's, which is unbiased if the fitted
        covariance is right, as in clubSandwich's `vcovCR`. Weights count as inverse variances.

    A linear or linearised model's sandwich is that of GLS. For CR0 and CR1, a generalised model's uses the
    scores and the Hessian of the marginal likelihood in all parameters. CR2 needs a linear model: it takes
    the working one of a GLM or of a linearised method such as "pql", and refuses other generalised fits. No
    sandwich shows the error of a coefficient that one cluster alone determines, such as that cluster's dummy.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.robust_vcov("Subject", kind="CR2").round(2)
                   Intercept  Days
        Intercept      46.57 -1.45
        Days           -1.45  2.39
    """
    if not isinstance(kind, str) or kind not in ("CR0", "CR1", "CR2"):
        raise InputError(f"kind must be 'CR0', 'CR1' or 'CR2', not {kind!r}.")
    model, frame, codes = fit.model, fit.model.frame, cluster_codes(fit, cluster)
    if kind == "CR2":
        found = corrected(fit, codes)
        influence = frame.basis @ found.root @ found.influence
    else:
        influence = frame.basis @ _influence(fit, codes)
    count = int(codes.max()) + 1
    vcov = influence @ influence.T * (count / (count - 1) if kind == "CR1" else 1)
    table = pd.DataFrame(over_all_columns(model, vcov, 2), [*frame.columns], [*frame.columns])
    return table.iloc[model.shown_columns, model.shown_columns]
