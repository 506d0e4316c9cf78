"""Estimated marginal means, and their pairwise differences."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.distribution import Distribution
from jglmm.errors import InputError, JglmmWarning, warn
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.inverses import Inverse, invert
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.memory import check_size
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.prediction.predictive import mean_limits
from jglmm.inference.testing.estimable import inestimable, whiten_functions
from jglmm.inference.testing.grid import Grid, Variables
from jglmm.inference.testing.multiplicity import ADJUSTMENTS, adjusted
from jglmm.inference.testing.reference import Reference, reference, t_limit


@dataclasses.dataclass(frozen=True)
class _Scale:
    """The way from the linear predictor to the response: the inverse link, then that of the left side."""

    family: Distribution
    inverse: Inverse

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.inverse(self.family.transform.host_mean(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        link = self.family.transform
        return link.host_slope(eta) * self.inverse.slope(link.host_mean(eta))

    def limits(self, eta: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return np.sort(self.inverse(np.stack(mean_limits(self.family, eta, reach))), axis=0)


def _response_scale(fit: Fitted) -> _Scale:
    """That of a binomial model is a probability's, whatever the left side computes."""
    frame, family, inverse = fit.model.frame, fit.model.distribution, Inverse()
    coding, node = frame.coding, parse_formula(frame.coding.formula).response
    if node is not None and family.support != "binomial":
        scope = Scope(frame.source_columns, frame.index, coding.vocabulary, coding.states, fitting=False)
        inverse = invert(scope, node)
    if inverse.stuck:
        warn(
            f"The response cannot be traced back through {inverse.stuck}, so the means are on the scale of "
            "that expression. If that is the scale you want, make it a column of the data.",
            JglmmWarning,
        )
    return _Scale(family, inverse)


def _grid(fit: Fitted, factors: Any, by: Any, at: Any) -> tuple[Grid, list[str], list[str]]:
    """The grid, the axes of the means, and those within which they are given."""
    variables = Variables(fit.model.frame)
    chosen = variables.chosen({} if at is None else at)
    own, outer = (
        [variables.shown(name, chosen) for name in (names if isinstance(names, list | tuple) else [names])]
        for names in (factors, [] if by is None else by)
    )
    if not own or len({*own, *outer}) < len(own + outer):
        raise InputError("Name at least one variable in factors, and none twice in factors and by.")
    grid = variables.grid(outer + own, chosen)
    for names in (outer, own):
        parents = dict.fromkeys(parent for name in names for parent in grid.cells.identifying(name))
        names[:0] = [parent for parent in parents if parent not in outer + own]
    return grid, own, outer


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
    known: Reference, rows: np.ndarray, eta: np.ndarray, scale: _Scale | None, tail: float
) -> pd.DataFrame:
    se, df = known.se(rows), known.df(rows)
    estimate, reach = np.where(np.isnan(se), np.nan, eta), t_limit(tail, df) * se
    if scale is None:
        lower, upper = estimate - reach, estimate + reach
    else:
        lower, upper = scale.limits(estimate, reach)
        estimate, se = scale.mean(estimate), se * np.abs(scale.slope(estimate))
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
    0 and 1, counts as a factor. A nested factor is averaged within its parents. A mean is NaN if it needs an
    empty cell.

    factors: a variable of the fixed terms or a factor that the formula makes, such as "cut(x, 3)"; or a list
        of them, of which the last varies fastest.
    pairwise: give the difference of every two means instead, with `statistic` and `p_value` too.
    by: variables within each of whose levels the means are given, or compared as a family of their own.
    at: other values for covariates, or some of a factor's levels, such as `{"age": [8, 14]}`.
    adjust: for the comparisons' p-values and intervals: "tukey" (the default), "holm", "bonferroni" or
        "none". Holm's intervals are Bonferroni's.
    scale: "link", or "response" to pass each mean and its limits through the inverse link, and back
        through what the formula does to the response, such as `log(y + 1)`. Errors and differences are
        then those of the responses, by the delta method.
    ddf: as for `coef_table`.
    """
    _check_options(pairwise, adjust, scale, level)
    frame, (grid, own, outer) = fit.model.frame, _grid(fit, factors, by, at)
    known, table = reference(fit, ddf), grid.table(outer + own)
    X, offset = grid.averages(outer + own)
    eta = X @ np.nan_to_num(fit.estimates.beta) + offset
    back = _response_scale(fit) if scale == "response" else None
    if not pairwise:
        return _means(known, whiten_functions(frame, X), eta, back, 1 - level).set_index(_labels(table))

    starts = np.flatnonzero(~table.duplicated(outer)) if outer else [0]
    spans = [(start, end - start) for start, end in itertools.pairwise([*starts, len(table)])]
    if not (count := sum(size * (size - 1) // 2 for _, size in spans)):
        raise InputError(f"There is only one mean to compare. Give values, as in at={{{own[0]!r}: [0, 1]}}.")
    check_size(count, X.shape[1], "The comparisons", "Choose levels with at=.", 1)
    if back is not None and (back.inverse.steps or back.family.link != "identity"):
        # Unlike one on the link's scale, such a difference needs both means to be estimable.
        rate = np.where(inestimable(frame, X).any(axis=1), np.nan, back.slope(eta))
        X, eta = X * rate[:, None], back.mean(eta)
    first, second = np.hstack([start + np.array(np.triu_indices(size, 1)) for start, size in spans])
    rows, differences = whiten_functions(frame, X[first] - X[second]), eta[first] - eta[second]
    families = [
        _comparisons(known, rows[within], differences[within], size, adjust or "tukey", 1 - level)
        for start, size in spans
        if (within := (start <= first) & (first < start + size)).any()
    ]
    names = [" ".join(map(str, cell)) for cell in table[own].itertuples(index=False)]
    labels, pairs = (
        table[outer].iloc[first],
        [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)],
    )
    labels.insert(len(outer), "contrast", pairs, allow_duplicates=True)
    return pd.concat(families).set_index(_labels(labels))
