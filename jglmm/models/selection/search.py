"""One path on one set of rows, with the unpenalised refit of each model on it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jglmm.core.likelihoods.maximum import Solution
from jglmm.core.selection import paths
from jglmm.core.selection.candidates import Term, standardise
from jglmm.core.selection.descent import Descent
from jglmm.core.selection.likelihood import Likelihood
from jglmm.errors import InputError
from jglmm.inference.diagnosis.failures import UNBOUNDED

PENALTIES = ("adaptive_ridge", "lasso")

Subset = tuple[int, ...]


class Refit(NamedTuple):
    """`status` is "ok", "too large", "separated" or "not converged". `loglik` is NaN if there is no
    maximum, except that a separated model has its supremum if it was sought."""

    status: str
    loglik: float = math.nan
    rank: int = 0
    solution: Solution | None = None
    predictor: np.ndarray | None = None


class Step(NamedTuple):
    """A λ, the penalised coefficients of the coded columns, the penalised terms in its model, the
    most columns that they give to one response, and its refit."""

    amount: float
    coef: np.ndarray
    subset: Subset
    size: int
    refit: Refit


class Search:
    """X has the coded columns and `member` each row's response, in the problem's order of rows. A model
    has at most `cap` penalised columns for each response."""

    def __init__(
        self,
        likelihood: Likelihood,
        X: np.ndarray,
        member: np.ndarray,
        terms: Sequence[Term],
        cap: int | None,
    ) -> None:
        problem = likelihood.problem
        weights = problem.weights if problem.trials is None else problem.weights * problem.trials
        self.candidates = candidates = standardise(X, weights, member, terms)
        spare = int((candidates.rows - candidates.free).min())
        if cap is None:
            cap = max(int(spare / (max(math.log(candidates.rows.min()), 2) if candidates.wide else 2)), 1)
        self.cap, self._screened = cap, max(cap, min(2 * cap, spare // 2))
        most = len(candidates.fixed) + np.minimum(candidates.counts(range(len(terms))), cap).sum()
        self.likelihood = dataclasses.replace(likelihood, most=int(most))
        can = np.resize([bool(family.separable) for family in likelihood.families], len(candidates.free))
        self._separable = can[member] & (weights > 0)
        self._refits: dict[Subset, Refit] = {}
        self._null = self.likelihood.maximise(candidates.fixed)
        self._flat = self._unbounded(self._null, candidates.fixed)
        if not self._null.converged:
            raise InputError(
                "The model without the penalised terms does not converge, so no path can start from it. "
                "Fit that model with jglmm.fit to see why."
            )

    def _unbounded(self, solution: Solution, X: np.ndarray) -> np.ndarray:
        """The rows whose predictor runs off to infinity."""
        if not self._separable.any():
            return self._separable
        return (np.einsum("pn,pn->n", solution.vcov @ X, X) > UNBOUNDED**2) & self._separable

    def _refit(self, subset: Subset) -> Refit:
        if self.candidates.counts(subset).max() > self.cap:
            return Refit("too large")
        if any(r.status == "separated" and set(part) <= set(subset) for part, r in self._refits.items()):
            return Refit("separated")
        X = self.candidates.span(subset)
        solution = self.likelihood.maximise(X)
        if (self._unbounded(solution, X) & ~self._flat).any():
            return Refit("separated", float(solution.loglik), len(X))
        if not solution.converged:
            return Refit("not converged")
        return Refit("ok", float(solution.loglik), len(X), solution, np.asarray(solution.beta) @ X)

    def refit(self, subset: Subset) -> Refit:
        """Each model is fitted once."""
        if subset not in self._refits:
            self._refits[subset] = self._refit(subset)
        return self._refits[subset]

    def path(self, penalty: str, lambdas: np.ndarray | None, whole: bool) -> list[Step]:
        """From the largest λ down. Unless `whole`, a lasso stops once its model is too large."""
        candidates, descent = self.candidates, Descent(self.likelihood, self.candidates, self._null)
        if penalty == "lasso":
            path = paths.lasso(descent, lambdas, math.inf if whole else self.cap)
        else:
            path = paths.adaptive_ridge(
                descent, paths.RIDGE_LAMBDAS if lambdas is None else lambdas, self._screened
            )
        steps = []
        for amount, (fixed, b, converged) in path:
            coef, subset = candidates.basis @ np.concatenate([fixed, b]), candidates.subset(b)
            refit = self.refit(subset) if converged else Refit("not converged")
            size = int(candidates.counts(subset).max())
            steps.append(Step(amount, coef if converged else coef * np.nan, subset, size, refit))
        return steps
