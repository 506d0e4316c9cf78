"""A search in which a spatial term's SD is that of the differences between its places.

A longer range and a larger SD leave those much the same. The likelihood's ridge along the two is therefore
straight in these coordinates. In θ it is an exponential, which Newton's method follows in tiny steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.covariances.levels.spatial import Spatial
from jglmm.core.optimise.optimiser import Evaluation, Objective, Result
from jglmm.core.problem import Problem


def _pairs(problem: Problem, theta: slice) -> list[tuple[int, int, Spatial]]:
    """For each spatial term, the places of its SD and of its range in x."""
    layout, first = problem.layout, theta.stop + problem.prior_span.start
    of_effect = {at.effects.start: theta.start + at.theta.start for at in covariance.placed(problem.terms)}
    return [
        (of_effect[layout.columns[index].start], first + at.start, prior)
        for index, prior, at in layout.prior_places
        if isinstance(prior, Spatial)
    ]


def _in_coordinates(at: Evaluation, slopes: Array) -> Evaluation:
    return at._replace(gradient=at.gradient @ slopes, curvature=slopes.T @ at.curvature @ slopes)


def along_ridges(
    problem: Problem,
    theta: slice,
    minimise: Callable[[Objective, Array], Result],
    objective: Objective,
    x: Array,
) -> Result:
    """`minimise(objective, x)`, for an x that has θ at `theta` and then δ."""
    if not (pairs := _pairs(problem, theta)):
        return minimise(objective, x)

    def stretch(y: Array) -> tuple[Array, Array, list[Array]]:
        """x / y, the derivative of x in y, and that of each SD's log ratio in its range."""
        ratio, tilt, rates = jnp.ones_like(y), jnp.zeros((len(y), len(y))), []
        for sd, value, prior in pairs:
            own, slope = jax.jvp(lambda v, prior=prior: prior.varying(v) ** -0.5, (y[value],), (np.ones(()),))
            ratio, tilt = ratio.at[sd].set(own), tilt.at[sd, value].set(y[sd] * slope)
            rates.append(slope / own)
        return ratio, jnp.diag(ratio) + tilt, rates

    def straightened(y: Array, extra: Any, accuracy: Array) -> Evaluation:
        ratio, slopes, rates = stretch(y)
        at = objective(ratio * y, extra, accuracy)
        moved = _in_coordinates(at, slopes)
        curvature = moved.curvature
        # The curvature has the bend of θ² and the range's damping, which belong to the new coordinates.
        for (sd, value, prior), rate in zip(pairs, rates, strict=True):
            bend, (new, old) = (
                rate * moved.gradient[sd],
                (prior.damping(y[value], e.gradient[value]) for e in (moved, at)),
            )
            curvature = curvature.at[np.array([sd, value]), np.array([value, sd])].add(-bend)
            curvature = curvature.at[value, value].add(new - old - bend * rate * y[sd])
        return moved._replace(curvature=curvature, scale=at.scale / ratio)

    found = minimise(straightened, x / stretch(x)[0])
    (ratio, slopes, _), at = stretch(found.x), found.evaluation
    # The slopes are D(I + N) with N² = 0.
    inverse = (2 * jnp.eye(len(x)) - slopes / ratio[:, None]) / ratio
    at = _in_coordinates(at, inverse)._replace(scale=at.scale * ratio)
    return found._replace(x=ratio * found.x, evaluation=at, move=slopes @ found.move)
