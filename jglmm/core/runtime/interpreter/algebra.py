"""Rules for products and factors of matrices."""

import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from jglmm.core.runtime.interpreter.graph import CALL, ENTRY, Function, Step, entries
from jglmm.core.runtime.interpreter.rules import Site, rule

# One multiplication and addition in BLAS.
_FLOP = 5e-11


@rule("dot_general")
def _product(site: Site, *, dimension_numbers: Any, preferred_element_type: Any = None) -> Step:
    (summed, batch), dtype = dimension_numbers, site.result.dtype

    def as_stack(side: int) -> tuple[list[int], list[int]]:
        """The order of axes and the shape that make one side a stack of matrices."""
        shape = site.inputs[side].shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        return [axis for own in groups for axis in own], [math.prod(shape[a] for a in own) for own in groups]

    (left_order, left_shape), (right_order, right_shape), shape = as_stack(0), as_stack(1), site.result.shape
    multiply = np.multiply if left_shape[2] == 1 else np.matmul

    def product(left: Any, right: Any) -> Any:
        left, right = left.transpose(left_order).reshape(left_shape), right.transpose(right_order)
        return multiply(left, right.reshape(right_shape), dtype=dtype).reshape(shape)

    work = _FLOP * math.prod(left_shape) * right_shape[2] + 30 * ENTRY * left_shape[0]
    return Step(product, site.step(product, 2).work + work)


def _each_matrix(site: Site, function: Function, depth: int) -> Step:
    """`function` over the leading axes, at `depth` products for each entry of the result."""
    batch, result = site.result.shape[:-2], site.result

    def mapped(*stacks: Any) -> Any:
        found = np.empty(result.shape, result.dtype)
        for index in np.ndindex(batch) if found.size else ():
            found[index] = function(*(stack[index] for stack in stacks))
        return found

    return Step(mapped, 5 * CALL * math.prod(batch) + (3 * ENTRY + _FLOP * depth) * entries(result))


@rule("cholesky")
def _cholesky(site: Site) -> Step:
    factor = get_lapack_funcs("potrf", dtype=site.result.dtype)

    def root(matrix: Any) -> Any:
        lower, failed = factor(matrix, lower=True)
        return np.tril(np.full_like(lower, np.nan)) if failed else lower

    return _each_matrix(site, root, site.result.shape[-1] // 3)


@rule("triangular_solve")
def _triangular_solve(
    site: Site, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Step:
    solve = get_blas_funcs("trsm", dtype=site.result.dtype)
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _each_matrix(site, lambda a, b: solve(1.0, a, b, **options), site.inputs[0].shape[-1])
