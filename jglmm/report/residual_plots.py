"""Plots of a fit's residuals."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from jglmm.core.estimators.interface import is_plain
from jglmm.core.families.custom import Family
from jglmm.errors import InputError
from jglmm.formula.tables.levels import Grouping
from jglmm.formula.tables.table import as_numbers
from jglmm.inference.diagnosis import columns
from jglmm.inference.diagnosis.residuals import normalised_residuals, residuals, scaled_residuals
from jglmm.inference.diagnosis.serial import autocorrelation
from jglmm.inference.fitted import Fitted
from jglmm.report.figures import GUIDE, MOST_LABELS, label_levels, panels_for, plain_text, scatter, wrapped
from jglmm.specification.model import Model

# The share of the rows that the smoother uses at a point, and the most distinct values that it works on.
_SPAN, _MOST_KNOTS = 0.5, 400
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "borderaxespad": 0,
}


def _standard_residuals(fit: Fitted, seed: int | None) -> tuple[np.ndarray, str]:
    """Residuals that are near to standard normal under the model, and their name."""
    family = fit.model.distribution
    if (family.has_precisions and is_plain(family.innermost)) or family.quasi:
        if seed is not None and fit.whole is None:
            raise InputError(f"The residuals of a {family.name} model are not random. Leave seed out.")
        return scaled_residuals(fit), "Scaled residual"
    if isinstance(own := family.innermost, Family) and own.sample is None and not own.has_cumulative:
        raise InputError(
            f"The plot shows quantile residuals, which need draws from {family.name!r}. Give it "
            "Family(..., sample=)."
        )
    return residuals(fit, "quantile", seed=seed).to_numpy(), "Quantile residual"


def _smooth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Local straight lines with tricube weights, as in loess. Many values are first pooled into bins."""
    values, bins = np.unique(x, return_inverse=True)
    if len(values) > _MOST_KNOTS:
        edges = np.quantile(x, np.linspace(0, 1, _MOST_KNOTS + 1)[1:-1])
        bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    counts = np.bincount(bins)
    knots, means = np.bincount(bins, x) / counts, np.bincount(bins, y) / counts
    fitted = np.empty(len(knots))
    for k, apart in enumerate((knots - knots[:, None]) / np.ptp(knots)):
        order = np.argsort(np.abs(apart))
        last = int(np.searchsorted(np.cumsum(counts[order]), _SPAN * len(x)))
        weights = counts * np.maximum(1 - np.abs(apart / apart[order[max(last, 1)]]) ** 3, 0) ** 3
        design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(knots)), apart])
        fitted[k] = np.linalg.lstsq(design, np.sqrt(weights) * means)[0][0]
    return knots, fitted


def _boxes(axes: Any, grouping: Grouping, values: np.ndarray) -> None:
    """For very many levels, just each one's quartiles."""
    grouped = pd.Series(values).groupby(grouping.codes)
    if grouped.ngroups <= MOST_LABELS:
        axes.boxplot(
            [own.to_numpy() for _, own in grouped],
            positions=list(grouped.groups),
            widths=0.6,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": "0.92", "edgecolor": "C0"},
            whiskerprops={"color": "C0"},
            showcaps=False,
            medianprops={"color": "C3", "linewidth": 1.5},
            flierprops={
                "markersize": 3.5,
                "mfc": "C0",
                "mew": 0,
                "alpha": 0.65,
                "rasterized": len(values) > 2000,
            },
        )
        label_levels(axes, grouping.levels)
        return
    quartiles = np.array([grouped.quantile(share) for share in (0.25, 0.5, 0.75)])
    lower, middle, upper = quartiles[:, np.argsort(quartiles[1])]
    places = np.arange(len(middle))
    axes.vlines(
        places,
        lower,
        upper,
        color="C0",
        linewidth=np.clip(200 / len(places), 0.2, 1.5),
        alpha=0.5,
        rasterized=True,
        label="Quartiles",
    )
    axes.plot(places, middle, ".", color="C3", markersize=2, rasterized=True, label="Median")
    axes.set_xticks([])
    axes.legend(ncols=2, markerscale=3, **_ABOVE)


def _is_labels(model: Model, column: pd.Series) -> bool:
    """Whether numbers have only two values, or are the levels of a factor in some formula."""
    codings = [frame.coding for frame in columns.frames_of(model)]
    made = [own.levels[term] for own in codings for term in own.levels if own.sources[term] == (column.name,)]
    return column.nunique() in (1, 2, *map(len, made))


