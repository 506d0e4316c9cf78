"""The M-step, and how much of it is chance.

The step is Newton's with Louis's information, which is his acceleration of EM. Unlike the step of plain
EM it estimates the whole way to the maximum, so a short one means convergence and never slowness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.estimators.monte_carlo.louis import Evidence
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.numerics import cholesky
from jglmm.core.optimise.newton_step import newton_step
from jglmm.core.problem import Problem

# A large change of a log dispersion.
# The most curvature that is lent to a variance parameter whose own may be drowned in noise.
_RIDGE = 0.25
# The normal quantile of the ascent rule: a gain is believed at 75%.
_CONFIDENCE = 0.674
# On a log or logit scale: a step that changes no predictor much, and a variance that means separation.
_SETTLED, _UNBOUNDED = 0.15, 1e4


class Ascent(NamedTuple):
    """A step of the parameters.

    size: its length where a large move has length one. decrement: its squared length in standard errors,
        and `noise` the part of that which chance alone would give.
    gain: of the log-likelihood, as predicted; `least_gain` is its lower confidence bound.
    covariance, errors: the sampling and the Monte Carlo covariance of the estimates; NaN unless the
        information is positive definite.
    error: the largest Monte Carlo error of any combination of them, in its standard errors.
    settled: false while some coefficients run off to infinity, and their errors do not show it yet.
    """

    move: Array
    size: Array
    decrement: Array
    noise: Array
    gain: Array
    least_gain: Array
    covariance: Array
    errors: Array
    error: Array
    settled: Array


def _frame(problem: Problem, units: Units, x: Array, score: Array) -> Array:
    """Large moves, as columns. A parameter that presses on its bound has none."""
    held = (x <= Laplace(problem).lower_bounds(len(x))) & (score < 0)
    frame = jnp.diag(jnp.where(held, 0.0, Laplace(problem).scales(units, x)))
    if max(problem.widths, default=1) == 1:
        return frame
    at = slice(len(problem.X), len(x) - problem.dispersions)
    return frame.at[at, at].set(covariance.frame(problem.terms, x[at], units.effects))


def _largest_eigenvalue(matrix: Array) -> Array:
    """A close upper bound, for eigenvalues that are not negative: the norm of their eighth powers."""
    total = jnp.abs(jnp.trace(matrix)) + 1e-300
    return total * jnp.abs(jnp.trace(jnp.linalg.matrix_power(matrix / total, 8))) ** 0.125


def ascend(
    problem: Problem, units: Units, x: Array, evidence: Evidence, draws: Array, radius: Array
) -> Ascent:
    """The step from x within a trust radius, on the evidence of so many draws."""
    columns, chains, score = len(problem.X), len(evidence.scores), evidence.scores.mean(0)
    frame = _frame(problem, units, x, score)
    gradient, gaps = score @ frame, (evidence.scores - score) @ frame
    noise = frame.T @ evidence.spread @ frame / draws
    ridge = jnp.minimum(_RIDGE, 1e-9 + 10 * jnp.sqrt(jnp.abs(jnp.diagonal(noise))))
    curvature = frame.T @ evidence.information @ frame + jnp.diag(ridge.at[:columns].set(0))
    inverse = cholesky.inverse(cholesky.factor(curvature))

    # Independent chains differ by more than independent draws would if they mix slowly.
    between = jnp.vdot(inverse, gaps.T @ gaps) / (chains * (chains - 1))
    slowness = between / (jnp.abs(jnp.vdot(inverse, noise)) + 1e-30)
    noise *= jnp.fmax(slowness, 1.0)
    chance = jnp.abs(jnp.vdot(inverse, noise))

    step = newton_step(-gradient, curvature, radius)
    gain = (gradient - curvature @ step.move / 2) @ step.move
    # The step was chosen to suit the noise, which inflates its predicted gain by `chance`.
    doubt = jnp.nan_to_num(chance) + _CONFIDENCE * jnp.sqrt(jnp.abs(step.move @ noise @ step.move))
    move = jnp.maximum(x + frame @ step.move, Laplace(problem).lower_bounds(len(x))) - x
    carried = frame @ inverse
    vcov = carried @ frame.T
    change = jnp.abs(move[:columns] @ problem.X) * problem.family.steep * (problem.weights > 0)
    unbounded = ((vcov[:columns, :columns] @ problem.X) * problem.X).sum(0) > _UNBOUNDED
    error, settled = jnp.sqrt(_largest_eigenvalue(inverse @ noise)), ((change < _SETTLED) | unbounded).all()
    errors = carried @ noise @ carried.T
    return Ascent(move, step.size, step.decrement, chance, gain, gain - doubt, vcov, errors, error, settled)
