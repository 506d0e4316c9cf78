"""`jglmm.select`."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.arrangement import Structure
from jglmm.core.estimators.interface import check_levels, check_plain, whole_number
from jglmm.core.selection.likelihood import Likelihood
from jglmm.dialects import entry_point
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, check_choice, warn
from jglmm.formula.tables.table import Table, missing_rows
from jglmm.inference.fitted import Fitted
from jglmm.inference.selected import Selected
from jglmm.models.estimation import fit_model
from jglmm.models.progress import stopwatch
from jglmm.models.selection import scores
from jglmm.models.selection.hierarchy import read_terms, reduced_formula, term_starts
from jglmm.models.selection.result import Selection
from jglmm.models.selection.search import PENALTIES, Search
from jglmm.specification.arguments import env_first, for_model
from jglmm.specification.building import build_model
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings
from jglmm.specification.responses import build_models


def _read_lambdas(lambdas: Any) -> np.ndarray | None:
    """From the largest down."""
    if lambdas is None:
        return None
    try:
        values = np.array(lambdas, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("lambdas must be one or more positive, finite numbers. For 0 use jglmm.fit.")
    return np.unique(values)[::-1]


def _reducer(full: Model, options: Mapping[str, Any]) -> Callable[[Collection[int]], Model]:
    """Codes the model with only some of the fixed terms, on the rows of the full one."""
    table, gapped = Table(options["data"]), []
    for part in full.parts:
        names = part.frame.source_columns if part.frame.n_missing else ()
        gapped.append([name for name in names if missing_rows(table.column(name)) is not None])

    def reduced(kept: Collection[int]) -> Model:
        formulas, extras = [], iter(gapped)
        for part, (start, end) in zip(full.parts, itertools.pairwise(term_starts(full)), strict=True):
            own = [index - start for index in kept if start <= index < end]
            formulas.append(reduced_formula(part.frame.coding.formula, own))

        def build(*arguments: Any, **own: Any) -> Model:
            return build_model(*arguments, extra=next(extras), **own)

        formula = formulas if len(formulas) > 1 else formulas[0]
        # The full model has given all the warnings that its columns deserve.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return build_models(**{**options, "formula": formula}, build=build)

    return reduced


def _likelihood(null: Model, reml: bool) -> tuple[Likelihood, Structure]:
    """That of the model without penalised terms, once its options are found to be sound."""
    if not read_settings(null, reml=reml)[0].maximises:
        raise InputError(
            "select compares likelihoods, and this model has none. Use a family that has one, such as negbin "
            "for quasipoisson, and correlation= only with the gaussian family."
        )
    structure = null.lay_out(padded=True)
    return Likelihood.of(null.problem(structure, padded=True), read_settings(null, reml=False)[1]), structure


def _final_fit(model: Model, reml: bool) -> Fitted:
    """An ordinary fit. A zero offset and an empty start let a generalised one use the path's program."""
    method, settings = read_settings(model, reml=reml)
    if model.distribution.linear:
        return fit_model(model, method, settings)
    offset = np.zeros(model.rows) if model.frame.offset is None else model.frame.offset
    alike = dataclasses.replace(model, frame=dataclasses.replace(model.frame, offset=offset))
    return dataclasses.replace(fit_model(alike, method, settings, start={}), model=model)


@entry_point
@env_first
def select(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    penalty: str = "adaptive_ridge",
    criterion: str = "auto",
    unpenalised: str | Sequence[str] | None = None,
    lambdas: Any = None,
    max_columns: int | None = None,
    folds: int | None = None,
    seed: int = 0,
    reml: bool = False,
    link: Any = None,
    weights: Any = None,
    offset: Any = None,
    dispersion: Any = None,
    correlation: Any = None,
    covariance: Mapping[str, Any] | None = None,
    solver: str = "auto",
    missing: str = "drop",
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Selection:
    """Variable selection among the fixed terms of a formula, whose random terms and offsets always stay.
    Returns a `Selection`.

    A penalty proposes a model for each λ. Each is refitted by maximum likelihood without the penalty, and
    the criterion picks one. A term's columns enter together, and an interaction brings its margins.
    With a list of formulas, each response has its own terms selected, under one λ.

    penalty: "adaptive_ridge" or "lasso".
    criterion: "bic", "aic", "ebic" (extended BIC) or "cv" (cross-validation over whole groups). "auto" is
        "bic", or "ebic" where columns outnumber rows.
    unpenalised: the terms that every model holds, besides the intercept.
    lambdas: the values of λ; by default about 100. docs/guides/selection.md gives their scale.
    max_columns: the most penalised columns of a model that is refitted. By default half the rows, or
        rows / log(rows) where columns outnumber rows. It holds for each response.
    folds, seed: for "cv", the number of folds (5) and the seed that deals them.
    reml: whether the chosen linear model is finally fitted by REML.

    The other arguments are those of `fit`.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy").assign(noise=np.cos(np.arange(180)))
        >>> jglmm.select("Reaction ~ Days + noise + (1 | Subject)", sleep).selected
        ['Days']
    """
    arguments = locals()
    check_choice(penalty, "penalty", PENALTIES)
    check_choice(criterion, "criterion", scores.CRITERIA)
    if folds is not None and criterion != "cv":
        raise InputError("folds applies to cross-validation only. Add criterion='cv', or leave folds out.")
    given, seed = _read_lambdas(lambdas), whole_number(seed, "seed", 0)
    cap = None if max_columns is None else whole_number(max_columns, "max_columns", 1)
    options = for_model(arguments)
    full = build_models(**options)
    check_plain(full.distribution, "jglmm.select", "Fit the candidates, and use jglmm.compare.")
    check_levels(full.traits, "jglmm.select", "Fit the candidates, and use jglmm.compare.")
    frame, terms, reduced = full.frame, read_terms(full, unpenalised), _reducer(full, options)
    free = [index for index, term in enumerate(terms) if not term.penalised]
    if len(free) == len(terms):
        raise InputError("The formula has no penalised term to select from. Add some, or use jglmm.fit.")
    parts = scores.assign_folds(full, folds, seed) if criterion == "cv" else None
    likelihood, structure = _likelihood(reduced(free), reml)

    with stopwatch(progress, "Selecting"):
        member = np.repeat(np.arange(len(full.parts)), [part.rows for part in full.parts])
        X = structure.arrange(frame.X.T)
        search = Search(likelihood, X, structure.arrange(member).astype(int), terms, cap)
        steps = search.path(penalty, given, whole=given is not None)
        table = scores.information(search, steps, full, structure)
        if parts is not None:
            held_out = scores.cross_validate(search, X, steps, penalty, structure.arrange(parts))
            table.insert(table.shape[1] - 1, "cv", held_out)
        criterion = criterion if criterion != "auto" else "ebic" if search.candidates.wide else "bic"
        chosen = scores.choose(steps, table, criterion, search.cap, list(frame.coding.term_columns))
        fit = _final_fit(reduced([*free, *(chosen.subset if chosen else ())]), reml)
    for message in fit.messages:
        warn(message, ConvergenceWarning)
    table.loc[table["status"] != "ok", "loglik" : table.columns[-2]] = np.nan
    coef = pd.DataFrame(np.stack([step.coef for step in steps]), table.index, list(frame.columns))
    spreads = pd.Series(np.concatenate([part.frame.X.std(axis=0) for part in full.parts]), coef.columns)
    amount = chosen.amount if chosen else math.inf
    return Selection(Selected(fit, penalty, criterion, amount, table, coef, spreads))
