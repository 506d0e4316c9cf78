"""How the variance parameters of a linear model are known, and how they move the covariance of β.

To first order V(t) = σ²(V + Σ tᵢVᵢ). The last Vᵢ is V itself, which stands in for the
residual variance and costs nothing. With Φ = (X'V⁻¹X)⁻¹ and P = V⁻¹ - V⁻¹XΦX'V⁻¹, the expected
information of REML is tr(PVᵢPVⱼ)/2 and the observed one is y'PVᵢPVⱼPy/σ² less that. For ML, V⁻¹ takes
the place of P in the trace.

Where the residuals have a structure, the last coordinates are their own parameters δ, and the derivatives
come from differentiating the likelihood's gradient.

The formulas keep any leading axes, which are those of a batch of fits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.postfit.curvature import Moments
from jglmm.inference.uncertainty.directions import Directions, Inverted, invert, structural_bend

# The solver's roots have no derivative on the boundary, so it is evaluated this far inside.
_INSIDE = 1e-8


class Sensitivity(NamedTuple):
    """Matrices over β are for the whitened columns, and in the units of the response.

    changes: (m, K, K), the derivatives of the covariance of the user's effects.
    vcov, slopes: σ²Φ, and its derivatives as (m, p, p).
    observed, expected: the inverses of the observed information, with the boundary held, and of the
        expected information of REML.
    adjusted: Kenward and Roger's covariance of β. It and `expected` are None for structured residuals.
    """

    changes: np.ndarray
    vcov: np.ndarray
    slopes: np.ndarray
    observed: Inverted
    expected: Inverted | None
    adjusted: np.ndarray | None


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], math.prod(matrices.shape[-2:]))


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner product of each of some matrices with each of some others."""
    return _flat(left) @ _flat(right).mT


