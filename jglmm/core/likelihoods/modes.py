"""The conditional modes of a generalised model: Newton's method, and their implicit derivatives.

With s the score of the rows in η, the modes b and their duals a solve a = Z's and b = Σa. Newton's
method on this pair needs neither Σ⁻¹ nor a root of Σ, and may start from a linear predictor that no
b gives, such as the last one under other parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.likelihoods.rows.interface import near_responses
from jglmm.core.likelihoods.rows.plain import kernel as kernel
from jglmm.core.likelihoods.rows.plain import predictor as predictor
from jglmm.core.likelihoods.rows.plain import skewed_slopes as skewed_slopes
from jglmm.core.likelihoods.rows.plain import slopes as slopes
from jglmm.core.numerics.implicit import implicit
from jglmm.core.numerics.pytree import select, zeros_like
from jglmm.core.problem import Point, Problem, weighted_gram

_MAX_STEPS, _MAX_HALVINGS, _FIRST_REACH = 80, 40, 6.0
# Where the density is far from log-concave, every other step may only find that the system is indefinite.
_MAX_CAUTIOUS_STEPS = 240


class Mode(NamedTuple):
    """The linear predictor, b and a."""

    eta: Array
    effects: Array
    duals: Array


class Found(NamedTuple):
    """The mode, the sum of the kernels less the penalty a'b/2 there (NaN if it was not reached), and
    Henderson's system as it was one small `move` of η earlier."""

    mode: Mode
    penalised: Array
    factor: solvers.Factor
    move: Array


def factorise(problem: Problem, point: Point, weights: Array) -> solvers.Factor:
    """Henderson's system for these curvature weights."""
    gram = solvers.assemble(problem.layout, problem.Z, weights)
    return solvers.factorise(problem.layout, gram, point.covariance)


class Absorbed(NamedTuple):
    """Henderson's system, its solution for each column of X, and X'V⁻¹X."""

    factor: solvers.Factor
    effects: Array
    duals: Array
    information: Array


def absorb(problem: Problem, point: Point, weights: Array) -> Absorbed:
    """The linear model with these curvature weights."""
    factor, loads = (
        factorise(problem, point, weights),
        solvers.project(problem.layout, problem.Z, problem.X, weights),
    )
    effects, duals = solvers.solve(problem.layout, factor, loads)
    return Absorbed(factor, effects, duals, weighted_gram(problem.X, weights) - loads @ effects.T)


def _prior_gap(problem: Problem, point: Point, effects: Array, duals: Array) -> Array:
    return solvers.mix(problem.layout, point.covariance[None], duals) - effects


def at_zero(problem: Problem, eta: Array) -> Mode:
    """A start for the modes at this η, with no effects."""
    return Mode(eta, jnp.zeros(problem.layout.size), jnp.zeros(problem.layout.size))


def first_mode(problem: Problem) -> Mode:
    """A start for the modes of a plain problem that depends on the responses alone."""
    return at_zero(problem, near_responses(problem, problem.family))


class _Search(NamedTuple):
    found: Found
    # From the current η to the one that the current b gives; zero once a full step has been taken.
    gap: Array
    safe: Array
    done: Array
    steps: Array


