"""What all plots share. matplotlib is optional, and is imported only here."""

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jglmm.errors import InputError, check_choice
from jglmm.inference.intervals.requests import check_level

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
MOST_LABELS, _MOST_ACROSS, _MOST_COLUMNS = 60, 12, 3
_LEAST_WIDTH, _BESIDE_LEGEND, _MOST_POINTS = 2.4, 4.8, 50_000


def given_options(kind: Any, applies: Mapping[str, Collection[str]], **options: Any) -> dict[str, Any]:
    """The options that are not None, if `applies` lists them for this kind of plot."""
    check_choice(kind, "kind of plot", applies)
    options = {name: value for name, value in options.items() if value is not None}
    if unused := [name for name in options if name not in applies[kind]]:
        raise InputError(f"{unused[0]} does not apply to the {kind} plot. Leave it out.")
    if "level" in options:
        check_level(options["level"])
    return options


def plain_text(label: Any) -> str:
    """A user's name or level as text that matplotlib will not read as mathematics."""
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text.replace("$", r"\$")


def wrapped(label: Any, width: int = 48, lines: int = 3) -> str:
    """`plain_text` on a few lines. Of one that is too long for them, the middle is left out."""
    text, most = level_text(label), width * lines
    if len(text) > most:
        text = f"{text[: most // 2 - 1]}...{text[2 - most // 2 :]}"
    return plain_text(textwrap.fill(text, width))


def level_text(level: Any) -> str:
    """A number without the digits that nobody reads."""
    if isinstance(level, float | np.floating):
        return f"{level:.4g}" if abs(float(level)) < 1000 else f"{level:.6g}"
    return ":".join(map(level_text, level)) if isinstance(level, tuple) else str(level)


def import_pyplot() -> Any:
    """The module, or an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install 'jglmm[plot]'") from error
    return plt


def panels_for(ax: Any, count: int, height: float = 3.8) -> list[Any]:
    """The user's axes, or those of a new figure."""
    pyplot = import_pyplot()
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count or not all(isinstance(each, pyplot.Axes) for each in given):
            raise InputError(f"ax must hold {count} matplotlib axes, one for each panel of this plot.")
        return given
    columns = 2 if count == 4 else min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(max(5.6, 3.6 * columns), height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def finished(panels: list[Any], ax: Any) -> Any:
    """One panel, or an array of several. A figure that is not the user's grows to hold its labels."""
    if ax is None:
        figure, (rows, columns) = panels[0].figure, panels[0].get_gridspec().get_geometry()
        needs = np.zeros((rows * columns, 2))
        needs[: len(panels)] = [_room(axes) for axes in panels]
        widths, heights = needs.T.reshape(2, rows, columns)
        needed = widths.max(axis=0).sum(), heights.max(axis=1).sum()
        figure.set_size_inches(np.maximum(figure.get_size_inches(), needed))
    return panels[0] if len(panels) == 1 else np.array(panels)


def _room(axes: Any) -> tuple[float, float]:
    """The inches that a panel needs. The layout makes margins for ticks, but lets a long title overhang."""
    from matplotlib.text import Text
    from matplotlib.ticker import FixedLocator

    def size(*artists: Any) -> np.ndarray:
        boxes = [artist.get_window_extent().size for artist in artists]
        return np.max([(0, 0), *boxes], axis=0) / axes.figure.dpi

    titles = [child for child in axes.get_children() if isinstance(child, Text)]
    inside, beside = max(_LEAST_WIDTH, size(axes.xaxis.label, *titles)[0]), size(*axes.get_yticklabels())[0]
    height = size(axes.yaxis.label)[1] + 0.8
    if isinstance(axes.xaxis.get_major_locator(), FixedLocator) and (names := axes.get_xticklabels()):
        if names[0].get_rotation():
            inside = max(inside, len(names) * (size(*names)[0] + 0.04))
            height = max(height, _LEAST_WIDTH + 1) + size(*names)[1]
        else:
            inside = max(inside, len(names[:_MOST_ACROSS]) * (size(*names[:_MOST_ACROSS])[0] + 0.1))
    if (legend := axes.get_legend()) is not None:
        if legend.get_window_extent().x0 >= axes.get_window_extent().x1:
            inside = max(inside, _BESIDE_LEGEND / axes.get_gridspec().ncols)
            beside += size(legend)[0] + 0.1
            height = max(height, size(legend)[1] + size(*titles)[1] + 0.8)
        else:
            inside = max(inside, size(legend)[0] + 0.5)
    return inside + beside + 0.5, height


def scatter(axes: Any, x: np.ndarray, y: np.ndarray, inks: np.ndarray | None = None) -> None:
    """Points that stay legible, and a file that stays small, for any number of rows.

    inks: a colour for each point. Such points are a background, and of very many only a sample is drawn.
    """
    crowded = len(x) > 2000
    size, alpha = (2, 0.25) if crowded else (4, 0.65)
    if inks is None:
        axes.plot(x, y, "o", markeredgewidth=0, rasterized=crowded, markersize=size, alpha=alpha)
        return
    at = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS] if crowded else slice(None)
    alpha *= 0.4 if len(x) > 10_000 else 0.75
    axes.scatter(x[at], y[at], size**2, inks[at], alpha=alpha, linewidths=0, rasterized=crowded, zorder=1.5)


def colours(count: int, ordered: bool = False) -> np.ndarray:
    """(count, 4): those of the user's style while they last, and otherwise along a scale."""
    from matplotlib import colormaps, colors, rcParams

    own = rcParams["axes.prop_cycle"].by_key().get("color", [])
    if not ordered and count <= len(own):
        return colors.to_rgba_array(own[:count])
    if ordered:
        return colormaps["viridis"](np.linspace(0, 0.8, count))
    # Darkened, or the yellows would vanish on white.
    return colormaps["turbo"](np.linspace(0.04, 0.96, count)) * [0.85, 0.85, 0.85, 1]


def legend_beside(axes: Any, handles: list[Any], labels: list[str], title: Any) -> None:
    """To the right of a panel, where it hides nothing."""
    small = {"fontsize": "small", "labelspacing": 0.25} if len(labels) > 10 else {}
    names, title = [wrapped(label, 28, 2 if small else 4) for label in labels], wrapped(title, 24)
    place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    axes.legend(handles, names, title=title, frameon=False, alignment="left", **place, **small)


def label_levels(axes: Any, levels: Any) -> None:
    """Name the levels that stand at 0, 1, ... on the x axis: upright if they are many, and then not all."""
    names = [level_text(level) for level in levels]
    places = range(0, len(names), math.ceil(len(names) / MOST_LABELS))
    longest = max(map(len, names))
    if len(names) <= 6 or (len(names) <= _MOST_ACROSS and longest <= 8):
        axes.set_xticks(places, [wrapped(name, 16, 4) for name in names])
    else:
        axes.set_xticks(places, [wrapped(names[k], 36, 1) for k in places], rotation=90, size="small")
    axes.set_xlim(-0.6, len(names) - 0.4)


def height_for(labels: int) -> float:
    """The inches for a panel with a line for each label."""
    return max(2.4, 1.1 + 0.19 * labels) if labels <= MOST_LABELS else 4.5
