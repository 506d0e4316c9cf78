"""`Selection`, the result of `jglmm.select`."""

from functools import cached_property
from typing import Any

import pandas as pd

from jglmm.formula.tables.table import listing
from jglmm.models.result import Fit
from jglmm.report.selection_plot import plot_selection


class Selection:
    """The chosen model and the path that led to it. Every table is a fresh copy.

    fit: the unpenalised fit of the chosen terms. Its p-values and intervals ignore the selection.
    penalty, criterion: those that were used; "auto" has become "bic" or "ebic".
    lambda_: the largest λ with the best criterion; infinite if no model on the path could be scored.
    """

    def __init__(
        self, fit: Fit, penalty: str, criterion: str, lambda_: float, path: pd.DataFrame, coef: pd.DataFrame,
        spreads: pd.Series,
    ) -> None:  # fmt: skip
        self.fit, self.penalty, self.criterion, self.lambda_ = fit, penalty, criterion, lambda_
        self._path, self._coef, self._spreads = path, coef, spreads

    def __repr__(self) -> str:
        terms = listing(self.terms, 8) or "no term"
        return f"<Selection by {self.penalty} and {self.criterion}, lambda {self.lambda_:.4g}: {terms}>"

    @cached_property
    def _intercepts(self) -> list[str]:
        parts = self.fit._model.parts
        return (
            [f"{part.frame.response_name}:Intercept" for part in parts] if len(parts) > 1 else ["Intercept"]
        )

    @property
    def selected(self) -> list[str]:
        """The names of the chosen model's columns, unpenalised ones included, without the intercept."""
        return [name for name in self.fit.coef.index if name not in self._intercepts]

    @property
    def terms(self) -> list[str]:
        """The terms that these columns belong to."""
        return [name for name in self.fit._model.frame.coding.term_columns if name not in self._intercepts]

    @property
    def path(self) -> pd.DataFrame:
        """A row a λ, from the largest down: the model's penalised `terms` and `columns`, then `loglik` and
        the criteria of its refit, which are NaN unless `status` is "ok"."""
        return self._path.copy()

    @property
    def coef_path(self) -> pd.DataFrame:
        """The penalised coefficients of all columns, a row a λ, in the user's units."""
        return self._coef.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion against λ, on two new axes or on those in `ax`."""
        return plot_selection(self, ax)
