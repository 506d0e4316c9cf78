"""The mixture's log-likelihood and EM's Q function as one objective, and what can go wrong with them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.mixtures import centres, chains, derivatives, integrals
from jglmm.core.mixtures.centres import Centre, Component
from jglmm.core.mixtures.integrals import Grid, Moments
from jglmm.core.mixtures.task import Task, is_exact
from jglmm.core.mixtures.tiling import by_level
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Problem

# How a start ends, from best to worst.
STATUSES = ("converged", "unfinished", "duplicate", "empty", "collapsed", "failed")
CONVERGED, UNFINISHED, DUPLICATE, EMPTY, COLLAPSED, FAILED = range(len(STATUSES))

# A component has collapsed if its variance is this small a part of the response's.
_VANISHED = 1e-12
# One with this part of the widest one's variance is a spike. It needs these rows beyond its coefficients.
_NARROW, _SPARE_ROWS = 0.02, 3.5
# Two components are one if the sum of squares of their units' log density ratios is below this.
_SAME = 1e-3


class Seen(NamedTuple):
    """What an evaluation leaves behind, by component.

    modes: m, as (components, effects, levels).
    precision: the mean curvature of a row's log-density in η, for a weight of one.
    fault: a status that ends the search, or else CONVERGED. doubt: one that holds if it ends here.
    """

    modes: Array
    posterior: Array
    loglik: Array
    precision: Array
    fault: Array
    doubt: Array


def integrate(
    problem: Problem, grid: Grid, component: Component, start: Array
) -> tuple[Centre, Moments, tuple[Array, ...]]:
    """A component's centre, its moments and its normaliser."""
    centre = centres.find_centre(problem, component, start)
    moments = integrals.integrate(problem, component, centre, grid)
    return centre, moments, integrals.constants(problem, component)


def components_at(task: Task, x: Array) -> Component:
    """The components, stacked."""
    return jax.vmap(functools.partial(centres.unpack, task.problem))(x[task.source][:, :-1])


def scales(task: Task, spread: Array) -> Array:
    """A large move of each entry of x, where `spread` is a large change of η."""
    logs = 1 + task.problem.distribution.has_dispersion
    return jnp.full(task.source.shape, spread).at[:, -logs:].set(2.0).ravel()


def lower_bounds(task: Task) -> Array:
    least = task.problem.distribution.least_dispersion
    return jnp.full(task.source.shape, -jnp.inf).at[:, -2].set(math.log(least) if least else -jnp.inf).ravel()


def ties(task: Task) -> Array:
    """Each column stands for an entry of x, and marks the entries of the table that read it."""
    return (task.source.reshape(-1, 1) == np.arange(len(task.free))) * task.free * 1.0


def _posterior(joint: Array) -> tuple[Array, Array]:
    """From log(π f) by component and unit: the posterior probabilities, and each unit's log-density."""
    top = joint.max(0)
    odds = jnp.exp(joint - top)
    return odds / odds.sum(0), top + jnp.log(odds.sum(0))


def _spikes(task: Task, precision: Array) -> Array:
    """The components that are far narrower than another, where only their dispersion can make them so."""
    own = (task.source[:, -2] != task.source[0, -2]).any()
    return own & task.active & (_NARROW * precision > jnp.where(task.active, precision, jnp.inf).min())


def _unbounded(task: Task) -> bool:
    family = task.problem.distribution
    return family.has_dispersion and not family.discrete


def _fault(task: Task, size: Array, units: Array, rows: Array, precision: Array) -> Array:
    """`size` is the response's spread; `units` and `rows` are the components' expected numbers of those."""
    least = jnp.where(task.counts > 0, task.counts, jnp.inf).min().clip(max=1.0)
    empty = (units < 0.5 * least) | (rows < (task.own_columns - 0.5) * least)
    fault = jnp.where((empty & task.active).any(), EMPTY, CONVERGED)
    if not _unbounded(task):
        return fault
    thin = _spikes(task, precision) & (rows < (task.own_columns + _SPARE_ROWS) * least)
    collapsed = thin | (_VANISHED * precision * size**2 > 1)
    return jnp.where((collapsed & task.active & ~empty).any(), COLLAPSED, fault)


def _doubt(task: Task, densities: Array, posterior: Array, precision: Array) -> Array:
    """Any sample has a few rows that lie close by chance, and a spike on them is a maximum. So a spike
    must add more to the log-likelihood than BIC would charge for it."""
    gaps = (densities[:, None] - densities) ** 2 @ task.counts
    twins = (gaps < _SAME) & np.tri(len(gaps), k=-1, dtype=bool) & task.active[:, None]
    doubt = jnp.where(twins.any(), DUPLICATE, CONVERGED)
    if not _unbounded(task):
        return doubt
    total = task.counts.sum()
    others = jnp.maximum(1 - posterior, 1e-300)
    gain = total * jnp.log(others @ task.counts / total) - jnp.log(others) @ task.counts
    chance = _spikes(task, precision) & (gain < 0.5 * (task.own_columns + 2) * jnp.log(total))
    return jnp.where(chance.any(), COLLAPSED, doubt)


