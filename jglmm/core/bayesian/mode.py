"""The mode of a target, and whether it has a finite integral at all."""

import numpy as np
from scipy.linalg import null_space, solve_triangular

from jglmm.core.bayesian import kernels
from jglmm.core.bayesian.approximation import Mode, lower_root
from jglmm.core.bayesian.target import Target


def normal_fit(x: np.ndarray, value: float, curvature: np.ndarray) -> Mode | None:
    """None unless the point is a strict maximum."""
    lower = lower_root(curvature)
    if lower is None or not np.isfinite(value):
        return None
    return Mode(x, float(value), solve_triangular(lower, np.eye(len(x)), lower=True).T if len(x) else lower)


def find_mode(target: Target) -> Mode | None:
    """None if the search ends anywhere but at a strict maximum inside the support."""
    return normal_fit(*(part[0] for part in kernels.modes(target)))


def _open_sides(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether its density stays above zero as η falls, and as η grows, without end."""
    family, y = target.distribution, target.y
    never = np.zeros(len(y), bool)
    if not (family.steep or family.transform.pole):
        return never, never
    real = never | (family.support == "real")
    # A mean of zero, or of one, is possible only for a response at that end of its range.
    at_zero = real | ((y == 0) & family.discrete)
    if family.transform.pole:
        return real, at_zero
    if family.transform.reach != "unit" or family.support in ("positive", "unit"):
        return at_zero, never
    return at_zero, real | (y == (y.max() if target.trials is None else target.trials))


def _null_space(rows: np.ndarray) -> np.ndarray:
    return null_space(np.linalg.qr(rows, mode="r"), rcond=1e-9) if len(rows) else np.eye(rows.shape[1])


def recession(target: Target) -> np.ndarray | None:
    """A direction of the coefficients along which the rows' likelihood does not fall to zero, or None.

    Such a direction moves no row's η, except toward a side on which that row is open. Under a flat prior
    it makes the integral infinite. Without one, a log-concave likelihood has a finite integral.
    """
    X = target.X[int(target.free) :].T
    down, up = _open_sides(target)
    if not X.shape[1] or not (room := _null_space(X[~down & ~up])).shape[1]:
        return None
    moves = (X * np.where(up, 1.0, -1.0)[:, None])[down != up] @ room
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    moved = lengths[:, 0] > 1e-9
    moves = np.unique(moves[moved] / lengths[moved], axis=0)
    if (unseen := _null_space(moves)).shape[1]:
        return room @ unseen[:, 0]
    from scipy.optimize import linprog

    best = linprog(-moves.sum(axis=0), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    # The constraints form a cone, so a solution other than zero reaches the bounds.
    return room @ best.x if best.success and np.abs(best.x).max() > 0.5 else None
