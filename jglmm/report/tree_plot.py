"""The tree of responses that their correlation tests give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jglmm.report.figures import finished, panels_for, plain_text

# The ticks are at whole powers of ten, near these shares of the tree's height.
_TICKS = np.array([0.2, 0.35, 0.5, 0.7, 1.0])


def tree_height(digits: np.ndarray) -> np.ndarray:
    """A dissimilarity from -log₁₀ p: one where p is 1, and falling to zero with p."""
    return 1 / (1 + digits)


def plot_tree(linkage: np.ndarray, names: Sequence[str], ax: Any) -> Any:
    """The responses down the side, and the heights marked with the p-values that they stand for."""
    from scipy.cluster.hierarchy import dendrogram

    (axes,) = panels_for(ax, 1, height=max(2.6, 1.2 + 0.3 * len(names)))
    labels = [plain_text(name) for name in names]
    dendrogram(linkage, labels=labels, orientation="right", color_threshold=0, leaf_font_size=10, ax=axes)
    digits = np.unique(np.floor(1 / (_TICKS * linkage[-1, 2]) - 1))
    axes.set_xticks(tree_height(digits), [f"$10^{{-{power:.0f}}}$" if power else "1" for power in digits])
    axes.set(xlim=(0, 1.03 * tree_height(digits)[0]), xlabel="Largest p-value within the group (unadjusted)")
    return finished([axes], ax)
