"""`covariance=`: known matrices among the levels of factors, matched to the data by label."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.solvers import known
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.levels import Grouping, positions
from jglmm.formula.tables.table import listing, suggestion
from jglmm.specification.relationships import Relationships, contents

# The most levels of a known matrix; the solver holds about eight dense copies of it.
MOST_LEVELS = 15_000


def _values(factor: str, given: Any) -> np.ndarray:
    """The matrix with its columns in the order of its rows."""
    what = f"The covariance of {factor}"
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{what} must be a pandas frame labelled by the levels, not a {type(given).__name__}. Write "
            "pd.DataFrame(A, index=levels, columns=levels), or use jglmm.pedigree or jglmm.precision."
        )
    if len(given) > MOST_LEVELS:
        raise InputError(
            f"{what} has {len(given):,} levels, and the limit is {MOST_LEVELS:,}. Leave out those that have "
            "no records and need no prediction; the fit does not depend on them. jglmm.pedigree and "
            "jglmm.precision have no such limit."
        )
    square = given.index.is_unique and given.columns.is_unique and len(given.index) == len(given.columns)
    order = positions(given.columns, given.index) if square else np.array([-1])
    if (order < 0).any():
        raise InputError(f"{what} must have the same labels on its rows and its columns, each once.")
    try:
        matrix = given.to_numpy(float, na_value=np.nan)[:, order]
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers only.") from None
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} has missing or infinite entries. Unrelated levels have a zero.")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(f"{what} is not symmetric. Fill in both of its triangles.")
    return 0.5 * (matrix + matrix.T)


def prepared(factor: str, matrix: np.ndarray) -> known.DenseKnown:
    """A symmetric matrix with its inverse, if it is a covariance."""
    found = known.prepare(matrix) if np.trace(matrix) > 0 else None
    if found is None:
        raise InputError(
            f"The covariance of {factor} is not positive semi-definite: its eigenvalues run from "
            f"{(values := np.linalg.eigvalsh(matrix))[0]:.3g} to {values[-1]:.3g}. Check that it holds "
            "relationships and not distances; if it was rounded, add a little to its diagonal."
        )
    return found


def _all_levels(factor: str, grouping: Grouping, labels: pd.Index) -> Grouping:
    """The grouping with the matrix's levels. Those that occur keep the spelling of the data."""
    if isinstance(grouping.levels, pd.MultiIndex) or isinstance(labels, pd.MultiIndex):
        raise InputError(f"A known covariance needs one label a level. Make a single column for {factor}.")
    found = positions(labels, grouping.levels)
    if (found < 0).any():
        raise InputError(
            f"The covariance of {factor} has no row for {np.count_nonzero(found < 0):,} of the levels in the "
            f"data: {listing(grouping.levels[found < 0].tolist())}. Its labels are "
            f"{listing(labels.tolist())}. Add those levels to it, or drop their rows."
        )
    if labels.dtype == grouping.levels.dtype != object:
        return Grouping(found[grouping.codes], labels.rename(grouping.levels.name))
    spelt = dict(zip(found.tolist(), grouping.levels.tolist(), strict=True))
    levels = pd.Index(
        [spelt.get(place, label) for place, label in enumerate(labels.tolist())], tupleize_cols=False
    )
    if levels.inferred_type.startswith("mixed"):
        levels = labels
    return Grouping(found[grouping.codes], levels.rename(grouping.levels.name))


def read_relations(frame: Frame, covariance: Any) -> tuple[Frame, dict[str, known.Known]]:
    """The frame with every level of each matrix, whether or not it has rows; and the matrices."""
    if covariance is None:
        return frame, {}
    if not isinstance(covariance, Mapping):
        raise InputError(
            "covariance must be a dict from a grouping factor to its matrix, not a "
            f"{type(covariance).__name__}."
        )
    groups = dict(frame.groups)
    matrices: dict[str, known.Known] = {}
    for factor, given in covariance.items():
        if factor not in groups:
            raise InputError(
                f"covariance names {factor!r}, which is no grouping factor of the formula."
                f"{suggestion(str(factor), list(groups))} It needs a term such as (1 | {factor})."
            )
        if isinstance(given, Relationships):
            groups[factor], matrices[factor] = (
                _all_levels(factor, groups[factor], given.labels),
                contents(given),
            )
        else:
            matrix = _values(factor, given)
            groups[factor] = _all_levels(factor, groups[factor], given.index)
            matrices[factor] = prepared(factor, matrix)
    return with_groups(frame, groups), matrices


def with_groups(frame: Frame, groups: dict[str, Grouping]) -> Frame:
    """The frame with these levels for its factors."""
    coding = dataclasses.replace(
        frame.coding, group_levels={name: own.levels for name, own in groups.items()}
    )
    return dataclasses.replace(frame, groups=groups, coding=coding)
