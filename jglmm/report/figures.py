"""What all plots share. matplotlib is optional, and is imported only here."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jglmm.errors import InputError, check_choice
from jglmm.inference.intervals.requests import check_level

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
MOST_LABELS, _MOST_ACROSS, _MOST_COLUMNS = 60, 12, 3
_LEAST_WIDTH = 2.4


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
    if isinstance(axes.xaxis.get_major_locator(), FixedLocator):
        names = axes.get_xticklabels()[:_MOST_ACROSS]
        inside = max(inside, len(names) * (size(*names)[0] + 0.1))
    if (legend := axes.get_legend()) is not None:
        if legend.get_window_extent().x0 >= axes.get_window_extent().x1:
            beside += size(legend)[0] + 0.1
        else:
            inside = max(inside, size(legend)[0] + 0.5)
    return inside + beside + 0.5, size(axes.yaxis.label)[1] + 0.8


def scatter(axes: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Points that stay legible, and a file that stays small, for any number of rows."""
    crowded = len(x) > 2000
    style = {"markersize": 2, "alpha": 0.25} if crowded else {"markersize": 4, "alpha": 0.65}
    axes.plot(x, y, "o", markeredgewidth=0, rasterized=crowded, **style)


def height_for(labels: int) -> float:
    """The inches for a panel with a line for each label."""
    return max(2.4, 1.1 + 0.19 * labels) if labels <= MOST_LABELS else 4.5
