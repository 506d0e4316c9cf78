"""The fitted mean along a predictor, over the data."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.inference.curves import population
from jglmm.inference.curves.groups import GroupCurves, group_curves
from jglmm.inference.curves.population import Curves
from jglmm.inference.curves.request import Request, mean_variables, read_request
from jglmm.inference.fitted import Fitted
from jglmm.report.figures import (
    colours,
    label_levels,
    legend_beside,
    level_text,
    panels_for,
    plain_text,
    scatter,
    wrapped,
)

# The most curves that get bands, that a legend names, and that are told apart by colour at all.
_MOST_BANDS, _MOST_NAMED, _MOST_COLOURED = 10, 20, 40
# The share of the space between two levels that the marks of one may fill.
_WIDTH = 0.6


class _Data(NamedTuple):
    """The rows' x, or its position among the levels, and their responses. Zeros and ones are `pooled`."""

    x: np.ndarray
    y: np.ndarray
    is_factor: bool
    pooled: bool

    def draw(self, axes: Any, curve: np.ndarray, palette: np.ndarray, shifts: np.ndarray) -> None:
        """Each row in the colour of its curve, and shifted with it; a row of curve -1 is left out."""
        x, y, curve = self.x[curve >= 0], self.y[curve >= 0], curve[curve >= 0]
        if self.pooled and len(x):
            table = pd.DataFrame({"curve": curve, "x": x, "y": y, "bin": x})
            if not self.is_factor:
                table["bin"] = table.groupby("curve")["x"].transform(_bins)
            cells = table.groupby(["curve", "bin"])
            means, counts = cells.mean(), cells.size().to_numpy()
            curve = means.index.get_level_values(0).to_numpy()
            style = {"facecolors": "none", "edgecolors": palette[curve], "alpha": 0.7, "zorder": 1.5}
            sizes = 8 + (90 if self.is_factor else 50) * counts / counts.max()
            axes.scatter(means["x"] + shifts[curve], means["y"], sizes, **style)
            return
        if self.is_factor:
            room = _WIDTH / len(np.unique(shifts))
            x = x + shifts[curve] + 0.3 * room * np.random.default_rng(0).uniform(-1, 1, len(x))
        scatter(axes, x, y, palette[curve])


def _bins(x: pd.Series) -> np.ndarray:
    """Of about equal counts, unless there are few values."""
    if x.nunique() <= 12:
        return x.to_numpy()
    count = int(np.clip(np.sqrt(len(x)) / 2, 3, 15))
    return np.searchsorted(np.quantile(x, np.linspace(0, 1, count + 1)[1:-1]), x).astype(float)


def _curve(axes: Any, x: np.ndarray, values: np.ndarray, colour: Any, is_factor: bool, band: bool) -> Any:
    estimate, lower, upper = values
    if is_factor or len(x) == 1:
        # Darker than the points among which it stands.
        colour = colour * [0.6, 0.6, 0.6, 1]
        if band:
            axes.vlines(x, lower, upper, color=colour, linewidth=2, zorder=3)
        size = 7 if band and len(x) <= 30 else 4
        return axes.plot(x, estimate, "o", color=colour, markersize=size, mec="white", mew=0.7, zorder=4)[0]
    if band:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, zorder=2)
    return axes.plot(x, estimate, color=colour, linewidth=2.2 if band else 1.2, zorder=4)[0]


def _shifts(count: int, is_factor: bool) -> np.ndarray:
    return is_factor * _WIDTH * ((np.arange(count) + 0.5) / count - 0.5)


def _by_levels(
    axes: Any, x: np.ndarray, values: np.ndarray, data: list[tuple[_Data, np.ndarray]], palette: np.ndarray
) -> list[Any]:
    """A curve for each of the (3, curves, x) values, over sets of data with their rows' curves."""
    is_factor, count = data[0][0].is_factor, len(palette)
    shifts = _shifts(count, is_factor)
    for own, curve in data:
        own.draw(axes, curve, palette, shifts)
    band = count <= _MOST_BANDS
    return [_curve(axes, x + shifts[k], values[:, k], palette[k], is_factor, band) for k in range(count)]


def _by_groups(axes: Any, groups: GroupCurves, category: int, data: _Data, shown: np.ndarray) -> list[Any]:
    count, codes = len(groups.grouping.levels), groups.grouping.codes
    palette = colours(count) if count <= _MOST_COLOURED else np.tile(colours(1), (count, 1))
    points = palette if count <= _MOST_COLOURED else np.tile([0.6, 0.6, 0.6, 1], (count, 1))
    # A group has too few zeros and ones for proportions of its own.
    curve, inks = (0 * codes, np.array([[0.2, 0.2, 0.2, 1]])) if data.pooled else (codes, points)
    data.draw(axes, np.where(shown, curve, -1), inks, np.zeros(count))
    style = {"linewidth": 1.1, "alpha": 0.85} if count <= _MOST_COLOURED else {"linewidth": 0.6, "alpha": 0.6}
    lines = []
    for level, x, y in zip(groups.drawn, groups.x, groups.values[category], strict=True):
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        marker = "_" if len(np.unique(x)) == 1 else ""
        lines += axes.plot(x, y, color=palette[level], marker=marker, markersize=12, zorder=2.5, **style)
    return lines


def _group_legend(axes: Any, name: str, groups: GroupCurves, lines: list[Any], mean: Any) -> None:
    levels, count = groups.grouping.levels, len(groups.drawn)
    labels = [level_text(level) for level in levels[groups.drawn]]
    if count > _MOST_NAMED:
        some = f"{count:,} of " * (count < len(levels))
        lines, labels = lines[:1], [f"{some}{len(levels):,} levels"]
    legend_beside(axes, [mean, *lines], ["Population", *labels], name)


