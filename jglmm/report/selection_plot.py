"""The plot of a penalised path."""

import math
from typing import Any

import numpy as np

from jglmm.inference.selected import Selected
from jglmm.report.figures import GUIDE, finished, panels_for, plain_text

MOST_LABELS = 10
_NAMES = {"aic": "AIC", "bic": "BIC", "ebic": "Extended BIC", "cv": "Cross-validated deviance"}


def plot_selection(selection: Selected, ax: Any) -> np.ndarray:
    """The chosen columns in colour and the others in grey, then the criterion; a line marks the chosen λ."""
    left, right = panels_for(ax, 2)
    if ax is None:
        left.figure.set_figwidth(10)
    coef = (selection.coef * selection.spreads).drop(columns=selection.intercepts, errors="ignore")
    lambdas, chosen = coef.index.to_numpy(), coef.columns.isin(selection.selected)
    marker = "o" if len(lambdas) == 1 else None
    others = coef.loc[:, ~chosen & (coef.fillna(0) != 0).any()]
    if others.shape[1]:
        left.plot(lambdas, others.to_numpy(), color="0.75", linewidth=0.7, marker=marker)
    lines = [left.plot(lambdas, coef[name].to_numpy(), marker=marker)[0] for name in coef.columns[chosen]]
    if 0 < len(lines) <= MOST_LABELS:
        left.legend(lines, map(plain_text, coef.columns[chosen]), frameon=False, fontsize="small")
    left.set_ylabel("Penalised coefficient × SD of its column")
    right.plot(lambdas, selection.path[selection.criterion].to_numpy(), ".-", markersize=3)
    right.set_ylabel(_NAMES[selection.criterion])
    for axes in (left, right):
        axes.set(xscale="log", xlabel="λ")
        if math.isfinite(selection.lambda_):
            axes.axvline(selection.lambda_, linestyle="--", **GUIDE)
    return finished([left, right], ax)