def _combined(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """A sum of the matrices for each row of weights."""
    return (weights @ _flat(matrices)).reshape(*weights.shape[:-1], *matrices.shape[-2:])


def _each(matrix: np.ndarray) -> np.ndarray:
    """With an axis for the directions."""
    return matrix[..., None, :, :]


def _padded(array: np.ndarray, *added: int, value: Any = 0) -> np.ndarray:
    """With more entries at the end of its last axes."""
    widths = [(0, 0)] * (array.ndim - len(added)) + [(0, count) for count in added]
    return np.pad(array, widths, constant_values=value)


def inside(local: Directions) -> np.ndarray:
    """Σ, moved off its boundary."""
    matrix = local.root @ local.root
    sizes = (local.floor + np.linalg.diagonal(matrix))[..., None, :]
    return matrix + _INSIDE * local.null * sizes @ local.null


def _bend(local: Directions, gradient: np.ndarray) -> np.ndarray:
    """The curvature that the boundary adds: it is curved, and the likelihood still slopes across it."""
    across = gradient / np.where(
        local.free | local.restricted, np.inf, (local.of_covariance**2).sum((-2, -1))
    )
    return 2 * _inner(_combined(across[..., None, :], local.of_covariance) @ local.of_root, local.of_root)


def structured_point(local: Directions, delta: np.ndarray) -> tuple[np.ndarray, ...]:
    """Σ, δ, and the change of each along every coordinate."""
    count, size = local.free.shape[-1], delta.shape[-1]
    of_delta = np.tile(np.eye(count + size)[:, count:], (*delta.shape[:-1], 1, 1))
    return inside(local), delta, _padded(local.of_covariance, size, 0, 0), of_delta


def along_root(point: tuple[np.ndarray, ...], spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """A `structured_point` whose changes are a root of the coordinates' covariance."""
    values, vectors = np.linalg.eigh(spread)
    root = vectors.mT * np.sqrt(np.maximum(values, 0))[..., None]
    return point[0], point[1], _combined(root, point[2]), root @ point[3]


def from_derivatives(
    local: Directions, basis: np.ndarray, found: Any, rank: int, held: np.ndarray
) -> Sensitivity:
    """For structured residuals, from their `sensitivities` at the `structured_point`.

    basis: gives the user's effects from the working ones. rank: the number of real columns of X.
    held: the entries of δ that are on a boundary.
    """
    (slope, _, vcov), (in_matrix, in_delta, slopes) = found
    count, size = local.free.shape[-1], in_delta.shape[-1]
    observed = np.concatenate([_inner(in_matrix, local.of_covariance), in_delta], axis=-1)
    observed[..., :count, :count] += _bend(local, _inner(local.of_covariance, _each(slope))[..., 0])
    if local.restricted.any():
        observed[..., :count, :count] += structural_bend(local, slope)
    free = np.concatenate([local.free, ~held], axis=-1)
    slopes = np.where(free[..., None, None], slopes[..., :rank, :rank], 0.0)
    changes = _each(basis) @ _padded(local.of_covariance, size, 0, 0) @ _each(basis).mT
    return Sensitivity(changes, vcov[..., :rank, :rank], slopes, invert(observed, free), None, None)


def _with_scale(found: Moments, rows: Any) -> Moments:
    """Append the direction V."""
    first, traces = np.concatenate([found.first, _each(found.squares)], axis=-3), _padded(found.traces, 1)
    second, products = _padded(found.second, 1, 1, 0, 0), _padded(found.trace_products, 1, 1)
    traces[..., -1] = rows
    second[..., -1, :, :, :] = second[..., -1, :, :] = first
    products[..., -1, :] = products[..., -1] = traces
    return Moments(found.squares, first, second, traces, products)


def from_moments(
    local: Directions,
    basis: np.ndarray,
    found: Moments,
    dispersion: Any,
    rows: Any,
    reml: bool,
    iterative: Any,
) -> Sensitivity:
    """From the moments of X and of the residual in units of σ, which comes last; `local` is that of Σ/σ²."""
    squares, first, second, traces, products, _ = _with_scale(found, rows)
    # Each pair has two estimates; the one that differentiates along the boundary is the more accurate.
    free = _padded(local.free, 1, value=True)
    products = np.where(free[..., None, :] & ~free[..., None], products.mT, products)

    vcov = np.linalg.inv(squares[..., :-1, :-1])
    # The fit's β is the GLS estimate at its variances only to the optimiser's tolerance.
    residual = _padded(-vcov @ squares[..., :-1, -1:], 1, 0, value=1.0)
    loads = (first @ _each(residual))[..., 0]
    relative, mixed = _each(vcov) @ first[..., :-1, :-1], loads[..., :-1]
    restriction = 0.5 * _inner(relative, relative.mT)
    restriction -= np.einsum("...ijab,...ab->...ij", second[..., :-1, :-1], vcov)
    observed = np.einsum("...ijab,...ab->...ij", second, residual @ residual.mT) - mixed @ vcov @ mixed.mT
    observed -= 0.5 * products + reml * restriction

    gradient = 0.5 * (traces - reml * np.linalg.trace(relative) - (loads @ residual)[..., 0])
    observed[..., :-1, :-1] += _bend(local, gradient[..., :-1])
    if found.by_entry is not None:
        precision, outer = found.by_entry
        slope = precision - np.einsum(
            "...ijab,...ab->...ij", outer, residual @ residual.mT + reml * _padded(vcov, 1, 1)
        )
        observed[..., :-1, :-1] += structural_bend(local, 0.5 * slope)

    # Probes cannot estimate a trace across the boundary, so the iterative solver holds it here too.
    expected = invert(0.5 * products + restriction, free | ~np.asarray(iterative)[..., None])
    bias = np.einsum("...ij,...ijab->...ab", expected.covariance, second[..., :-1, :-1])
    bias -= (first[..., :-1, :-1] @ _combined(expected.covariance, relative)).sum(-3)
    unit = np.asarray(dispersion)[..., None, None]
    changes = np.concatenate([local.of_covariance, _each(local.root @ local.root)], axis=-3)
    return Sensitivity(
        _each(unit * basis) @ changes @ _each(basis).mT,
        unit * vcov,
        relative @ _each(unit * vcov),
        invert(observed, free),
        expected,
        unit * (vcov + vcov @ (bias + bias.mT) @ vcov),
    )
