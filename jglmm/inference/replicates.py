"""`Replicates`, the record of one model fitted to many responses."""

import enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import Method
from jglmm.core.runtime.batching import Outcome
from jglmm.specification.model import Model


class Status(enum.IntEnum):
    """How a replicate ended. Only the first two have estimates."""

    CONVERGED = 0
    SEPARATED = 1
    NOT_CONVERGED = 2
    CONSTANT = 3
    INVALID = 4
    TOO_FEW_ROWS = 5


class Replicates(NamedTuple):
    """The arrays have the replicates along their first axis, and the user's units and columns."""

    model: Model
    method: Method
    labels: pd.Index
    outcome: Outcome
    status: np.ndarray
    nobs: np.ndarray

    def series(self, values: Any, name: str) -> pd.Series:
        """A fresh, labelled copy of one value a replicate."""
        return pd.Series(values, self.labels.copy(), name=name, copy=True)

    def table(self, values: Any, columns: Any) -> pd.DataFrame:
        """The same for one row a replicate."""
        return pd.DataFrame(values, self.labels.copy(), list(columns), copy=True)
