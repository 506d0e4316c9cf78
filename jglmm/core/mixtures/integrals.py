"""One component's likelihood for each level, and the posterior moments that its derivatives need.

Adaptive Gauss-Hermite quadrature weights its nodes by their posterior probabilities. The score is then
the mean of h's score, and the information is the mean of h's less the variance of its score (Louis
1982). In a linear model these are polynomials of degree at most four in z, so three nodes are exact.
The nodes are visited one at a time, so memory does not grow with their number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.laplace import along
from jglmm.core.likelihoods.quadrature import product_grid
from jglmm.core.mixtures.centres import Centre, Component
from jglmm.core.mixtures.tiling import by_level, to_rows
from jglmm.core.numerics import blocks
from jglmm.core.numerics.pytree import zeros_like
from jglmm.core.problem import Problem


class Grid(NamedTuple):
    """The first `count` of the points (nodes, effects), with log weights for a flat measure."""

    points: Any
    log_weights: Any
    count: Any


class Joint(NamedTuple):
    """At one node. For each level: h without the normaliser, its score in the parameters, and h'. For each
    row: minus the second derivatives in η; then, with a dispersion, in η and its log, and in its log."""

    value: Array
    score: Array
    slope: Array
    curvature: tuple[Array, ...]


class Means(NamedTuple):
    """By level: the log-likelihood, and the posterior means of the score, h' and the products of z and h'."""

    loglik: Array
    score: Array
    pull: Array
    stretch: Array


class Moments(NamedTuple):
    """For each level, the mean square of the score. For each row and v = (1, z), the means of its
    curvatures times vv', v and 1."""

    means: Means
    squares: Array
    curvature: tuple[Array, ...]


def make_grid(nodes: int, width: int, size: int) -> Grid:
    """The product grid, padded to `size` points so that grids of several sizes share a program."""
    points, log_weights = product_grid(nodes, width)
    padded = np.pad(np.arange(len(points)), (0, size - len(points)))
    return Grid(points[padded], (log_weights + 0.5 * (points**2).sum(1))[padded], np.int64(len(points)))


def _in_log_dispersion(function: Callable[[Array], Array], component: Component) -> tuple[Array, ...]:
    """A function of the dispersion, and its first two derivatives in the log of that."""

    def first(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: function(jnp.exp(at)), (at,), (jnp.ones(()),))

    (value, slope), (_, bend) = jax.jvp(first, (component.log_dispersion.sum(),), (jnp.ones(()),))
    return value, slope, bend


def constants(problem: Problem, component: Component) -> tuple[Array, ...]:
    """Each level's normaliser; then, if there is a dispersion, its two derivatives in the log of that."""

    def normaliser(dispersion: Array) -> Array:
        rows = problem.distribution.normaliser(problem.y, dispersion, problem.trials, problem.weights)
        return by_level(problem, rows)

    if not problem.distribution.has_dispersion:
        return (normaliser(jnp.ones(())),)
    return _in_log_dispersion(normaliser, component)


def with_constants(means: Means, normaliser: tuple[Array, ...]) -> Means:
    """Add what `constants` gives."""
    last = np.eye(len(means.score))[:, -1:]
    score = means.score if len(normaliser) == 1 else means.score + last * normaliser[1]
    return means._replace(loglik=means.loglik + normaliser[0], score=score)


def theta_terms(problem: Problem, load: Array, u: Array) -> Array:
    """load' (∂S/∂θ) u for each θ; both have the effects on their first axis."""
    pairs = zip(*covariance.triangle(problem.widths), strict=True)
    terms = [load[i] * u[j] + load[j] * u[i] if i != j else load[i] * u[i] for i, j in pairs]
    return jnp.stack(terms) if terms else u


def predictor(problem: Problem, centre: Centre, z: Array) -> Array:
    """η, for z of shape (effects, levels or 1)."""
    return centre.eta + blocks.dot(centre.reach, z if z.shape[1] == 1 else to_rows(problem, z))


def at_node(problem: Problem, component: Component, centre: Centre, z: Array) -> Joint:
    """h and its derivatives."""
    eta, u = predictor(problem, centre, z), centre.place(z)
    score, weights = modes.slopes(problem, component.dispersion, eta)
    load = by_level(problem, problem.Z * score)
    scores = [by_level(problem, problem.X * score), theta_terms(problem, load, u)]
    if problem.distribution.has_dispersion:
        value, slope, bend = _in_log_dispersion(lambda at: modes.kernel(problem, at, eta), component)
        mixed = along(lambda at: modes.slopes(problem, jnp.exp(at), eta)[0], component.log_dispersion.sum())
        scores.append(by_level(problem, slope)[None])
        curvature: tuple[Array, ...] = (weights, -mixed, -bend)
    else:
        value, curvature = modes.kernel(problem, component.dispersion, eta), (weights,)
    slope = blocks.dot(component.root[:, :, None], load[:, None]) - u
    return Joint(by_level(problem, value) - 0.5 * blocks.dot(u, u), jnp.concatenate(scores), slope, curvature)


def sum_over(count: Array | int, term: Callable[[Array], Any]) -> Any:
    """The sum of the trees `term(i)` for i below `count`."""
    term = jax.jit(term)
    blank = zeros_like(jax.eval_shape(term, np.int64(0)))
    return lax.fori_loop(np.int64(0), count, lambda i, total: jax.tree.map(jnp.add, total, term(i)), blank)


def integrate(problem: Problem, component: Component, centre: Centre, grid: Grid) -> Moments:
    """The log-likelihood lacks the normaliser. A node with an impossible mean counts for nothing."""
    if not problem.widths:
        joint = at_node(problem, component, centre, centre.location)
        curvature = (
            joint.curvature[0][None, None],
            *(c[None] for c in joint.curvature[1:2]),
            *joint.curvature[2:],
        )
        return Moments(Means(joint.value, joint.score, joint.slope, centre.root), jnp.zeros(0), curvature)

    def term(index: Array) -> Moments:
        z = jnp.asarray(grid.points)[index][:, None]
        joint, v = at_node(problem, component, centre, z), jnp.concatenate([jnp.ones((1, 1)), z])
        weight = jnp.exp(joint.value - centre.height + jnp.asarray(grid.log_weights)[index])
        weight = jnp.where(weight > 0, weight, 0.0)
        score, slope = (jnp.where(weight > 0, values, 0.0) for values in (joint.score, joint.slope))
        by_row = to_rows(problem, weight)
        pairs = zip((v[:, None] * v, v, v[0]), joint.curvature, strict=False)
        return Moments(
            Means(weight, weight * score, weight * slope, z[:, None] * (weight * slope)),
            score[:, None] * (weight * score),
            tuple(powers * jnp.where(by_row > 0, by_row * values, 0.0) for powers, values in pairs),
        )

    sums = sum_over(grid.count, term)
    total, by_row = sums.means.loglik, to_rows(problem, 1 / sums.means.loglik)
    loglik = centre.height + jnp.log(total) + centre.log_determinant
    means = Means(loglik, *(values / total for values in sums.means[1:]))
    return Moments(means, sums.squares / total, tuple(values * by_row for values in sums.curvature))
