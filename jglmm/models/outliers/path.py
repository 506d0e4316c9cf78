"""`fit.outlier_path`: the estimates as one response is multiplied by K."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.dialects import result_type
from jglmm.errors import InputError
from jglmm.inference.diagnosis.deletion import divisors, left_side
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import all_values, as_table, signed_like
from jglmm.inference.replicates import Replicates
from jglmm.inference.testing.reference import check_estimates
from jglmm.models.batches.fits import Fits, warn_of_failures
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.replicates import refit
from jglmm.report import outlier_plots
from jglmm.specification.model import Model

_MULTIPLIERS = (*range(1, 11), 15, 20, 30)


@result_type
class OutlierPath:
    """The result of `Fit.outlier_path`. Its tables have a row for each multiplier K.

    row: the label of the row whose response was changed.
    fits: the refits, as `fit_many` returns them.
    """

    def __init__(self, fit: Fitted, row: Any, response: np.ndarray, fits: Replicates) -> None:
        self._fit, self._response, self._refits = fit, response, fits
        self.row, self.fits = row, Fits(fits)

    def __repr__(self) -> str:
        return f"The estimates as the response of row {self.row!r} is multiplied by K\n{self.estimates}"

    @property
    def response(self) -> pd.Series:
        """The value that the row's response was given."""
        return self._refits.series(self._response, "response")

    @property
    def estimates(self) -> pd.DataFrame:
        """All parameters, labelled as in `confint`; NaN where a refit failed."""
        model, found = self._fit.model, self._refits.outcome
        values = all_values(model, found.beta, found.root, found.delta)
        return as_table(model, signed_like(self._fit, values), self._refits.labels)

    def plot(self, parameters: Any = None, *, ax: Any = None) -> Any:
        """Each estimate against K, a panel a parameter; returns the matplotlib axes.

        parameters: as in `confint`. A coefficient has a band of two standard errors of the original fit.
        ax: the axes to draw on, one for each panel; by default those of a new figure.
        """
        return outlier_plots.path(self._fit, self.estimates, self.row, parameters, ax)


def _position(index: pd.Index, row: Any) -> int:
    try:
        places = np.atleast_1d(np.arange(len(index))[index.get_loc(row)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        raise InputError(
            f"The fit uses no row labelled {row!r}. Give one label from fit.fitted.index, such as "
            f"{index[:1].tolist()[0]!r}."
        ) from None
    if len(places) > 1:
        raise InputError(
            f"{len(places)} rows have the label {row!r}. Give a full label, or make the index unique."
        )
    return int(places[0])


def _multipliers(multipliers: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.array(_MULTIPLIERS if multipliers is None else multipliers, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"multipliers must be a list of finite numbers, such as [1, 2, 5, 10], not {multipliers!r}."
        )
    return values


def _multiplied(model: Model, position: int, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row's new responses, with counts rounded, and which of them its family admits."""
    frame = model.frame
    assert frame.y is not None
    part = model.parts[sum(position >= at.stop for at in model.row_spans)]
    support = part.distribution.support
    if support == "ordinal":
        raise InputError(
            "outlier_path multiplies a response, and the categories of the ordinal family have no multiples. "
            "See fit.influence(refit=True)."
        )
    values = frame.y[position] * multipliers
    if part.distribution.discrete:
        values = values if part.distribution.quasi else np.floor(values + 0.5)
    most = frame.trials[position] if support == "binomial" and frame.trials is not None else np.inf
    return values / divisors(model)[position], (values <= most) & part.distribution.in_range(values)


def outlier_path(
    fit: Fitted, row: Any, multipliers: Any = None, *, progress: bool | None = None
) -> OutlierPath:
    """Refit with the response of one row times each multiplier K, in one batch and by the same method.

    row: a label of `fitted.index`.
    multipliers: by default 1 to 10, 15, 20 and 30, as far as the family admits the product. A count, or
        a number of successes, is rounded to the nearest whole number unless the family is a quasi one.
    progress: whether to show a bar; by default on long work in a terminal or notebook.

    Returns an `OutlierPath`, which shows how the estimates move as the row becomes an outlier.
    """
    check_estimates(fit)
    model, observed = fit.model, left_side(fit.model)
    position, chosen = _position(model.frame.index, row), _multipliers(multipliers)
    if observed[position] == 0:
        raise InputError(
            f"The response of row {row!r} is 0, which no multiplier changes. See fit.influence()."
        )
    values, admitted = _multiplied(model, position, chosen)
    if not admitted.all() and (multipliers is not None or admitted.sum() < 2):
        raise InputError(
            f"The multiplier {chosen[~admitted][0]:g} takes the response of row {row!r} to "
            f"{values[~admitted][0]:g}, which its family does not admit. Give multipliers that keep it in "
            "range."
        )
    values, chosen = values[admitted], chosen[admitted]

    def read(positions: np.ndarray) -> np.ndarray:
        responses = np.tile(observed, (len(positions), 1))
        responses[:, position] = values[positions]
        return responses

    labels = pd.Index(
        chosen if (chosen % 1).any() or np.abs(chosen).max() > 2**53 else chosen.astype(int), name="K"
    )
    fits = refit(fit, Responses(read, labels, gaps=False), progress=progress)
    warn_of_failures(fits, "`fits.status` says which")
    return OutlierPath(fit, row, values, fits)