def _level_legend(axes: Any, name: Any, levels: pd.Index, lines: list[Any]) -> None:
    """Of many levels, some that are evenly spread along the colours."""
    count = len(levels)
    named = np.arange(count) if count <= _MOST_NAMED else np.linspace(0, count - 1, 8).round().astype(int)
    title = name if count <= _MOST_NAMED else f"{name} (8 of {count:,})"
    legend_beside(axes, [lines[k] for k in named], [*map(level_text, levels[named])], title)


def _caption(fit: Fitted, request: Request, level: float, pooled: bool, bands: bool) -> str:
    """What the marks are, and where the other predictors are held."""
    others = {name: own.values for name, own in request.grid().axes.items() if name not in request.shown}
    held = [f"{name} = {level_text(own.iloc[0])}" for name, own in others.items() if len(own) == 1]
    averaged = [name for name, own in others.items() if len(own) > 1]
    parts = [f"Mean with {100 * level:g}% confidence limits" if bands else "Mean"]
    if held:
        parts.append(f"at {', '.join(held)}" if len(held) <= 3 else f"with {len(held)} other predictors held")
    if averaged:
        parts.append(f"averaged over {', '.join(averaged) if len(averaged) <= 3 else 'the other factors'}")
    notes = [", ".join(parts) + "."]
    notes += ["Circles are observed proportions."] * pooled
    notes += ["The data are scaled to the curve's offset."] * population.moves_data(fit.model)
    return plain_text(textwrap.fill(" ".join(notes), 62))


def _panels(fit: Fitted, request: Request) -> int:
    categories = fit.model.frame.categories
    return 1 if categories is None or not (request.by or request.group) else len(categories)


def _draw(
    fit: Fitted, request: Request, curves: Curves, groups: GroupCurves | None, panels: list[Any]
) -> bool:
    """Whether the data were pooled."""
    frame, is_factor = fit.model.frame, request.is_factor(request.x)
    x = np.arange(len(curves.x), dtype=float) if is_factor else curves.x.to_numpy(float)
    row_x = population.places(request, request.x, curves.x) if is_factor else request.columns[request.x]
    row_x, shown = np.asarray(row_x, float), population.rows_shown(request, fit.nobs)
    binary = fit.model.distribution.support == "binomial" and (
        frame.trials is None or frame.trials.max() == 1
    )
    pooled = bool(binary or frame.categories is not None)
    data = [_Data(row_x, y, is_factor, pooled) for y in population.observed(fit, request)]
    if len(data) > len(panels):
        assert frame.categories is not None
        each = [(own, np.where(shown, k, -1)) for k, own in enumerate(data)]
        lines = _by_levels(panels[0], x, curves.values[:, :, 0], each, colours(len(data), ordered=True))
        _level_legend(panels[0], frame.response_name, frame.categories, lines)
        return pooled
    # The legend goes beside the first of the panels that stand furthest right.
    rightmost = max(panels, key=lambda axes: axes.get_position().x1)
    for category, (axes, own) in enumerate(zip(panels, data, strict=True)):
        values, last = curves.values[:, category], axes is rightmost
        if groups is not None:
            lines = _by_groups(axes, groups, category, own, shown)
            mean = _curve(axes, x, values[:, 0], np.array([0.0, 0, 0, 1]), is_factor, True)
            if last:
                _group_legend(axes, str(request.group), groups, lines, mean)
            continue
        by = request.by
        curve = np.where(shown, 0 if by is None else population.places(request, by, curves.by), -1)
        palette = colours(len(curves.by), ordered=by is not None and not request.is_factor(by))
        lines = _by_levels(axes, x, values, [(own, curve)], palette)
        if by is not None and last:
            _level_legend(axes, by, curves.by, lines)
    return pooled


def plot_effect(
    fit: Fitted, ax: Any, x: Any = None, by: Any = None, at: Any = None, level: float = 0.95
) -> list[Any]:
    """A panel for each response that depends on x, or for each ordinal category if there is a `by`."""

    def applies(view: Fitted) -> bool:
        find = mean_variables(view.model).find
        return all(name is None or find(name) or name in list(view.model.shown) for name in (x, by))

    views = [view for view in fit.responses if len(fit.responses) > 1 and applies(view)] or fit.responses
    found = []
    for view in views:
        request = read_request(view.model, x, by, at)
        curves = population.population_curves(view, request, level)
        found.append((view, request, curves, group_curves(view, request, curves) if request.group else None))
    panels = panels_for(ax, sum(_panels(view, request) for view, request, *_ in found), 4.2)
    remaining = iter(panels)
    for view, request, curves, groups in found:
        own = [next(remaining) for _ in range(_panels(view, request))]
        pooled, frame = _draw(view, request, curves, groups, own), view.model.frame
        top = max(axes.get_ylim()[1] for axes in own)
        for category, axes in enumerate(own):
            label = population.response_label(view)
            if len(own) > 1 and frame.categories is not None:
                label += f" of {frame.response_name} = {frame.categories[category]}"
            axes.set(xlabel=wrapped(request.x), ylabel=wrapped(label))
            if request.is_factor(request.x):
                label_levels(axes, curves.x)
            if view.model.distribution.support in ("binomial", "ordinal"):
                axes.set_ylim(-0.03 * top, min(top, 1.03))
        bands = max(len(curves.by), len(curves.values[0]) // len(own)) <= _MOST_BANDS
        bands &= bool(np.isfinite(curves.values[1]).any())
        own[0].set_title(
            _caption(view, request, level, pooled, bands), loc="left", size="small", color="0.35"
        )
    return panels
