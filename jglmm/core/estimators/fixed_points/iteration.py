"""The linear mixed model by EM, or by Harville's iteration on Henderson's equations.

The iterations are those of Martinez (2006, section 1.2) and Adjakossa (2017, section 2.2.3), with β at its
GLS estimate throughout. They converge linearly, and next to the boundary not even that. So they run for as
long as they gain quickly, and the optimiser goes on from there: Aitken's acceleration of a fixed point, with
its exact rate, is Newton's step. If they have reached the maximum, the optimiser only confirms it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.estimators.fixed_points import variance_steps
from jglmm.core.estimators.interface import Estimator, Method, Traits
from jglmm.core.likelihoods import differentiable
from jglmm.core.likelihoods.linear import structured
from jglmm.core.likelihoods.linear.structured import Structured
from jglmm.core.likelihoods.maximum import Settings, Solution, maximise
from jglmm.core.numerics.pytree import select
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime.resumable import may_pause
from jglmm.errors import InputError

# A step is slow if it leaves more than this share of the distance to go, and so many slow steps are taken.
_SLOW, _PATIENCE = 0.9, 10
# The distance is extrapolated, so the iteration aims below the goal.
_MARGIN = 0.1


def check(method: Method, traits: Traits) -> None:
    """Refuse a model for which the steps are not defined."""
    family = traits.family
    if not family.linear:
        raise InputError(
            f"method={method.name!r} is for the gaussian family with the identity link, not for "
            f"{family.name} with the {family.link} link. Leave `method` out, or use "
            f"{'mcem' if method.name == 'em' else 'pql'!r}."
        )
    if traits.known_residuals and traits.dispersion == "formula":
        raise InputError(
            f"method={method.name!r} has no step for a dispersion formula beside a known matrix of the "
            "residuals. Leave `method` out."
        )
    if traits.correlated and not traits.known_residuals:
        raise InputError(
            f"method={method.name!r} has no step for the correlation of the residuals. Leave `method` out."
        )


class _State(NamedTuple):
    """`step` begins at `point`, the last one accepted."""

    point: Point
    step: variance_steps.Step
    steps: Array
    slow_steps: Array
    going: Array


def _first_point(problem: Problem, start: Point | None) -> tuple[Point, Array]:
    """The default start with whatever the user gave, and each effect's unit."""
    x, units, blank = Structured(problem).begin()
    theta, gamma = structured.split(problem, x)
    point = Point(blank.beta, covariance.from_theta(problem.terms, theta), gamma)
    if start is not None:
        point = Point(
            *(jnp.where(jnp.isnan(given), own, given) for given, own in zip(start, point, strict=True))
        )
    return point, units.effects


def _iterate(problem: Problem, settings: Settings) -> tuple[Settings, Array]:
    """Step until the maximum is reached, the steps crawl, or one would lower the likelihood.

    Returns the settings with which the optimiser goes on, and the number of steps taken.
    """
    first, unit = _first_point(problem, settings.start)
    levels, goal = variance_steps.level_counts(problem), _MARGIN * settings.tol * problem.rows

    def advance(state: _State) -> _State:
        may_pause(1000, iterations=state.steps, objective=state.step.value)
        last = state.step
        step = variance_steps.step(problem, settings.estimator == "em", settings.reml, levels, unit, last.end)
        accept = (state.steps < 0) | (step.value <= last.value + last.noise)
        # At a linear rate, the squared Newton decrement is the gain over one less that rate.
        rate = jnp.sqrt(step.gain / last.gain)
        steps, slow_steps = state.steps + accept, state.slow_steps + (rate > _SLOW)
        far = step.gain > goal * (1 - jnp.minimum(rate, _SLOW))
        going = accept & far & (slow_steps < _PATIENCE) & (steps < settings.max_iter)
        return _State(select(accept, last.end, state.point), step, steps, slow_steps, going)

    endless = jnp.full((), jnp.inf, float)
    before = variance_steps.Step(endless, endless, first, endless)
    state = _State(first, before, jnp.array(-1), jnp.array(0), jnp.array(True))
    state = lax.while_loop(lambda state: state.going, advance, state)
    rest = dataclasses.replace(settings, start=state.point, max_iter=settings.max_iter - state.steps)
    return rest, state.steps


def _counted(found: Solution, steps: Array) -> Solution:
    return found._replace(iterations=steps + found.iterations, details={"newton_steps": found.iterations})


def solve(problem: Problem, settings: Settings) -> Solution:
    """Fit; the detail `newton_steps` says how many of the iterations were the optimiser's. The residual
    variance has a step of its own, so it is not profiled out."""
    rest, steps = _iterate(problem, settings)
    return _counted(maximise(Structured(problem, settings.reml), rest), steps)


def estimate(problem: Problem, settings: Settings) -> Solution:
    """The same estimate, with the derivatives of a maximum."""
    rest, steps = _iterate(*lax.stop_gradient((problem, settings)))
    return _counted(differentiable.maximiser(Structured(problem, settings.reml), rest), steps)


ESTIMATOR = Estimator(check, solve, estimate, tolerance=1e-12, max_iter=1000)
