"""Finds the aliased columns of a model matrix, and a basis that makes the others orthonormal."""

import numpy as np

DOUBLE_ROUNDING = 4e-15
SINGLE_ROUNDING = 6e-8
_GIVEN_TOLERANCE = 1e-7
_COMPUTED_TOLERANCE = 1e-11
_GRAM_CONDITION = 1e8
_SERIAL_PRODUCTS = 2**18
_SERIAL_VALUES = 2**13
_THREADED_VALUES = 2**21


def find_rank(X: np.ndarray, given: np.ndarray, rounding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives `aliased` (p,) and the upper triangular `basis` (r, r), for a finite X (n, p).

    `X[:, ~aliased] @ basis` has orthogonal columns of mean square 1. A column is aliased if what the
    earlier ones leave of it is small beside its spread about its mean, or could come from the relative
    `rounding` (p,) of the stored values. "Small" is strict for a column that we computed, since a power
    or product of a shifted covariate is nearly collinear and still sound; it is looser for one `given`
    (p,) in the table, which may have been rounded on its way there.
    """
    basis = _from_gram(X, rounding) if 0 < X.shape[1] <= X.shape[0] else None
    if basis is not None:
        return np.zeros(X.shape[1], bool), basis
    unit = np.maximum(X.max(axis=0), -X.min(axis=0))
    unit[unit == 0] = 1.0
    aliased, basis = _orthogonalise(_centred_root(X, unit), given, rounding)
    with np.errstate(over="ignore"):
        return aliased, basis / unit[~aliased, None]


def _gram(X: np.ndarray) -> np.ndarray:
    """X'X. A narrow X goes in pieces too small for BLAS to share among threads.

    The pieces stay in cache, and threads that wait for each other on a busy machine cost 50 times the
    product itself.
    """
    n, p = X.shape
    step = _SERIAL_PRODUCTS // p**2
    if step < 32 or n <= step:
        return X.T @ X
    whole = n - n % step
    gram = X[whole:].T @ X[whole:]
    for start in range(0, whole, 32 * step):
        pieces = X[start : min(whole, start + 32 * step)].T.reshape(p, -1, step).transpose(1, 0, 2)
        gram += (pieces @ pieces.transpose(0, 2, 1)).sum(axis=0)
    return gram


def _from_gram(X: np.ndarray, rounding: np.ndarray) -> np.ndarray | None:
    """The basis from one pass over X, or None unless X is clearly of full rank."""
    with np.errstate(all="ignore"):
        gram = _gram(X) / len(X)
    size = np.sqrt(gram.diagonal())
    if not ((size > 1e-140) & (size < 1e140)).all():
        return None
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram / np.outer(size, size)).T)
    except np.linalg.LinAlgError:
        return None
    sound = np.vdot(inverse, inverse) < _GRAM_CONDITION and (rounding @ np.abs(inverse) < 1).all()
    return inverse / size[:, None] if sound else None


def _centred_root(X: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """A short matrix with the mean products of `X / unit`: the means, above the R of the centred rows."""
    n, p = X.shape
    step = _SERIAL_VALUES // (p + 1) - (p + 1)
    if step < 3 * p:
        step = max(4 * p, _THREADED_VALUES // p)
    shift = np.array([(column / size).mean() for column, size in zip(X.T, unit, strict=True)])
    root = np.empty((0, p + 1))
    for start in range(0, n, step):
        rows = X[start : start + step]
        # The column of ones takes up whatever rounding left of the means.
        stacked = np.ones((len(root) + len(rows), p + 1), order="F")
        stacked[: len(root)] = root
        stacked[len(root) :, 1:] = rows / unit - shift
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
    root[0, 1:] = shift + root[0, 1:] / root[0, 0]
    root[1:] /= np.sqrt(n)
    return root[:, 1:]


def _orthogonalise(
    root: np.ndarray, given: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt from left to right, passing over the columns that add nothing."""
    most = min(root.shape)
    spread = np.linalg.norm(root[1:], axis=0)
    noise = rounding * np.linalg.norm(root, axis=0) + 1e-14 * spread
    directions, R, inverse = np.zeros((most, len(root))), np.zeros((most, most)), np.zeros((most, most))
    aliased = np.ones(root.shape[1], bool)
    kept: list[int] = []
    rounded_data = False
    for j, column in enumerate(root.T):
        r = len(kept)
        rest, loadings = column, np.zeros(r)
        for _ in range(2):
            shares = directions[:r] @ rest
            rest, loadings = rest - shares @ directions[:r], loadings + shares
        length = np.linalg.norm(rest)
        weights = inverse[:r, :r] @ loadings
        floor = noise[j] + np.abs(weights) @ noise[kept]
        if r == most or length <= max(floor, _COMPUTED_TOLERANCE * spread[j]):
            continue
        if (given[j] or rounded_data) and length <= _GIVEN_TOLERANCE * spread[j]:
            # Products with this column inherit its rounding.
            rounded_data = True
            continue
        directions[r] = rest / length
        R[: r + 1, r], inverse[: r + 1, r] = np.append(loadings, length), np.append(-weights, 1) / length
        aliased[j] = False
        kept.append(j)
    # The running inverse is good for the size of the weights, but not to the last digit.
    return aliased, np.linalg.inv(R[: len(kept), : len(kept)])
