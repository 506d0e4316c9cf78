"""The partitions that a mixture starts from."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.mixtures.task import Task
from jglmm.core.mixtures.tiling import by_level

_LLOYD_STEPS = 12
# The share of each unit that is spread over all components, so that none starts empty or separated.
_BLUR = 0.01


def kind(index: int) -> str:
    """How the start of that number is made."""
    return "k-means" if index < 2 else "random labels" if index % 10 >= 7 else "random centres"


def features(task: Task, residuals: Array) -> Array:
    """What tells the units apart, standardised: their residuals' mean, log mean square, and mean product
    with each column of X. The residuals are those of one component, on the link's scale."""
    problem, counts = task.problem, task.counts / task.counts.sum()
    terms = jnp.stack([jnp.ones_like(residuals), residuals, residuals**2, *(problem.X * residuals)])
    sums = task.to_units(by_level(problem, terms * problem.weights))
    means = sums[1:] / jnp.maximum(sums[0], 1e-300)
    means = means.at[1].set(jnp.log(means[1] + 0.05 * means[1] @ counts + 1e-300))
    centred = means - (means @ counts)[:, None]
    return centred / jnp.sqrt(centred**2 @ counts + 1e-300)[:, None]


def partition(task: Task, values: Array, key: Array, index: Array) -> Array:
    """Weights (components, units) that are near to 0 and 1, from the units' features `values`.

    Start 0 is k-means on the mean residual, from its quantiles. Start 1 is k-means on the products with
    X. The others take the nearest of some random units, in a random metric; but the last three of each
    ten draw their labels.
    """
    size, count, counts = len(task.active), task.active.sum(), task.counts
    uniform = jax.random.uniform(key, (len(values) + size + len(counts),))
    metric, drawn, chances = jnp.split(uniform, [len(values), len(values) + len(counts)])
    place = jnp.arange(len(values))
    metric = jnp.where(index == 0, place == 0, jnp.where(index == 1, place != 1, metric**2))
    points = values * metric[:, None]

    def distances(centres: Array) -> Array:
        return ((points - centres[:, :, None]) ** 2).sum(1)

    def seed(k: Array, seeded: tuple[Array, Array]) -> tuple[Array, Array]:
        """k-means++: a unit is drawn by its squared distance from the nearest centre so far."""
        centres, nearest = seeded
        mass = jnp.cumsum(counts * nearest)
        centre = points[:, jnp.argmax(mass >= chances[k] * mass[-1])]
        distance = distances(centre[None])[0]
        return centres.at[k].set(centre), jnp.where(k == 0, distance, jnp.minimum(nearest, distance))

    def members(labels: Array) -> Array:
        return (labels == jnp.arange(size)[:, None]) * 1.0

    def assign(centres: Array) -> Array:
        return jnp.argmin(jnp.where(task.active[:, None], distances(centres), jnp.inf), axis=0)

    def lloyd(_: Array, labels: Array) -> Array:
        weights = members(labels) * counts
        return assign(weights @ points.T / (weights.sum(1, keepdims=True) + 1e-300))

    centres = lax.fori_loop(0, size, seed, (jnp.zeros((size, len(values))), jnp.ones_like(counts)))[0]
    order = jnp.argsort(values[0])
    below = jnp.zeros_like(counts).at[order].set(jnp.cumsum(counts[order]) - 0.5 * counts[order])
    shares = jnp.where(index == 0, below / counts.sum(), drawn)
    by_share = (index == 0) | (index % 10 >= 7)
    labels = jnp.where(by_share, jnp.minimum(shares * count, count - 1).astype(int), assign(centres))
    labels = lax.fori_loop(0, jnp.where(index < 2, _LLOYD_STEPS, 0), lloyd, labels)
    return ((1 - _BLUR) * members(labels) + _BLUR / count) * task.active[:, None]
