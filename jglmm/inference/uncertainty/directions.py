"""Coordinates for the covariance of the effects around its estimate, and inverses of information."""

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
        return self.of_root @ (np.linalg.inv(self.root + self.null) - self.null)


def directions(structure: Structure, user_root: np.ndarray, total_weight: Any) -> Directions:
    """`user_root` has a column of exact zeros for each dimension that Σ lacks. `total_weight` is
    the information of all rows about an effect: a number, or one for each working effect."""
    working = structure.inverse_basis @ user_root
    size = len(working)
    root, null, floor = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for factor in structure.factors:
        floor[structure.layout.columns[factor.position]] = factor.levels
    floor /= total_weight
    changes, rates = [], []
    for at in spans(structure.widths):
        own, deviations = np.linalg.svd(working[at])[:2]
        deviations[working[at].any(axis=0).sum() :] = 0
        deviations[deviations < 1e-12 * deviations[0]] = 0
        vectors = np.zeros((len(own), size))
        vectors[:, at] = own.T
        root += vectors.T * deviations @ vectors
        null += vectors.T * (deviations == 0) @ vectors
        scaled = vectors * np.sqrt(deviations**2 + floor[at])[:, None]
        for i, j in zip(*np.tril_indices(len(own)), strict=True):
            changes.append(np.outer(scaled[i], scaled[j]) + np.outer(scaled[j], scaled[i]))
            rates.append(deviations[i] + deviations[j])
    of_covariance, rate = np.reshape(changes, (len(changes), size, size)), np.array(rates)
    of_root = of_covariance / np.where(rate > 0, rate, np.inf)[:, None, None]
    return Directions(root, null, of_covariance, of_root, rate > 0, floor)


class Inverted(NamedTuple):
    """A generalised inverse of an information matrix, and as columns the directions without any."""

    covariance: np.ndarray
    flat: np.ndarray


def invert(information: np.ndarray, free: np.ndarray) -> Inverted:
    """Invert with the directions that are not `free` held. Away from a maximum the result is NaN."""
    failed = Inverted(np.full(information.shape, np.nan), np.zeros((len(free), 0)))
    if not np.isfinite(information[np.ix_(free, free)]).all():
        return failed
    scale = np.sqrt(np.maximum(np.diag(information)[free], 1e-3))
    scaled = information[np.ix_(free, free)] / np.outer(scale, scale)
    values, own = np.linalg.eigh(0.5 * (scaled + scaled.T))
    if (values < -1e-3).any():
        return failed
    vectors = np.zeros((len(free), len(values)))
    vectors[free] = own / scale[:, None]
    # A small negative value shows how large the error of the others is.
    kept = values > max(_FLAT, -2 * values.min(initial=0))
    return Inverted(vectors[:, kept] / values[kept] @ vectors[:, kept].T, vectors[:, ~kept])
