"""One component, and for each level the mode of its effects and the curvature there.

Write the effects as b = Su with u standard normal. Given u the model is a GLM in β and θ, whose joint
log-density is h(u) = log p(y | u) - u'u/2. Its mode is m, and -h''(m) is the inverse of R'R. Every
integral is taken in z, where u = m + R'z.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes
from jglmm.core.mixtures.task import is_exact
from jglmm.core.mixtures.tiling import by_level, to_rows
from jglmm.core.numerics import blocks
from jglmm.core.problem import Problem

_MOST_STEPS = 100
# Squared Newton decrements: the goal, and that of a step whose gain may be lost in rounding.
_GOAL, _TRUSTED = 1e-13, 1e-5


class Component(NamedTuple):
    """β, a root S of the covariance of the effects, and the log dispersion: one entry, or none."""

    beta: Any
    root: Any
    log_dispersion: Any

    @property
    def dispersion(self) -> Array:
        return jnp.exp(self.log_dispersion.sum())


class Centre(NamedTuple):
    """For each level: m, h(m) without the normaliser, R and its inverse, and log |R|. For each row: η at
    the mode, and its derivative in z."""

    location: Array
    height: Array
    root: Array
    inverse_root: Array
    log_determinant: Array
    eta: Array
    reach: Array

    def place(self, z: Array) -> Array:
        """u, for z of shape (effects, levels or 1)."""
        return self.location + blocks.dot(self.root, z[:, None])


def unpack(problem: Problem, values: Array) -> Component:
    """A component from β, θ and the log dispersion in one vector."""
    sizes = np.cumsum([len(problem.X), covariance.count(problem.terms)])
    beta, theta, log_dispersion = jnp.split(values, sizes)
    generators = covariance.symmetric_generators(problem.widths)
    return Component(beta, blocks.dot(theta[:, None, None], generators), log_dispersion)


def linear_parts(problem: Problem, component: Component) -> tuple[Array, Array]:
    """Each row's η at u = 0, and its derivative in u."""
    fixed = problem.with_offset(blocks.dot(component.beta[:, None], problem.X))
    return fixed, blocks.dot(component.root[:, :, None], problem.Z[:, None])


def _expand(problem: Problem, component: Component, eta: Array, reach: Array, u: Array) -> tuple[Array, ...]:
    """h, h' and -h'' for each level."""
    score, weights = modes.slopes(problem, component.dispersion, eta)
    return (
        by_level(problem, modes.kernel(problem, component.dispersion, eta)) - 0.5 * blocks.dot(u, u),
        by_level(problem, reach * score) - u,
        by_level(problem, reach[:, None] * (reach * weights)) + blocks.identity(len(u)),
    )


def _newton(slope: Array, precision: Array) -> Array:
    root = blocks.eliminate(precision, blocks.identity(len(slope)))[1]
    return blocks.condition_on(root, slope[None])[0]


class _Search(NamedTuple):
    u: Array
    height: Array
    precision: Array
    step: Array
    decrement: Array
    steps: Array


def _search(problem: Problem, component: Component, start: Array) -> tuple[Array, Array, Array]:
    """Newton's method, in which each level shortens its own steps: a group far from the component must
    not hold the others back. An impossible start is drawn toward zero."""
    fixed, reach = linear_parts(problem, component)

    def advance(last: _Search) -> _Search:
        u = last.u + last.step
        eta = fixed + blocks.dot(reach, to_rows(problem, u))
        height, slope, precision = _expand(problem, component, eta, reach, u)
        step = _newton(slope, precision)
        decrement = blocks.dot(step, slope)
        # Where h is not concave, a short step goes up its slope.
        concave, longer = jnp.isfinite(decrement), 2 * jnp.abs(last.step).max(0) + 1e-3
        step = jnp.where(concave, step, slope * longer / jnp.abs(slope).max(0))
        better = jnp.isfinite(height) & ((height >= last.height) | (last.decrement < _TRUSTED))
        trial = (u, height, precision, step, jnp.where(concave, decrement, jnp.inf))
        kept = last._replace(step=0.25 * last.step)[:-1]
        parts = (jnp.where(better, new, old) for new, old in zip(trial, kept, strict=True))
        return _Search._make([*parts, last.steps + 1])

    def going(last: _Search) -> Array:
        return (last.decrement > _GOAL).any() & (last.steps < _MOST_STEPS)

    far = jnp.full(start.shape[1], jnp.inf, float)
    first = _Search(0 * start, -far, jnp.zeros((len(start), *start.shape)), start, far, jnp.zeros((), int))
    found = lax.while_loop(going, advance, first)
    return found.u, jnp.where(found.decrement < _TRUSTED**2, found.height, jnp.nan), found.precision


def first_modes(problem: Problem) -> Array:
    """Zeros, as (effects, levels)."""
    return jnp.zeros((len(problem.Z), len(by_level(problem, problem.weights))))


def find_centre(problem: Problem, component: Component, start: Array) -> Centre:
    """Search from the modes `start`; a linear model needs no search. Where it fails the height is NaN."""
    fixed, reach = linear_parts(problem, component)
    if not problem.widths:
        zero = jnp.zeros(start.shape[1])
        return Centre(start, zero, start[None][:0], start[None][:0], zero, fixed, reach)
    if is_exact(problem.distribution, len(problem.Z)):
        height, slope, precision = _expand(problem, component, fixed, reach, jnp.zeros_like(start))
        u = _newton(slope, precision)
        height += 0.5 * blocks.dot(u, slope)
    else:
        u, height, precision = _search(problem, component, start)
    upper, root, pivots = blocks.eliminate(precision, blocks.identity(len(u)))
    return Centre(
        u,
        height,
        root,
        blocks.transposed(upper),
        -jnp.log(pivots).sum(0),
        fixed + blocks.dot(reach, to_rows(problem, u)),
        blocks.apply(to_rows(problem, root), reach[None])[0],
    )
