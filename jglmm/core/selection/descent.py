"""A proximal Newton method for the penalised coefficients b.

For given b the engine's optimiser maximises the likelihood in all else: the unpenalised coefficients,
the covariance of the effects and the dispersion. What is left is a function of b with an exact gradient.
Each step minimises its quadratic model plus the penalty, over a working set of columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jglmm.core.likelihoods.maximum import Solution
from jglmm.core.numerics.pytree import Leaf
from jglmm.core.selection.candidates import Candidates
from jglmm.core.selection.likelihood import Likelihood, working_width
from jglmm.core.selection.quadratic import norms

# The squared length, in standard errors, of a step that is taken without checking it. The steps of a linear
# mixed model shrink fastest, so they can stop sooner.
_GOAL, _LINEAR_GOAL = 1e-6, 1e-4
_MOST_STEPS, _MOST_DAMPING = 200, 1e4

# From H, q, b, each entry's group and each group's term to the minimum of b'Hb/2 - q'b plus a penalty.
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Coefficients(NamedTuple):
    """Those of `Candidates.fixed` and of `Candidates.X`."""

    fixed: Leaf
    b: np.ndarray
    converged: bool


class Local(NamedTuple):
    """The objective near b. `gradient` covers all columns. `curvature` covers the `working` ones, and
    allows for the unpenalised coefficients, which move by `response` times a step. `dispersions`
    has each response's, or its geometric mean."""

    b: np.ndarray
    solution: Solution
    gradient: np.ndarray
    working: np.ndarray
    curvature: np.ndarray
    response: np.ndarray
    dispersions: np.ndarray


class Descent:
    """Starts from b = 0, and remembers where it has got to."""

    def __init__(self, likelihood: Likelihood, candidates: Candidates, null: Solution) -> None:
        self.likelihood, self.candidates = likelihood, candidates
        self._most = len(candidates.fixed) + len(candidates.X)
        zeros = np.zeros(len(candidates.X))
        self.null = self.at = self._linearise(zeros, null, np.zeros(candidates.X.shape[1]), np.zeros(0, int))

    def _linearise(self, b: np.ndarray, solution: Solution, known: np.ndarray, working: np.ndarray) -> Local:
        fixed, X = self.candidates.fixed, self.candidates.X
        columns, free = np.concatenate([fixed, X[working]]), len(fixed)
        width = working_width(len(columns), self._most)
        rows, H, definite, logs = self.likelihood.slopes(
            solution, known + solution.beta @ fixed, columns, width
        )
        if not definite and np.isfinite(H).all():
            values, vectors = np.linalg.eigh(H)
            H = (vectors * np.abs(values)) @ vectors.T
        floor = np.diag(1e-13 * H.diagonal()[:free] + 1e-300)
        response = -np.linalg.solve(H[:free, :free] + floor, H[:free, free:])
        curvature = H[free:, free:] + H[free:, :free] @ response
        dispersions = np.exp(np.bincount(self.candidates.member, self.candidates.shares * logs))
        return Local(b, solution, X @ rows, working, curvature, response, dispersions)

    def _known(self, b: np.ndarray) -> np.ndarray:
        inside = np.flatnonzero(b)
        return b[inside] @ self.candidates.X[inside]

    def pulls(self) -> np.ndarray:
        """The length of each eligible term's gradient."""
        candidates = self.candidates
        return candidates.eligible * norms(candidates.owner, self.at.gradient, len(candidates.terms))

    def work_on(self, terms: np.ndarray) -> None:
        """Make the columns of these terms the working set."""
        at, working = self.at, np.flatnonzero(np.isin(self.candidates.owner, terms))
        self.at = self._linearise(at.b, at.solution, self._known(at.b), working)

    def admit(self, limits: np.ndarray) -> None:
        """If a term outside the working set pulls harder than its limit, choose that set anew: the terms
        in the model, then those that pull hardest, as many as the program's width holds."""
        candidates, at = self.candidates, self.at
        excess = np.where(candidates.eligible, self.pulls() / limits, -1.0)
        outside = excess > 1
        outside[candidates.owner[at.working]] = False
        if not outside.any():
            return
        excess[candidates.owner[at.b != 0]] = np.inf
        order = np.argsort(-excess, kind="stable")[: candidates.eligible.sum()]
        ends = len(candidates.fixed) + np.cumsum(candidates.sizes[order])
        least = min(np.isinf(excess).sum() + 8, len(order))
        self.work_on(order[ends <= working_width(int(ends[least - 1]), self._most)])

    def _try(self, step: np.ndarray, allowed: float, shrink: bool) -> bool:
        """Take the step, unless the objective then lies more than `allowed` above its tangent."""
        at, b = self.at, self.at.b.copy()
        b[at.working] += step
        known, start = (
            self._known(b),
            self.likelihood.point(at.solution, at.solution.beta + at.response @ step),
        )
        solution = self.likelihood.maximise(self.candidates.fixed, known, start)
        above = at.solution.loglik - solution.loglik - at.gradient[at.working] @ step
        noise = 1e-8 + 1e-12 * abs(at.solution.loglik) + at.solution.error
        if not (solution.converged and above <= allowed + noise):
            return False
        there = self._linearise(b, solution, known, np.flatnonzero(b) if shrink else at.working)
        if sound := np.isfinite(there.gradient.sum() + there.curvature.sum()):
            self.at = there
        return bool(sound)

    def minimise(self, solver: Solver, limits: Callable[[], np.ndarray] | None = None) -> Coefficients:
        """With `limits`, terms may enter the working set. Without, those at zero leave it."""
        problem = self.likelihood.problem
        damping, goal = 1.0, _LINEAR_GOAL if problem.widths and problem.distribution.linear else _GOAL
        for _ in range(_MOST_STEPS):
            if limits is not None:
                self.admit(limits())
            at = self.at
            if not len(at.working):
                return Coefficients(at.solution.beta, at.b, True)
            old, H = at.b[at.working], damping * at.curvature
            terms, group = np.unique(self.candidates.owner[at.working], return_inverse=True)
            step = solver(H, H @ old - at.gradient[at.working], old, group, terms) - old
            length = step @ H @ step
            if damping * length < goal:
                b = at.b.copy()
                b[at.working] += step
                return Coefficients(at.solution.beta + at.response @ step, b, True)
            taken = np.isfinite(length) and self._try(step, 0.75 * length, limits is None)
            damping = max(damping / 3, 1.0) if taken else 3 * damping
            if damping > _MOST_DAMPING:
                break
        return Coefficients(self.at.solution.beta, self.at.b, False)