def find(problem: Problem, point: Point, mode: Mode, accuracy: Array) -> Found:
    """Search from `mode` until the squared Newton decrement is below `accuracy`.

    Where negative weights leave the system indefinite, a step is taken with their absolute values.
    The search ends only on a step with the true weights. The steps that close the gap cannot be checked, so a
    cautious search begins again at b = 0 if they end somewhere worse.
    """
    layout, rows = problem.layout, rows_of(problem, point)
    most = _MAX_CAUTIOUS_STEPS if rows.cautious else _MAX_STEPS

    def penalised(mode: Mode) -> Array:
        return rows.kernel(mode.eta).sum() - 0.5 * mode.duals @ mode.effects

    def factor_at(eta: Array) -> solvers.Factor:
        return rows.factorise(eta if rows.owners is None else eta * eta[:, None])

    if not layout.shapes:
        mode = mode._replace(eta=rows.predictor(mode.effects))
        return Found(mode, penalised(mode), factor_at(mode.eta), jnp.zeros_like(mode.eta))

    if rows.cautious:
        origin = at_zero(problem, rows.predictor(jnp.zeros(layout.size)))
        floor = penalised(origin)

    def advance(search: _Search) -> _Search:
        mode, before = search.found.mode, search.found.penalised
        score, weights = rows.slopes(mode.eta)
        weights = rows.safe(weights, search.safe)
        factor = rows.factorise(weights)
        load = rows.project((score - rows.times(weights, search.gap))[None]) - mode.duals
        effects, duals = solvers.solve(layout, factor, load, _prior_gap(problem, point, *mode[1:]))
        step = Mode(search.gap + rows.expand(effects)[0], effects[0], duals[0])
        decrement = rows.length(weights, step.eta) + jnp.abs(step.effects @ step.duals)
        definite = jnp.isfinite(decrement)

        def moved(length: Array) -> Mode:
            return Mode(*(old + length * change for old, change in zip(mode, step, strict=True)))

        def too_long(trial: tuple[Array, Array]) -> Array:
            length, value = trial
            # A short step is trusted, since its gain may be lost in rounding.
            worse = (value < before) & (decrement > 1e-6 + 1e-13 * jnp.abs(before))
            return definite & (worse | ~jnp.isfinite(value)) & (length > 0.5**_MAX_HALVINGS)

        longest = jnp.array(1.0)
        if (steep := rows.steep) is not False:
            # With no value to compare with, a long step on a log scale could overshoot past recovery.
            limit = (_FIRST_REACH + search.steps) / jnp.abs(step.eta * steep).max()
            longest = jnp.where(jnp.isfinite(before) | ~definite, 1.0, jnp.minimum(limit, 1.0))
        trial = (2 * longest, jnp.array(jnp.nan))
        length, value = lax.while_loop(too_long, lambda t: (t[0] / 2, penalised(moved(t[0] / 2))), trial)
        # Until a full step has closed the gap, the value belongs to no b and bounds nothing.
        closed = (length == 1) | jnp.isfinite(before)
        new = (moved(length), jnp.where(closed, value, -jnp.inf), (1 - length) * search.gap)
        mode, value, gap = select(definite, new, (mode, before, search.gap))
        done = (decrement <= accuracy) & (length == 1) & ~search.safe
        hopeless = (~definite & search.safe) | (length <= 0.5**_MAX_HALVINGS)
        if rows.cautious:
            below = value < floor - 1e-6 - 1e-13 * jnp.abs(floor)
            lost = ~jnp.isfinite(before) & jnp.isfinite(floor) & (hopeless | (definite & closed & below))
            mode, value, gap = select(lost, (origin, floor, 0 * origin.eta), (mode, value, gap))
            done, hopeless = done & ~lost, hopeless & ~lost
        steps = jnp.where(hopeless, most, search.steps + 1)
        return _Search(Found(mode, value, factor, step.eta), gap, ~definite, done, steps)

    blank = zeros_like(jax.eval_shape(factor_at, mode.eta))
    found = Found(mode, jnp.array(-jnp.inf), blank, jnp.zeros_like(mode.eta))
    gap = rows.predictor(mode.effects) - mode.eta
    search = _Search(found, gap, jnp.array(False), jnp.array(False), jnp.array(0))
    search = lax.while_loop(lambda s: ~s.done & (s.steps < most), advance, search)
    return search.found._replace(penalised=jnp.where(search.done, search.found.penalised, jnp.nan))


def locate(problem: Problem, point: Point, eta: Array | None = None) -> Mode:
    """The mode to full accuracy and without derivatives, from a predictor near its own if there is one; NaN
    if it is not reached."""
    problem, point = lax.stop_gradient((problem, point))
    problem = problem.at(point.log_dispersion)
    start = at_zero(problem, rows_of(problem, point).first_predictor(eta))
    found = find(problem, point, start, jnp.asarray(1e-14))
    return Mode(*(jnp.where(jnp.isfinite(found.penalised), part, jnp.nan) for part in found.mode))


def slopes_at(problem: Problem, point: Point, effects: Array) -> tuple[Array, Array]:
    """`slopes` at these effects."""
    rows = rows_of(problem, point)
    return rows.slopes(rows.predictor(effects))


def _residual(inputs: tuple[Problem, Point], solution: tuple[Array, Array]) -> tuple[Array, Array]:
    (problem, point), (effects, duals) = inputs, solution
    rows = rows_of(problem, point)
    load = rows.project(rows.slopes(rows.predictor(effects))[0][None]) - duals
    return load, _prior_gap(problem, point, effects, duals)


def _respond(
    inputs: tuple[Problem, Point], solution: tuple[Array, Array], change: tuple[Array, Array]
) -> tuple[Array, Array]:
    rows = rows_of(*inputs)
    factor = rows.factorise(rows.slopes(rows.predictor(solution[0]))[1])
    effects, duals = solvers.solve(inputs[0].layout, factor, *change)
    return effects[0], duals[0]


_track = implicit(_residual, _respond)


def track(problem: Problem, point: Point, mode: Mode) -> Mode:
    """A mode that was found for this problem and point, as a differentiable function of both."""
    problem = problem.at(point.log_dispersion)
    effects, duals = _track((problem, point), (mode.effects, mode.duals)) if problem.widths else mode[1:]
    return Mode(rows_of(problem, point).predictor(effects), effects, duals)


def reach(problem: Problem, point: Point) -> Mode:
    """The mode, as a differentiable function of the problem and the point."""
    return track(problem, point, locate(problem, point))
