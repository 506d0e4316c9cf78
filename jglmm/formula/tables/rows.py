"""Chooses the rows of a fit: one mask for every column, before any transform sees them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.table import first_row, missing_rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Named columns, weights and offset on some rows. `positions` is None if these are all the rows."""

    columns: Mapping[str, pd.Series]
    weights: pd.Series | None
    offset: pd.Series | None
    index: pd.Index
    positions: np.ndarray | None = None

    def keep(self, mask: np.ndarray, reason: str) -> "Rows":
        """The marked rows; `reason` says why the others go, in case none is left."""
        if mask.all():
            return self
        if not mask.any():
            raise InputError(f"No rows are left to fit: {reason}.")
        kept = np.flatnonzero(mask)
        return Rows(
            {name: series.take(kept) for name, series in self.columns.items()},
            None if self.weights is None else self.weights.take(kept),
            None if self.offset is None else self.offset.take(kept),
            self.index.take(kept),
            kept if self.positions is None else self.positions[kept],
        )

    @cached_property
    def finite(self) -> frozenset[str]:
        """The float64 columns that are finite throughout, so that no later check need read them again."""
        floats = ((name, series) for name, series in self.columns.items() if series.dtype == np.float64)
        return frozenset(name for name, series in floats if np.isfinite(series.to_numpy()).all())

    def gaps(self) -> dict[str, np.ndarray]:
        """The mask of missing values of each column that has any, by its name in messages."""
        named = {
            f"column {name!r}": series for name, series in self.columns.items() if name not in self.finite
        }
        given = {"weights": self.weights, "the offset": self.offset}
        named |= {name: series for name, series in given.items() if series is not None}
        return {name: mask for name, series in named.items() if (mask := missing_rows(series)) is not None}

    def complete(self, missing: str) -> "Rows":
        """The rows without a missing value; with `missing="raise"`, an error unless that is all of them."""
        if missing not in ("drop", "raise"):
            raise InputError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        if not len(self.index):
            raise InputError("The data has no rows. Check how it was read or filtered.")
        gaps = self.gaps()
        for name, mask in gaps.items():
            if mask.all():
                raise InputError(
                    f"Every value of {name} is missing. Fill it in, or leave it out of the model."
                )
            if missing == "raise":
                raise InputError(
                    f"{mask.sum():,} of the values of {name} are missing, first in "
                    f"{first_row(self.index, mask)}. Fill them in, or pass missing='drop'."
                )
        if not gaps:
            return self
        reason = f"each has a missing value in one of {', '.join(gaps)}"
        return self.keep(~np.logical_or.reduce(list(gaps.values())), reason)