def _against(fit: Fitted, axes: Any, x: Any, values: np.ndarray) -> None:
    model = fit.model
    if isinstance(x, str) and x in model.shown:
        name, column, numbers = x, None, None
    else:
        column = columns.row_values(model, x, "x")
        name, dated = str(column.name), column.dtype.kind == "M"
        numbers = (column - column.min()).dt.total_seconds().to_numpy() if dated else as_numbers(column)
        if _is_labels(model, column):
            numbers = None
    if column is None or numbers is None:
        _boxes(axes, grouping := columns.row_levels(model, x, "x"), values)
        many = len(axes.get_xticks()) == 0
        name += f" ({len(grouping.levels):,} levels, by their medians)" * many
    elif not np.isfinite(numbers).all():
        raise InputError(f"x must hold finite numbers, dates or labels, and {name} has infinite ones.")
    else:
        knots, smooth = _smooth(numbers.astype(float), values)
        if column.dtype.kind == "M":
            numbers = column.dt.tz_localize(None).to_numpy()
            knots = numbers.min() + pd.to_timedelta(knots, "s").to_numpy()
            axes.tick_params("x", rotation=30)
        scatter(axes, numbers, values)
        axes.plot(knots, smooth, color="C3", linewidth=1.5, label="Smoother")
        axes.legend(**_ABOVE)
    axes.axhline(0, **GUIDE)
    axes.set_xlabel(wrapped(name))


def plot_residuals(fit: Fitted, ax: Any, x: Any = None, seed: int | None = None) -> list[Any]:
    (values, name), family = _standard_residuals(fit, seed), fit.model.distribution
    (axes,) = panels_for(ax, 1)
    axes.set_ylabel(name)
    if x is not None:
        _against(fit, axes, x, values)
        return [axes]
    # A user's family may not say what its mean is.
    unknown = isinstance(family, Family) and family.named and family.mean_function is None
    fitted = fit.mean if unknown else fit.fitted.to_numpy()
    scatter(axes, fitted, values)
    axes.axhline(0, **GUIDE)
    # Rows with one fitted value stay in one bin, or the order of the table would show as a trend.
    edges = np.quantile(fitted, np.linspace(0, 1, int(np.clip(math.sqrt(len(fitted)) / 2, 1, 30)) + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, fitted), return_inverse=True)[1]
    means = [np.bincount(bins, column) / np.bincount(bins) for column in (fitted, values)]
    axes.plot(*means, color="C3", linewidth=1.5, label="Mean in bins")
    if fit.link == "log" and fitted.max() > 30 * fitted.min() > 0:
        axes.set_xscale("log")
    response = "probability" if fit.model.frame.trials is not None else fit.model.frame.response_name
    axes.set_xlabel(f"Fitted {plain_text(family.named[0] if unknown else response)}")
    axes.legend(**_ABOVE)
    return [axes]


def plot_qq(fit: Fitted, ax: Any, seed: int | None = None, level: float = 0.95) -> list[Any]:
    values, name = _standard_residuals(fit, seed)
    count, (axes,) = len(values), panels_for(ax, 1)
    expected = ndtri((np.arange(count) + 0.5) / count)
    scatter(axes, expected, np.sort(values))
    # The k-th of n ordered uniforms has a beta distribution.
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
    band = [ndtri(betaincinv(shown + 1, count - shown, (1 + side * level) / 2)) for side in (-1, 1)]
    axes.fill_between(expected[shown], *band, color="0.9", zorder=0, label=f"{100 * level:g}% pointwise band")
    axes.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    axes.set(xlabel="Normal quantile", ylabel=name)
    axes.legend(loc="upper left", frameon=False)
    return [axes]


def plot_acf(fit: Fitted, ax: Any, x: Any = None, by: Any = None, level: float = 0.95) -> list[Any]:
    found = autocorrelation(fit, normalised_residuals(fit), x, by)
    (axes,), lags = panels_for(ax, 1), found.lags
    step = np.diff(lags, prepend=0).min()
    bound = np.minimum(ndtri((1 + level) / 2) / np.sqrt(found.pairs), 1)
    axes.plot(lags, found.values, "o", color="C0", markersize=4.5)
    axes.vlines(lags, 0, found.values, color="C0", linewidth=1.5)
    band = {
        "color": "0.9",
        "linewidth": 0,
        "zorder": 0,
        "label": f"{100 * level:g}% bounds without correlation",
    }
    axes.bar(lags, 2 * bound, step, -bound, **band)
    axes.axhline(0, **GUIDE)
    reach = 1.1 * max(np.abs(found.values).max(), bound.max())
    axes.set(xlim=(0, lags[-1] + 0.6 * step), ylim=(-reach, reach), xlabel=wrapped(f"Lag in {found.unit}"))
    axes.set_ylabel("Autocorrelation of normalised residuals")
    axes.xaxis.get_major_locator().set_params(integer=bool(step >= 1))
    axes.legend(**_ABOVE)
    return [axes]
