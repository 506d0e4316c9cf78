"""What the second derivatives of a linear model's likelihood in its variance parameters are made of.

V = W⁻¹ + ZΣZ' is linear in Σ, and a symmetric direction Gᵢ of Σ moves it by
Vᵢ = Z Gᵢ Z'. With M = Z'V⁻¹Z and the duals U = Z'V⁻¹C of some columns C, every term of the information,
and of Satterthwaite's and Kenward and Roger's formulas, is one of the `Moments` below.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.problem import weighted_gram


class Moments(NamedTuple):
    """For m directions and c columns.

    squares: C'V⁻¹C, (c, c).
    first: C'V⁻¹VᵢV⁻¹C = U'GᵢU, (m, c, c).
    second: C'V⁻¹VᵢV⁻¹VⱼV⁻¹C = U'GᵢMGⱼU, (m, m, c, c).
    traces: tr(V⁻¹Vᵢ), (m,).
    trace_products: tr(V⁻¹VᵢV⁻¹Vⱼ), (m, m).
    by_entry: `traces` and `first` for each entry of Σ, (K, K) and (K, K, c, c). For structured terms.
    """

    squares: Any
    first: Any
    second: Any
    traces: Any
    trace_products: Any
    by_entry: tuple[Any, Any] | None = None

    def of_columns(self, count: int) -> "Moments":
        """For the first so many columns."""
        squares, first, second = (part[..., :count, :count] for part in self[:3])
        by_entry = self.by_entry and (self.by_entry[0], self.by_entry[1][..., :count, :count])
        return Moments(squares, first, second, self.traces, self.trace_products, by_entry)


def _sandwich(directions: Any, columns: Sequence[slice], left: Sequence[Any], right: Sequence[Any]) -> Any:
    """a'Gᵢb for each direction, from one (c, width, levels) array a factor; NumPy stays NumPy."""
    total = 0
    for at, a, b in zip(columns, left, right, strict=True):
        count, width, levels = a.shape
        products = a.reshape(count * width, levels) @ b.reshape(count * width, levels).T
        products = products.reshape(count, width, count, width).transpose(1, 3, 0, 2)
        flat = directions[:, at, at].reshape(len(directions), width**2)
        total += (flat @ products.reshape(width**2, count**2)).reshape(len(directions), count, count)
    return total


def _by_entry(columns: Sequence[slice], left: Sequence[Array], right: Sequence[Array]) -> Array:
    """`_sandwich` for a one in each entry of Σ."""
    size, count = columns[-1].stop, len(left[0])
    found = jnp.zeros((size, size, count, count))
    for at, a, b in zip(columns, left, right, strict=True):
        found = found.at[at, at].set(jnp.einsum("ail,bjl->ijab", a, b))
    return found


def moments(
    by_entry: bool,
    layout: solvers.Layout,
    Z: Array,
    C: Array,
    weights: Array,
    covariance: Array,
    directions: Array,
) -> Moments:
    """For any layout. The products of traces are derivatives of the solver's `precision`, taken one
    direction at a time so that memory stays that of one evaluation."""
    gram, loads = solvers.assemble(layout, Z, weights), solvers.project(layout, Z, C, weights)

    def precision(covariance: Array) -> tuple[Array, solvers.Factor]:
        factor = solvers.factorise(layout, gram, covariance)
        return solvers.invert(layout, factor).precision, factor

    summed, derivative, factor = jax.linearize(precision, covariance, has_aux=True)
    effects, duals = solvers.solve(layout, factor, loads)
    parts, related = solvers.split(layout.shapes, duals), solvers.relate(layout, duals)

    def along(direction: Array) -> tuple[Array, Array]:
        moves = jax.vmap(lambda dual: solvers.mix(layout, direction[None], dual)[0])(duals)
        answers = solvers.split(layout.shapes, solvers.solve(layout, factor, 0 * moves, -moves)[1])
        products = -jnp.tensordot(directions, derivative(direction), 2)
        return _sandwich(directions, layout.columns, answers, related), products

    second, products = lax.map(along, directions)
    return Moments(
        weighted_gram(C, weights) - loads @ effects.T,
        _sandwich(directions, layout.columns, parts, related),
        second,
        jnp.tensordot(directions, summed, 2),
        products,
        (summed, _by_entry(layout.columns, parts, related)) if by_entry else None,
    )


def independent_moments(
    by_entry: bool,
    codes: np.ndarray,
    Z: np.ndarray,
    C: np.ndarray,
    weights: Any,
    covariance: np.ndarray,
    directions: Any,
) -> Moments:
    """For one factor or none, in NumPy, so that a first summary compiles nothing.

    Levels are then independent, and a level's rows of Z'V⁻¹ are (I + Z'WZ Σ)⁻¹ Z'W.
    """
    width, levels, everything = len(Z), codes.max() + 1, [slice(None)]
    sums = np.array([[np.bincount(codes, z * column, levels) for column in (*Z, *C)] for z in Z * weights])
    sums = sums.reshape(width, width + len(C), levels).transpose(2, 0, 1)
    solved = np.linalg.solve(np.eye(width) + sums[..., :width] @ covariance, sums)
    precision, duals = solved[..., :width], solved[..., width:]
    parts = [np.ascontiguousarray(duals.T)]
    second = np.zeros((len(directions), len(directions), len(C), len(C)))
    products = np.zeros(second.shape[:2])
    for index, direction in enumerate(directions):
        moved = precision @ direction
        second[index] = _sandwich(directions, everything, [(moved @ duals).T], parts)
        products[index] = np.tensordot(directions, (moved @ precision).sum(0), 2)
    return Moments(
        (C * weights) @ C.T - np.tensordot(sums[..., width:], covariance @ duals, ([0, 1], [0, 1])),
        _sandwich(directions, everything, parts, parts),
        second,
        np.tensordot(directions, precision.sum(0), 2),
        products,
        (precision.sum(0), np.einsum("lia,ljb->ijab", duals, duals, optimize=True)) if by_entry else None,
    )
