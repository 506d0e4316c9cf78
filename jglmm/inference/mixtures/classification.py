"""Posterior probabilities for new groups, from their responses."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jglmm.core.mixtures.centres import Component
from jglmm.core.mixtures.options import padded_grid
from jglmm.core.mixtures.results import densities
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula.tables.table import listing
from jglmm.inference.mixtures.fitted import FittedMixture
from jglmm.inference.mixtures.setting import Setting


class Classification(NamedTuple):
    """The result of `Mixture.classify`, with a row for each group, or else for each row.

    posterior: the probability of each component.
    labels: the most probable component.
    loglik: the log-density under the mixture.
    """

    posterior: pd.DataFrame
    labels: pd.Series
    loglik: pd.Series


def _new_setting(setting: Setting, data: Any, weights: Any, offset: Any) -> Setting:
    """The fitted model on the complete rows of `data`, with their own groups."""
    model, frame = setting.model, setting.model.frame
    # Frequencies of single rows have no bearing on their probabilities; all other weights have.
    trials = model.proportions and frame.trials is not None and (frame.trials != 1).any()
    needed = trials or (frame.weights is not None and not setting.weights_repeat)
    if needed and weights is None:
        raise InputError("The mixture was fitted with weights. Pass weights= for the new rows too.")
    if weights is not None and not needed:
        raise InputError("Weights have no bearing on this mixture's probabilities. Leave them out.")
    extra = [] if setting.group is None or setting.group == setting.factor else [setting.group]
    frame = frame.on_new_rows(data, model.distribution.support, weights, offset, extra)
    unshared = setting.sharing._replace(columns=(False,) * len(setting.sharing.columns))
    return dataclasses.replace(setting, model=dataclasses.replace(model, frame=frame), sharing=unshared)


def classify(mixture: FittedMixture, data: Any, *, weights: Any = None, offset: Any = None) -> Classification:
    """The `posterior` probabilities, `labels` and `loglik` of the groups in `data`, from their responses.

    Every group counts as new: only its rows in `data` are used. Rows with a missing value are left out.
    weights, offset: those of the new rows, if the mixture was fitted with them.
    """
    if not mixture.estimates.converged:
        raise InputError("This mixture did not converge, so it cannot classify. Its `diagnostics` say why.")
    setting, estimates = _new_setting(mixture.setting, data, weights, offset), mixture.estimates
    structure, problem, unit, _ = setting.lay_out()
    beta = np.array([setting.model.frame.whitened_coefficients(coef) for coef in estimates.coef])
    components = Component(beta, structure.inverse_basis @ estimates.root, mixture.log_dispersion)
    logs = run(densities, padded_grid(setting.nodes, len(problem.Z)), problem, components)[0]
    if setting.factor is None:
        # A link may give a component a mean that the family cannot have, which rules that component out.
        logs = np.where(np.isnan(logs), -np.inf, logs)
    units = setting.units.levels
    if unit is not None:
        logs = np.array([np.bincount(unit, own) for own in logs])
    joint = logs[:, : len(units)].T + np.log(estimates.proportions)
    totals = logsumexp(joint, axis=1)
    if not np.isfinite(totals).all():
        lost = listing(units[~np.isfinite(totals)].tolist())
        raise InputError(f"No component gives a finite likelihood to {lost}. Check those rows' values.")
    return Classification(
        pd.DataFrame(np.exp(joint - totals[:, None]), units.copy(), mixture.index),
        pd.Series(joint.argmax(axis=1), units.copy(), name="component"),
        pd.Series(totals, units.copy(), name="loglik"),
    )
