"""The tables of marginal means and of their contrasts."""

import itertools

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.memory import check_size
from jglmm.inference.means.contrasts import Comparison, Contrasts
from jglmm.inference.means.estimates import Layout, Means
from jglmm.inference.means.scales import Scale
from jglmm.inference.prediction.quantities import Quantity
from jglmm.inference.testing.multiplicity import adjusted
from jglmm.inference.testing.reference import t_limit


def _labels(table: pd.DataFrame) -> pd.Index:
    return pd.Index(table.iloc[:, 0]) if table.shape[1] == 1 else pd.MultiIndex.from_frame(table)


def means_table(means: Means, scale: Scale | Quantity, layout: Layout, tail: float) -> pd.DataFrame:
    rows = means.whiten(means.slopes)
    se, df = means.known.se(rows), means.known.df(rows)
    estimate, reach = np.where(np.isnan(se), np.nan, means.values), t_limit(tail, df) * se
    lower, upper = scale.limits(estimate, reach)
    if isinstance(scale, Scale):
        estimate, se = scale.mean(estimate), se * np.abs(scale.slope(estimate))
    columns = {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, _labels(layout.table))


def _tests(means: Means, contrasts: Contrasts, adjust: str, tail: float) -> pd.DataFrame:
    """One family. What is not estimable is NaN, and does not count in the adjustment."""
    matrix, known, both = contrasts.matrix, means.known, np.column_stack([means.values, means.slopes])
    combined = matrix @ both
    # What the model makes zero, as an additive one does an interaction, must not be tested for its rounding.
    combined[(np.abs(combined) <= 1e-14 * (abs(matrix) @ np.abs(both)))[:, 1:].all(axis=1), 1:] = 0
    rows = means.whiten(combined[:, 1:])
    se, df = known.se(rows), known.df(rows)
    estimate = np.where(np.isnan(se), np.nan, combined[:, 0])
    statistic = estimate / np.where(se > 0, se, np.nan)
    p, reach, tested = np.full(len(se), np.nan), np.full(len(se), np.nan), np.isfinite(statistic) & (df > 0)
    if tested.any():
        involved, loadings = len(np.unique(matrix[tested].indices)), rows[tested] @ known.root
        p[tested], reach[tested] = adjusted(adjust, statistic[tested], df[tested], involved, tail, loadings)
    limits = {"lower": estimate - reach * se, "upper": estimate + reach * se}
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "df": df, **limits, "statistic": statistic, "p_value": p}
    )


def _families(
    layout: Layout, comparison: Comparison, width: int, ratio: bool
) -> list[tuple[slice, Contrasts]]:
    """For each level of the outer axes that has any contrasts, the positions of its means and those."""
    table, own, outer = layout
    starts, found, count = np.flatnonzero(~table.duplicated(outer)) if outer else [0], [], 0
    for at in itertools.starmap(slice, itertools.pairwise([*starts, len(table)])):
        contrasts = comparison.among(table[own].iloc[at], "/" if ratio else "-", width)
        check_size(
            count := count + len(contrasts.labels), width, "The comparisons", "Choose levels with at=."
        )
        if ratio and (abs(contrasts.matrix.sum(axis=1)) > 1e-8 * abs(contrasts.matrix).sum(axis=1)).any():
            raise InputError("A ratio needs coefficients that sum to zero. Mend them, or use scale='link'.")
        found += [(at, contrasts)] * (len(contrasts.labels) > 0)
    if not found:
        single = min(own, key=lambda name: table[name].nunique())
        raise InputError(f"There is only one mean to compare. Give values, as in at={{{single!r}: [0, 1]}}.")
    return found


def contrasts_table(
    means: Means,
    back: Scale | Quantity,
    layout: Layout,
    comparison: Comparison,
    adjust: str,
    tail: float,
    ratio: bool,
) -> pd.DataFrame:
    """The contrasts among the means that share their outer levels. `ratio` labels them as ratios."""
    eta, X = means.values, means.slopes
    if isinstance(back, Scale) and not back.is_identity:
        # Unlike one on the link's scale, such a contrast needs each of its means to be estimable.
        rate = np.where(np.isnan(means.whiten(X)).any(axis=1), np.nan, back.slope(eta))
        X, eta = X * rate[:, None], back.mean(eta)
    tables, labels = [], []
    for at, contrasts in _families(layout, comparison, X.shape[1], ratio):
        tables.append(_tests(means._replace(values=eta[at], slopes=X[at]), contrasts, adjust, tail))
        outer = layout.table[layout.outer].iloc[[at.start] * len(contrasts.labels)]
        labels.append(pd.concat([outer.reset_index(drop=True), contrasts.labels], axis=1))
    return pd.concat(tables).set_index(_labels(pd.concat(labels)))


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Ratios from their logarithms, which keep their tests."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, se=table["se"] * ratios["estimate"])
