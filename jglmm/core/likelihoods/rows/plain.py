"""Rows with one predictor and no shapes, whose derivatives are all taken elementwise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.likelihoods.rows.interface import Gradient, Hessian, Rows, around_theta, near_responses
from jglmm.core.numerics import blocks
from jglmm.core.problem import Problem


def along(function: Callable[[Array], Any], at: Array) -> Any:
    """The derivative of an elementwise function."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def kernel(problem: Problem, dispersion: Array, eta: Array) -> Array:
    """Each row's weighted kernel."""
    return problem.weights * problem.family.kernel(problem.y, eta, dispersion, problem.trials)


def row_normalisers(problem: Problem, dispersion: Array) -> Array:
    """Each row's part of `normaliser`."""
    return problem.family.normaliser(problem.y, dispersion, problem.trials, problem.weights)


def normaliser(problem: Problem, dispersion: Array) -> Array:
    """The part of the log-likelihood that does not depend on η."""
    return row_normalisers(problem, dispersion).sum()


@jax.jit
def slopes(problem: Problem, dispersion: Array, eta: Array) -> tuple[Array, Array]:
    """Each row's score in η, and its curvature weight: minus the second derivative."""
    ones = jnp.ones_like(eta)

    def score(eta: Array) -> Array:
        return jax.jvp(lambda eta: kernel(problem, dispersion, eta), (eta,), (ones,))[1]

    first, second = jax.jvp(score, (eta,), (ones,))
    return first, -second


def skewed_slopes(problem: Problem, dispersion: Array, eta: Array) -> tuple[Array, Array, Array]:
    """`slopes`, and the derivative of each weight in η."""
    values, (_, skew) = jax.jvp(lambda eta: slopes(problem, dispersion, eta), (eta,), (jnp.ones_like(eta),))
    return *values, skew


def predictor(problem: Problem, beta: Array, effects: Array) -> Array:
    """η = Xβ + offset + Zb."""
    return problem.with_offset(beta @ problem.X) + solvers.expand(problem.layout, problem.Z, effects[None])[0]


def _dispersion_slopes(problem: Problem, log_dispersion: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The derivatives of each row's log-density, score and weight in its own log dispersion."""

    def parts(log_dispersion: Array) -> tuple[Array, ...]:
        dispersion = jnp.exp(log_dispersion)
        density = kernel(problem, dispersion, eta) + row_normalisers(problem, dispersion)
        return density, *slopes(problem, dispersion, eta)

    return along(parts, log_dispersion)


class Plain(Rows):
    def kernel(self, eta: Array) -> Array:
        return kernel(self.problem, self.dispersion, eta)

    def normaliser(self) -> Array:
        return normaliser(self.problem, self.dispersion)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        return slopes(self.problem, self.dispersion, eta)

    def predictor(self, effects: Array) -> Array:
        return predictor(self.problem, self.point.beta, effects)

    def first_predictor(self, near: Array | None = None) -> Array:
        return near_responses(self.problem, self.problem.family) if near is None else near

    @property
    def steep(self) -> Any:
        return self.problem.family.steep

    def times(self, weights: Array, vector: Array) -> Array:
        return weights * vector

    def safe(self, weights: Array, wanted: Array) -> Array:
        return jnp.where(wanted, jnp.abs(weights), weights)

    def length(self, weights: Array, vector: Array) -> Array:
        return jnp.abs(weights) @ vector**2

    def expansion(self, score: Array, weights: Array, shift: Array) -> Array:
        return shift * (score - 0.5 * weights * shift)

    def reach(self, root: Array) -> Array:
        return blocks.matmul(solvers.spread_to_rows(self.problem.layout, root), self.problem.Z[:, None])[:, 0]

    def gradient(self, eta: Array, leverage: Array) -> Gradient:
        problem, X, dispersed = self.problem, self.problem.X, self.problem.dispersions
        score, weights, skew = skewed_slopes(problem, self.dispersion, eta)
        pull, D, logs = 0.5 * leverage * skew, problem.dispersion_columns, jnp.log(self.dispersion)
        if dispersed:
            of_density, of_score, of_weights = _dispersion_slopes(problem, logs, eta)

        def scores() -> Array:
            return jnp.concatenate([-weights * X, *([D * of_score] if dispersed else []), pull[None]])

        def gradient(absorbed: Array) -> list[Array]:
            by_beta = X @ (pull - weights * absorbed - score)
            if not dispersed:
                return [by_beta]
            return [by_beta, D @ (0.5 * leverage * of_weights + absorbed * of_score - of_density)]

        def curvature(scores: Array) -> Array:
            by_beta = around_theta(-scores[:-1] @ X.T, len(X), self.thetas)
            matrix = jnp.pad(by_beta, ((0, 0), (0, self.thetas + dispersed)))
            if not dispersed:
                return matrix
            # The entries between β and δ are scaled as those of the part that the effects absorb will be.
            mixed = 0.5**0.5 * matrix[last := slice(-dispersed, None)]
            second = along(lambda d: _dispersion_slopes(problem, d, eta)[0], logs)
            return matrix.at[:, last].set(mixed.T).at[last].set(mixed.at[:, last].set(-(D * second) @ D.T))

        return Gradient(pull, scores, gradient, curvature, np.ones(dispersed, bool))

    def hessian(self, eta: Array, leverage: Array, effects: Array) -> Hessian:
        problem, X, size = self.problem, self.problem.X, len(effects) - 1
        dispersed, D, logs = problem.dispersions, problem.dispersion_columns, jnp.log(self.dispersion)
        expanded, last = self.expand(effects), slice(size - dispersed, None)
        moved, absorbed = expanded[:-1] + jnp.pad(X, ((0, size - len(X)), (0, 0))), expanded[-1]

        def rows(log_dispersion: Array, eta: Array) -> tuple[Array, Array]:
            dispersion = jnp.exp(log_dispersion)
            score, weights = slopes(problem, dispersion, eta)
            return absorbed * score + 0.5 * leverage * weights - kernel(problem, dispersion, eta), weights

        def in_eta(log_dispersion: Array, eta: Array) -> tuple[Array, Array]:
            return along(functools.partial(rows, log_dispersion), eta)

        def in_dispersion(log_dispersion: Array) -> tuple[Array, Array]:
            terms, weights = along(lambda d: rows(d, eta), log_dispersion)
            return terms - along(lambda d: row_normalisers(problem, jnp.exp(d)), log_dispersion), weights

        weights, skew = rows(logs, eta)[1], in_eta(logs, eta)[1]
        curvature = along(lambda eta: in_eta(logs, eta)[0], eta)
        of_weights = in_dispersion(logs)[1] if dispersed else None

        def change(index: Array) -> Array:
            if of_weights is None:
                return skew * moved[index]
            return skew * moved[index] + of_weights * ((jnp.arange(size)[last] == index) @ D)

        def column(index: Array, of_leverage: Array) -> Array:
            found = moved @ (curvature * moved[index] + 0.5 * skew * of_leverage)
            return found if of_weights is None else found.at[last].add(D @ (0.5 * of_weights * of_leverage))

        def add_rest(matrix: Array) -> Array:
            if not dispersed:
                return matrix
            mixed = (D * along(lambda d: in_eta(d, eta)[0], logs)) @ moved.T
            second = (D * along(lambda d: in_dispersion(d)[0], logs)) @ D.T
            return matrix.at[last].add(2 * mixed).at[last, last].add(second)

        return Hessian(weights, change, column, add_rest)
