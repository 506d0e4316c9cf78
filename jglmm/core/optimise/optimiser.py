"""The optimiser: a trust-region Newton method in one `while_loop`.

An objective supplies its gradient and a cheap approximate curvature (average information). Secant
updates learn what that curvature misses, which restores fast convergence. All lengths are measured
in scales that the objective supplies, so the units of the data never enter. The objective has one
call site, which keeps the compiled program small.

With very few levels, or effects that saturate a binary response, the average information can be wrong
a thousandfold. A search that lasts too long may then take a *detour*: BFGS, in coordinates that stay
fixed. The objective's curvature only confirms its end, since BFGS cannot see a saddle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.numerics import blocks
from jglmm.core.numerics.pytree import select, zeros_like
from jglmm.core.optimise import secants
from jglmm.core.optimise.newton_step import Step, newton_step
from jglmm.core.optimise.secants import Quadratic
from jglmm.core.runtime.resumable import may_pause

# Where rounding stops all progress, a decrement below this (a thousandth of a standard error) will do.
ROUNDING_GOAL = 1e-6
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.8, 1e-9, 8.0
# The steps, beyond one a parameter, before a detour; and the decrement that confirms the end of one.
_PATIENCE, _CONFIRMED = 20, 1e-5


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
# From x and a move to the end of a path that starts along the move and bends with the objective's valleys.
Curve = Callable[[Array, Array], Array]


class _Detour(NamedTuple):
    """`patience` counts down to a detour, and is negative during one, which has `travelled` from `anchor`."""

    patience: Array
    anchor: Array
    travelled: Array


class _State(NamedTuple):
    """`correction` and `step` are in the model's coordinates, in which they age slowly. On a detour the
    correction is the whole curvature."""

    x: Array
    current: Evaluation
    model: Quadratic
    correction: Array
    radius: Array
    step: Step
    iterations: Array
    detour: _Detour


def _in_frame(frame: Array, at: Evaluation) -> Quadratic:
    return Quadratic(frame, at.gradient @ frame, frame.T @ at.curvature @ frame)


def _model(x: Array, at: Evaluation, lower: Array, frame: Frame | None) -> Quadratic:
    """A parameter that presses on its lower bound is held there."""
    scale = jnp.where((x <= lower) & (at.gradient > 0), 0.0, at.scale)
    return _in_frame(jnp.diag(scale) if frame is None else frame(x, scale), at)


def _next_step(state: _State, reach: Array | float = 1.0) -> Step:
    model, free = state.model, blocks.diagonal(state.model.frame) != 0
    curvature = model.curvature + jnp.outer(free, free) * state.correction
    return newton_step(model.gradient, curvature, reach * state.radius)


def _with_detour(before: _State, after: _State, gradient: Array, accept: Array, goal: Array) -> _State:
    """Begin, go on with or end a detour, and choose the next step. `after` is the state as it would be
    without one, and `gradient` that of the trial in the detour's coordinates."""
    patience, anchor, travelled = before.detour
    was_on, stuck = patience < 0, after.radius <= _LEAST_RADIUS
    ending = was_on & ((before.step.decrement <= goal) | stuck)
    staying, patience = was_on & ~ending, jnp.where(ending, _PATIENCE, patience - 1)
    on = patience < 0

    first = jnp.diag(jnp.abs(blocks.diagonal(after.model.curvature)) + 1)
    learnt = secants.bfgs(before.correction, before.step.move, gradient - before.model.gradient, accept)
    kept = before.model._replace(gradient=jnp.where(accept, gradient, before.model.gradient))
    model = select(staying, kept, after.model)
    after = after._replace(
        model=model._replace(curvature=jnp.where(on, 0.0, model.curvature)),
        correction=jnp.where(on, jnp.where(was_on, learnt, first), jnp.where(ending, 0.0, after.correction)),
        radius=jnp.where(ending & ~stuck, _FIRST_RADIUS, after.radius),
        detour=_Detour(
            patience, jnp.where(staying, anchor, after.x), staying * (travelled + accept * before.step.move)
        ),
    )
    # BFGS learns best from steps that keep Newton's direction, so these are shortened as a whole.
    step = _next_step(after, jnp.where(on, 1e3, 1.0))
    length = jnp.abs(step.move).max()
    size = jnp.minimum(length, after.radius)
    step = select(on & (length > 0), Step(step.move * size / length, size, step.decrement), step)
    confirmed = ending & (step.decrement <= _CONFIRMED)
    return after._replace(step=select(confirmed, before.step._replace(move=0 * step.move), step))


