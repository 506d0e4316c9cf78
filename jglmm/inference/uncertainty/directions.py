"""Coordinates for the covariance of the effects around its estimate, and inverses of information.

The functions keep any leading axes, which are those of a batch of fits.
"""

from typing import Any, NamedTuple

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.postfit import tangents
from jglmm.core.runtime.programs import run

# Information below this, on the scale of a correlation matrix, is none.
_FLAT = 1e-7
# A parameter that moves Σ by less than this share has no effect.
_STILL = 1e-12


class Directions(NamedTuple):
    """A basis of the changes of Σ = SS, the covariance of the working effects.

    Each direction couples two eigenvectors of an unstructured term, or moves the parameters of a structured
    one, and is about as large as the variances that it changes.

    root: S. null: the projection on the null space of Σ.
    of_covariance, of_root: (m, K, K), the change of Σ, and that of S which gives it.
    free: whether a direction keeps the rank of Σ. The others leave the boundary, and no change of S
        gives them.
    floor: (K,), roughly the sampling variance of a level's effect.
    theta, of_theta: the optimiser's θ, and its change along each direction as (m, m).
    restricted: whether a direction is a structured term's. terms: an array of the terms' covariances.
    """

    root: np.ndarray
    null: np.ndarray
    of_covariance: np.ndarray
    of_root: np.ndarray
    free: np.ndarray
    floor: np.ndarray
    theta: np.ndarray
    of_theta: np.ndarray
    restricted: np.ndarray
    terms: np.ndarray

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
    return working_directions(structure.terms, structure.inverse_basis @ user_root, levels / total_weight)


def _couplings(axes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The changes of an unstructured Σ that couple two of its eigenvectors, in the order of its triangle."""
    scaled, (rows, columns) = (axes * np.sqrt(variances)[..., None, :]).mT, np.tril_indices(axes.shape[-1])
    products = scaled[..., rows, :, None] * scaled[..., columns, None, :]
    return products + products.mT


def _tangents(term: TermCovariance, matrix: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...]:
    """A structured term's θ; the change of Σ for each entry; and the step of that entry which makes it. An
    entry on the boundary has a step of zero, and the change by which it would leave."""
    flat = matrix.reshape(-1, term.width, term.width), np.sqrt(floor).reshape(-1, term.width)
    found = run(tangents.tangents, *flat, fixed=(term,))
    theta, scales, first, second = (own.reshape(*floor.shape[:-1], *own.shape[1:]) for own in found)
    spread = np.sqrt(np.linalg.diagonal(matrix) + floor)[..., None, None, :]
    moved, bent = (np.abs(own / (spread * spread.mT)).max((-2, -1)) for own in (first, second))
    free = moved > _STILL
    size = np.where(free, moved, np.where(bent > _STILL, bent, np.inf))
    return theta, np.where(free[..., None, None], first, second) / size[..., None, None], free * scales / size


def _balance(changes: np.ndarray, whitening: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(m, m): mixtures of the free changes of which none is much larger than Σ in any direction. Where the
    eigenvalues of Σ differ vastly, each parameter moves the small ones, which would hide all else."""
    each, both = whitening[..., None, :, :], free[..., None] & free[..., None, :]
    whitened = free[..., None] * (each.mT @ changes @ each).reshape(*free.shape, -1)
    own, sizes, _ = np.linalg.svd(np.concatenate([whitened, 0 * both + np.eye(free.shape[-1])], -1), False)
    return np.where(both, own / sizes[..., None, :] @ own.mT, np.eye(free.shape[-1]))


def working_directions(terms: covariance.Terms, working: np.ndarray, floor: np.ndarray) -> Directions:
    """The same from a root of the covariance of the working effects of these terms."""
    *batch, size = floor.shape
    count = covariance.count(terms)
    root, null = np.zeros((2, *batch, size, size))
    of_covariance, of_root = np.zeros((2, *batch, count, size, size))
    theta, of_theta = np.zeros((*batch, count)), np.zeros((*batch, count, count))
    free, restricted = np.zeros((2, *batch, count), bool)
    for term, at, span in covariance.placed(terms):
        axes, deviations = np.linalg.svd(working[..., at, :], full_matrices=False)[:2]
        rank = working[..., at, :].any(axis=-2).sum(axis=-1, keepdims=True)
        deviations[(np.arange(term.width) >= rank) | (deviations < 1e-12 * deviations[..., :1])] = 0
        root[..., at, at] = axes * deviations[..., None, :] @ axes.mT
        null[..., at, at] = axes * (deviations == 0)[..., None, :] @ axes.mT
        rates, (rows, columns) = deviations[..., None] + deviations[..., None, :], np.tril_indices(term.width)
        rates[rates == 0] = np.inf
        if covariance.structured((term,)):
            matrix = working[..., at, :] @ working[..., at, :].mT
            theta[..., span], changes, steps = _tangents(term, matrix, floor[..., at])
            free[..., span], restricted[..., span], each = steps != 0, True, axes[..., None, :, :]
            spread = np.sqrt(deviations**2 + floor[..., at].mean(axis=-1, keepdims=True))
            mixture = _balance(changes, axes / spread[..., None, :], steps != 0)
            changes = np.einsum("...ij,...jab->...iab", mixture, changes)
            turned = each @ (each.mT @ changes @ each / rates[..., None, :, :]) @ each.mT
            of_root[..., span, at, at] = turned * free[..., span, None, None]
            of_theta[..., span, span] = mixture * steps[..., None, :]
        else:
            changes = _couplings(axes, deviations**2 + floor[..., at])
            of_root[..., span, at, at] = turned = changes / rates[..., rows, columns, None, None]
            theta[..., span], free[..., span] = (
                root[..., at, at][..., rows, columns],
                rates[..., rows, columns] < np.inf,
            )
            of_theta[..., span, span] = turned[..., rows, columns]
        of_covariance[..., span, at, at] = changes
    kinds = np.tile(np.array(terms, object), (*batch, 1))
    return Directions(root, null, of_covariance, of_root, free, floor, theta, of_theta, restricted, kinds)


def structural_bend(local: Directions, slope: np.ndarray) -> np.ndarray:
    """(m, m): the curvature that structured terms add along the directions, for a gradient in Σ. Their
    matrices lie on a curved surface, across which the likelihood still slopes."""
    bend, left = np.zeros_like(local.of_theta), np.ones(local.free.shape[:-1], bool)
    while left.any():
        terms = local.terms[left][0]
        alike = (local.terms == terms).all(axis=-1)
        left, own = left & ~alike, bend[alike]
        for at in covariance.placed(tuple(terms)):
            if covariance.structured((at.term,)):
                point = local.theta[alike][:, at.theta], at.block(slope[alike])
                own[:, at.theta, at.theta] = run(tangents.bends, *point, fixed=(at.term,))
        bend[alike] = own
    return local.of_theta @ bend @ local.of_theta.mT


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
    inverse = vectors / np.where(kept, values, np.inf) @ vectors.mT
    return Inverted(np.where(failed, np.nan, inverse), np.where(kept | failed, 0.0, vectors))
