"""The fixed point of a linearised method: fit the working model, linearise at its estimates, and repeat.

The iteration runs on the `Expansion`. Each fit starts from the last, and is only as accurate as the
distance to the fixed point deserves.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jglmm.core.covariances import covariance
from jglmm.core.covariances.residuals.base import best_search
from jglmm.core.estimators.linearised import anderson
from jglmm.core.estimators.linearised.working_model import (
    Expansion,
    expansion,
    linearise,
    response_predictor,
    row_variances,
)
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear import structured
from jglmm.core.likelihoods.linear.structured import Structured
from jglmm.core.likelihoods.maximum import Settings
from jglmm.core.numerics.pytree import select, zeros_like
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Problem
from jglmm.core.runtime.resumable import may_pause

# GAR's mean s on a logarithmic scale has run away beyond this. The search stops at ten times as much.
RUNAWAY = 100.0
# The largest change of a predictor on such a scale in one step, and the largest growth of s.
_STRIDE, _GROWTH = 2.0, 4.0
_INNER_STEPS = 25
# Steps without progress after which only rounding is left, and after which the search gives up.
_STALLED, _HOPELESS = 4, 40


class FixedPoint(NamedTuple):
    """The last working model's likelihood, its fit, and the units. The fit's `decrement`, `iterations` and
    `converged` are those of the whole search."""

    working: Structured
    result: optimiser.Result
    units: Units


class _State(NamedTuple):
    """`point` is the next expansion to try, flattened. `last` is the latest that gave a usable model, and
    `residual` and `result` belong to it."""

    point: Array
    last: Array
    residual: Array
    result: optimiser.Result
    memory: anderson.Memory
    damping: Array
    best: Array
    idle: Array


def _first_expansion(problem: Problem, settings: Settings) -> tuple[Expansion, Array]:
    """From the start as far as there is one; and whether the predictors are the responses' own."""
    eta, spread, own = response_predictor(problem), jnp.zeros_like(problem.y), jnp.array(True)
    if (start := settings.start) is not None:
        own = jnp.isnan(start.beta).any()
        eta = jnp.where(own, eta, problem.with_offset(start.beta @ problem.X))
        spread = row_variances(problem, jnp.nan_to_num(start.covariance))
    return Expansion(eta, eta, spread).read_by(settings.estimator), own


def _fit(
    working: Problem, reml: Array, units: Units, x: Array, extra: Any, goal: Array, steps: Array
) -> optimiser.Result:
    likelihood = Structured(working, reml)
    objective, lower = functools.partial(likelihood.evaluate, units), likelihood.lower_bounds(len(x))

    def descend(x: Array) -> optimiser.Result:
        return optimiser.minimise(objective, x, extra, lower, goal, steps, likelihood.frame(units.effects))

    result = best_search(working.correlation, working.weights, descend, x, steps)
    return result._replace(x=result.x + result.move, move=jnp.zeros_like(x))


def _flat(method: str, of_predictors: Array, of_spread: Array) -> Array:
    """One value for each entry of a flattened expansion."""
    return ravel_pytree(Expansion(of_predictors, of_predictors, of_spread).read_by(method))[0]


def _limited(method: str, steep: Any, floor: Array, at: Expansion, move: Array) -> Array:
    """A move that goes no further than a linearisation can be trusted, and keeps s from being negative."""
    stride = jnp.where(steep, _STRIDE, jnp.inf) + jnp.zeros_like(floor)
    spread = floor if at.spread is None else at.spread
    return jnp.clip(move, -_flat(method, stride, spread), _flat(method, stride, _GROWTH * (spread + floor)))


def _runaway(problem: Problem, method: str, at: Expansion) -> Array:
    """GAR's mean s as a share of `RUNAWAY`."""
    if method != "gar":
        return jnp.zeros(())
    return (problem.weights > 0) @ (at.spread * problem.family.steep) / (RUNAWAY * problem.rows)


