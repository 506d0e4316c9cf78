"""Factor, solve and invert Henderson's system, for every layout.

With A = Z'WZ and Σ the covariance of the effects, the conditional covariance is
C = (Σ⁻¹ + A)⁻¹ = Λ (Λ'AΛ + I)⁻¹ Λ'. The interface speaks of Σ alone and never inverts it, so every
result is smooth in Σ up to and on the boundary. Σ is passed as one block-diagonal matrix with a
row for each row of Z. Where a factor's levels have a known covariance, its effects have the Kronecker
product of the two, and every product with Σ or sum over the levels includes that matrix.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jglmm.core.numerics import blocks
from jglmm.core.numerics.blocks import apply, condition_on, matmul, transposed
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.solvers.layout import Factored, Gram, Layout, join, split


class Eliminated(NamedTuple):
    """One factor of the chain, by level: its own block of A, its blocks against the later factors of
    the chain and against the complement, G = (Σ⁻¹ + A)⁻¹, and R with G = R'R."""

    own: Array
    upward: Array
    border: Array | None
    conditional: Array
    root: Array


class Factor(NamedTuple):
    """The factored system. `log_determinant` covers the chain alone."""

    chain: tuple[Eliminated, ...]
    complement: Factored | None
    log_determinant: Array


class Inverse(NamedTuple):
    """What the likelihood and its gradient need; the compiler drops the parts that a caller leaves.

    log_determinant: log det(Λ'AΛ + I), with its Monte Carlo `error` (zero for a direct solver).
    selected: C on the pattern of A, which is the derivative of the log-determinant in A.
    precision: the blocks of Z'V⁻¹Z summed over the levels, which is its derivative in Σ.
    variances: for each factor, every level's own block of C.
    by_prior: the log-determinant's derivative in the level priors' parameters, if there are any.
    """

    log_determinant: Array
    error: Array
    selected: Gram
    precision: Array
    variances: tuple[Array, ...]
    by_prior: Array | None = None


@jax.jit
def factorise(layout: Layout, gram: Gram, covariance: Array) -> Factor:
    """Eliminate the chain level by level, then factor what is left."""
    covariances = [covariance[at, at] for at in layout.columns]
    front, border = gram.front, gram.border
    chain, updates, log_determinant = [], [], jnp.zeros(())
    for index, stage in enumerate(layout.stages):
        width = layout.shapes[index].width
        own, upward = front[:width, :width], front[:width, width:]
        root, part = blocks.condition(own, covariances[index])
        log_determinant += part
        own_border = None if border is None else border[:width]
        chain.append(Eliminated(own, upward, own_border, matmul(transposed(root), root), root))
        if stage.border is not None and own_border is not None:
            updates.append(matmul(stage.border.spread(root), own_border[:, None])[:, 0])
        if stage.parent is None:
            continue
        update = matmul(root, upward)
        left = front[width:, width:] - matmul(transposed(update), update)
        front = scatter(left, stage.parent, layout.shapes[index + 1].levels)
        above = layout.stages[index + 1].border
        if border is not None and stage.border is not None and stage.lift is not None and above is not None:
            left = border[width:] - blocks.dot(stage.border.spread(update), updates[-1][:, None])
            border = scatter(left.reshape(len(left), -1), stage.lift, math.prod(above.shape))
            border = border.reshape(len(left), *above.shape)
    if layout.complement is None or gram.corner is None:
        return Factor(tuple(chain), None, log_determinant)
    factored = layout.complement.factorise(layout, gram.corner, updates, covariances[len(chain) :])
    return Factor(tuple(chain), factored, log_determinant)


@jax.jit
def solve(layout: Layout, factor: Factor, load: Array, mean: Array | None = None) -> tuple[Array, Array]:
    """The b and a with b = Σa + mean and a = load - Ab; all have shape (m, size).

    For load = Z'Wr and no mean, b are the conditional modes given the residuals r and a = Z'V⁻¹r,
    their *duals*. For no load, a = -Z'V⁻¹Z mean.
    """
    count = len(load)
    loads = split(layout.chain_shapes, load)
    means = None if mean is None else split(layout.chain_shapes, mean)
    tail = slice(layout.size - layout.complement_size, None)
    rest, passed, first = load[:, tail], None, []
    for index, (stage, part) in enumerate(zip(layout.stages, factor.chain, strict=True)):
        width = layout.shapes[index].width
        if passed is not None:
            loads[index] -= passed[:, :width]
        if means is None:
            first.append(condition_on(part.root, loads[index]))
        else:
            first.append(means[index] + condition_on(part.root, loads[index] - apply(part.own, means[index])))
        if stage.border is not None and part.border is not None:
            rest -= stage.border.apply_transposed(part.border, first[-1])
        if stage.parent is not None:
            upward = apply(transposed(part.upward), first[-1])
            upward = upward if passed is None else upward + passed[:, width:]
            passed = scatter(upward, stage.parent, layout.shapes[index + 1].levels)

    effects, duals, outer, inherited = [], [], None, None
    if factor.complement is not None:
        if mean is None:
            outer = factor.complement.solve(layout, rest)
        else:
            pull = rest - factor.complement.multiply(layout, mean[:, tail])
            outer = mean[:, tail] + factor.complement.solve(layout, pull)
        effects.append(outer[:, None])
        duals.append((rest - factor.complement.multiply(layout, outer))[:, None])
    for stage, part, effect, dual in reversed(
        list(zip(layout.stages, factor.chain, first, loads, strict=True))
    ):
        pulls = []
        if stage.border is not None and part.border is not None and outer is not None:
            pulls.append(stage.border.apply(part.border, outer))
        if stage.parent is not None and inherited is not None:
            inherited = gather(inherited, stage.parent)
            pulls.append(apply(part.upward, inherited))
        if pulls:
            pull = sum(pulls[1:], pulls[0])
            effect, dual = effect - condition_on(part.root, pull), dual - pull
        effects.append(effect)
        duals.append(dual - apply(part.own, effect))
        inherited = effect if inherited is None else jnp.concatenate([effect, inherited], axis=1)
    return join(effects[::-1], count), join(duals[::-1], count)


