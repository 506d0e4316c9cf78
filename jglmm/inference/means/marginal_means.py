"""Estimated marginal means, and their pairwise differences."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import Link
from jglmm.errors import InputError, JglmmWarning, warn
from jglmm.formula import Frame, NewRows
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.inverses import Inverse, invert
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.memory import check_size
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.means.grid import Grid, Variables
from jglmm.inference.prediction.predictive import mean_limits
from jglmm.inference.prediction.quantities import Quantity, choose_quantities, choose_quantity
from jglmm.inference.prediction.states import roots
from jglmm.inference.prediction.surface import Surface, dispersions
from jglmm.inference.testing.estimable import inestimable, whiten_functions
from jglmm.inference.testing.multiplicity import ADJUSTMENTS, adjusted
from jglmm.inference.testing.reference import Reference, check_estimates, reference, reference_kind, t_limit
from jglmm.inference.uncertainty.information import joint_covariance


@dataclasses.dataclass(frozen=True)
class _Scale:
    """The way from the linear predictor to the response: the inverse link, then that of the left side."""

    link: Link
    inverse: Inverse = dataclasses.field(default_factory=Inverse)
    family: Distribution | None = None

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.inverse(self.link.host_mean(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.link.host_slope(eta) * self.inverse.slope(self.link.host_mean(eta))

    def limits(self, eta: np.ndarray, reach: np.ndarray) -> np.ndarray:
        if self.family is None:
            return np.sort(self.link.host_mean(np.stack([eta - reach, eta + reach])), axis=0)
        return np.sort(self.inverse(np.stack(mean_limits(self.family, eta, reach))), axis=0)


class _Means(NamedTuple):
    """Their values, and their slopes in some estimates, which `whiten` takes to those of `known`."""

    values: np.ndarray
    slopes: np.ndarray
    known: Reference
    whiten: Callable[[np.ndarray], np.ndarray]


def _left_side(fit: Fitted) -> Inverse:
    """That of a binomial model is a probability, whatever it computes."""
    frame, family, inverse = fit.model.conditional, fit.model.distribution, Inverse()
    coding, node = frame.coding, parse_formula(frame.coding.formula).response
    if node is not None and family.support not in ("binomial", "ordinal"):
        scope = Scope(frame.source_columns, frame.index, coding.vocabulary, coding.states, fitting=False)
        inverse = invert(scope, node)
    return inverse


def _response_scale(fit: Fitted) -> _Scale:
    family, inverse = fit.model.distribution, _left_side(fit)
    if inverse.stuck:
        warn(
            f"The response cannot be traced back through {inverse.stuck}, so the means are on the scale of "
            "that expression. If that is the scale you want, make it a column of the data.",
            JglmmWarning,
        )
    return _Scale(family.transform, inverse, family)


def _grid(frames: Sequence[Frame], factors: Any, by: Any, at: Any) -> tuple[Grid, list[str], list[str]]:
    """The grid, the axes of the means, and those within which they are given."""
    variables = Variables(*frames)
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


def _check_options(pairwise: Any, adjust: Any, level: Any) -> None:
    if not isinstance(pairwise, bool | np.bool_):
        raise InputError(f"pairwise must be True or False, not {pairwise!r}.")
    if not pairwise and adjust is not None:
        raise InputError("adjust applies to comparisons. Add pairwise=True, or leave it out.")
    if adjust not in (None, *ADJUSTMENTS):
        raise InputError(f"Unknown adjust {adjust!r}. Choose one of: {', '.join(ADJUSTMENTS)}.")
    check_level(level)


def _linear_means(fit: Fitted, name: str, grid: Grid, kept: list[str], ddf: str) -> _Means:
    """Those of one linear predictor."""
    frame, (own, offset) = fit.model.frame, grid.averages(kept)
    X = np.zeros((len(own), len(frame.columns)))
    X[:, fit.model.column_spans[name]] = own
    eta = X @ np.nan_to_num(fit.estimates.beta) + offset
    return _Means(eta, X, reference(fit, ddf), functools.partial(whiten_functions, frame))


def _cell_means(fit: Fitted, quantity: Quantity, grid: Grid, kept: list[str], ddf: str) -> _Means:
    """Those of a quantity's values in the cells."""
    model, whole = fit.model, grid.whole(kept)
    reference_kind(model, fit.method, ddf)
    check_estimates(fit)
    count, parts = len(whole.weights), list(model.predictors.values())
    index, complete = pd.RangeIndex(count), np.ones(count, bool)
    pairs = list(zip(parts, whole.coded, strict=False))
    first, *further = (offset if part.fixed else None for part, (_, offset) in pairs)
    X = np.hstack([own for part, (own, _) in pairs if part.fixed])
    rows, formula = NewRows(X, (), {}, first, complete, index, tuple(further)), None
    if isinstance(model.dispersion, Frame):
        formula = NewRows(whole.coded[-1][0], (), {}, whole.coded[-1][1], complete, index)
    surface = Surface(fit, rows, dispersions(fit, count, formula), np.ones(count))
    table = np.column_stack(
        [surface.values(quantity.value), surface.gradient(surface.slopes(quantity.value))]
    )
    for frame, (own, _) in zip(grid.frames, whole.coded, strict=True):
        table[inestimable(frame, own).any(axis=1)] = np.nan
    means, root = whole.averages(table), roots(joint_covariance(fit).covariance[None])[0]
    known = Reference("normal", np.zeros(len(root)), root, root @ root.T, np.zeros(0), np.zeros(0))
    return _Means(means[:, 0], means[:, 1:], known, np.asarray)