def _iterate(
    problem: Problem, settings: Settings, first: Expansion, own: Array, units: Units, x: Array, extra: Any
) -> tuple[Expansion, optimiser.Result]:
    method, goal = settings.estimator, settings.tol * problem.rows
    point, unflatten = ravel_pytree(first)
    floor = row_variances(problem, jnp.diag(units.effects**2))

    def advance(state: _State) -> _State:
        may_pause(200, iterations=state.result.iterations)
        before, at = state.result, unflatten(state.point)
        working, count = linearise(problem, method, at), before.iterations + 1
        accuracy = jnp.clip(1e-4 * before.decrement, 0.1 * goal, 1e-2)
        # The first working model is too rough to say more of the variances than their start does.
        result = _fit(working, settings.reml, units, before.x, extra, accuracy, (count > 0) * _INNER_STEPS)
        (theta, delta), found = structured.split(working, result.x), result.evaluation.extra
        image = expansion(problem, found.beta, found.effects, covariance.from_theta(problem.terms, theta))
        residual = ravel_pytree(image.read_by(method))[0] - state.point

        # A predictor's change counts in SDs of its working response, and that of s relative to s.
        weights = working.weights / working.dispersion(delta)
        spread = image.spread if at.spread is None else at.spread
        relative = jnp.where((weights > 0) & (floor > 0), (spread + floor) ** -2, 0.0)
        metric = _flat(method, weights / (1 + weights * spread), relative)
        decrement = metric @ residual**2 + result.decrement
        usable = jnp.isfinite(decrement + result.evaluation.value)
        idle = jnp.where(usable & (decrement < state.best), 0, state.idle + 1)
        stalled = (idle >= _STALLED) & (decrement <= optimiser.ROUNDING_GOAL)
        converged = result.converged & ((decrement <= goal) | stalled)
        result = result._replace(decrement=decrement, iterations=count, converged=converged)

        worse = decrement > before.decrement
        swings = worse & (metric @ (residual * state.residual) < 0)
        damping = jnp.clip(state.damping * jnp.where(swings, 0.5, 1.5), 0.05, 1.0)
        kept = jnp.where(worse & (count > 1), 1, count - 1)
        memory = anderson.remember(state.memory, state.point - state.last, residual - state.residual, kept)
        move = _limited(
            method, problem.family.steep, floor, at, anderson.step(memory, residual, metric, damping)
        )
        point = state.point + jnp.where(own & (count == 0), residual, move)
        best = jnp.minimum(state.best, decrement)
        onward = _State(point, state.point, residual, result, memory, damping, best, idle)
        back = state._replace(
            point=0.5 * (state.point + state.last), result=before._replace(iterations=count), idle=idle
        )
        return select(usable | (count == 0), onward, back)

    def unfinished(state: _State) -> Array:
        result = state.result
        hopeful = ~jnp.isnan(result.decrement) & (_runaway(problem, method, unflatten(state.last)) < 10)
        return (
            ~result.converged & hopeful & (state.idle < _HOPELESS) & (result.iterations < settings.max_iter)
        )

    zero, vector, infinity = jnp.zeros(()), jnp.zeros_like(x), jnp.array(jnp.inf)
    evaluation = optimiser.Evaluation(zero, vector, jnp.outer(vector, vector), vector, zero, extra)
    blank = optimiser.Result(x, evaluation, vector, infinity, jnp.array(-1), jnp.array(False))
    state = _State(
        point, point, zeros_like(point), blank, anderson.blank(len(point)), zero + 1, infinity, jnp.array(0)
    )
    state = lax.while_loop(unfinished, advance, state)
    last = unflatten(state.last)
    return last, state.result._replace(
        converged=state.result.converged & (_runaway(problem, method, last) < 1)
    )


def search(problem: Problem, settings: Settings) -> FixedPoint:
    """Iterate until the squared distance between successive estimates is below `tol` a row."""
    first, own = _first_expansion(problem, settings)
    working = linearise(problem, settings.estimator, first)
    x, units, extra = Structured(working).start(settings.start)
    if jax.tree.leaves(first):
        last, result = _iterate(problem, settings, first, own, units, x, extra)
        working = linearise(problem, settings.estimator, last)
    else:
        result = _fit(working, settings.reml, units, x, extra, settings.tol * problem.rows, settings.max_iter)
    likelihood = Structured(working, settings.reml)
    converged = result.converged & likelihood.is_real(result.x, result.evaluation.extra)
    return FixedPoint(likelihood, result._replace(converged=converged), units)
