"""`Selection`, the result of `jglmm.select`."""

from typing import Any

import pandas as pd

from jglmm.dialects import result_type
from jglmm.formula.tables.table import listing
from jglmm.inference.selected import Selected
from jglmm.models.multivariate import make_fit
from jglmm.models.wrapper import Result, as_property
from jglmm.report.selection_plot import plot_selection


@result_type
class Selection(Result[Selected]):
    """The chosen model and the path that led to it. Every table is a fresh copy.

    fit: the unpenalised fit of the chosen terms. Its p-values and intervals ignore the selection.
    penalty: the penalty that was used.
    criterion: the criterion that was used; "auto" has become "bic" or "ebic".
    lambda_: the largest λ with the best criterion; infinite if no model on the path could be scored.
    """

    def __init__(self, record: Selected) -> None:
        super().__init__(record)
        self.fit = make_fit(record.fit)
        self.penalty, self.criterion, self.lambda_ = record.penalty, record.criterion, record.lambda_

    def __repr__(self) -> str:
        terms = listing(self.terms, 8) or "no term"
        return f"<Selection by {self.penalty} and {self.criterion}, lambda {self.lambda_:.4g}: {terms}>"

    selected = as_property(Selected.selected)

    @property
    def terms(self) -> list[str]:
        """The terms that these columns belong to."""
        terms, intercepts = self._record.fit.model.frame.coding.term_columns, self._record.intercepts
        return [name for name in terms if name not in intercepts]

    @property
    def path(self) -> pd.DataFrame:
        """A row a λ, from the largest down: the model's penalised `terms` and `columns`, then `loglik` and
        the criteria of its refit, which are NaN unless `status` is "ok"."""
        return self._record.path.copy()

    @property
    def coef_path(self) -> pd.DataFrame:
        """The penalised coefficients of all columns, a row a λ, in the user's units."""
        return self._record.coef.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion against λ, on two new axes or on those in `ax`."""
        return plot_selection(self._record, ax)
