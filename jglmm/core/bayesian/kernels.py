"""The compiled programs behind every method, each with the host function that feeds it in blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.bayesian.target import Target
from jglmm.core.families.links import LINKS
from jglmm.core.optimise import optimiser
from jglmm.core.runtime.programs import run

# The most values of a row's log-density that one call holds, and the most modes that it seeks.
_BLOCK, _MODES = 1 << 17, 32
_GOAL, _MAX_ITER, ROUNDING = 1e-15, 300, 4e-15


def _log_densities(target: Target, points: Array) -> Array:
    values = jax.vmap(target.log_density)(points)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def log_densities(target: Target, points: np.ndarray) -> np.ndarray:
    """The log-density at each row of `points`; -inf outside the support."""
    padded = target.padded
    block = np.zeros((max(_BLOCK // len(padded.y), 16), padded.size))
    values = np.empty(len(points))
    for first in range(0, len(points), len(block)):
        part = points[first : first + len(block)]
        block[: len(part), : target.size] = part
        values[first : first + len(part)] = run(_log_densities, padded, block)[: len(part)]
    return values


class Tilts(NamedTuple):
    """Factors exp(linear'x) μ^power on the density, where μ is the mean at the predictor shift + row'x.

    Each member has one factor along its first axis.
    """

    linear: np.ndarray
    row: np.ndarray
    shift: np.ndarray
    power: np.ndarray


class Modes(NamedTuple):
    """Maxima, the log-density at each, and minus its Hessian; the value is NaN if none was reached."""

    x: np.ndarray
    value: np.ndarray
    curvature: np.ndarray


def _modes(target: Target, tilts: Tilts, count: Array) -> tuple[Array, ...]:
    size = target.size

    def search(index: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        linear, row, shift, power = (part[index] for part in tilts)

        def cost(x: Array) -> Array:
            eta = jnp.where(power > 0, shift + row @ x, 0.5)
            tilt = linear @ x + power * target.distribution.transform.log_mean(eta)
            return -target.log_density(x) - tilt

        def objective(x: Array, extra: None, _: Array) -> optimiser.Evaluation:
            (value, gradient), change = jax.linearize(jax.value_and_grad(cost), x)
            curvature = jax.vmap(change)(jnp.eye(size))[1]
            noise = ROUNDING * (jnp.abs(value) + bulk)
            return optimiser.Evaluation(value, gradient, curvature, target.scale, noise, extra)

        result = optimiser.minimise(
            objective, target.start, None, jnp.full(size, -jnp.inf), jnp.array(_GOAL), jnp.array(_MAX_ITER)
        )
        at = result.evaluation
        new = (result.x + result.move, jnp.where(result.converged, -at.value, jnp.nan), at.curvature)
        return tuple(whole.at[index].set(part) for whole, part in zip(found, new, strict=True))

    bulk = magnitude(target)
    blank = (jnp.zeros((_MODES, size)), jnp.zeros(_MODES), jnp.zeros((_MODES, size, size)))
    return lax.fori_loop(0, count, search, blank)


def magnitude(target: Target) -> Array:
    """Roughly the size of the terms that cancel in the log-density, which sets its rounding error."""
    return (target.weights * (1 + 20 * target.distribution.discrete * target.y)).sum()


def modes(target: Target, tilts: Tilts | None = None) -> Modes:
    """The mode under each tilt, sought from the target's start; by default that of the target itself."""
    padded, size = target.padded, target.size
    if tilts is None:
        tilts = Tilts(np.zeros((1, size)), np.zeros((1, size)), np.zeros(1), np.zeros(1))
    parts = []
    for first in range(0, len(tilts.power), _MODES):
        block = [part[first : first + _MODES] for part in tilts]
        count = len(block[0])
        spare = ((0, _MODES - count), (0, padded.size - size))
        filled = Tilts(*(np.pad(part, spare[: part.ndim]) for part in block))
        x, value, curvature = run(_modes, padded, filled, np.int64(count))
        parts.append((x[:count, :size], value[:count], curvature[:count, :size, :size]))
    return Modes(*map(np.concatenate, zip(*parts, strict=True)))


def _curvature_changes(target: Target, x: Array, direction: Array) -> tuple[Array, Array]:
    def slope(x: Array) -> Array:
        return jax.jvp(jax.hessian(target.log_density), (x,), (direction,))[1]

    return jax.jvp(slope, (x,), (direction,))


def higher_derivatives(target: Target, x: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the log-density l at x + root z: the tensor l_ijk, and the matrix Σ_k l_ijkk, both at z = 0."""
    padded, size = target.padded, target.size
    spare = (0, padded.size - size)
    third, fourth = np.zeros((size, size, size)), np.zeros((size, size))
    for k, direction in enumerate(root.T):
        changes = run(_curvature_changes, padded, np.pad(x, spare), np.pad(direction, spare))
        first, second = (root.T @ change[:size, :size] @ root for change in changes)
        third[k], fourth = first, fourth + second
    return third, fourth


def _mean_derivatives(link: str, eta: Array) -> Array:
    def slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(LINKS[link].mean, (eta,), (jnp.ones_like(eta),))

    (mean, first), (_, second) = jax.jvp(slope, (eta,), (jnp.ones_like(eta),))
    return jnp.stack([mean, first, second])


def mean_derivatives(link: str, eta: np.ndarray) -> np.ndarray:
    """The inverse link at η, with its first two derivatives."""
    padded = np.pad(eta, (0, (1 << max(len(eta), 128).bit_length()) - len(eta)), constant_values=0.5)
    return run(_mean_derivatives, padded, fixed=(link,))[:, : len(eta)]
