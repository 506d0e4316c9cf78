"""What all plots share. matplotlib is optional, and is imported only here."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jglmm.errors import InputError, check_choice
from jglmm.inference.intervals.requests import check_level

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
MOST_LABELS, _MOST_COLUMNS = 60, 3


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


def scatter(axes: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Points that stay legible, and a file that stays small, for any number of rows."""
    crowded = len(x) > 2000
    style = {"markersize": 2, "alpha": 0.25} if crowded else {"markersize": 4, "alpha": 0.65}
    axes.plot(x, y, "o", markeredgewidth=0, rasterized=crowded, **style)


def height_for(labels: int) -> float:
    """The inches for a panel with a line for each label."""
    return max(2.4, 1.1 + 0.19 * labels) if labels <= MOST_LABELS else 4.5
