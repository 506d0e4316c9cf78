"""The criteria that choose among the models of a path."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import betaln

from jglmm.core.methods import whole_number
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.models.selection.search import Search, Step

CRITERIA = ("auto", "bic", "aic", "ebic", "cv")
_FOLDS = 5


def information(search: Search, steps: Sequence[Step], rows: int, others: int) -> pd.DataFrame:
    """A row a λ. `others` counts the parameters that are not coefficients.

    The extended BIC (Chen and Chen 2008, with γ = 1) adds twice the log of the number of models with as
    many of the candidate terms.
    """
    candidates = search.candidates
    loglik = np.array([step.refit.loglik for step in steps])
    parameters = others + np.array([step.refit.rank for step in steps])
    chosen = np.array([candidates.eligible[list(step.subset)].sum() for step in steps])
    offered = candidates.eligible.sum()
    models = -math.log(offered + 1) - betaln(offered - chosen + 1, chosen + 1)
    bic = math.log(rows) * parameters - 2 * loglik
    table = {
        "terms": [len(step.subset) for step in steps],
        "columns": [candidates.size(step.subset) for step in steps],
        "loglik": loglik,
        "aic": 2 * parameters - 2 * loglik,
        "bic": bic,
        "ebic": bic + 2 * models,
        "status": [step.refit.status for step in steps],
    }
    return pd.DataFrame(table, pd.Index([step.amount for step in steps], name="lambda"))


def assign_folds(frame: Frame, folds: int | None, seed: int) -> np.ndarray:
    """Each row's fold. Folds hold whole levels of the coarsest factor that has enough of them."""
    groups = sorted(frame.groups.values(), key=lambda grouping: len(grouping.levels))
    units = [(len(g.levels), g.codes) for g in groups] or [(len(frame.index), np.arange(len(frame.index)))]
    most = units[-1][0]
    folds = min(_FOLDS, most) if folds is None else whole_number(folds, "folds", 2)
    if folds > most:
        kind = "groups" if groups else "rows"
        raise InputError(f"{folds} folds need as many {kind}, and the data have {most}. Use fewer folds.")
    count, codes = next(unit for unit in units if unit[0] >= folds)
    return np.random.default_rng(seed).permutation(count)[codes] % folds


def cross_validate(
    search: Search, X: np.ndarray, steps: Sequence[Step], penalty: str, folds: np.ndarray
) -> np.ndarray:
    """For each λ, minus twice the log-density of each fold given the others, summed.

    Everything is done again without the fold: standardising, the path and the refits. The density is the
    likelihood of all rows over that of the others, both at those estimates, which holds for crossed
    factors too.
    """
    whole, scores = search.likelihood, np.zeros(len(steps))
    lambdas = np.array([step.amount for step in steps])
    for fold in np.unique(folds):
        problem = dataclasses.replace(whole.problem, weights=whole.problem.weights * (folds != fold))
        try:
            rest = Search(dataclasses.replace(whole, problem=problem), X, search.candidates.terms, search.cap)
        except InputError:
            raise InputError(
                "Without one of the folds, the model without the penalised terms does not converge. "
                "Use more folds, or another criterion."
            ) from None
        held_out, own = {}, np.full(len(steps), np.nan)
        for index, (_, _, subset, refit) in enumerate(rest.path(penalty, lambdas, whole=False)):
            if refit.solution is not None and refit.predictor is not None:
                if subset not in held_out:
                    held_out[subset] = whole.value(refit.solution, refit.predictor) - refit.loglik
                own[index] = held_out[subset]
        scores -= 2 * own
    return scores
