"""A sparse Cholesky factor, its solves and its selected inverse, by the multifrontal method.

A *front* is a small dense matrix on some pivots and their later neighbours. Eliminating the pivots leaves an
update on the neighbours, which is added to the parent's front. The last parent is the dense *rest*. Fronts
of a similar size are padded to one shape and form a *phase*, whose steps each take a batch of fronts that do
not depend on each other. So the program has a loop for each phase, however deep the elimination is.

All fronts lie in one flat array: phase after phase as (steps, batch, size, size), then the rest, and then
one spare entry. Padding has zeros in the fronts, and the index `size` in a vector.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.numerics import blocks, cholesky
from jglmm.core.numerics.indexing import gather
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.layout import spans

# More than twice this many pivots are eliminated in panels, and must be a whole number of them.
PANEL = 16
# Beyond this many, LAPACK is quicker, though it takes one front at a time.
MOST_IN_PANELS = 128
# A product of fewer multiplications than this is quicker elementwise.
_SMALL_PRODUCT = 512
_PROMISES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@pytree
class Phase:
    """pivots, neighbours: (steps, batch, count), their indices in a vector.
    rows, columns: like `neighbours`. Entry (i, j) of an update belongs at rows[i] + columns[j]."""

    pivots: Leaf
    neighbours: Leaf
    rows: Leaf
    columns: Leaf

    @property
    def shape(self) -> tuple[int, int, int, int]:
        steps, batch, pivots = self.pivots.shape
        size = pivots + self.neighbours.shape[2]
        return steps, batch, size, size


@pytree
class Elimination:
    """The order for a matrix of `size` columns; `rest` holds the indices of the dense rest."""

    phases: tuple[Phase, ...]
    rest: Leaf
    size: int = static()

    @property
    def spans(self) -> list[slice]:
        """Each phase's part of the flat array, and the rest's."""
        return spans([*(math.prod(phase.shape) for phase in self.phases), len(self.rest) ** 2])

    @property
    def entries(self) -> int:
        return self.spans[-1].stop + 1

    def starts(self, index: int) -> np.ndarray:
        """Where each step of a phase begins."""
        at = self.spans[index]
        return np.arange(
            at.start, at.stop, (at.stop - at.start) // self.phases[index].shape[0], dtype=np.int32
        )


class Fronts(NamedTuple):
    """For each phase and step, with a front [[P, B], [B', D]]: R with R'R = P⁻¹, and P⁻¹B."""

    roots: tuple[Array, ...]
    carries: tuple[Array, ...]
    rest: cholesky.Factored
    log_determinant: Array


def _product(a: Array, b: Array) -> Array:
    """A stack of matrix products, with the stack first."""
    inner = b.shape[1]
    if inner <= blocks.UNROLL or a.shape[1] * inner * b.shape[2] < _SMALL_PRODUCT:
        return jax.vmap(blocks.matmul)(a, b)
    return a @ b


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and the diagonal of L, for a stack of matrices LL'."""
    batch, size, _ = matrix.shape
    eye = jnp.broadcast_to(jnp.eye(size), matrix.shape)
    if size <= 2 * PANEL:
        return jax.vmap(blocks.eliminate)(matrix, eye)[1:]
    if size > MOST_IN_PANELS:
        root = jax.vmap(cholesky.inverse_root)(matrix)
        return root, 1 / jnp.diagonal(root, axis1=1, axis2=2)

    def panel(rest: Array, start: Array) -> tuple[Array, tuple[Array, Array]]:
        rows = lax.dynamic_slice_in_dim(rest, start, PANEL, 1)
        root, pivots = _inverse_root(lax.dynamic_slice_in_dim(rows, start, PANEL, 2))
        rows = root @ rows
        return rest - rows[..., :size].mT @ rows, (rows[..., size:], pivots)

    root, pivots = lax.scan(panel, jnp.dstack([matrix, eye]), jnp.arange(0, size, PANEL))[1]
    return root.swapaxes(0, 1).reshape(matrix.shape), pivots.swapaxes(0, 1).reshape(batch, size)


def _places(step: Phase) -> Array:
    return step.rows[:, :, None] + step.columns[:, None]


def factor(order: Elimination, values: Array) -> Fronts:
    """Factor the matrix whose entries stand in their fronts; NaN unless it is positive definite."""

    def eliminate(values: Array, inputs: Any) -> tuple[Array, Any]:
        step, start = inputs
        batch, count = step.pivots.shape
        size = count + step.neighbours.shape[1]
        front = lax.dynamic_slice_in_dim(values, start, batch * size**2).reshape(batch, size, size)
        padding = jnp.eye(count) * (step.pivots == order.size)[:, None]
        root, pivots = _inverse_root(front[:, :count, :count] + padding)
        half = _product(root, front[:, :count, count:])
        update = front[:, count:, count:] - _product(half.mT, half)
        values = values.at[_places(step).ravel()].add(update.ravel(), **_PROMISES)
        return values, (root, _product(root.mT, half), pivots)

    roots, carries, log_determinant = [], [], jnp.zeros(())
    for index, phase in enumerate(order.phases):
        values, (root, carry, pivots) = lax.scan(eliminate, values, (phase, order.starts(index)))
        roots.append(root)
        carries.append(carry)
        log_determinant += 2 * jnp.log(pivots).sum()
    rest = values[order.spans[-1]].reshape(len(order.rest), len(order.rest))
    factored = cholesky.factor(rest + jnp.diag(order.rest == order.size))
    return Fronts(
        tuple(roots), tuple(carries), factored, log_determinant + cholesky.log_determinant(factored)
    )


def solve(order: Elimination, fronts: Fronts, right: Array) -> Array:
    """right @ matrix⁻¹, for (m, size) vectors."""

    def read(vectors: Array, index: Array) -> Array:
        return vectors.at[index].get(**_PROMISES)

    def forward(vectors: Array, inputs: Any) -> tuple[Array, None]:
        step, _, carry = inputs
        passed = _product(carry.mT, read(vectors, step.pivots))
        return vectors.at[step.neighbours].add(-passed, **_PROMISES), None

    def backward(vectors: Array, inputs: Any) -> tuple[Array, None]:
        step, root, carry = inputs
        own = _product(root.mT, _product(root, read(vectors, step.pivots)))
        own -= _product(carry, read(vectors, step.neighbours))
        return vectors.at[step.pivots].set(own, **_PROMISES), None

    phases = list(zip(order.phases, fronts.roots, fronts.carries, strict=True))
    vectors = jnp.pad(right.T, ((0, 1), (0, 0)))
    for phase in phases:
        vectors = lax.scan(forward, vectors, phase)[0]
    if len(order.rest):
        vectors = vectors.at[order.rest].set(cholesky.solve(fronts.rest, vectors[order.rest].T).T)
    for phase in phases[::-1]:
        vectors = lax.scan(backward, vectors, phase, reverse=True)[0]
    return vectors[:-1].T


def colour(order: Elimination, fronts: Fronts, values: Array) -> Array:
    """Give (m, size) independent values of variance one the covariance matrix⁻¹."""

    def backward(vectors: Array, inputs: Any) -> tuple[Array, None]:
        step, root, carry = inputs
        own = _product(root.mT, vectors[step.pivots]) - _product(carry, vectors[step.neighbours])
        return vectors.at[step.pivots].set(own, **_PROMISES), None

    vectors = jnp.pad(values.T, ((0, 1), (0, 0)))
    if len(order.rest):
        spread = cholesky.lower(fronts.rest.matrix) @ vectors[order.rest]
        vectors = vectors.at[order.rest].set(cholesky.solve(fronts.rest, spread.T).T)
    for phase in list(zip(order.phases, fronts.roots, fronts.carries, strict=True))[::-1]:
        vectors = lax.scan(backward, vectors, phase, reverse=True)[0]
    return vectors[:-1].T


def select(order: Elimination, fronts: Fronts) -> Array:
    """The inverse on every front, by Takahashi's recurrence, in the layout of the flat array."""

    def invert(values: Array, inputs: Any) -> tuple[Array, None]:
        step, root, carry, start = inputs
        outer = gather(values, _places(step))
        side = -_product(carry, outer)
        own = _product(root.mT, root) - _product(side, carry.mT)
        front = jnp.block([[own, side], [side.mT, outer]])
        return lax.dynamic_update_slice_in_dim(values, front.ravel(), start, 0), None

    values = jnp.pad(cholesky.inverse(fronts.rest).ravel(), (order.spans[-1].start, 1))
    for index in reversed(range(len(order.phases))):
        inputs = order.phases[index], fronts.roots[index], fronts.carries[index], order.starts(index)
        values = lax.scan(invert, values, inputs, reverse=True)[0]
    return values