def _check_quantity(fit: Fitted, quantity: Quantity, scale: str) -> None:
    """For one that is averaged over the cells."""
    if fit.whole is not None:
        raise InputError("A fit of several responses has no such means. Fit this response alone.")
    if scale == "zero" and (trials := fit.model.frame.trials) is not None and (trials != 1).any():
        raise InputError(
            "The probability of a zero depends on a row's trials, which a marginal mean does not have. Use "
            "predict(scale='zero', trials=)."
        )
    inverse = _left_side(fit)
    if quantity.parameter is None and scale != "zero" and (inverse.steps or inverse.stuck):
        warn(
            f"These are means of {fit.model.frame.response_name}, and are not taken back through it. If that "
            "is the scale you want, make it a column of the data.",
            JglmmWarning,
        )


def _table(means: _Means, scale: _Scale | Quantity, tail: float) -> pd.DataFrame:
    rows = means.whiten(means.slopes)
    se, df = means.known.se(rows), means.known.df(rows)
    estimate, reach = np.where(np.isnan(se), np.nan, means.values), t_limit(tail, df) * se
    if isinstance(scale, Quantity):
        lower, upper = scale.limits(estimate, reach)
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


def _estimate(
    fit: Fitted, quantity: Quantity, scale: str, parameter: Any, request: tuple[Any, Any, Any], ddf: str
) -> tuple[_Means, _Scale | Quantity, pd.DataFrame, list[str], list[str]]:
    """The means, the way to their scale, their table, and its axes as `_grid` gives them."""
    model, name = fit.model, quantity.parameter
    if name is not None and name in model.predictors and model.predictors[name].fixed:
        grid, own, outer = _grid([model.predictors[name].frame], *request)
        means = _linear_means(fit, name, grid, outer + own, ddf)
        of_response = name == "mean" and scale != "link"
        back: _Scale | Quantity = _response_scale(fit) if of_response else _Scale(quantity.link)
    else:
        _check_quantity(fit, quantity, scale)
        frames = [part.frame for part in model.predictors.values()]
        frames += [model.dispersion] if isinstance(model.dispersion, Frame) else []
        grid, own, outer = _grid(frames, *request)
        back = quantity if name is None else _Scale(quantity.link)
        averaged = quantity if name is None else choose_quantity(model, "link", parameter)
        means = _cell_means(fit, averaged, grid, outer + own, ddf)
    return means, back, grid.table(outer + own), own, outer


def emmeans(
    fit: Fitted,
    factors: str | Sequence[str],
    pairwise: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    adjust: str | None = None,
    scale: str = "link",
    parameter: str | None = None,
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
        then those of the responses, by the delta method. The other scales are those of `predict`. What is
        no inverse link of one predictor, as the mean under zero inflation or truncation is not, is computed
        in each cell and then averaged. An ordinal model's "link" is its latent variable, measured from the
        mean of the thresholds; "response" is the mean score, and "probability" has rows for each category.
    parameter: as for `predict`, the linear predictor whose means are wanted, such as "zero".
    ddf: as for `coef_table`.
    """
    _check_options(pairwise, adjust, level)
    tables = []
    for quantity in choose_quantities(fit.model, scale, parameter):
        means, back, table, own, outer = _estimate(fit, quantity, scale, parameter, (factors, by, at), ddf)
        if pairwise:
            tables.append(_pairs(means, back, table, own, outer, adjust, level))
        else:
            tables.append(_table(means, back, 1 - level).set_index(_labels(table)))
    categories, name = fit.model.frame.categories, fit.model.frame.response_name
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=categories, names=[name])


def _pairs(
    means: _Means,
    back: _Scale | Quantity,
    table: pd.DataFrame,
    own: list[str],
    outer: list[str],
    adjust: str | None,
    level: float,
) -> pd.DataFrame:
    """The differences of every two means that share their `outer` levels."""
    eta, X, known, whiten = means
    starts = np.flatnonzero(~table.duplicated(outer)) if outer else [0]
    spans = [(start, end - start) for start, end in itertools.pairwise([*starts, len(table)])]
    if not (count := sum(size * (size - 1) // 2 for _, size in spans)):
        raise InputError(f"There is only one mean to compare. Give values, as in at={{{own[0]!r}: [0, 1]}}.")
    check_size(count, X.shape[1], "The comparisons", "Choose levels with at=.", 1)
    if isinstance(back, _Scale) and (back.inverse.steps or back.link.host_mean is not np.positive):
        # Unlike one on the link's scale, such a difference needs both means to be estimable.
        rate = np.where(np.isnan(whiten(X)).any(axis=1), np.nan, back.slope(eta))
        X, eta = X * rate[:, None], back.mean(eta)
    first, second = np.hstack([start + np.array(np.triu_indices(size, 1)) for start, size in spans])
    rows, differences = whiten(X[first] - X[second]), eta[first] - eta[second]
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
