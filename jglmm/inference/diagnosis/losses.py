"""What the log-likelihood loses without a set of rows, once β and the modes have adapted.

With the rows' scores s and weights W, and the covariance of their η given β (v) or not given β (V), it is

    log f(y | η) - s'V(I - WV)⁻¹s / 2 + log det(I - Wv) / 2,

with V for v under REML. For a linear model this is exact. Otherwise the removal also moves the other rows'
weights, and so Laplace's determinant, which adds -(reply - v pull)'(I - Wv)⁻¹s to first order.
"""

import numpy as np

from jglmm.core.postfit.deletion import RowTerms

# A step means nothing for a row or cluster that holds more than this share of some information.
MOST_SHARE = 0.99


def by_size(rows: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
    """For each size of unit that occurs, those units' rows as (units, size)."""
    sizes = np.bincount(units)[units]
    order = np.lexsort((units, sizes))
    found, starts = np.unique(sizes[order], return_index=True)
    return [
        part.reshape(-1, size) for part, size in zip(np.split(rows[order], starts[1:]), found, strict=True)
    ]


def pairs_within(sets: list[np.ndarray]) -> np.ndarray:
    """(2, pairs): every two rows of a unit, and each row with itself."""
    return np.hstack([rows[:, np.triu_indices(rows.shape[1])].swapaxes(0, 1).reshape(2, -1) for rows in sets])


def _slopes(at: RowTerms, reml: bool) -> tuple[RowTerms, np.ndarray]:
    """For units of one size: the loss's derivatives, and the share of β's information that each holds.
    Vectors are (units, size, 1), and `moves` is (units, size, columns)."""
    s, w, v, identity = at.score, at.weights, at.given, np.eye(at.given.shape[1])
    of_given = np.linalg.inv(identity - w * v)
    share = (of_given @ (w * at.moves) * at.moves).sum(axis=(1, 2))
    moves = at.moves * (share < MOST_SHARE)[:, None, None]
    V = v + moves @ moves.mT
    of_total = np.linalg.inv(identity - w * V)
    u, t, r = of_total @ s, of_given @ s, of_given.mT @ (at.reply - v @ at.pull)
    a, inverse = V @ u, of_total if reml else of_given
    in_determinant = -0.5 * inverse * w.mT
    in_total = -0.5 * u * u.mT + reml * in_determinant
    in_given = in_total + (not reml) * in_determinant + t * (at.pull - w * r).mT
    in_weights = -0.5 * (a**2 + ((V if reml else v) * inverse.mT).sum(axis=2, keepdims=True)) - r * (v @ t)
    return RowTerms._make([1 + 0 * s, -a - r, in_weights, v @ t, -t, in_given, 2 * in_total @ moves]), share


def loss_slopes(
    terms: RowTerms, sets: list[np.ndarray], paired: bool, reml: bool
) -> tuple[RowTerms, np.ndarray]:
    """The derivatives of the units' losses in the terms, and whether each row's unit has a step.

    paired: whether `terms.given` follows `pairs_within(sets)`, and not the rows.
    """
    slopes, start = RowTerms._make(np.zeros(np.shape(part)) for part in terms), 0
    sound = np.zeros(len(terms.score), bool)
    for rows in sets:
        count, size = rows.shape
        i, j = np.triu_indices(size)
        cells = np.arange(start, start := start + count * len(i)).reshape(count, -1) if paired else rows
        v = np.empty((count, size, size))
        v[:, i, j] = v[:, j, i] = terms.given[cells]
        at = RowTerms._make([*(part[rows, None] for part in terms[:5]), v, terms.moves.T[rows]])
        found, share = _slopes(at, reml)
        for whole, part in zip(slopes[:5], found, strict=False):
            whole[rows] = part[..., 0]
        slopes.given[cells] = (found.given[:, i, j] + found.given[:, j, i]) / (1 + (i == j))
        slopes.moves.T[rows] = found.moves
        if not paired:
            share = (at.weights[:, 0] * (v[:, 0] + (at.moves**2).sum(axis=2)))[:, 0]
        sound[rows] = share[:, None] < MOST_SHARE
    return slopes, sound
