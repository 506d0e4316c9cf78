"""Estimated marginal means, and their pairwise differences."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.distribution import Distribution
from jglmm.errors import InputError
from jglmm.formula.tables.memory import check_size
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.prediction.predictive import mean_limits
from jglmm.inference.testing.estimable import inestimable, whiten_functions
from jglmm.inference.testing.grid import Grid, reference_grid
from jglmm.inference.testing.multiplicity import ADJUSTMENTS, adjusted
from jglmm.inference.testing.reference import Reference, reference, t_limit


def _columns(grid: Grid, names: Any) -> list[str]:
    return [grid.column(name) for name in (names if isinstance(names, list | tuple) else [names])]


def _labels(table: pd.DataFrame) -> pd.Index:
    return pd.Index(table.iloc[:, 0]) if table.shape[1] == 1 else pd.MultiIndex.from_frame(table)


def _check_options(pairwise: Any, adjust: Any, scale: Any, level: Any) -> None:
    if not isinstance(pairwise, bool | np.bool_):
        raise InputError(f"pairwise must be True or False, not {pairwise!r}.")
    if not pairwise and adjust is not None:
        raise InputError("adjust applies to comparisons. Add pairwise=True, or leave it out.")
    if adjust not in (None, *ADJUSTMENTS):
        raise InputError(f"Unknown adjust {adjust!r}. Choose one of: {', '.join(ADJUSTMENTS)}.")
    if scale not in ("link", "response"):
        raise InputError(f"scale must be 'link' or 'response', not {scale!r}.")
    check_level(level)


def _means(
    known: Reference, rows: np.ndarray, eta: np.ndarray, family: Distribution | None, tail: float
) -> pd.DataFrame:
    """On the scale of the family's response, or without one on that of the link."""
    se, df = known.se(rows), known.df(rows)
    estimate, reach = np.where(np.isnan(se), np.nan, eta), t_limit(tail, df) * se
    if family is None:
        lower, upper = estimate - reach, estimate + reach
    else:
        lower, upper = mean_limits(family, estimate, reach)
        se = se * np.abs(family.transform.host_slope(estimate))
        estimate = family.transform.host_mean(estimate)
    return pd.DataFrame({"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper})


def _comparisons(
    known: Reference, rows: np.ndarray, estimate: np.ndarray, means: int, adjust: str, tail: float
) -> pd.DataFrame:
    """One family, of the differences between every two of `means` means."""
    se, df = known.se(rows), known.df(rows)
    estimate = np.where(np.isnan(se), np.nan, estimate)
    statistic = estimate / np.where(se > 0, se, np.nan)
    p, reach, tested = np.full(len(se), np.nan), np.full(len(se), np.nan), np.isfinite(statistic) & (df > 0)
    if tested.any():
        involved = len(np.unique(np.array(np.triu_indices(means, 1))[:, tested]))
        p[tested], reach[tested] = adjusted(adjust, statistic[tested], df[tested], involved, tail)
    limits = {"lower": estimate - reach * se, "upper": estimate + reach * se}
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "df": df, **limits, "statistic": statistic, "p_value": p}
    )


def emmeans(
    fit: Fitted,
    factors: str | Sequence[str],
    pairwise: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    adjust: str | None = None,
    scale: str = "link",
    level: float = 0.95,
    ddf: str = "satterthwaite",
) -> pd.DataFrame:
    """The marginal mean of each level of `factors`, in level order: `estimate, se, df, lower, upper`.

    A mean is the linear predictor with the random effects at zero, averaged with equal weights over the
    levels of the other factors, with each covariate at its mean. A covariate with only two values, such as
    0 and 1, counts as a factor. A mean is NaN if it needs an empty cell.

    factors: a variable of the fixed terms, or a list of them, of which the last varies fastest.
    pairwise: give the difference of every two means instead, with `statistic` and `p_value` too.
    by: variables within each of whose levels the means are given, or compared as a family of their own.
    at: other values for covariates, or some of a factor's levels, such as `{"age": [8, 14]}`.
    adjust: for the comparisons' p-values and intervals: "tukey" (the default), "holm", "bonferroni" or
        "none". Holm's intervals are Bonferroni's.
    scale: "link", or "response" to pass each mean and its limits through the inverse link. Differences
        are then those of the responses, by the delta method.
    ddf: as for `coef_table`.
    """
    _check_options(pairwise, adjust, scale, level)
    frame, family = fit.model.frame, fit.model.distribution if scale == "response" else None
    grid = reference_grid(frame).at({} if at is None else at)
    own, outer = _columns(grid, factors), _columns(grid, [] if by is None else by)
    if not own or len({*own, *outer}) < len(own + outer):
        raise InputError("Name at least one variable in factors, and none twice in factors and by.")
    known, table = reference(fit, ddf), grid.table(outer + own)
    X, offset = grid.averages(outer + own)
    eta = X @ np.nan_to_num(fit.estimates.beta) + offset
    if not pairwise:
        means = _means(known, whiten_functions(frame, X), eta, family, 1 - level)
        return means.set_index(_labels(table[outer + own]))

    names = [" ".join(map(str, cell)) for cell in grid.table(own)[own].itertuples(index=False)]
    if len(names) < 2:
        raise InputError(f"There is only one mean to compare. Give values, as in at={{{own[0]!r}: [0, 1]}}.")
    check_size(
        len(table) * (len(names) - 1) // 2, X.shape[1], "The comparisons", "Choose levels with at=.", 1
    )
    first, second = np.triu_indices(len(names), 1)
    if family is not None and family.link != "identity":
        # Unlike one on the link's scale, such a difference needs both means to be estimable.
        rate = np.where(inestimable(frame, X).any(axis=1), np.nan, family.transform.host_slope(eta))
        X, eta = X * rate[:, None], family.transform.host_mean(eta)
    starts = np.arange(0, len(table), len(names))[:, None]
    rows = whiten_functions(frame, X[(starts + first).ravel()] - X[(starts + second).ravel()])
    families = [
        _comparisons(known, part, differences, len(names), adjust or "tukey", 1 - level)
        for part, differences in zip(
            np.split(rows, len(starts)), eta[starts + first] - eta[starts + second], strict=True
        )
    ]
    labels = table[outer].iloc[starts.repeat(len(first))]
    pairs = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    labels.insert(len(outer), "contrast", pairs * len(starts), allow_duplicates=True)
    return pd.concat(families).set_index(_labels(labels))
