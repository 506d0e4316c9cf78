"""One component's likelihood for each level, with its score and information.

Write the effects as b = Su with u standard normal. Given u the model is a GLM in β and θ, whose joint
log-density is h(u) = log p(y | u) - u'u/2. Adaptive quadrature puts nodes at u = m + R'z, for the mode
m and the conditional covariance R'R, and weights them by their posterior probabilities. The score is
then the mean of h's score, and the information is the mean of h's less the variance of its score
(Louis 1982). Both are polynomials of degree at most four in a linear model, so three nodes are exact.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import blocks, covariance, modes, solvers
from jglmm.core.laplace import along
from jglmm.core.problem import Point, Problem

# The log-density at a node whose mean the family cannot have.
IMPOSSIBLE = -1e200
_MODE_ACCURACY = 1e-7


class Component(NamedTuple):
    """β, a root S of the covariance of the effects, and the log dispersion: one entry, or none."""

    beta: Array
    root: Array
    log_dispersion: Array

    @property
    def dispersion(self) -> Array:
        return jnp.exp(self.log_dispersion.sum())


class Centre(NamedTuple):
    """m (effects, levels), R and its inverse (effects, effects, levels), and log |R|."""

    mode: modes.Mode
    location: Array
    root: Array
    inverse_root: Array
    log_determinant: Array

    def place(self, z: Array) -> Array:
        """u, for z of shape (effects, nodes, levels or 1)."""
        return self.location[:, None] + blocks.matmul(blocks.transposed(self.root), z)


class Joint(NamedTuple):
    """For each node and level: h without the normaliser, its score in the parameters, and its gradient
    in u. For each node and row: how the score in η, then in the log dispersion, falls with either."""

    value: Array
    score: Array
    slope: Array
    curvature: Array


class Means(NamedTuple):
    """For each level: the log-likelihood, and the posterior means of the score, of h'(u) and of z h'(u)'."""

    loglik: Array
    score: Array
    pull: Array
    stretch: Array


def unpack(problem: Problem, values: Array) -> Component:
    """A component from β, θ and the log dispersion in one vector."""
    sizes = np.cumsum([len(problem.X), covariance.count(problem.widths)])
    beta, theta, log_dispersion = jnp.split(values, sizes)
    root = jnp.tensordot(theta, covariance.symmetric_generators(problem.widths), 1)
    return Component(beta, root, log_dispersion)


def by_level(problem: Problem, values: Array) -> Array:
    """Sum (..., rows) over each level."""
    return solvers.sum_by_level(problem.layout, values) if problem.widths else values


def to_rows(problem: Problem, values: Array) -> Array:
    """Give each row the value of its level."""
    if not values.size:
        return jnp.zeros((*values.shape[:-1], len(problem.y)))
    return solvers.spread_to_rows(problem.layout, values) if problem.widths else values


def predictor(problem: Problem, component: Component, u: Array) -> Array:
    """η (nodes, rows), for u of shape (effects, nodes, levels)."""
    shift = blocks.dot((component.root.T @ problem.Z)[:, None], to_rows(problem, u))
    return problem.with_offset(component.beta @ problem.X) + shift


def find_centre(problem: Problem, component: Component, mode: modes.Mode) -> Centre:
    """Search from `mode`; a linear model needs no search. All is NaN if the search fails."""
    width, reach = len(problem.Z), component.root.T @ problem.Z
    if not width:
        rows = jnp.zeros(len(problem.y))
        return Centre(mode, rows[None][:0], rows[None, None][:0, :0], rows[None, None][:0, :0], rows)
    eta = problem.with_offset(component.beta @ problem.X)
    if not problem.distribution.linear:
        point = Point(component.beta, component.root @ component.root.T, component.log_dispersion)
        found = modes.find(problem, point, mode, jnp.asarray(_MODE_ACCURACY))
        mode, eta = found.mode, found.mode.eta + 0 * found.penalised
    score, weights = modes.slopes(problem, component.dispersion, eta)
    precision = by_level(problem, reach[:, None] * (reach * weights)) + blocks.identity(width)
    upper, root, pivots = blocks.eliminate(precision, blocks.identity(width))
    if problem.distribution.linear:
        location = blocks.condition_on(root, by_level(problem, reach * score)[None])[0]
    else:
        location = component.root.T @ mode.duals.reshape(width, -1)
    return Centre(mode, location, root, blocks.transposed(upper), -jnp.log(pivots).sum(0))


def _in_log_dispersion(function: Callable[[Array], Array], component: Component) -> Array:
    """A function of the dispersion and its first two derivatives in its log, stacked."""
    at = component.log_dispersion.sum()

    def first(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: function(jnp.exp(at)), (at,), (jnp.ones(()),))

    (value, slope), (_, bend) = jax.jvp(first, (at,), (jnp.ones(()),))
    return jnp.stack([value, slope, bend])