@jax.jit
def invert(layout: Layout, factor: Factor) -> Inverse:
    """Run the elimination backwards (Takahashi's recurrence), on the pattern of A only."""
    log_determinant, error = factor.log_determinant, jnp.zeros(())
    precision, variances = [], []
    outer = front = border = corner = None
    if factor.complement is not None:
        outer = factor.complement.invert(layout)
        log_determinant, error = log_determinant + outer.log_determinant, outer.error
        precision, variances, corner = outer.precision, outer.variances(layout), outer.corner(layout)
    for stage, part in zip(layout.stages[::-1], factor.chain[::-1], strict=True):
        # With B this level's blocks against all later effects: the parts of B C, and B C B'.
        sideways = upward = coupling = None
        if outer is not None and stage.border is not None and part.border is not None:
            sideways, coupling = outer.times(layout, stage.border, part.border)
        if front is not None and stage.parent is not None:
            front = gather(front, stage.parent)
            upward = matmul(part.upward, front)
            through_parents = matmul(upward, transposed(part.upward))
            if border is None or stage.border is None or stage.lift is None or part.border is None:
                coupling = through_parents
            else:
                border = gather(border.reshape(len(border), -1), stage.lift).reshape(-1, *stage.border.shape)
                mixed = stage.border.outer(part.border, border)
                upward += mixed
                sideways += matmul(stage.border.spread(part.upward), border[:, None])[:, 0]
                cross = matmul(mixed, transposed(part.upward))
                coupling += through_parents + cross + transposed(cross)
        own, summed = blocks.marginalise(part.own, part.root, coupling)
        precision, variances = [summed, *precision], [own, *variances]
        if front is None or upward is None:
            front = own
        else:
            side = -matmul(part.conditional, upward)
            front = jnp.concatenate([jnp.hstack([own, side]), jnp.hstack([transposed(side), front])])
        if sideways is not None and stage.border is not None:
            side = -matmul(stage.border.spread(part.conditional), sideways[:, None])[:, 0]
            border = side if border is None else jnp.concatenate([side, border])
    selected = Gram(jnp.zeros((0, 0, 0)) if front is None else front, border, corner)
    by_prior = None if outer is None else outer.by_prior
    return Inverse(log_determinant, error, selected, diagonal_blocks(precision), tuple(variances), by_prior)


def diagonal_blocks(matrices: list[Array]) -> Array:
    """One block-diagonal matrix from a matrix a factor."""
    return block_diag(*matrices) if matrices else jnp.zeros((0, 0))


@jax.custom_jvp
def log_determinant(layout: Layout, gram: Gram, covariance: Array) -> Array:
    """log det(Λ'AΛ + I), differentiated through the selected inverse and not the elimination."""
    return invert(layout, factorise(layout, gram, covariance)).log_determinant


@log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[Layout, Gram, Array], tangents: tuple[Layout, Gram, Array]
) -> tuple[Array, Array]:
    layout, (moved, gram, covariance) = primals[0], tangents
    inverse = invert(layout, factorise(*primals))
    change = jnp.vdot(inverse.precision, covariance)
    if inverse.by_prior is not None:
        change += inverse.by_prior @ moved.values
    for count, selected, part in zip((1, 2, 1), inverse.selected, gram, strict=True):
        if selected is not None and part is not None:
            change += count * jnp.vdot(selected, part)
    return inverse.log_determinant, change


def relate(layout: Layout, effects: Array) -> list[Array]:
    """`split`, with each factor's effects multiplied by the known covariance of its levels."""
    parts = zip(split(layout.shapes, effects), layout.relations, strict=True)
    return [part if known is None else known.times(part) for part, known in parts]


def prior_effects(layout: Layout, independent: Array) -> Array:
    """Give (m, size) effects that are independent among levels the known covariance of their factor."""
    parts = zip(split(layout.shapes, independent), layout.relations, strict=True)
    related = [part if known is None else known.colour(part) for part, known in parts]
    return join(related, len(independent))


def mix(layout: Layout, matrices: Array, effects: Array) -> Array:
    """Multiply every level's effects by its factor's block: (m, K, K) and (size,) give (m, size)."""
    parts = zip(layout.columns, relate(layout, effects), strict=True)
    mixed = [
        blocks.dot(jnp.moveaxis(matrices[:, at, at], 2, 0)[..., None], v[:, None, None]) for at, v in parts
    ]
    return join(mixed, len(matrices))


def outer_sum(layout: Layout, a: Array, b: Array) -> Array:
    """The block-diagonal sum of a b' over the levels and the m right-hand sides."""
    parts = zip(split(layout.shapes, a), relate(layout, b), strict=True)
    return diagonal_blocks([jnp.einsum("mil,mjl->mij", left, right).sum(0) for left, right in parts])
