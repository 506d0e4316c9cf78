"""The plots of an outlier's path and of influence."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import all_parameters, choose_parameters
from jglmm.report.figures import GUIDE, finished, panels_for, plain_text

_LABELLED = 3


def path(fit: Fitted, estimates: pd.DataFrame, row: Any, parameters: Any, ax: Any) -> Any:
    """`estimates` has a row for each K and a column for each parameter."""
    known, table = all_parameters(fit.model), estimates.sort_index()
    chosen = choose_parameters(fit.model, parameters)
    if parameters is None:
        chosen = [each for each in chosen if each.kind != "coef" or not fit.model.frame.aliased[each.row]]
    panels = panels_for(ax, len(chosen), 2.8)
    for axes, parameter in zip(panels, chosen, strict=True):
        axes.plot(table.index, table.iloc[:, known.index(parameter)], "o-", markersize=3.5)
        if parameter.kind == "coef":
            centre, se = fit.coef.iloc[parameter.row], fit.se.iloc[parameter.row]
            axes.axhline(centre, **GUIDE)
            axes.axhspan(centre - 2 * se, centre + 2 * se, color="0.92", zorder=0)
        axes.set(xlabel=f"Factor K on row {plain_text(row)}", ylabel=plain_text(parameter.label))
    return finished(panels, ax)


def spikes(values: pd.Series, name: str, ax: Any) -> Any:
    """A spike for each row or group, in their order."""
    (axes,), heights = panels_for(ax, 1), values.to_numpy()
    axes.vlines(np.arange(len(heights)), 0, heights, linewidth=1.2, rasterized=len(heights) > 2000)
    axes.axhline(0, **GUIDE)
    for place in np.argsort(-np.abs(heights))[:_LABELLED]:
        if np.isfinite(height := heights[place]):
            side = "bottom" if height >= 0 else "top"
            axes.annotate(
                plain_text(values.index[place]), (place, height), ha="center", va=side, fontsize="small"
            )
    axes.set(xlabel="Position", ylabel=plain_text(name))
    axes.locator_params(axis="x", integer=True)
    return finished([axes], ax)
