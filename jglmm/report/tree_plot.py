"""The tree of responses that their correlation tests give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jglmm.report.plots import _panels, _plain

_TICKS = {0: "1", 1: "0.1", 2: "0.01", 4: "$10^{-4}$", 10: "$10^{-10}$", np.inf: "0"}


def tree_height(digits: np.ndarray) -> np.ndarray:
    """A dissimilarity from -log₁₀ p: one where p is 1, and falling to zero with p."""
    return 1 / (1 + digits)


def plot_tree(linkage: np.ndarray, names: Sequence[str], ax: Any) -> Any:
    """The responses down the side, and the heights marked with the p-values that they stand for."""
    from scipy.cluster.hierarchy import dendrogram

    (axes,) = _panels(ax, 1, height=max(2.6, 1.2 + 0.3 * len(names)))
    labels = [_plain(name) for name in names]
    dendrogram(linkage, labels=labels, orientation="right", color_threshold=0, leaf_font_size=10, ax=axes)
    axes.set_xticks(tree_height(np.array(list(_TICKS))), list(_TICKS.values()))
    axes.set(xlim=(0, 1.02), xlabel="Largest p-value within the group (unadjusted)")
    return axes
