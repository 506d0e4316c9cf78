"""Posterior probabilities for new groups, from their responses."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jglmm.core.mixtures.centres import Component
from jglmm.core.mixtures.options import padded_grid
from jglmm.core.mixtures.results import densities
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula import Grouping
from jglmm.formula.coding.response import read_counts, response_expressions
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.levels import interact, positions
from jglmm.formula.tables.rows import Rows
from jglmm.formula.tables.table import Table, first_row, listing
from jglmm.inference.mixtures.setting import Setting
from jglmm.models.batches.many_responses import read_admitted
from jglmm.specification.model import Model

if TYPE_CHECKING:
    from jglmm.models.mixtures.result import Mixture


class Classification(NamedTuple):
    """A row for each group, or else for each row. `loglik` is its log-density under the mixture."""

    posterior: pd.DataFrame
    labels: pd.Series
    loglik: pd.Series


def _given_weights(setting: Setting, table: Table, weights: Any) -> pd.Series | None:
    """Frequencies of single rows have no bearing on their probabilities; all other weights have."""
    model, frame = setting.model, setting.model.frame
    trials = model.proportions and frame.trials is not None and (frame.trials != 1).any()
    needed = trials or (
        frame.weights is not None and (setting.group or setting.model.distribution.name == "gaussian")
    )
    if needed and weights is None:
        raise InputError("The mixture was fitted with weights. Pass weights= for the new rows too.")
    if weights is not None and not needed:
        raise InputError("Weights have no bearing on this mixture's probabilities. Leave them out.")
    return None if weights is None else table.argument(weights, "weights")


def _response(model: Model, scope: Scope, node: Node) -> np.ndarray:
    """Two labels are coded as they were in the fit."""
    frame, value = model.frame, scope.variable(node)
    if frame.success is None or not isinstance(value, Grouping):
        return scope.numbers(node)
    fitted = dataclasses.replace(scope, columns=frame.source_columns, index=frame.index).labels(node).levels
    found = positions(fitted, value.levels)
    if (found < 0).any():
        unknown = listing(value.levels[found < 0].tolist())
        raise InputError(f"The response has the labels {unknown}. Use {listing(fitted.tolist())}.")
    return found[value.codes].astype(float)


def _new_setting(setting: Setting, data: Any, weights: Any, offset: Any) -> Setting:
    """The fitted model on the complete rows of `data`, with their own groups."""
    model, table, coding = setting.model, Table(data), setting.model.frame.coding
    formula, support = parse_formula(coding.formula), model.distribution.support
    coded = coding.encode(data, factors=model.frame.groups, offset=offset)
    left = response_expressions(formula.response, support, True)
    names = coding._columns_of([*left, *formula.expressions(formula.random)])
    names += [setting.group] if setting.group not in (None, setting.factor) else []
    rows = Rows(
        {name: table.column(name) for name in names},
        _given_weights(setting, table, weights),
        None,
        table.index,
    )
    rows = rows.keep(coded.complete, "each has a missing value").complete("drop")
    scope = Scope(rows.columns, rows.index, coding.vocabulary, coding.states, fitting=False)
    sizes = None if rows.weights is None else scope.series_numbers(rows.weights, "The weight")
    if sizes is not None and (sizes <= 0).any():
        raise InputError(
            f"The weight is not positive in {first_row(rows.index, sizes <= 0)}. Remove that row."
        )
    y, trials = read_counts(scope, *left) if len(left) == 2 else (_response(model, scope, left[0]), None)
    if model.proportions:
        counted = sizes is not None and model.frame.weights is None
        trials, sizes = (sizes, None) if counted else (np.ones(len(y)), sizes)

    at = slice(None) if rows.positions is None else rows.positions
    groups = {
        bar.factor: interact([scope.labels(formula.nodes[part]) for part in bar.parts], bar.parts)
        for bar in formula.random
    }
    frame = dataclasses.replace(
        model.frame, y=y, trials=trials, weights=sizes, X=coded.X[at], groups=groups, index=rows.index,
        offset=None if coded.offset is None else coded.offset[at], source_columns=rows.columns,
        terms=tuple(dataclasses.replace(term, Z=term.Z[at]) for term in coded.terms),
    )  # fmt: skip
    y, admitted = read_admitted(dataclasses.replace(model, frame=frame), y)
    if not admitted.all():
        raise InputError(
            f"The response in {first_row(rows.index, ~admitted)} is not a value of the "
            f"{model.distribution.name} family. Correct it, or remove the row."
        )
    model = dataclasses.replace(model, frame=dataclasses.replace(frame, y=y))
    unshared = setting.sharing._replace(columns=(False,) * len(setting.sharing.columns))
    return dataclasses.replace(setting, model=model, sharing=unshared)


def classify(mixture: "Mixture", data: Any, *, weights: Any = None, offset: Any = None) -> Classification:
    """The `posterior` probabilities, `labels` and `loglik` of the groups in `data`, from their responses.

    Every group counts as new: only its rows in `data` are used. Rows with a missing value are left out.
    weights, offset: those of the new rows, if the mixture was fitted with them.
    """
    if not mixture.converged:
        raise InputError("This mixture did not converge, so it cannot classify. Its `diagnostics` say why.")
    setting, estimates = _new_setting(mixture._setting, data, weights, offset), mixture._estimates
    structure, problem, unit, _ = setting.lay_out()
    beta = np.array([setting.model.frame.whitened_coefficients(coef) for coef in estimates.coef])
    log_dispersion = np.log(estimates.dispersion)[:, None][:, : problem.distribution.has_dispersion]
    components = Component(beta, structure.inverse_basis @ estimates.root, log_dispersion)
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
        pd.DataFrame(np.exp(joint - totals[:, None]), units.copy(), mixture._index),
        pd.Series(joint.argmax(axis=1), units.copy(), name="component"),
        pd.Series(totals, units.copy(), name="loglik"),
    )
