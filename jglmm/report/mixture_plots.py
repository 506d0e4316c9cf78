"""Plots of a mixture."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion
from jglmm.inference.mixtures.fitted import FittedMixture, criteria
from jglmm.inference.mixtures.prediction import predict
from jglmm.report.figures import GUIDE, finished, given_options, height_for, panels_for, plain_text, scatter

_BINS = 30


def _legend(axes: Any, title: str | None = "Component") -> None:
    axes.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _histogram(mixture: FittedMixture, axes: Any, y: np.ndarray, name: str) -> None:
    """Each row is divided among the components by its group's posterior probabilities."""
    setting, low, high = mixture.setting, y.min(), y.max()
    shares = (mixture.estimates.posterior * setting.counts[:, None])[setting.units.codes]
    bins = np.linspace(low, high, _BINS + 1)
    if not (y % 1).any() and high - low < 2 * _BINS:
        bins = np.arange(low - 0.5, high + 1)
    elif mixture.link == "log" and high > 100 * low > 0:
        bins = np.geomspace(low, high, _BINS + 1)
        axes.set_xscale("log")
    names = [str(k) for k in range(mixture.components)]
    axes.hist([y] * len(names), bins, weights=list(shares.T), stacked=True, label=names)
    axes.set(xlabel=name, ylabel="Rows")


def _components(mixture: FittedMixture, axes: Any, x: str | None = None) -> None:
    frame, labels = (
        mixture.model.frame,
        mixture.estimates.posterior.argmax(axis=1)[mixture.setting.units.codes],
    )
    assert frame.y is not None
    y = frame.y if frame.trials is None else frame.y / frame.trials
    name = plain_text(frame.response_name) if frame.trials is None else "Proportion of successes"
    if x is None:
        _histogram(mixture, axes, y, name)
        return _legend(axes)
    if not isinstance(x, str) or x not in frame.source_columns:
        raise InputError(f"The model reads no column {x!r}.{suggestion(str(x), list(frame.source_columns))}")
    column = frame.source_columns[x]
    if pd.api.types.is_numeric_dtype(column):
        places = column.to_numpy(float)
    else:
        places, levels = pd.factorize(column, sort=True)
        axes.set_xticks(range(len(levels)), [plain_text(level) for level in levels])
    order = np.argsort(places, kind="stable")
    # A mean is a curve in x only if no other predictor or offset varies apart from it.
    sources = {name for names in frame.coding.sources.values() for name in names}
    curve = sources <= {x} and frame.offset is None
    for k in range(mixture.components):
        scatter(axes, places[labels == k], y[labels == k])
        axes.lines[-1].set(color=f"C{k}", label=str(k))
        if curve:
            mean = predict(mixture, random=False, component=k).to_numpy()
            axes.plot(places[order], mean[order], color=f"C{k}")
    axes.set(xlabel=plain_text(x), ylabel=name)
    return _legend(axes)


def _posterior(mixture: FittedMixture, axes: Any) -> None:
    posterior, counts = mixture.estimates.posterior, mixture.setting.counts
    own = posterior.argmax(axis=1) == np.arange(mixture.components)[:, None]
    values = [posterior.max(axis=1)[rows].clip(max=1) for rows in own]
    weights = [counts[rows] for rows in own]
    bins = np.linspace(1 / max(len(own), 2), 1, 21)
    axes.hist(values, bins, weights=weights, stacked=True, label=[str(k) for k in range(len(own))])
    axes.set(
        xlabel="Posterior probability of the label", ylabel="Groups" if mixture.setting.group else "Rows"
    )
    _legend(axes)


def _coef(mixture: FittedMixture, axes: Any, level: float = 0.95) -> None:
    estimates = mixture.estimates
    kept = np.flatnonzero(~np.isnan(estimates.coef).any(axis=0))
    if not len(kept):
        raise InputError("The components have no fixed effects to plot. Try kind='components'.")
    reach = ndtri((1 + level) / 2) * estimates.errors[:, kept]
    for k, coef in enumerate(estimates.coef[:, kept]):
        places = np.arange(len(kept)) + 0.6 * ((k + 0.5) / mixture.components - 0.5)
        axes.errorbar(coef, places, xerr=reach[k], fmt="o", ms=4, label=str(k))
    axes.axvline(0, **GUIDE)
    axes.set_yticks(range(len(kept)), [plain_text(mixture.model.frame.columns[j]) for j in kept])
    axes.set(ylim=(len(kept) - 0.5, -0.5), xlabel=f"Coefficient and {100 * level:g}% interval")
    _legend(axes)


def _criteria(mixture: FittedMixture, axes: Any) -> None:
    table = criteria(mixture)
    if len(table) == 1:
        raise InputError(
            "Only one number of components was fitted. Give components= a range to compare them."
        )
    for name in ("bic", "icl"):
        sound = table[name].where(table["status"] == "converged")
        axes.plot(table.index.to_numpy(), sound.to_numpy(), "o-", label=name.upper())
    axes.axvline(mixture.components, **GUIDE)
    axes.set(xticks=table.index.to_numpy(), xlabel="Components", ylabel="Criterion (lower is better)")
    _legend(axes, None)


def _trace(mixture: FittedMixture, axes: Any) -> None:
    axes.plot(mixture.estimates.trace, ".-")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    name = "Log-likelihood of the working model" if mixture.setting.method == "gumbel" else "Log-likelihood"
    axes.set(xlabel="Step of the best start", ylabel=name)


_PLOTS: dict[str, Any] = {
    "components": _components,
    "posterior": _posterior,
    "coef": _coef,
    "criteria": _criteria,
    "trace": _trace,
}
_OPTIONS = {"components": ["x"], "posterior": [], "coef": ["level"], "criteria": [], "trace": []}


def plot(
    mixture: FittedMixture,
    kind: str = "components",
    *,
    ax: Any = None,
    x: str | None = None,
    level: float | None = None,
) -> Any:
    """Draw a plot, and return its matplotlib axes.

    kind:
        "components": the response by component: a histogram, or against the column `x`.
        "posterior": how sure the labels are.
        "coef": the fixed effects, with Wald intervals at `level` (0.95).
        "criteria": BIC and ICL against the number of components.
        "trace": the log-likelihood at each step of the best start.
    ax: the axes to draw on; by default those of a new figure.
    """
    options = given_options(kind, _OPTIONS, x=x, level=level)
    (axes,) = panels_for(ax, 1, height_for(mixture.estimates.coef.size) if kind == "coef" else 3.8)
    _PLOTS[kind](mixture, axes, **options)
    if not mixture.estimates.converged:
        axes.annotate("NOT CONVERGED", (0.98, 0.03), xycoords="axes fraction", color="C3", ha="right")
    return finished([axes], ax)
