"""The optimiser: a trust-region Newton method in one `while_loop`.

An objective supplies its gradient and a cheap approximate curvature (average information). Secant
updates learn what that curvature misses, which restores fast convergence. All lengths are measured
in scales that the objective supplies, so the units of the data never enter. The objective has one
call site, which keeps the compiled program small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.newton_step import Step, newton_step
from jglmm.core.pytree import select, zeros_like

# Where rounding stops all progress, a decrement below this (a thousandth of a standard error) will do.
ROUNDING_GOAL = 1e-6
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.8, 1e-9, 8.0


class Evaluation(NamedTuple):
    """An objective at one point.

    scale: how far each parameter may sensibly move. noise: the uncertainty of `value`.
    extra: anything that the objective wants back at its next call, or its caller at the end.
    """

    value: Array
    gradient: Array
    curvature: Array
    scale: Array
    noise: Array
    extra: Any


# (parameters, the last accepted extra, the squared decrement to which inner problems are solved)
Objective = Callable[[Array, Any, Array], Evaluation]


class Result(NamedTuple):
    """`evaluation` belongs to `x`; `move` is the Newton step that was too small to take."""

    x: Array
    evaluation: Evaluation
    move: Array
    decrement: Array
    iterations: Array
    converged: Array


class _State(NamedTuple):
    x: Array
    current: Evaluation
    correction: Array
    radius: Array
    step: Step
    iterations: Array


def propose(x: Array, at: Evaluation, curvature: Array, radius: Array, lower: Array) -> Step:
    """The step from x, holding the parameters that press on their lower bound."""
    scale = jnp.where((x <= lower) & (at.gradient > 0), 0.0, at.scale)
    step = newton_step(scale * at.gradient, jnp.outer(scale, scale) * curvature, radius)
    return step._replace(move=jnp.maximum(scale * step.move, lower - x))


def _learn(correction: Array, before: Evaluation, after: Evaluation, move: Array) -> Array:
    """Make curvature + correction fit the change of the gradient, by a symmetric rank-one update, or
    by Powell's where that one would be large."""
    middle = 0.5 * (before.curvature + after.curvature)
    miss = after.gradient - before.gradient - (middle + correction) @ move
    metric = jnp.abs(jnp.diagonal(middle)) + 1e-3 / before.scale**2
    aligned = (miss @ move) ** 2 > 0.01 * (miss**2 @ (1 / metric)) * (move**2 @ metric)
    along = jnp.where(aligned, miss, metric * move)
    along /= along @ move
    half = jnp.outer(miss - 0.5 * (miss @ move) * along, along)
    return correction + half + half.T


def minimise(
    objective: Objective, x: Array, extra: Any, lower: Array, goal: Array, max_iter: Array
) -> Result:
    """Minimise until the squared Newton decrement is below `goal`, in at most `max_iter` steps."""
    size = len(x)
    if size == 0:
        only = objective(x, extra, goal)
        return Result(x, only, x, jnp.zeros(()), jnp.zeros((), int), jnp.isfinite(only.value))

    def advance(state: _State) -> _State:
        current, move, first = state.current, state.step.move, state.iterations < 0
        accuracy = jnp.clip(1e-4 * state.step.decrement, goal, 1e-2)
        # Adding lower - x to x may round to just above the bound, where it would not be seen.
        x = jnp.where(move <= lower - state.x, lower, state.x + move)
        trial = objective(x, current.extra, accuracy)
        valid = jnp.isfinite(trial.value + trial.gradient.sum() + trial.curvature.sum())

        # Where the values are too close to tell apart, the gradients still measure the fall.
        fall, by_slopes = current.value - trial.value, -0.5 * (current.gradient + trial.gradient) @ move
        fall = jnp.where(jnp.abs(fall - by_slopes) < current.noise + trial.noise, by_slopes, fall)
        promised = -move @ (current.gradient + 0.5 * (current.curvature + state.correction) @ move)
        accept = first | (valid & (fall > 0))
        good, poor = accept & (fall > 0.7 * promised), fall < 0.2 * promised
        radius = jnp.where(good, jnp.clip(2 * state.step.size, state.radius, _MOST_RADIUS), state.radius)
        radius = jnp.where(accept, jnp.where(poor, 0.5 * state.step.size, radius), 0.25 * state.step.size)
        radius = jnp.where(first, state.radius, radius)

        learnt = _learn(state.correction, current, trial, move)
        local = (state.step.size < 0.5) & jnp.isfinite(learnt.sum())
        correction = jnp.where(local & ~first, learnt, jnp.where(accept, 0.0, state.correction))
        x, current = select(accept, (x, trial), (state.x, current))
        step = propose(x, current, current.curvature + correction, radius, lower)
        step = step._replace(decrement=jnp.where(first & ~valid, jnp.nan, step.decrement))
        return _State(x, current, correction, radius, step, state.iterations + 1)

    def unfinished(state: _State) -> Array:
        return (state.step.decrement > goal) & (state.radius > _LEAST_RADIUS) & (state.iterations < max_iter)

    zero = jnp.zeros(())
    blank = Evaluation(zero, jnp.zeros(size), jnp.zeros((size, size)), jnp.ones(size), zero, extra)
    first_step = Step(jnp.zeros(size), zero, zero + jnp.inf)
    state = _State(x, blank, blank.curvature, zero + _FIRST_RADIUS, first_step, jnp.array(-1))
    state = lax.while_loop(unfinished, advance, state)
    enough = jnp.where(state.radius > _LEAST_RADIUS, goal, jnp.maximum(goal, ROUNDING_GOAL))
    converged = state.step.decrement <= enough
    # A flat direction may take a long step for no gain; only a short one is worth adding unchecked.
    move = jnp.where(converged & (state.step.size < 1e-2), state.step.move, 0.0)
    return Result(state.x, state.current, move, state.step.decrement, state.iterations, converged)


def descend(
    optimizer: Any, objective: Objective, x: Array, extra: Any, lower: Array, rows: Array, max_iter: Array
) -> tuple[Array, Any, Array]:
    """Run an optax optimiser until it is within a tenth of a standard error of a minimum.

    It sees the objective per row, as a function of the move from x in units of the first scales.
    Returns the parameters, the objective's extra, and the number of updates.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    accuracy = jnp.asarray(1e-10)
    scale = objective(x, extra, accuracy).scale

    def place(free: Array) -> Array:
        return jnp.maximum(x + scale * free, lower)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        free, inner, extra, _, count = state
        at = objective(place(free), extra, accuracy)

        @jax.custom_jvp
        def value(free: Array) -> Array:
            return objective(place(free), at.extra, accuracy).value / rows

        @value.defjvp
        def value_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            there = objective(place(*primals), at.extra, accuracy)
            return there.value / rows, (scale * there.gradient / rows) @ tangents[0]

        gradient = scale * at.gradient / rows
        update, inner = optimizer.update(
            gradient, inner, free, value=at.value / rows, grad=gradient, value_fn=value
        )
        going = propose(place(free), at, at.curvature, jnp.ones(()), lower).decrement > 1e-2
        return jnp.where(going, free + update, free), inner, at.extra, going, count + going

    free = zeros_like(x)
    state = (free, optimizer.init(free), extra, jnp.array(True), jnp.array(0))
    free, _, extra, _, count = lax.while_loop(lambda s: s[3] & (s[4] < max_iter), advance, state)
    return place(free), extra, count