def minimise(
    objective: Objective,
    x: Array,
    extra: Any,
    lower: Array,
    goal: Array,
    max_iter: Array,
    frame: Frame | None = None,
    curve: Curve | None = None,
) -> Result:
    """Minimise until the squared Newton decrement is below `goal`, in at most `max_iter` steps.

    Lengths are measured in the objective's scales, or in `frame` if the sensible moves are not along
    the axes. A frame leaves a parameter that has a bound to itself. A `curve` allows detours, which follow
    it; it cannot go with bounds.
    """
    size = len(x)
    if size == 0:
        only = objective(x, extra, goal)
        return Result(x, only, x, jnp.zeros(()), jnp.zeros((), int), jnp.isfinite(only.value))

    def advance(state: _State) -> _State:
        may_pause(200, iterations=state.iterations, objective=state.current.value)
        current, model, first, detour = state.current, state.model, state.iterations < 0, state.detour
        on_detour = curve is not None and detour.patience < 0
        wanted = model.frame @ state.step.move
        x = jnp.maximum(state.x + wanted, lower)
        move = state.step.move * jnp.where(state.x + wanted < lower, (x - state.x) / wanted, 1.0)
        if curve is not None:
            curved, pull_back = jax.vjp(
                lambda way: curve(detour.anchor, model.frame @ way), detour.travelled + move
            )
            x = jnp.where(on_detour, curved, x)
        trial = objective(x, current.extra, jnp.clip(1e-4 * state.step.decrement, goal, 1e-2))
        valid = jnp.isfinite(trial.value + (trial.gradient + trial.curvature).sum())
        there = _in_frame(model.frame, trial)
        if curve is not None:
            there = there._replace(
                gradient=jnp.where(on_detour, pull_back(trial.gradient)[0], there.gradient)
            )

        # Where the values are too close to tell apart, the gradients still measure the fall.
        fall, by_slopes = current.value - trial.value, -0.5 * (model.gradient + there.gradient) @ move
        fall = jnp.where(jnp.abs(fall - by_slopes) < current.noise + trial.noise, by_slopes, fall)
        promised = -move @ (model.gradient + 0.5 * (model.curvature + state.correction) @ move)
        # XLA would repeat all of the above in each kernel that reads a verdict, but it repeats no reduction.
        tests = [[fall > 0, fall > 0.7 * promised, fall < 0.2 * promised], [valid, True, True]]
        fell, good, poor = jnp.array(tests).all(0)
        accept = first | fell
        good &= accept
        most = jnp.where(on_detour, jnp.inf, _MOST_RADIUS)
        radius = jnp.where(good, jnp.clip(2 * state.step.size, state.radius, most), state.radius)
        radius = jnp.where(accept, jnp.where(poor, 0.5 * state.step.size, radius), 0.25 * state.step.size)
        radius = jnp.where(first, state.radius, radius)

        learnt = secants.correct(state.correction, model, there, move)
        correction = jnp.where(state.step.size < 0.5, learnt, jnp.where(accept, 0.0, state.correction))
        x, current = select(accept, (x, trial), (state.x, current))
        model = _model(x, current, lower, frame)
        after = _State(x, current, model, correction, radius, state.step, state.iterations + 1, detour)
        if curve is None:
            after = after._replace(step=_next_step(after))
        else:
            after = _with_detour(state, after, there.gradient, accept, goal)
        decrement = jnp.where(first & ~valid, jnp.nan, after.step.decrement)
        return after._replace(step=after.step._replace(decrement=decrement))

    def unfinished(state: _State) -> Array:
        going = (state.step.decrement > goal) & (state.radius > _LEAST_RADIUS)
        return (going | (state.detour.patience < 0)) & (state.iterations < max_iter)

    zero, vector, matrix = jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))
    blank, model = Evaluation(zero, vector, matrix, vector, zero, extra), Quadratic(matrix, vector, matrix)
    step, detour = Step(vector, zero, zero + jnp.inf), _Detour(jnp.array(_PATIENCE + size), x, vector)
    state = _State(x, blank, model, matrix, zero + _FIRST_RADIUS, step, jnp.array(-1), detour)
    state = lax.while_loop(unfinished, advance, state)
    # The loop may also end because rounding stops all progress, which is enough if little is left to gain.
    stalled = (state.radius <= _LEAST_RADIUS) & (state.step.decrement <= ROUNDING_GOAL)
    converged = (stalled | (state.step.decrement <= goal)) & (state.detour.patience >= 0)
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
        may_pause(10_000, iterations=count)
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
