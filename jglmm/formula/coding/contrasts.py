"""The contrasts that `C(x, ...)` may name. Their matrices come from formulaic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.formula.tables.levels import positions
from jglmm.formula.tables.table import listing

CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")},
    **{name: name.lower() for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}
Contrast = Callable[[pd.Index], tuple[np.ndarray, list[str]]]
"""Gives the coding matrix (levels, columns) for some levels, and the suffix of each column's name."""


def level_position(levels: pd.Index, label: Any) -> int:
    position = int(positions(levels, pd.Index([label]))[0])
    if position < 0:
        raise ValueError(f"{label!r} is not among the levels, {listing(levels.tolist())}")
    return position


def make_contrast(kind: str, /, *args: Any, **options: Any) -> Contrast:
    def code(levels: pd.Index) -> tuple[np.ndarray, list[str]]:
        from formulaic.transforms import ContrastsRegistry

        labels = levels.tolist()
        given, named = args, options
        if kind in ("treatment", "SAS") and (args or options):
            if len(args) + len(options) > 1 or set(options) - {"base", "reference"}:
                raise TypeError("the only argument of this contrast is its base level")
            given, named = (labels[level_position(levels, (*args, *options.values())[0])],), {}
        contrast = getattr(ContrastsRegistry, kind)(*given, **named)
        matrix = contrast.get_coding_matrix(labels).to_numpy(np.float64)
        if not np.isfinite(matrix).all():
            raise ValueError("the contrast matrix is not finite")
        pattern = contrast.get_factor_format(labels)
        return matrix, [pattern.format(name="", field=f) for f in contrast.get_coding_column_names(labels)]

    return code
