"""`jglmm.select`."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core import covariance
from jglmm.core.distribution import Distribution
from jglmm.core.methods import whole_number
from jglmm.core.penalised.likelihood import Likelihood
from jglmm.errors import ConvergenceWarning, DataWarning, InputError
from jglmm.formula.model import Model, build_model
from jglmm.formula.table import Table, listing, missing_rows
from jglmm.models.fitting import fit_model
from jglmm.models.options import read_settings
from jglmm.models.progress import stopwatch
from jglmm.models.selection import scores
from jglmm.models.selection.hierarchy import read_terms, reduced_formula
from jglmm.models.selection.result import Selection
from jglmm.models.selection.search import PENALTIES, Search, Step


def _check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")


def _read_lambdas(lambdas: Any) -> np.ndarray | None:
    """From the largest down."""
    if lambdas is None:
        return None
    try:
        values = np.array(lambdas, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("lambdas must be one or more positive, finite numbers. For λ = 0 use jglmm.fit.")
    return np.unique(values)[::-1]


def _reducer(full: Model, data: Any, options: Mapping[str, Any]) -> Callable[[Collection[int]], Model]:
    """Codes the model with only some of the fixed terms, on the rows of the full one."""
    frame, table = full.frame, Table(data)
    names = frame.source_columns if frame.n_missing else ()
    gapped = [name for name in names if missing_rows(table.column(name)) is not None]

    def reduced(kept: Collection[int]) -> Model:
        formula = reduced_formula(frame.coding.formula, kept)
        # The full model has given all the warnings that its columns deserve.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return build_model(formula, data, full.distribution, extra=gapped, **options)

    return reduced


def _choose(
    search: Search, steps: Sequence[Step], table: pd.DataFrame, criterion: str, names: list[str]
) -> Step | None:
    """The best of the sound steps, with a warning if a better one may have been passed over."""
    status, values, sizes = (table[name].to_numpy() for name in ("status", criterion, "columns"))
    sound = (status == "ok") & np.isfinite(values)
    best = int(np.where(sound, values, np.inf).argmin())
    lowest, size = (values[best], sizes[best]) if sound.any() else (math.inf, 0)
    judge = table["bic" if criterion == "cv" else criterion].to_numpy()
    beaten = (status == "separated") & (judge < (judge[best] if sound.any() else math.inf))
    if beaten.any():
        terms = [names[index] for index in steps[int(beaten.argmax())].subset]
        message = (
            f"The model with {listing(terms, 8)} predicts some responses perfectly (separation). It has no "
            "finite estimates, so it was passed over although it fits best. Look at those terms: merge "
            "levels, or name the term in unpenalised= to keep it."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif not math.isfinite(lowest):
        message = (
            f"No model on the path could be scored by {criterion} (see path['status']), so no penalised term "
            "was selected. Give larger lambdas."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif (status == "too large").any() and size >= 0.8 * search.cap:
        message = (
            f"The chosen model has {size} penalised columns, close to the {search.cap} that were allowed. "
            "Raise max_columns if so many can matter, or use the stricter criterion='ebic'."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    elif best + 1 < len(steps) and status[np.argmax(sizes > size)] == "not converged" and sizes.max() > size:
        message = (
            "The next larger model on the path did not converge, so the chosen one may lack terms. Check "
            "whether some terms reproduce the response exactly, or simplify the random terms."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return steps[best] if sound.any() else None


def select(
    formula: str,
    data: Any,
    family: str | Distribution = "gaussian",
    *,
    penalty: str = "adaptive_ridge",
    criterion: str = "auto",
    unpenalised: str | Sequence[str] | None = None,
    lambdas: Any = None,
    max_columns: int | None = None,
    folds: int | None = None,
    seed: int = 0,
    reml: bool = False,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    solver: str = "auto",
    missing: str = "drop",
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Selection:
    """Choose among the fixed terms of a formula; its random terms and offsets always stay.

    A penalty proposes a model for each λ. Each is refitted by maximum likelihood without the penalty, and
    the criterion picks one. A term's columns enter together, and an interaction brings its margins.

    penalty: "adaptive_ridge" or "lasso".
    criterion: "bic", "aic", "ebic" (extended BIC) or "cv" (cross-validation over whole groups). "auto" is
        "bic", or "ebic" where columns outnumber rows.
    unpenalised: the terms that every model holds, besides the intercept.
    lambdas: the values of λ; by default about 100. docs/selection.md gives their scale.
    max_columns: the most penalised columns of a model that is refitted. By default half the rows, or
        rows / log(rows) where columns outnumber rows.
    folds, seed: for "cv", the number of folds (5) and the seed that deals them.
    reml: whether the chosen linear model is finally fitted by REML.

    The other arguments are those of `fit`.
    """
    _check_choice(penalty, "penalty", PENALTIES)
    _check_choice(criterion, "criterion", scores.CRITERIA)
    if folds is not None and criterion != "cv":
        raise InputError("folds applies to cross-validation only. Add criterion='cv', or leave folds out.")
    given, seed = _read_lambdas(lambdas), whole_number(seed, "seed", 0)
    cap = None if max_columns is None else whole_number(max_columns, "max_columns", 1)
    options = {
        "solver": solver,
        "seed": seed,
        "weights": weights,
        "offset": offset,
        "missing": missing,
        "env": env,
    }
    full = build_model(formula, data, family, link=link, **options)
    frame, terms, reduced = full.frame, read_terms(full.frame, unpenalised), _reducer(full, data, options)
    free = [index for index, term in enumerate(terms) if not term.penalised]
    if len(free) == len(terms):
        raise InputError("The formula has no penalised term to select from. Add some, or use jglmm.fit.")
    parts = scores.assign_folds(frame, folds, seed) if criterion == "cv" else None
    null = reduced(free)
    read_settings(null, reml=reml)

    with stopwatch(progress, "Selecting"):
        structure = null.lay_out(padded=True)
        likelihood = Likelihood(null.problem(structure, padded=True), read_settings(null, reml=False)[1], 0)
        X = structure.arrange(frame.X.T)
        search = Search(likelihood, X, terms, cap)
        steps = search.path(penalty, given, whole=given is not None)
        table = scores.information(
            search, steps, full.rows, covariance.count(null.term_widths) + null.distribution.has_dispersion
        )
        if parts is not None:
            held_out = scores.cross_validate(search, X, steps, penalty, structure.arrange(parts))
            table.insert(table.shape[1] - 1, "cv", held_out)
        criterion = criterion if criterion != "auto" else "ebic" if search.wide else "bic"
        chosen = _choose(search, steps, table, criterion, list(frame.coding.term_columns))
        model = reduced([*free, *(chosen.subset if chosen else ())])
        fit = fit_model(model, *read_settings(model, reml=reml))
    for message in fit.diagnostics["messages"]:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    table.loc[table["status"] != "ok", "loglik" : table.columns[-2]] = np.nan
    coef = pd.DataFrame(np.stack([step.coef for step in steps]), table.index, list(frame.columns))
    spreads = pd.Series(frame.X.std(axis=0), coef.columns)
    return Selection(fit, penalty, criterion, chosen.amount if chosen else math.inf, table, coef, spreads)
