"""`fit.influence`: how far each row or group moves the estimates."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jglmm.dialects import result_type
from jglmm.errors import InputError
from jglmm.formula.tables.levels import Grouping, find_levels
from jglmm.formula.tables.table import suggestion
from jglmm.inference.clustered.clusters import row_labels
from jglmm.inference.diagnosis import deletion
from jglmm.inference.estimates import over_all_columns
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import all_values, as_table, signed_like
from jglmm.inference.testing.reference import check_estimates
from jglmm.inference.uncertainty.information import parameter_slopes
from jglmm.models.batches.fits import warn_of_failures
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.replicates import refit as refit_responses
from jglmm.report import outlier_plots
from jglmm.specification.model import Model

# One Newton step falls short beyond about this many standard errors.
_LONGEST_STEP = 1.0


@result_type
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """The result of `Fit.influence`. Its tables have a row for each row or group, and a column for each
    parameter, labelled as in `confint`."""

    _fit: Fitted
    _labels: pd.Index
    _deleted: np.ndarray
    _refitted: np.ndarray
    _slopes: np.ndarray | None

    def __repr__(self) -> str:
        distance = self.cooks_distance.to_numpy()
        table = self.deleted.assign(cooks_distance=distance).iloc[
            np.argsort(-np.nan_to_num(distance, nan=np.inf))[:5]
        ]
        return f"The changes on deletion, for the {len(table)} most influential of {len(distance):,}\n{table}"

    @property
    def deleted(self) -> pd.DataFrame:
        """The estimate without the row or group, less the estimate with it; NaN where the rest of the data
        do not give one."""
        return as_table(self._fit.model, self._deleted, self._labels)

    @property
    def refitted(self) -> pd.Series:
        """Whether `deleted` comes from a refit, and not from one Newton step."""
        return pd.Series(self._refitted, self._labels.copy(), name="refitted", copy=True)

    @property
    def per_response(self) -> pd.DataFrame:
        """The exact derivative of each estimate in the row's response, or in all of a group's at once."""
        if self._slopes is None:
            raise InputError(
                f"There is no derivative here: {deletion.obstacle(self._fit)}. Use fit.outlier_path."
            )
        return as_table(self._fit.model, self._slopes, self._labels)

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance d'V⁻¹d / p, for the change d of the p fixed effects on deletion and their
        covariance V."""
        frame = self._fit.model.frame
        kept, unit = ~frame.aliased, np.linalg.inv(frame.basis)
        changes = self._deleted[:, : len(kept)][:, kept] @ unit.T
        precision = np.linalg.inv(unit @ self._fit.estimates.vcov[np.ix_(kept, kept)] @ unit.T)
        distance = (changes @ precision * changes).sum(axis=1) / (kept.sum() or np.nan)
        return pd.Series(distance, self._labels.copy(), name="cooks_distance")

    def plot(self, parameter: str | None = None, *, ax: Any = None) -> Any:
        """Plot Cook's distance, or the change of one `parameter` on deletion. Returns the matplotlib axes,
        which are `ax` if that is given."""
        if parameter is None:
            return outlier_plots.spikes(self.cooks_distance, "Cook's distance", ax)
        table = self.deleted
        if not isinstance(parameter, str) or parameter not in table:
            raise InputError(
                f"The model has no parameter {parameter!r}.{suggestion(str(parameter), [*table])}"
            )
        return outlier_plots.spikes(table[parameter], f"Change of {parameter} on deletion", ax)


def _grouping(model: Model, by: Any) -> Grouping:
    frame = model.frame
    if not isinstance(by, str):
        return find_levels(row_labels(model, by), "by")
    if all(by in part.frame.groups for part in model.parts):
        # A known covariance may name levels that have no rows.
        used, codes = np.unique(frame.groups[by].codes, return_inverse=True)
        return Grouping(codes.astype(np.int32), frame.groups[by].levels[used])
    if by in frame.source_columns:
        return find_levels(frame.source_columns[by], by)
    raise InputError(
        f"The model reads no column {by!r} for all its rows.{suggestion(by, [*frame.groups])} For another "
        "column of the data, pass its values."
    )


def _coefficients(model: Model, changes: deletion.Changes) -> np.ndarray:
    return over_all_columns(model, changes.beta @ model.frame.basis.T)


def _slopes(fit: Fitted, changes: deletion.Changes) -> np.ndarray:
    """The parameters' derivatives, from those of β, the root and δ."""
    half = changes.root @ fit.estimates.root.T
    variances = parameter_slopes(fit, half + half.mT, changes.delta)
    return np.hstack([_coefficients(fit.model, changes), variances.T])


def influence(
    fit: Fitted, by: Any = None, *, refit: bool | None = None, progress: bool | None = None
) -> Influence:
    """Influence diagnostics, such as Cook's distance: how each row or group moves every estimate, on deletion
    and as a derivative in the response. Returns an `Influence`.

    by: the name of a grouping factor or of another column in the model, or a label for each row.
    refit: by default a deletion is one Newton step from the fit, and only those are refitted that move the
        estimates by more than a standard error or have no step, as large groups that share effects have none.
        True refits all, and serves any model and method; False refits none.
    progress: whether refits show a bar; by default on long work in a terminal or notebook.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.influence("Subject", refit=False).cooks_distance.nlargest(2).round(2).to_dict()
        {335: 0.53, 308: 0.38}
    """
    if refit is not None and not isinstance(refit, bool | np.bool_):
        raise InputError(f"refit must be True, False or None, not {refit!r}.")
    check_estimates(fit)
    model, at = fit.model, fit.estimates
    grouping = None if by is None else _grouping(model, by)
    codes, labels = (
        (np.arange(model.rows), model.frame.index) if grouping is None else (grouping.codes, grouping.levels)
    )
    if len(labels) < 2:
        raise InputError("All rows are in one group, so nothing is left without it. Group them more finely.")
    obstacle = deletion.obstacle(fit)
    if obstacle and not refit:
        raise InputError(
            f"There are no derivatives here: {obstacle}. Pass refit=True for {len(labels):,} refits."
        )

    before = all_values(model, at.beta, at.root, at.delta)
    after, slopes, chosen = np.full((len(labels), len(before)), np.nan), None, np.ones(len(labels), bool)
    if not obstacle:
        steps = deletion.newton_steps(fit, None if grouping is None else codes)
        shared = grouping is not None and not deletion.independent(fit, codes)
        if refit is not None and not refit and shared and np.isnan(steps.length).all():
            raise InputError(
                "These groups are large and share random effects, so their deletion needs refits. Leave "
                "refit out."
            )
        moved, slopes = steps.deletion, _slopes(fit, steps.per_response)
        after = all_values(
            model, at.beta + _coefficients(model, moved), at.root + moved.root, at.delta + moved.delta
        )
        chosen = ~(steps.length <= _LONGEST_STEP) if refit is None else chosen & refit
    if len(units := np.flatnonzero(chosen)):
        observed = deletion.left_side(model)

        def read(positions: np.ndarray) -> np.ndarray:
            return np.where(codes == units[positions, None], np.nan, observed)

        fits = refit_responses(fit, Responses(read, labels[units], gaps=True), progress=progress)
        warn_of_failures(fits, "each is the fit without a row or group")
        after[units] = all_values(model, fits.outcome.beta, fits.outcome.root, fits.outcome.delta)
    return Influence(fit, labels, signed_like(fit, after) - before, chosen, slopes)
