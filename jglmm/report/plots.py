"""Plots of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jglmm.errors import InputError
from jglmm.inference.diagnosis.columns import kept_columns
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.intervals import profiles
from jglmm.inference.intervals.confint import limit_table, wald
from jglmm.inference.prediction.predictors import chosen_factors
from jglmm.inference.testing.hypotheses import reported_columns
from jglmm.inference.uncertainty.effects import modes_sd
from jglmm.inference.uncertainty.information import (
    parameter_covariance,
    parameter_values,
    variance_parameters,
)
from jglmm.report.effect_plot import plot_effect
from jglmm.report.figures import (
    GUIDE,
    MOST_LABELS,
    finished,
    given_options,
    height_for,
    import_pyplot,
    panels_for,
    plain_text,
)
from jglmm.report.residual_plots import plot_acf, plot_qq, plot_residuals

Retrace = Callable[[Fitted], pd.Series]
# Beyond this many panels, only the first coefficients are shown.
_MOST_PANELS, _LEAST_COEFFICIENTS = 12, 3


def _intervals(axes: Any, labels: Any, centre: Any, lower: Any, upper: Any) -> None:
    """One horizontal interval a label, the first at the top."""
    places, labelled = np.arange(len(labels)), len(labels) <= MOST_LABELS
    axes.plot(centre, places, "o", color="C0", markersize=4 if labelled else 1.5, rasterized=not labelled)
    style = {"linewidth": 1.2} if labelled else {"linewidth": 0.5, "alpha": 0.3, "rasterized": True}
    axes.hlines(places, lower, upper, color="C0", **style)
    axes.axvline(0, **GUIDE)
    axes.set_yticks(*((places, [plain_text(label) for label in labels]) if labelled else ([],)))
    margin = max(0.6, 0.01 * len(labels))
    axes.set_ylim(len(labels) - 1 + margin, -margin)


def _ranef(fit: Fitted, ax: Any, factor: Any = None, level: float = 0.95) -> list[Any]:
    factors = chosen_factors(fit.model, True if factor is None else [str(factor)])
    if not factors:
        raise InputError("The model has no random effects to plot. Try kind='coef'.")
    groups, names = fit.model.frame.groups, fit.model.effect_names
    modes, deviations = (
        {name: pd.DataFrame(own[name], groups[name].levels, names[name]) for name in factors}
        for own in (fit.estimates.modes, modes_sd(fit))
    )
    effects = [(name, effect) for name in factors for effect in modes[name].columns]
    panels = panels_for(ax, len(effects), max(height_for(len(modes[name])) for name in factors))
    for axes, (name, effect) in zip(panels, effects, strict=True):
        # A factor's panels share one order of the levels, so that a correlation shows.
        order = np.argsort(-modes[name].iloc[:, 0].to_numpy(), kind="stable")
        centre = modes[name][effect].to_numpy()[order]
        reach = ndtri((1 + level) / 2) * deviations[name][effect].to_numpy()[order]
        _intervals(axes, modes[name].index[order], centre, centre - reach, centre + reach)
        axes.set(title=plain_text(f"{effect} | {name}"), xlabel=f"Mode and {100 * level:g}% interval")
        if len(order) > MOST_LABELS:
            axes.set_ylabel(f"{len(order):,} levels")
    return panels


def _coef(fit: Fitted, ax: Any, level: float = 0.95) -> list[Any]:
    coef = fit.coef.iloc[reported_columns(fit.model)].dropna()
    if coef.empty:
        raise InputError("The model has no fixed effects to plot. Try kind='ranef'.")
    # The intercept is on another scale than the effects, and would flatten them.
    slopes = coef[[name.rpartition(":")[2] != "Intercept" for name in coef.index]]
    coef = slopes if len(slopes) else coef
    limits = limit_table(fit, wald, list(coef.index), level).loc[coef.index]
    (axes,) = panels_for(ax, 1, height_for(len(coef)))
    _intervals(axes, coef.index, coef.to_numpy(), limits["lower"].to_numpy(), limits["upper"].to_numpy())
    scale = "" if fit.link == "identity" or len(fit.model.predictors) > 1 else f" ({fit.link} scale)"
    axes.set_xlabel(f"Coefficient and {100 * level:g}% interval{scale}")
    return [axes]


def _profile(fit: Fitted, ax: Any, parameters: Any = None, level: float = 0.95) -> list[Any]:
    traces = profiles.traces(fit, parameters, level=1 - (1 - level) / 5).groupby("parameter", sort=False)
    if not len(traces):
        raise InputError("There is no parameter to profile. Name some in parameters=, or leave it out.")
    panels, limit = panels_for(ax, len(traces), 2.8), ndtri((1 + level) / 2)
    for axes, (name, trace) in zip(panels, traces, strict=True):
        axes.plot(trace["value"].to_numpy(), trace["signed_root"].to_numpy(), ".-", markersize=4)
        for height, line in ((-limit, "--"), (0, "-"), (limit, "--")):
            axes.axhline(height, linestyle=line, **GUIDE)
        axes.locator_params("x", nbins=5)
        axes.set(xlabel=plain_text(name), ylabel="Signed root of deviance")
    return panels


def _sampler_trace(fit: Fitted, ax: Any) -> list[Any]:
    """A panel for each parameter by iteration, with a band of one standard error on each side of its
    estimate; then one for the draws made."""
    model, details = fit.model, fit.estimates.details
    kept = ~model.frame.aliased
    errors = np.sqrt(np.abs(np.diag(fit.estimates.vcov)))[kept]
    coefficients = list(zip(fit.coef.index[kept], details["trace_coef"].T, errors, strict=True))
    labels = [parameter.label for parameter in variance_parameters(model)]
    values = parameter_values(model, details["trace_root"], details["trace_delta"])
    variances = list(zip(labels, values.T, np.sqrt(np.abs(np.diag(parameter_covariance(fit)))), strict=True))
    shown = coefficients[: max(_MOST_PANELS - 1 - len(variances), _LEAST_COEFFICIENTS)] + variances
    panels = panels_for(ax, len(shown) + 1, 2.4)
    for axes, (label, path, error) in zip(panels, shown, strict=False):
        axes.plot(path, ".-", markersize=4)
        axes.set_ylabel(plain_text(label))
        if np.isfinite(path[-1] + error):
            axes.axhline(path[-1], **GUIDE)
            axes.axhspan(path[-1] - error, path[-1] + error, color="0.92", zorder=0)
    panels[-1].plot(details["trace_draws"], ".-", markersize=4)
    panels[-1].set_ylabel("Draws so far")
    for axes in panels:
        axes.set_xlabel("Iteration")
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return panels


def _trace(fit: Fitted, ax: Any, retrace: Retrace) -> list[Any]:
    if fit.uncertainty is Uncertainty.SAMPLED:
        return _sampler_trace(fit, ax)
    if not fit.method.maximises:
        raise InputError(
            f"A fit by {fit.method.name} has no likelihood to trace. Its `diagnostics` give its steps."
        )
    path = retrace(fit)
    (axes,) = panels_for(ax, 1)
    axes.plot(path.index.to_numpy(), np.nanmax([*path, fit.loglik]) - path.to_numpy(), "o-", markersize=4)
    axes.set_yscale("symlog", linthresh=1e-8)
    axes.set_ylim(bottom=-5e-9, top=3 * max(1e-2, *np.nan_to_num(axes.lines[-1].get_ydata(), posinf=0)))
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    name = "REML log-likelihood" if fit.reml else "Log-likelihood"
    axes.set(xlabel="Step from the default start", ylabel=f"{name} below the best")
    return [axes]


# Each plot with the options that it takes.
_PLOTS: dict[str, tuple[Callable[..., list[Any]], tuple[str, ...]]] = {
    "residuals": (plot_residuals, ("x", "seed")),
    "acf": (plot_acf, ("x", "by", "level")),
    "effect": (plot_effect, ("x", "by", "at", "level")),
    "qq": (plot_qq, ("seed", "level")),
    "ranef": (_ranef, ("factor", "level")),
    "coef": (_coef, ("level",)),
    "profile": (_profile, ("parameters", "level")),
    "trace": (_trace, ()),
}


def _by_response(panels_of: Callable[..., Any], fit: Fitted, ax: Any, options: dict[str, Any]) -> list[Any]:
    """A panel for each response whose formula has the variables that are named."""
    named = {value for value in (options.get("x"), options.get("by")) if isinstance(value, str)}
    views = [own for own in fit.responses if named <= {*kept_columns(own.model), *own.model.shown}]
    views = views or fit.responses
    panels = panels_for(ax, len(views))
    for own, axes in zip(views, panels, strict=True):
        panels_of(own, axes, **options)
        # The title stands above the legend, which a narrow panel leaves no room beside.
        pad = 22 if panels_of is plot_acf else None
        axes.set_title(plain_text(own.model.frame.response_name), loc="left", pad=pad)
    return panels


def draw(fit: Fitted, kind: str, ax: Any, options: dict[str, Any], retrace: Retrace) -> Any:
    """The plot of `Fit.plot`. `retrace` gives the optimiser's path, which takes further fits."""
    options = given_options(kind, {name: taken for name, (_, taken) in _PLOTS.items()}, **options)
    panels_of = _PLOTS[kind][0]
    if kind == "trace":
        options["retrace"] = retrace
    pyplot = import_pyplot()
    before = pyplot.get_fignums()
    try:
        if kind in ("residuals", "qq", "acf") and len(fit.responses) > 1:
            panels = _by_response(panels_of, fit, ax, options)
        else:
            panels = panels_of(fit, ax, **options)
    except InputError:
        # A notebook would show an empty figure beside the error.
        for number in {*pyplot.get_fignums()} - {*before}:
            pyplot.close(number)
        raise
    if not fit.converged:
        panels[0].annotate("NOT CONVERGED", (0.98, 0.03), xycoords="axes fraction", color="C3", ha="right")
    return finished(panels, ax)
