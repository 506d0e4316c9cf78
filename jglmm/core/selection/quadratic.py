"""The minimum of b'Hb/2 - q'b plus a penalty on groups of b, for a small dense H, in NumPy.

`group` numbers each entry's group from zero, in runs. H and q are in units of the log-likelihood, so
the tolerances are squared standard errors.
"""

import numpy as np
from scipy.linalg.lapack import dposv

_GOAL = 1e-10
_MOST_STEPS = 2000
# Once a group's share of the curvature falls below this, each further reweighting would square it.
_VANISHED = 1e-8
# Newton's step for the adaptive ridge is trusted while no group changes by more than this share.
_TRUSTED = 0.3


def norms(group: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The length of each group's part of `values`."""
    return np.sqrt(np.bincount(group, values * values, count))


def _solve(matrix: np.ndarray, added: np.ndarray | float, right: np.ndarray) -> np.ndarray | None:
    """(matrix + diag(added))⁻¹ right, or None unless that is positive definite."""
    total = matrix.copy()
    total.ravel()[:: len(total) + 1] += added
    _, solution, failure = dposv(total.T, right, overwrite_a=True)
    return None if failure else solution


def _radial(group: np.ndarray, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix of weight × uu', u being each group's direction."""
    return (group[:, None] == group) * np.outer(weights * direction, direction)


def ridge(H: np.ndarray, q: np.ndarray, group: np.ndarray, share: float) -> np.ndarray:
    """The minimum under a ridge that adds this share to each group's mean curvature."""
    means = np.bincount(group, np.abs(H.diagonal())) / np.bincount(group)
    return np.linalg.solve(H + np.diag(share * means[group] + 1e-300), q)


def _sweep(
    H: np.ndarray, pull: np.ndarray, b: np.ndarray, edges: np.ndarray, limits: np.ndarray, chosen: np.ndarray
) -> None:
    """A proximal step for each chosen group in turn, which lets it enter or leave. Updates b and `pull`."""
    for index in chosen:
        at = slice(edges[index], edges[index + 1])
        block, old, limit = H[at, at], b[at], limits[index]
        alone = pull[at] + block @ old
        new = np.zeros(len(old))
        if alone @ alone > limit**2 and (bound := np.abs(block).sum(1).max()) > 0:
            target = pull[at] + bound * old
            new = target * max(1 - limit / np.sqrt(target @ target), 0) / bound
        pull -= (new - old) @ H[at]
        b[at] = new


def _newton(H: np.ndarray, pull: np.ndarray, b: np.ndarray, group: np.ndarray, limits: np.ndarray) -> bool:
    """Newton's step for the groups in the model, as far as the first that it carries through zero.

    Updates b, and says whether those groups are now at their minimum.
    """
    sizes = norms(group, b)
    inside = np.flatnonzero(sizes[group])
    if not len(inside):
        return True
    own, H, pull, old = group[inside], H[inside][:, inside], pull[inside], b[inside]
    direction, bend = old / sizes[own], limits[own] / sizes[own]
    descent, single = pull - bend * old, len(inside) == np.count_nonzero(sizes)
    # With more columns than rows H is singular. The step then runs along its null space to the next zero.
    floor = 1e-11 * H.diagonal()
    if single:
        step = _solve(H, floor, descent)
    else:
        step = _solve(H - _radial(own, direction, bend), bend * (1 + 1e-13) + floor, descent)
    if step is None:
        return False
    inward = -np.bincount(own, direction * step)[own] / sizes[own]
    first = inward.argmax()
    length = 1 / max(inward[first], 1.0)
    new = old + length * step
    if length < 1:
        new[own == own[first]] = 0
    if single or step @ descent < _GOAL:
        b[inside] = new
        return bool(length == 1)
    for _ in range(40):
        move = new - old
        if move @ (0.5 * H @ move - pull) + limits @ (norms(own, new, len(limits)) - sizes) <= 0:
            b[inside] = new
            return False
        length /= 2
        new = old + length * step
    return True


def lasso(H: np.ndarray, q: np.ndarray, b: np.ndarray, group: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The minimum under the penalty Σ limit |b_g|, by an active-set method from b; NaN if not reached."""
    b, counts = b.copy(), np.bincount(group)
    edges = np.append(0, np.cumsum(counts))
    settled = False
    for step in range(_MOST_STEPS):
        pull, inside = q - H @ b, norms(group, b) > 0
        excess = norms(group, pull) / limits
        entering = ~inside & (excess > 1 + 1e-9) & (settled or step == 0)
        if settled and not entering.any():
            return b
        chosen = np.flatnonzero(entering | (inside & (counts > 1)))
        _sweep(H, pull, b, edges, limits, chosen[np.argsort(-excess[chosen])])
        settled = _newton(H, pull, b, group, limits)
    return b * np.nan


def adaptive_ridge(
    H: np.ndarray, q: np.ndarray, b: np.ndarray, group: np.ndarray, amount: float
) -> np.ndarray:
    """Where ridge regressions lead from b, each with the penalty `amount` Σ d_g |b_g|² / 2|last b_g|².

    d_g is the size of group g. The limit is a local minimum under the penalty `amount` Σ d_g log|b_g|,
    which Newton's method reaches in fewer steps once it is near. A group at zero stays there.
    """
    result, places = np.zeros(len(b)), np.arange(len(b))
    strengths = amount * np.bincount(group)[group]
    single = len(b) == group[-1] + 1
    for _ in range(_MOST_STEPS):
        squares = b * b if single else np.bincount(group, b * b)[group]
        share = squares * (H.diagonal() if single else np.bincount(group, H.diagonal())[group])
        if not (alive := share > _VANISHED * strengths).all():
            places, q, b, group, strengths = (v[alive] for v in (places, q, b, group, strengths))
            H, squares = H[alive][:, alive], squares[alive]
        if not len(b):
            return result
        weights = strengths / squares
        descent = q - H @ b - weights * b
        if single:
            step = _solve(H, -weights, descent)
        else:
            step = _solve(H - _radial(group, b, 2 * weights / squares), weights, descent)
        if step is not None and (step * step < _TRUSTED**2 * squares).all():
            b = b + step
            if step @ descent < _GOAL:
                result[places] = b
                return result
        elif (step := _solve(H, weights, descent)) is not None:
            b = b + step
        else:
            break
    return result * np.nan
