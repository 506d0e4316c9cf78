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


# From x and its `scale` to a matrix whose columns are large but sensible moves.
Frame = Callable[[Array, Array], Array]


class _Model(NamedTuple):
    """The quadratic model in the coordinates of `frame`, where a length of one is a large move."""

    frame: Array
    gradient: Array
    curvature: Array


class _State(NamedTuple):
    """`correction` and `step` are in the model's coordinates, in which they age slowly."""

    x: Array
    current: Evaluation
    model: _Model
    correction: Array
    radius: Array
    step: Step
    iterations: Array


def _in_frame(frame: Array, at: Evaluation) -> _Model:
    return _Model(frame, at.gradient @ frame, frame.T @ at.curvature @ frame)


def _model(x: Array, at: Evaluation, lower: Array, frame: Frame | None) -> _Model:
    """A parameter that presses on its lower bound is held there."""
    scale = jnp.where((x <= lower) & (at.gradient > 0), 0.0, at.scale)
    return _in_frame(jnp.diag(scale) if frame is None else frame(x, scale), at)


def _learn(correction: Array, before: _Model, after: _Model, move: Array) -> Array:
    """Make curvature + correction fit the change of the gradient, by a symmetric rank-one update, or
    by Powell's where that one would be large."""
    middle = 0.5 * (before.curvature + after.curvature)
    metric = jnp.abs(jnp.diagonal(middle)) + 1e-3

    def square(gradient: Array) -> Array:
        return gradient**2 @ (1 / metric)

    plain = after.gradient - before.gradient - middle @ move
    # What was learnt elsewhere is dropped once it predicts worse than nothing.
    correction *= square(plain - correction @ move) < 2 * square(plain)
    miss, length = plain - correction @ move, move**2 @ metric
    along = jnp.where((miss @ move) ** 2 > 0.01 * square(miss) * length, miss, metric * move)
    along /= along @ move
    half = jnp.outer(miss - 0.5 * (miss @ move) * along, along)
    # A step teaches nothing if the curvature changed much along it, or the gradient beyond all reason.
    steady = square((after.curvature - before.curvature) @ move) < 0.1 * square(middle @ move) + square(miss)
    sane = (square(miss) < 100 * (length + square(before.gradient))) & jnp.isfinite(half.sum())
    return correction + jnp.where(steady & sane, half + half.T, 0.0)


def minimise(
    objective: Objective,
    x: Array,
    extra: Any,
    lower: Array,
    goal: Array,
    max_iter: Array,
    frame: Frame | None = None,
) -> Result:
    """Minimise until the squared Newton decrement is below `goal`, in at most `max_iter` steps.

    Lengths are measured in the objective's scales, or in `frame` if the sensible moves are not along
    the axes. A frame leaves a parameter that has a bound to itself.
    """
    size = len(x)
    if size == 0:
        only = objective(x, extra, goal)
        return Result(x, only, x, jnp.zeros(()), jnp.zeros((), int), jnp.isfinite(only.value))

    def advance(state: _State) -> _State:
        current, model, first = state.current, state.model, state.iterations < 0
        wanted = model.frame @ state.step.move
        x = jnp.maximum(state.x + wanted, lower)
        move = state.step.move * jnp.where(state.x + wanted < lower, (x - state.x) / wanted, 1.0)
        trial = objective(x, current.extra, jnp.clip(1e-4 * state.step.decrement, goal, 1e-2))
        valid = jnp.isfinite(trial.value + trial.gradient.sum() + trial.curvature.sum())
        there = _in_frame(model.frame, trial)

        # Where the values are too close to tell apart, the gradients still measure the fall.
        fall, by_slopes = current.value - trial.value, -0.5 * (model.gradient + there.gradient) @ move
        fall = jnp.where(jnp.abs(fall - by_slopes) < current.noise + trial.noise, by_slopes, fall)
        promised = -move @ (model.gradient + 0.5 * (model.curvature + state.correction) @ move)
        accept = first | (valid & (fall > 0))
        good, poor = accept & (fall > 0.7 * promised), fall < 0.2 * promised
        radius = jnp.where(good, jnp.clip(2 * state.step.size, state.radius, _MOST_RADIUS), state.radius)
        radius = jnp.where(accept, jnp.where(poor, 0.5 * state.step.size, radius), 0.25 * state.step.size)
        radius = jnp.where(first, state.radius, radius)

        learnt = _learn(state.correction, model, there, move)
        correction = jnp.where(state.step.size < 0.5, learnt, jnp.where(accept, 0.0, state.correction))
        x, current = select(accept, (x, trial), (state.x, current))
        model = _model(x, current, lower, frame)
        free = jnp.diagonal(model.frame) != 0
        step = newton_step(model.gradient, model.curvature + jnp.outer(free, free) * correction, radius)
        step = step._replace(decrement=jnp.where(first & ~valid, jnp.nan, step.decrement))
        return _State(x, current, model, correction, radius, step, state.iterations + 1)

    def unfinished(state: _State) -> Array:
        return (state.step.decrement > goal) & (state.radius > _LEAST_RADIUS) & (state.iterations < max_iter)

    zero, vector, matrix = jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))
    blank, model = Evaluation(zero, vector, matrix, vector, zero, extra), _Model(matrix, vector, matrix)
    state = _State(
        x, blank, model, matrix, zero + _FIRST_RADIUS, Step(vector, zero, zero + jnp.inf), jnp.array(-1)
    )
    state = lax.while_loop(unfinished, advance, state)
    # The loop may also end because rounding stops all progress, which is enough if little is left to gain.
    stalled = (state.radius <= _LEAST_RADIUS) & (state.step.decrement <= ROUNDING_GOAL)
    converged = stalled | (state.step.decrement <= goal)
    # A flat direction may take a long step for no gain; only a short one is worth adding unchecked.
    move = jnp.where(converged & (state.step.size < 1e-2), state.model.frame @ state.step.move, 0.0)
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
        going = newton_step(*_model(place(free), at, lower, None)[1:], jnp.ones(())).decrement > 1e-2
        return jnp.where(going, free + update, free), inner, at.extra, going, count + going

    free = zeros_like(x)
    state = (free, optimizer.init(free), extra, jnp.array(True), jnp.array(0))
    free, _, extra, _, count = lax.while_loop(lambda s: s[3] & (s[4] < max_iter), advance, state)
    return place(free), extra, count
