"""The marginal likelihood as a function of the fixed predictor, for columns that keep changing.

Columns are padded to a few widths, so that a whole path needs only a few compiled programs.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import estimators, solvers
from jglmm.core.arrangement import aligned
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.stack import Stack
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.linear.filtering import decorrelate, precision_times
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.numerics.pytree import Leaf
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime.programs import run

_NARROW, _LEAST_WORKING = 8, 64
# While rows × columns² stays below this, fitting at the full width costs less than compiling a narrower.
_CHEAP = 2e7
# Up to this many rows a linear model starts afresh, in the program that ordinary fits use too.
_FEW_ROWS = 4096


class Slopes(NamedTuple):
    """Of minus the log-likelihood: the gradient in each row's fixed predictor, and X'V⁻¹X for the
    linear model at the modes, which is `definite` unless some curvature weights are negative. Then
    the log dispersion, of each row or of all."""

    rows: np.ndarray
    curvature: np.ndarray
    definite: np.ndarray
    log_dispersion: np.ndarray


def _slopes(problem: Problem, point: Point, effects: Array) -> tuple[Array, Array, Array, Array]:
    """The problem's offset holds the whole fixed predictor."""
    eta = problem.with_offset(solvers.expand(problem.layout, problem.Z, effects[None])[0])
    dispersion = problem.dispersion(point.log_dispersion)
    if problem.correlation is None:
        score, weights, skew = modes.skewed_slopes(problem, dispersion, eta)
    else:
        score = precision_times(problem, point.log_dispersion, problem.y - eta)
        problem = decorrelate(problem, point.log_dispersion)[0]
        weights = problem.weights
    layout, Z, at, gradient = problem.layout, problem.Z, modes.absorb(problem, point, weights), -score
    if problem.widths and not problem.distribution.linear:
        # Laplace's determinant moves with η, directly and through the modes.
        pull = 0.5 * solvers.leverage(layout, Z, solvers.invert(layout, at.factor).selected) * skew
        reply = solvers.solve(layout, at.factor, solvers.project(layout, Z, pull[None]))[0]
        gradient += pull - weights * solvers.expand(layout, Z, reply)[0]
    return gradient, at.information, (weights >= 0).all(), jnp.log(dispersion)


def _value(problem: Problem, point: Point) -> Array:
    return likelihood_of(problem).value(point)


def _rounded(count: int) -> int:
    return max(_NARROW, count + -count % _NARROW)


def working_width(count: int, most: int) -> int:
    """The width that `count` columns get in `slopes`, if there are never more than `most`."""
    return min(max(_LEAST_WORKING, 1 << (count - 1).bit_length()), _rounded(most))


def _padded(X: np.ndarray, width: int) -> np.ndarray:
    padded = aligned((width, X.shape[1]))
    padded[: len(X)], padded[len(X) :] = X, 0.0
    return padded


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A problem whose X is of no account, for fits of at most `most` columns. Results are in the
    problem's own units."""

    problem: Problem
    settings: Settings
    most: int = 0

    def _width(self, count: int) -> int:
        widest, width = _rounded(max(self.most, count)), _NARROW
        if count > width and len(self.problem.y) * widest**2 < _CHEAP:
            return widest
        while width < count:
            width *= 3
        return min(width, widest)

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Likelihood":
        """Drops the ways back to the user's units."""
        residuals = problem.residuals
        if residuals.D is not None:
            residuals = dataclasses.replace(residuals, basis=np.eye(len(residuals.D)))
        return cls(
            dataclasses.replace(problem, z_basis=np.eye(len(problem.Z)), residuals=residuals), settings
        )

    @property
    def families(self) -> tuple[Distribution, ...]:
        """Each response's, or the one that all share."""
        family = self.problem.distribution
        return family.parts if isinstance(family, Stack) else (family,)

    @staticmethod
    def point(solution: Solution, beta: Leaf) -> Point:
        """The variance parameters of a solution, with these coefficients."""
        return Point(beta, solution.root @ solution.root.T, solution.delta)

    def _shifted(self, predictor: Leaf, **changes: Any) -> Problem:
        return dataclasses.replace(self.problem, offset=self.problem.with_offset(predictor), **changes)

    def maximise(
        self, X: np.ndarray, known: np.ndarray | None = None, start: Point | None = None
    ) -> Solution:
        """The maximum in all else when the predictor has a `known` part, and orthogonal columns X."""
        problem, width = self.problem, self._width(len(X))
        rows, effects = len(problem.y), len(problem.Z)
        changes: dict[str, Any] = {
            "X": _padded(X, width),
            "x_basis": np.diag(np.arange(width) < len(X)).astype(float),
        }
        known = np.zeros(rows) if known is None else known
        if problem.distribution.linear:
            problem = dataclasses.replace(problem, y=problem.y - known, **changes)
        else:
            problem = self._shifted(known, **changes)
        if problem.distribution.linear and rows <= _FEW_ROWS:
            start = None
        elif start is None:
            shapes: list[Any] = [
                width,
                (effects, effects),
                problem.dispersions + problem.correlations,
            ]
            blanks: list[Leaf] = [np.full(shape, np.nan) for shape in shapes]
            start = Point(*blanks)
        else:
            beta: Leaf = np.pad(start.beta, (0, width - len(X)))
            start = start._replace(beta=beta)
        solution = run(estimators.solve, problem, self.settings.for_one_fit(problem, start))
        return solution._replace(beta=solution.beta[: len(X)], vcov=solution.vcov[: len(X), : len(X)])

    def slopes(self, solution: Solution, predictor: np.ndarray, X: np.ndarray, width: int) -> Slopes:
        """At a solution with this fixed predictor; the curvature is that in the coefficients of X."""
        problem = self._shifted(predictor, X=_padded(X, width))
        found = Slopes(*run(_slopes, problem, self.point(solution, np.zeros(0)), solution.effects))
        return found._replace(curvature=found.curvature[: len(X), : len(X)])

    def value(self, solution: Solution, predictor: np.ndarray) -> float:
        """The log-likelihood at a solution for other weights, given its fixed predictor."""
        problem = self._shifted(predictor, X=np.zeros((1, len(predictor))))
        return float(run(_value, problem, self.point(solution, np.zeros(1))))
