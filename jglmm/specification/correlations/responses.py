"""`correlation="responses"`: the residuals of several responses correlate within a row of the table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.specification.correlations.base import first_rows
from jglmm.specification.correlations.unstructured import Visits

_TEXT = "responses"


def is_across_responses(correlation: Any) -> bool:
    return isinstance(correlation, str) and correlation == _TEXT


class Responses(Visits):
    """The series are the rows of the table, and the visits are the responses."""

    @classmethod
    def across(cls, names: Sequence[str], rows: Sequence[np.ndarray]) -> "Responses":
        """From the positions of each response's rows in the table."""
        codes = np.unique(np.concatenate(rows), return_inverse=True)[1]
        visit = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
        return cls(_TEXT, codes, first_rows(codes), visit, pd.Index(names, name="response"))

    def check_overlap(self) -> None:
        """Refuse responses that share no row."""
        seen = self._grid(np.ones(len(self.codes)), 0.0)
        for first, second in np.argwhere(seen @ seen.T == 0):
            raise InputError(
                f"No row has both {self.names[first]} and {self.names[second]}, so the data say nothing of "
                "the correlation of their residuals. Put what was measured together in one row, or leave out "
                "correlation='responses'."
            )

    def doubts(self, kappa: np.ndarray) -> list[str]:
        message = (
            "The correlation matrix of the responses' residuals has run to a singular one, so standard "
            "errors and tests are unreliable. One response is a combination of the others, or too few rows "
            "have them together. Leave a response out."
        )
        return [message] if super().doubts(kappa) else []
