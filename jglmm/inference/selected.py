"""`Selected`, the record of a selection of variables."""

from typing import NamedTuple

import pandas as pd

from jglmm.inference.fitted import Fitted


class Selected(NamedTuple):
    """The chosen model's fit, how it was chosen, the path's two tables, and the SD of each column."""

    fit: Fitted
    penalty: str
    criterion: str
    lambda_: float
    path: pd.DataFrame
    coef: pd.DataFrame
    spreads: pd.Series

    @property
    def intercepts(self) -> list[str]:
        return [f"{name}:Intercept" for name in self.fit.views] or ["Intercept"]

    @property
    def selected(self) -> list[str]:
        """The names of the chosen model's columns, unpenalised ones included, without the intercept."""
        intercepts = self.intercepts
        return [name for name in self.fit.names if name not in intercepts]
