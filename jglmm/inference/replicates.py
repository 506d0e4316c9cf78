"""`Replicates`, the record of one model fitted to many responses."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import Method
from jglmm.core.problem import Problem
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
    REFUSED = 6
    OTHER_COLUMNS = 7
    ALIASED = 8


class Source(Protocol):
    """Where replicates come from. It refers to the user's arrays or draws them again, and copies nothing
    large. It is asked only for replicates that passed the checks before a fit."""

    def model_of(self, position: int) -> Model:
        """One replicate's whole model: its response, weights, offset and columns, on its own rows."""

    def map(
        self,
        function: Callable[[Any, Problem, Any], Any],
        positions: np.ndarray,
        shared: Any,
        own: Any,
        size: Callable[[Problem], int],
    ) -> Any:
        """A pure `function(shared, problem, own)` for one or more replicates, by chunks and on the devices.

        The arrays of `own`, and those of the result, have an entry for each of `positions`. `size` gives
        the bytes that the function needs for a problem.

        A problem's `x_basis` leads to the columns that the batch's model does not alias, in their order.
        A column that only this replicate aliases is padding, and more padding may follow. Its `z_basis`
        leads to the rows of `Outcome.root`. A row that the replicate lacks has the weight zero.
        """


class Replicates(NamedTuple):
    """The arrays have the replicates along their first axis, and the user's units and columns.

    doubts: warnings about replicates that have estimates.
    """

    model: Model
    method: Method
    labels: pd.Index
    outcome: Outcome
    status: np.ndarray
    nobs: np.ndarray
    source: Source
    doubts: tuple[str, ...] = ()

    def series(self, values: Any, name: str) -> pd.Series:
        """A fresh, labelled copy of one value a replicate."""
        return pd.Series(values, self.labels.copy(), name=name, copy=True)

    def table(self, values: Any, columns: Any) -> pd.DataFrame:
        """The same for one row a replicate."""
        return pd.DataFrame(values, self.labels.copy(), list(columns), copy=True)
