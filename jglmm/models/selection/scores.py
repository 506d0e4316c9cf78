"""The criteria of the models on a path, the best of them, and the reasons to doubt it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.estimators.interface import whole_number
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, JglmmWarning, warn
from jglmm.formula.tables.table import listing
from jglmm.models.selection.search import Refit, Search, Step, Subset
from jglmm.models.selection.strata import Prices, multiplicity
from jglmm.specification.model import Model

CRITERIA = ("auto", "bic", "aic", "ebic", "cv")
_FOLDS = 5
# A model with this share of the columns that are allowed may have been cut short.
_NEAR_CAP = 0.8


def information(search: Search, steps: Sequence[Step], model: Model, structure: Structure) -> pd.DataFrame:
    """A row a λ.

    The extended BIC adds twice the log of the number of models with as many of the candidate terms, and
    has `Prices` of its own for the penalised columns.
    """
    candidates, rows, prices = search.candidates, model.rows, Prices(model, structure, search.candidates)
    others = covariance.free(model.term_covariances) + model.delta_size
    loglik = np.array([step.refit.loglik for step in steps])
    parameters = others + np.array([step.refit.rank for step in steps])
    bic = math.log(rows) * parameters - 2 * loglik

    def surcharge(subset: Subset, refit: Refit) -> float:
        models = multiplicity(candidates.eligible.sum(), candidates.eligible[list(subset)].sum())
        return models + prices.of(subset, refit.solution) - candidates.counts(subset).sum() * math.log(rows)

    refits = {step.subset: step.refit for step in steps if math.isfinite(step.refit.loglik)}
    extra = {subset: surcharge(subset, refit) for subset, refit in refits.items()}
    table = {
        "terms": [len(step.subset) for step in steps],
        "columns": [candidates.counts(step.subset).sum() for step in steps],
        "loglik": loglik,
        "aic": 2 * parameters - 2 * loglik,
        "bic": bic,
        "ebic": bic + [extra.get(step.subset, math.nan) for step in steps],
        "status": [step.refit.status for step in steps],
    }
    return pd.DataFrame(table, pd.Index([step.amount for step in steps], name="lambda"))


def assign_folds(model: Model, folds: int | None, seed: int) -> np.ndarray:
    """Each row's fold. Folds hold whole levels of the coarsest factor that has enough of them."""
    rows = np.concatenate([np.arange(p.rows) if p.frame.rows is None else p.frame.rows for p in model.parts])
    groups = [(grouping.codes, model.rows_with(name)) for name, grouping in model.frame.groups.items()]
    groups += [] if model.series is None else [(model.series.codes, np.ones(model.rows, bool))]
    found = [(*np.unique(codes[own], return_inverse=True), own) for codes, own in groups]
    found = found or [(*np.unique(rows, return_inverse=True), np.ones(model.rows, bool))]
    units = sorted(((len(levels), codes, own) for levels, codes, own in found), key=lambda unit: unit[0])
    most = units[-1][0]
    folds = min(_FOLDS, most) if folds is None else whole_number(folds, "folds", 2)
    if folds > most:
        kind = "groups" if groups else "rows"
        raise InputError(f"{folds} folds need as many {kind}, and the data have {most}. Use fewer folds.")
    (count, codes, own), generator = next(u for u in units if u[0] >= folds), np.random.default_rng(seed)
    dealt = generator.permutation(count)[codes]
    # The responses of one row of the table stay together, also one that does not have the factor.
    by_row = generator.permutation(rows.max() + 1)
    by_row[rows[own]] = dealt
    return by_row[rows] % folds


def cross_validate(
    search: Search, X: np.ndarray, steps: Sequence[Step], penalty: str, folds: np.ndarray
) -> np.ndarray:
    """For each λ, minus twice the log-density of each fold given the others, summed.

    Everything is done again without the fold: standardising, the path and the refits. The density is the
    likelihood of all rows over that of the others, both at those estimates, which holds for crossed
    factors too.
    """
    whole, candidates, scores = search.likelihood, search.candidates, np.zeros(len(steps))
    lambdas = np.array([step.amount for step in steps])
    for fold in np.unique(folds):
        problem = dataclasses.replace(whole.problem, weights=whole.problem.weights * (folds != fold))
        try:
            rest = Search(
                dataclasses.replace(whole, problem=problem),
                X,
                candidates.member,
                candidates.terms,
                search.cap,
            )
        except MemoryError:
            raise
        except InputError:
            raise InputError(
                "Without one of the folds, the model without the penalised terms does not converge. "
                "Use more folds, or another criterion."
            ) from None
        held_out, own = {}, np.full(len(steps), np.nan)
        for index, (_, _, subset, _, refit) in enumerate(rest.path(penalty, lambdas, whole=False)):
            if refit.solution is not None and refit.predictor is not None:
                if subset not in held_out:
                    held_out[subset] = whole.value(refit.solution, refit.predictor) - refit.loglik
                own[index] = held_out[subset]
        scores -= 2 * own
    return scores


def choose(
    steps: Sequence[Step], table: pd.DataFrame, criterion: str, cap: int, names: Sequence[str]
) -> Step | None:
    """The best of the sound steps, with a warning if a better one may have been passed over."""
    status, values, sizes = (table[name].to_numpy() for name in ("status", criterion, "columns"))
    sound = (status == "ok") & np.isfinite(values)
    best = int(np.where(sound, values, np.inf).argmin())
    found, size = (steps[best], sizes[best]) if sound.any() else (None, -1)
    # A separated model cannot be cross-validated, but the supremum of its likelihood gives it a BIC.
    judge = table["bic" if criterion == "cv" else criterion].to_numpy()
    beaten = (status == "separated") & (judge < (judge[best] if found else math.inf))
    larger = np.flatnonzero(sizes > size)

    def terms(position: int) -> str:
        return listing([names[index] for index in steps[position].subset], 8) or "no penalised term"

    category: type[JglmmWarning] = ConvergenceWarning
    if beaten.any():
        message = (
            f"The model with {terms(int(beaten.argmax()))} predicts some responses perfectly (separation). "
            "It has no finite estimates, so it was passed over although it fits best. Look at those terms: "
            "merge levels, or name the term in unpenalised= to keep it."
        )
    elif len(larger) and status[larger[0]] == "not converged":
        message = (
            f"The model with {terms(larger[0])} did not converge, so the smaller one that was chosen may "
            "lack terms. Check whether these reproduce the response exactly, or simplify the random terms."
        )
    elif found is None:
        message = (
            f"No model on the path could be scored by {criterion} (see its status), so no penalised term "
            "was selected. Give larger lambdas."
        )
    elif (status == "too large").any() and found.size >= _NEAR_CAP * cap:
        category = DataWarning
        message = (
            f"The chosen model has {found.size} penalised columns, close to the {cap} that were allowed. "
            "Raise max_columns if so many can matter, or use the stricter criterion='ebic'."
        )
    else:
        return found
    warn(message, category)
    return found