def block_diagonal(parts: Array) -> Array:
    count, size = parts.shape[:2]
    return (parts[:, :, None] * np.eye(count)[:, None, :, None]).reshape(count * size, -1)


def _curvature(task: Task, own: Array, proportions: Array, scores: Array, posterior: Array) -> Array:
    """The information with the labels known, less the variance of the score over `posterior`."""
    count, size = scores.shape[:2]
    logits = task.counts.sum() * (jnp.diag(proportions) - jnp.outer(proportions, proportions))
    weighted = scores * posterior[:, None]
    known = jnp.pad(own, ((0, 0), (0, 1), (0, 1))) - (weighted * task.counts) @ scores.mT
    flat = weighted.reshape(count * size, -1)
    last = np.eye(size)[-1]
    return block_diagonal(known) + (flat * task.counts) @ flat.T + jnp.kron(logits, np.outer(last, last))


@jax.jit
def evaluate(
    task: Task,
    grid: Grid,
    spread: Array,
    x: Array,
    modes: Array,
    labels: Array,
    fixed: Array,
    draws: chains.Draws | None = None,
) -> Evaluation:
    """Minus the log-likelihood; if `fixed`, minus Q for the weights `labels` (components, units).

    With `draws`, the value and gradient use them for the random effects; the curvature, which only
    steers, stays that of quadrature. A degenerate point gets a scale of zero, which ends the search.
    """
    problem, table = task.problem, x[task.source]
    components = components_at(task, x)
    centre, moments, normaliser = jax.vmap(functools.partial(integrate, problem, grid))(components, modes)
    means = moments.means
    if draws is not None:
        means = jax.vmap(functools.partial(chains.average, problem))(components, centre, draws)
    means = jax.vmap(integrals.with_constants)(means, normaliser)
    summed = task.to_units(jnp.concatenate([means.loglik[:, None], means.score], axis=1))
    densities, scores = summed[:, 0], jnp.concatenate([summed[:, 1:], jnp.ones_like(summed[:, :1])], axis=1)

    log_proportions = jax.nn.log_softmax(jnp.where(task.active, table[:, -1], -1e100))[:, None]
    proportions, joint = jnp.exp(log_proportions[:, 0]), log_proportions + densities
    posterior, totals = _posterior(joint)
    weights = jnp.where(fixed, labels, posterior) * task.counts
    value = -jnp.where(fixed, jnp.vdot(weights, joint), totals @ task.counts)

    shares = task.to_levels(weights)
    own, precision = jax.vmap(functools.partial(derivatives.information, problem))(
        centre, moments, normaliser, shares
    )
    gradient = (scores @ weights[:, :, None])[..., 0].at[:, -1].add(-task.counts.sum() * proportions)
    # The drift is zero where the integral is exact.
    if problem.widths and (draws is not None or not is_exact(problem.distribution, len(problem.Z))):
        drift = jax.vmap(functools.partial(derivatives.drift, problem))(table[:, :-1], centre, means, shares)
        gradient = gradient.at[:, :-1].add(drift)
    curvature = _curvature(task, own, proportions, scores, jnp.where(fixed, 0.0, posterior))

    if draws is not None:
        totals = _posterior(log_proportions + task.to_units(moments.means.loglik + normaliser[0]))[1]
    sizes = by_level(problem, jnp.stack([(problem.weights > 0) * 1.0, problem.weights]))
    rows, mass = sizes @ shares.T
    precision /= jnp.maximum(mass, 1e-300)
    # The residuals of an exact fit are rounding errors, which follow the size of η.
    size = spread + 1e-6 * jnp.abs(components.beta).sum(1)
    fault = _fault(task, size, weights.sum(1), rows, precision)
    doubt = _doubt(task, densities, posterior, precision)
    tied = ties(task)
    noise = 1e-10 + 1e-14 * (jnp.abs(totals) @ task.counts + jnp.vdot(shares, jnp.abs(normaliser[0])))
    return Evaluation(
        value,
        -gradient.ravel() @ tied,
        tied.T @ curvature @ tied,
        scales(task, spread) * (task.free & (fault == CONVERGED)),
        noise,
        Seen(centre.location, posterior, totals @ task.counts, precision, fault, doubt),
    )
