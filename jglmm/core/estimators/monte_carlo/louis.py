"""The score and the observed information of the marginal likelihood, from running sums over draws.

The likelihood is the Gaussian approximation's, which is known, times E exp Σ r under that Gaussian.
When a parameter changes, let each draw move so that the Gaussian draws stay Gaussian draws. If R is
the derivative of Σ r along those moves, the identities of Fisher and Louis (1982) give

    score = the Gaussian's + E R,    Hessian = the Gaussian's + E (derivative of R) + Var R,

with means under the posterior. So only the remainder is left to chance: little information is missing
however many rows a level has, and none in a linear model.

A draw moves as its mode does, and further by the solution of Henderson's system for the mean (∂F)z
and the load -Z'(∂W)ZFz / 2. Only the variance parameters, θ and δ, have that second part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.estimators.monte_carlo.approximation import Approximation, Pull, remainder, times
from jglmm.core.likelihoods import laplace
from jglmm.core.likelihoods.laplace import along
from jglmm.core.problem import Problem


class Drift(NamedTuple):
    """For each parameter, the derivatives of the modes' η and duals, and of the rows' log weights."""

    eta: Array
    duals: Array
    growth: Array


class Sums(NamedTuple):
    """Over the draws: R by chain, and RR'. The rest make up the derivative of R: r'' by row, the duals
    of the pull, the rows' factors of `Drift.eta`, and the block of the variance parameters."""

    scores: Array
    squares: Array
    bends: Array
    duals: Array
    across: Array
    within: Array


class Evidence(NamedTuple):
    """A quadratic model of the log-likelihood.

    value: the Gaussian's log-likelihood, with the `error` that an iterative solver gives it.
    scores: by chain. spread: the covariance of one draw's score, which is the missing information.
    """

    value: Array
    error: Array
    scores: Array
    information: Array
    spread: Array

    def moved(self, move: Array) -> "Evidence":
        """The same model, seen from another point."""
        fall = self.information @ move
        return self._replace(
            value=self.value + (self.scores.mean(0) - fall / 2) @ move, scores=self.scores - fall
        )


def _sizes(problem: Problem) -> tuple[int, int, int]:
    return len(problem.X), covariance.count(problem.terms), problem.dispersions


def no_sums(problem: Problem, chains: int) -> Sums:
    (columns, *others), rows = _sizes(problem), len(problem.weights)
    variances, size = sum(others), columns + sum(others)
    shapes = (chains, size), (size, size), rows, problem.layout.size, (variances, rows), (variances,) * 2
    return Sums(*map(jnp.zeros, shapes))


