"""The loadings and scores of reduced-rank terms."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.reduced_rank import ReducedRank
from jglmm.inference.fitted import Fitted


def loadings(fit: Fitted) -> dict[str, pd.DataFrame]:
    """For each factor with an `rr` term, Λ with Σ = ΛΛ': a row an effect, and a column a latent variable.

    They are rotated to principal axes: orthogonal, the longest first, each with a positive sum of cubes. An
    axis that a singular fit lacks is zero. A factor's second term numbers its axes on from the first's.
    """
    model, tables = fit.model, {}
    for factor, root in zip(
        model.factors, np.split(fit.estimates.root, np.cumsum(model.widths)), strict=False
    ):
        names, parts = [], []
        for term, at, _ in covariance.placed(factor.covariances):
            if isinstance(term, ReducedRank):
                names += model.effect_names[factor.name][at]
                parts.append(term.principal(root[at]))
        if parts:
            values = block_diag(*parts)
            tables[factor.name] = pd.DataFrame(
                values, names, pd.RangeIndex(1, values.shape[1] + 1, name="axis")
            )
    return tables


def scores(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The ordination scores: for each factor with an `rr` term, the conditional modes of its standard normal
    latent variables, with a row for each level. `scores @ loadings.T` is the term's part of `ranef`."""
    tables, modes = {}, fit.ranef
    for factor, own in loadings(fit).items():
        squares = (own**2).sum()
        tables[factor] = modes[factor][own.index] @ own / squares.where(squares > 0, 1.0)
    return tables
