"""Metropolis-Hastings moves of the effects, for all chains and all levels at once."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jglmm.core import solvers
from jglmm.core.estimators.monte_carlo.approximation import (
    Approximation,
    Pull,
    pull,
    remainder,
    scaled,
    shifted,
)
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.problem import Problem

# The relative spread of a trajectory's length.
_JITTER = 0.3
# A kick is cut to this many SDs an effect, so that a chain can leave a steep wall of the density.
_STRONGEST = 3.0


class Blocks(NamedTuple):
    """Sets of effects that are independent given the data, so that each accepts its own proposals.

    They are the levels of the outermost factor; crossed or related factors make one block of all.
    sizes: the number of effects of each. seen: whether it has rows.
    """

    of_row: Array
    of_effect: Array
    sizes: Array
    seen: Array

    def add(self, values: Array, index: Array) -> Array:
        """Sum the last axis by block; `index` is `of_row` or `of_effect`."""
        count = len(self.sizes)
        return values.sum(-1, keepdims=True) if count == 1 else scatter(values, index, count)

    def spread(self, values: Array) -> Array:
        """Give each effect its block's value."""
        return values if len(self.sizes) == 1 else gather(values, self.of_effect)


def block_count(layout: solvers.Layout) -> int:
    return layout.shapes[-1].levels if layout.shapes and layout.complement is None else 1


def independent_blocks(problem: Problem) -> Blocks:
    layout, count = problem.layout, block_count(problem.layout)
    if count == 1:
        return Blocks(
            jnp.zeros(0, int), jnp.zeros(0, int), jnp.full(1, float(layout.size)), jnp.ones(1, bool)
        )
    owners = [jnp.arange(count, dtype=jnp.int32)]
    for stage in layout.stages[-2::-1]:
        owners.insert(0, owners[0][stage.parent])
    of_row = solvers.spread_to_rows(layout, owners[0])
    of_effect = jnp.concatenate([jnp.tile(o, s.width) for o, s in zip(owners, layout.shapes, strict=True)])
    sizes = scatter(jnp.ones(layout.size), of_effect, count)
    return Blocks(of_row, of_effect, sizes, scatter(problem.weights, of_row, count) > 0)


class _Position(NamedTuple):
    """z, each block's remainder, its gradient in z, and that gradient times the Gaussian's covariance."""

    z: Array
    remainder: Array
    force: Array
    kick: Array


def _position(at: Approximation, blocks: Blocks, z: Array, pulled: Pull) -> _Position:
    force, kick = scaled(at, pulled.load), scaled(at, pulled.duals, related=True)
    strength = blocks.add(force * kick, blocks.of_effect) / (_STRONGEST**2 * blocks.sizes)
    share = blocks.spread(lax.rsqrt(jnp.maximum(strength, 1)))
    return _Position(z, blocks.add(pulled.remainder, blocks.of_row), share * force, share * kick)


def from_laplace(
    at: Approximation, blocks: Blocks, z: Array, pulled: Pull, proposal: Array, normals: Array, leaps: Array
) -> tuple[Array, Array]:
    """One move and its acceptance rate, given a `proposal` from the Gaussian and two normals a block.

    This is split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014), with the proposal as
    the velocity. Under the Gaussian alone, a quarter turn would take the chain exactly there. The
    remainder bends that path by a kick before and after each of the `leaps`, which keeps proposals
    acceptable in a block of any size.
    """
    angle = 0.5 * math.pi * (1 + _JITTER * normals[:, 0]) / leaps
    cosine, sine, half = (blocks.spread(value) for value in (jnp.cos(angle), jnp.sin(angle), angle / 2))

    def kicked(position: _Position, velocity: Array, work: Array) -> tuple[Array, Array]:
        change = half * position.kick
        return velocity + change, work + half * position.force * (velocity + change / 2)

    def leap(_: Array, state: tuple[_Position, Array, Array]) -> tuple[_Position, Array, Array]:
        old, (velocity, work) = state[0].z, kicked(*state)
        z = cosine * old + sine * velocity
        position = _position(at, blocks, z, pull(at, z))
        return position, *kicked(position, cosine * velocity - sine * old, work)

    first = _position(at, blocks, z, pulled)
    last, _, work = lax.fori_loop(0, leaps, leap, (first, proposal, jnp.zeros_like(z)))
    ratio = jnp.exp(last.remainder - first.remainder - blocks.add(work, blocks.of_effect))
    accept = ndtr(normals[:, 1]) < ratio
    rate = (accept & blocks.seen).sum() / (len(z) * blocks.seen.sum())
    return jnp.where(blocks.spread(accept), last.z, z), rate


def from_prior(at: Approximation, z: Array, normals: Array) -> tuple[Array, Array]:
    """McCulloch's move and its acceptance rate, given two normals an effect: for one factor after another,
    each level is offered effects from their prior, and the ratio of its rows' densities decides."""
    layout, ones = at.problem.layout, jnp.ones_like(at.problem.Z)

    def by_level(values: Array) -> list[Array]:
        return [part[:, :1] for part in solvers.split(layout.shapes, solvers.project(layout, ones, values))]

    def densities(parts: list[Array]) -> Array:
        shift = shifted(at, solvers.join(parts, len(z)))
        return remainder(at, shift) + shift * (at.score - 0.5 * at.weights * shift)

    offered = solvers.split(layout.shapes, normals[:, 0] - scaled(at, at.mode.duals[None]))
    chances, parts = solvers.split(layout.shapes, normals[:, 1]), solvers.split(layout.shapes, z)
    seen, accepted = [total > 0 for total in by_level(at.problem.weights[None])], []
    for index, new in enumerate(offered):
        gain = densities([*parts[:index], new, *parts[index + 1 :]]) - densities(parts)
        accept = ndtr(chances[index][:, :1]) < jnp.exp(by_level(gain)[index])
        parts[index] = jnp.where(accept, new, parts[index])
        accepted.append((accept & seen[index]).sum() / (len(z) * seen[index].sum()))
    return solvers.join(parts, len(z)), jnp.stack(accepted).min()
