"""Bell and McCaffrey's correction of each cluster's residuals, in the form of Pustejovsky and Tipton (2018).

The coefficients are scaled so that X'V⁻¹X = I. With a cluster's own X and V, its residuals e have the
covariance V - XX', and the correction is A = V^½ [V^½ (V - XX') V^½]^-½ V^½, with a pseudo-inverse. Only
T = AV⁻¹X is needed, in the directions that X has within the cluster: X = B diag(s) W', where B'V⁻¹B = I and
W'W = I. The squares of s are the leverages. One of 1 belongs to a function that the cluster alone determines,
such as its own dummy, and of whose error the residuals show nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jglmm.inference.clustered.marginal import LinearModel

# A cluster with more rows gets no dense matrix.
MOST_DENSE = 150
_BATCH_ENTRIES = 2**21
# A leverage within this of 1 is 1.
_FULL = 1e-10
_STEP, _POWER_STEPS = 0.4, 10


class Adjusted(NamedTuple):
    """Clusters of one shape, on the first axis. T stands for TW.

    directions: W'. alone: which have a leverage of 1. scores: T'e, and own: its covariance under the model.
    cross: T'XW. The covariance of two clusters' scores is minus the product of their T'X.
    """

    directions: np.ndarray
    alone: np.ndarray
    scores: np.ndarray
    own: np.ndarray
    cross: np.ndarray


class _Clusters:
    """X is a basis times `coordinates`, (clusters, rank, columns), and the basis is orthonormal under V⁻¹."""

    coordinates: np.ndarray

    def _correct(self, turn: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last three of `Adjusted` for T = AV⁻¹B, where B is the basis times `turn`, and `rest` is 1 less
        the leverages."""
        raise NotImplementedError

    def adjusted(self, root: np.ndarray) -> Adjusted:
        """Given a root of the inverse of X'V⁻¹X over all clusters."""
        turn, s, directions = np.linalg.svd(self.coordinates @ root, full_matrices=False)
        alone = 1 - s**2 < _FULL
        scores, own, cross = self._correct(turn, np.where(alone, 0.0, 1 - s**2))
        both = s[:, :, None] * s[:, None]
        return Adjusted(directions, alone, s * scores, both * own, both * cross * ~alone[:, None])


class _Small(_Clusters):
    """Clusters of one size, in the eigenvectors of their V and in units of its SDs."""

    def __init__(self, model: LinearModel, rows: np.ndarray) -> None:
        count, size = rows.shape
        V = model.V.on(rows.ravel()).times(np.tile(np.eye(size), (count, 1))).reshape(count, size, size)
        values, vectors = np.linalg.eigh(V)
        self.values = np.maximum(values, 1e-16 * np.linalg.diagonal(V).min(axis=1, keepdims=True))
        whiten = vectors.mT / np.sqrt(self.values)[..., None]
        self.basis, self.coordinates = np.linalg.qr(whiten @ model.X[rows])
        self.residuals = whiten @ model.residuals[rows, None]

    def _correct(self, turn: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With J a root of the residuals' covariance, A is the polar factor of VJ times J⁺. Unlike the
        definition, that does not square the condition of V."""
        B, root, size = self.basis @ turn, np.sqrt(rest)[:, None], self.values.shape[1]
        inverse = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
        left, _, right = np.linalg.svd(self.values[..., None] * (np.eye(size) - B * (1 - root) @ B.mT))
        kept = np.arange(size) < size - (root == 0).sum(axis=-1, keepdims=True)
        polar = B.mT @ (left * kept) @ right
        restored = self.residuals + B * (inverse - 1) @ (B.mT @ self.residuals)
        return (polar @ restored)[..., 0], polar @ polar.mT, polar @ B * inverse


class _Large(_Clusters):
    """One cluster, by sparse solves. A is 2/π times the integral of (V + t²V⁻¹ - XX')⁻¹ over t > 0, which
    Woodbury's identity reduces to products with (V² + t²)⁻¹ = -Im (V + it)⁻¹ / t."""

    def __init__(self, model: LinearModel, rows: np.ndarray) -> None:
        self.V, self.residuals = model.V.on(rows), model.residuals[rows]
        left, sizes, right = np.linalg.svd(model.X[rows], full_matrices=False)
        rank = max(np.count_nonzero(sizes > 1e-13 * sizes[0]), 1)
        left = left[:, :rank]
        lower = np.linalg.cholesky(left.T @ self.V.solvers()(0.0)(left))
        self.basis = solve_triangular(lower, left.T, lower=True).T
        self.coordinates = (lower.T * sizes[:rank] @ right[:rank])[None]

    def _correct(self, turn: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        B, rest, solver = self.basis @ turn[0], rest[0], self.V.solvers()
        solve, alone, s = solver(0.0), rest == 0, np.sqrt(1 - rest)
        solved = solve(np.column_stack([B, self.residuals]))
        # No residual has a part along V⁻¹B in a direction of full leverage, where the integral diverges.
        plain = B.T @ solved * ~alone[:, None]
        least = np.sqrt(rest[~alone].min(initial=1.0)) / _largest_eigenvalue(solve, len(B))
        total = plain.copy()
        for t, weight in _nodes(least, _largest_eigenvalue(self.V.times, len(B))):
            damped = solver(1j * t)(B).imag / -t
            taken = t**2 * damped.T @ solved
            inner = np.diag(rest) + s[:, None] * taken[:, :-1] * s
            unit = np.diag(inner) ** -0.5
            inverse = np.outer(s * unit, s * unit) * np.linalg.inv(inner * np.outer(unit, unit))
            total += 2 / np.pi * weight * (B.T @ damped) @ inverse @ (plain - taken)
        own, lost = np.eye(len(s)), solved[:, :-1][:, alone]
        if alone.any():
            overlap = lost.T @ solved[:, :-1]
            own -= overlap.T @ np.linalg.solve(lost.T @ solve(lost), overlap)
        return total[None, :, -1], own[None], total[None, :, :-1]


def _largest_eigenvalue(times: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """Within a small factor, by the power method."""
    vector = np.random.default_rng(0).normal(size=(size, 1))
    for _ in range(_POWER_STEPS):
        vector = times(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def _nodes(least: float, largest: float) -> Iterator[tuple[float, float]]:
    """The points and weights of a trapezoid rule in log t, stretched doubly exponentially beyond the range of
    the integrand's poles."""
    low, high = np.log(least) - 2.5, np.log(largest) + 2.5
    x = np.arange(low - 3, high + 3 + _STEP, _STEP)
    below, above = np.exp(low - x), np.exp(x - high)
    t = np.exp(x - below + above)
    return zip(t.tolist(), (_STEP * t * (1 + below + above)).tolist(), strict=True)


def _batches(model: LinearModel, codes: np.ndarray) -> Iterator[_Clusters]:
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        if size > MOST_DENSE:
            yield from (_Large(model, own) for own in rows)
        else:
            step = max(_BATCH_ENTRIES // (size * max(size, model.X.shape[1])), 1)
            yield from (_Small(model, rows[at : at + step]) for at in range(0, len(rows), step))


def adjust(model: LinearModel, codes: np.ndarray) -> tuple[np.ndarray, list[Adjusted]]:
    """The matrix that takes the scaled coefficients to those of X, and all clusters in some order."""
    batches, columns = list(_batches(model, codes)), model.X.shape[1]
    stacked = np.concatenate([batch.coordinates.reshape(-1, columns) for batch in batches])
    root = solve_triangular(np.linalg.qr(stacked, "r"), np.eye(columns))
    return root, [batch.adjusted(root) for batch in batches]