def constants(problem: Problem, component: Component) -> Array:
    """Each level's normaliser; then, if there is a dispersion, its two derivatives in the log of that."""

    def normaliser(dispersion: Array) -> Array:
        return problem.distribution.normaliser(problem.y, dispersion, problem.trials, problem.weights)

    if not problem.distribution.has_dispersion:
        return by_level(problem, normaliser(jnp.ones(()))[None])
    return by_level(problem, _in_log_dispersion(normaliser, component))


def _row_terms(problem: Problem, component: Component, eta: Array) -> Array:
    """The kernel, its scores in η and the log dispersion, and minus its distinct second derivatives."""

    def kernel(dispersion: Array) -> Array:
        return modes.kernel(problem, dispersion, eta)

    score, weights = modes.slopes(problem, component.dispersion, eta)
    if not problem.distribution.has_dispersion:
        return jnp.stack([kernel(component.dispersion), score, weights])
    value, slope, bend = _in_log_dispersion(kernel, component)
    mixed = along(lambda at: modes.slopes(problem, jnp.exp(at), eta)[0], component.log_dispersion.sum())
    return jnp.stack([value, score, slope, weights, -mixed, -bend])


def theta_terms(problem: Problem, load: Array, u: Array) -> Array:
    """load' (∂S/∂θ) u for each θ; both have the effects on their first axis."""
    pairs = zip(*covariance.triangle(problem.widths), strict=True)
    terms = [load[i] * u[j] + load[j] * u[i] if i != j else load[i] * u[i] for i, j in pairs]
    return jnp.stack(terms) if terms else u


def at_nodes(problem: Problem, component: Component, u: Array) -> Joint:
    """h and its derivatives at u, of shape (effects, nodes, levels)."""
    columns, width, scores = len(problem.X), len(problem.Z), 1 + len(component.log_dispersion)
    terms = jax.vmap(lambda eta: _row_terms(problem, component, eta), out_axes=1)(
        predictor(problem, component, u)
    )
    value, derivatives = terms[0], terms[1:]
    if width:
        possible = jnp.abs(value) + jnp.abs(derivatives[0]) < 1e100
        value = jnp.where(possible, value, IMPOSSIBLE * (problem.weights > 0))
        derivatives = jnp.where(possible, derivatives, 0.0)
    loads = jnp.concatenate([problem.X, problem.Z])[:, None] * derivatives[0]
    sums = by_level(problem, jnp.concatenate([value[None], loads, derivatives[1:scores]]))
    value, fixed, load, rest = jnp.split(sums, np.cumsum([1, columns, width]))
    return Joint(
        value[0] - 0.5 * blocks.dot(u, u),
        jnp.concatenate([fixed, theta_terms(problem, load, u), rest]),
        blocks.matmul(component.root.T[:, :, None], load) - u,
        derivatives[scores:],
    )


def weighted_means(joint: Joint, z: Array, weights: Array, loglik: Array) -> Means:
    """The means over the nodes under `weights` (nodes, levels)."""
    slope = joint.slope * weights
    return Means(loglik, (joint.score * weights).sum(1), slope.sum(1), (z[:, None] * slope).sum(2))


def with_constants(means: Means, normaliser: Array) -> Means:
    """Add what `constants` gives."""
    score = means.score if len(normaliser) == 1 else means.score.at[-1].add(normaliser[1])
    return means._replace(loglik=means.loglik + normaliser[0], score=score)


class Quadrature(NamedTuple):
    """The nodes u, h there, their posterior weights, and the means without the normaliser."""

    u: Array
    joint: Joint
    weights: Array
    means: Means


def integrate(problem: Problem, component: Component, centre: Centre, nodes: int) -> Quadrature:
    """Gauss-Hermite quadrature on a product grid with `nodes` a dimension."""
    width = len(problem.Z)
    if not width:
        u = centre.location[:, None]
        joint, weights = at_nodes(problem, component, u), jnp.ones(u.shape[1:])
        return Quadrature(u, joint, weights, weighted_means(joint, u, weights, joint.value[0]))
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=width))).T[:, :, None]
    z = jnp.asarray(points[index])
    u = centre.place(z)
    joint = at_nodes(problem, component, u)
    logs = joint.value + (np.log(masses / masses.sum()) + 0.5 * points**2)[index].sum(0)
    top = logs.max(0)
    weights = jnp.exp(logs - top)
    total = weights.sum(0)
    weights /= total
    loglik = top + jnp.log(total) + centre.log_determinant
    return Quadrature(u, joint, weights, weighted_means(joint, z, weights, loglik))