def _placed(values: Array, before: int, after: int) -> Array:
    """Add zeros for the other parameters, which are the last axis but one."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(before, after), (0, 0)])


def _mixed(at: Approximation, duals: Array) -> Array:
    """(∂Σ)a for every parameter."""
    problem, (columns, _, dispersions) = at.problem, _sizes(at.problem)
    mixed = solvers.mix(problem.layout, covariance.derivatives(problem.terms, at.theta), duals)
    return _placed(mixed, columns, dispersions)


def drift(at: Approximation) -> Drift:
    problem, (columns, thetas, dispersions) = at.problem, _sizes(at.problem)
    direct = _placed(problem.X, 0, thetas + dispersions)
    growth = _placed(problem.dispersion_columns * at.elasticity, columns + thetas, 0)
    load = solvers.project(problem.layout, problem.Z, growth * at.score - direct * at.weights)
    effects, duals = solvers.solve(problem.layout, at.factor, load, _mixed(at, at.mode.duals))
    return Drift(direct + solvers.expand(problem.layout, problem.Z, effects), duals, growth)


def _own_moves(at: Approximation, z: Array, shift: Array) -> tuple[Array, Array]:
    """How each draw's η and duals move beyond the modes', as (chains, variance parameters, ...)."""
    problem, layout, (_, thetas, dispersions) = at.problem, at.problem.layout, _sizes(at.problem)
    chains, count = len(z), len(z) * (thetas + dispersions)
    rows = -0.5 * problem.dispersion_columns * (at.elasticity * at.weights * shift)[:, None]
    load = solvers.project(layout, problem.Z, rows.reshape(chains * dispersions, shift.shape[1]))
    load = _placed(load.reshape(chains, dispersions, layout.size), thetas, 0)
    mean = _placed(
        times(layout, jnp.asarray(covariance.symmetric_generators(problem.widths)), z), 0, dispersions
    )
    effects, duals = solvers.solve(layout, at.factor, *(v.reshape(count, layout.size) for v in (load, mean)))
    eta = solvers.expand(layout, problem.Z, effects)
    return eta.reshape(chains, thetas + dispersions, shift.shape[1]), duals.reshape(load.shape)


def _inner(a: Array, b: Array) -> Array:
    return jnp.einsum("cin,cjn->ij", a, b)


def measure(at: Approximation, drifts: Drift, z: Array, pulled: Pull) -> Sums:
    """What one draw of each chain adds to the sums."""
    problem, layout, (columns, thetas, dispersions) = at.problem, at.problem.layout, _sizes(at.problem)
    shift, (eta, duals) = pulled.shift, _own_moves(at, z, pulled.shift)
    bend = along(lambda shift: along(lambda shift: remainder(at, shift), shift), shift)
    scores, across = (eta * pulled.slope[:, None]).sum(-1), bend[:, None] * eta
    changes = covariance.derivatives(problem.terms, at.theta)
    changes += at.root @ covariance.symmetric_generators(problem.widths)
    within = _placed(_inner(times(layout, changes, pulled.duals, related=True), duals), 0, dispersions)
    paired = across
    if dispersions:
        D, elasticity, zero = problem.dispersion_columns, at.elasticity, jnp.zeros(shift.shape[1])

        def by_dispersion(shift: Array, change: Array) -> Array:
            return along(lambda change: remainder(at, shift, change), change)

        first, mixed = jax.jvp(lambda shift: by_dispersion(shift, zero), (shift,), (jnp.ones_like(shift),))
        kick = elasticity * solvers.expand(layout, problem.Z, pulled.effects)
        second = along(lambda change: by_dispersion(shift, change), zero)
        second += elasticity * kick * (at.score - 0.5 * at.weights * shift)
        scores = scores.at[:, thetas:].add(first @ D.T)
        within = within.at[thetas:, thetas:].add((D * second.sum(0)) @ D.T)
        paired = across.at[:, thetas:].add(D * (2 * mixed - 1.5 * at.weights * kick)[:, None])
        across = across.at[:, thetas:].add(D * (mixed - at.weights * kick)[:, None])
    scores = pulled.slope @ drifts.eta.T + jnp.pad(scores, ((0, 0), (columns, 0)))
    within += _inner(paired, eta)
    return Sums(scores, scores.T @ scores, bend.sum(0), pulled.duals.sum(0), across.sum(0), within)


def _constants(at: Approximation) -> tuple[Array, Array, Array, Array]:
    """The normalisers less half the log-determinant: the value, its error, and its gradient and Hessian
    in the variance parameters."""
    problem, layout, D = at.problem, at.problem.layout, at.problem.dispersion_columns

    def gradient(change: Array) -> tuple[Array, tuple[Array, ...]]:
        theta, logs = at.theta + change[: len(at.theta)], change[len(at.theta) :] @ D
        weights = at.weights * jnp.exp(at.elasticity * logs) if len(D) else at.weights
        gram, matrix = (
            solvers.assemble(layout, problem.Z, weights),
            covariance.from_theta(problem.terms, theta),
        )
        inverse = solvers.invert(layout, solvers.factorise(layout, gram, matrix))
        slope = covariance.pull_back(problem.terms, theta, -0.5 * inverse.precision)[0]
        if len(D):
            rows = along(lambda logs: laplace.row_normalisers(problem, at.dispersion * jnp.exp(logs)), logs)
            rows -= 0.5 * at.elasticity * weights * solvers.leverage(layout, problem.Z, inverse.selected)
            slope = jnp.concatenate([slope, D @ (rows + at.kernel_slope)])
        return slope, (inverse.log_determinant, inverse.error)

    count = len(at.theta) + len(D)
    slope, change, (determinant, error) = jax.linearize(gradient, jnp.zeros(count), has_aux=True)
    hessian = lax.map(change, jnp.eye(count))
    return laplace.normaliser(problem, at.dispersion) - determinant / 2, error / 2, slope, hessian


def evidence(at: Approximation, drifts: Drift, sums: Sums, sweeps: Array) -> Evidence:
    """The model of the log-likelihood, from the sums over `sweeps` draws of each chain."""
    problem, (columns, thetas, dispersions) = at.problem, _sizes(at.problem)
    draws, duals = sweeps * len(sums.scores), at.mode.duals
    means = Sums(*(total / draws for total in sums))
    value, error, slope, curvature = _constants(at)

    def in_theta(left: Array) -> tuple[Array, Array]:
        outer = solvers.outer_sum(problem.layout, left[None], duals[None])
        return covariance.pull_back(problem.terms, at.theta, outer)

    score = jnp.concatenate([problem.X @ at.score, slope + jnp.pad(in_theta(duals / 2)[0], (0, dispersions))])
    mean = means.scores.sum(0)
    spread = (means.squares - jnp.outer(mean, mean)) * draws / (draws - 1)
    direct = _placed(problem.X, 0, thetas + dispersions)
    rows = drifts.growth * at.score - direct * at.weights + drifts.eta * means.bends
    rows += _placed(2 * means.across, columns, 0)
    hessian = rows @ drifts.eta.T + (direct * at.score) @ drifts.growth.T + spread
    hessian += _mixed(at, duals + 2 * means.duals) @ drifts.duals.T
    hessian += jnp.pad(in_theta(duals / 2 + means.duals)[1], (columns, dispersions))
    hessian += jnp.pad(curvature + means.within, (columns, 0))
    information = problem.padding(len(score)) - (hessian + hessian.T) / 2
    return Evidence(at.penalised + value, error, score + sums.scores / sweeps, information, spread)
