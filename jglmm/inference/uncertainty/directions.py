"""Coordinates for the covariance of the effects around its estimate, and inverses of information.

The functions keep any leading axes, which are those of a batch of fits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.solvers.layout import spans

# Information below this, on the scale of a correlation matrix, is none.
_FLAT = 1e-7


class Directions(NamedTuple):
    """A basis of the changes of Σ = SS, the covariance of the working effects.

    Each direction couples two eigenvectors of one term, and is about as large as their variances.

    root: S. null: the projection on the null space of Σ.
    of_covariance, of_root: (m, K, K), the change of Σ, and that of S which gives it.
    free: whether a direction keeps the rank of Σ. The others leave the boundary, and no change of S
        gives them.
    floor: (K,), roughly the sampling variance of a level's effect.
    """

    root: np.ndarray
    null: np.ndarray
    of_covariance: np.ndarray
    of_root: np.ndarray
    free: np.ndarray
    floor: np.ndarray

    @property
    def maps(self) -> np.ndarray:
        """dS S⁺ for each direction: a change dS of the root acts on the effects as the map I + dS S⁺."""
        return self.of_root @ (np.linalg.inv(self.root + self.null) - self.null)[..., None, :, :]


def directions(structure: Structure, user_root: np.ndarray, total_weight: Any) -> Directions:
    """`user_root` has a column of exact zeros for each dimension that Σ lacks. `total_weight` is
    the information of all rows about an effect: a number, or one for each working effect."""
    levels = np.zeros(len(user_root))
    for factor in structure.factors:
        levels[structure.layout.columns[factor.position]] = factor.levels
    return working_directions(structure.widths, structure.inverse_basis @ user_root, levels / total_weight)


def working_directions(widths: Sequence[int], working: np.ndarray, floor: np.ndarray) -> Directions:
    """The same from a root of the covariance of the working effects, whose terms have these widths."""
    *batch, size = floor.shape
    count = sum(width * (width + 1) // 2 for width in widths)
    root, null = np.zeros((2, *batch, size, size))
    of_covariance, rate, index = np.zeros((*batch, count, size, size)), np.zeros((*batch, count)), 0
    for at in spans(widths):
        own, deviations = np.linalg.svd(working[..., at, :], full_matrices=False)[:2]
        rank = working[..., at, :].any(axis=-2).sum(axis=-1, keepdims=True)
        deviations[(np.arange(own.shape[-1]) >= rank) | (deviations < 1e-12 * deviations[..., :1])] = 0
        root[..., at, at] = own * deviations[..., None, :] @ own.mT
        null[..., at, at] = own * (deviations == 0)[..., None, :] @ own.mT
        scaled = own * np.sqrt(deviations**2 + floor[..., at])[..., None, :]
        for i, j in zip(*np.tril_indices(own.shape[-1]), strict=True):
            product = scaled[..., :, None, i] * scaled[..., None, :, j]
            of_covariance[..., index, at, at] = product + product.mT
            rate[..., index] = deviations[..., i] + deviations[..., j]
            index += 1
    of_root = of_covariance / np.where(rate > 0, rate, np.inf)[..., None, None]
    return Directions(root, null, of_covariance, of_root, rate > 0, floor)


class Inverted(NamedTuple):
    """A generalised inverse of an information matrix. The nonzero columns of `flat` are the directions
    without any information."""

    covariance: np.ndarray
    flat: np.ndarray


def invert(information: np.ndarray, free: np.ndarray) -> Inverted:
    """Invert with the directions that are not `free` held. Away from a maximum the result is NaN."""
    both, identity = free[..., None] & free[..., None, :], np.eye(free.shape[-1])
    failed = (both & ~np.isfinite(information)).any(axis=(-2, -1), keepdims=True)
    information = np.where(both & ~failed, information, identity)
    scale = np.sqrt(np.maximum(np.linalg.diagonal(information), 1e-3))[..., None]
    values, own = np.linalg.eigh(0.5 * (information + information.mT) / (scale * scale.mT))
    values, vectors = values[..., None, :], free[..., None] * own / scale
    least = values.min(axis=-1, keepdims=True, initial=0)
    failed |= least < -1e-3
    # A small negative value shows how large the error of the others is.
    kept = values > np.maximum(_FLAT, -2 * least)
    covariance = vectors / np.where(kept, values, np.inf) @ vectors.mT
    return Inverted(np.where(failed, np.nan, covariance), np.where(kept | failed, 0.0, vectors))
