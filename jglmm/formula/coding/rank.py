"""Finds the aliased columns of a model matrix, and a basis that makes the others orthonormal."""

import numpy as np
from scipy.linalg import solve_triangular

DOUBLE_ROUNDING = 4e-15
SINGLE_ROUNDING = 6e-8
_GIVEN_TOLERANCE = 1e-7
_COMPUTED_TOLERANCE = 1e-11
_GRAM_CONDITION = 1e8
_PANEL = 128
_SERIAL_PRODUCTS = 2**18
# Up to this many columns, a dot product for each pair is faster than a product of matrices.
_NARROW, _SERIAL_DOT = 8, 2048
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


def clear_basis(X: np.ndarray) -> np.ndarray | None:
    """The basis of `find_rank` for double precision, or None unless X is clearly of full rank."""
    return _from_gram(X, np.full(X.shape[1], DOUBLE_ROUNDING)) if 0 < X.shape[1] <= X.shape[0] else None


def _gram(X: np.ndarray) -> np.ndarray:
    """X'X. A narrow X goes in pieces too small for BLAS to share among threads.

    The pieces stay in cache, and threads that wait for each other on a busy machine cost 50 times the
    product itself.
    """
    n, p = X.shape
    narrow = p <= _NARROW
    step = _SERIAL_DOT if narrow else _SERIAL_PRODUCTS // p**2
    if step < 32 or n <= step:
        return X.T @ X
    whole = n - n % step
    gram = X[whole:].T @ X[whole:]
    for start in range(0, whole, 32 * step):
        pieces = X[start : min(whole, start + 32 * step)].T.reshape(p, -1, step).transpose(1, 0, 2)
        if narrow:
            for j in range(p):
                gram[j, j:] = gram[j:, j] = gram[j, j:] + np.vecdot(pieces[:, j, None], pieces[:, j:]).sum(
                    axis=0
                )
        else:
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
        inverse = _invert_upper(np.linalg.cholesky(gram / np.outer(size, size)).T)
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
    """Gram-Schmidt from left to right, passing over the columns that add nothing.

    Columns go in panels, so that most of the work on a wide matrix is in matrix products.
    """
    most = min(root.shape)
    spread = np.linalg.norm(root[1:], axis=0)
    noise = rounding * np.linalg.norm(root, axis=0) + 1e-14 * spread
    directions, R, inverse = np.zeros((most, len(root))), np.zeros((most, most)), np.zeros((most, most))
    aliased, kept_noise = np.ones(root.shape[1], bool), np.zeros(most)
    r, rounded_data = 0, False
    for start in range(0, root.shape[1], _PANEL):
        if (old := r) == most:
            break
        rests, earlier = _project(root[:, start : start + _PANEL].T, directions[:old])
        partial = earlier @ inverse[:old, :old].T
        for j, (column, first, known) in enumerate(zip(rests, earlier, partial, strict=True), start):
            rest, loadings = _project(column, directions[old:r])
            if old and rest @ rest < 1e-4 * (column @ column):
                # After such cancellation, what rounding left along the earlier panels is no longer small.
                rest = _project(rest, directions[:old])[0]
            length = np.linalg.norm(rest)
            weights = inverse[:r, old:r] @ loadings
            weights[:old] += known
            floor = noise[j] + np.abs(weights) @ kept_noise[:r]
            if r == most or length <= max(floor, _COMPUTED_TOLERANCE * spread[j]):
                continue
            if (given[j] or rounded_data) and length <= _GIVEN_TOLERANCE * spread[j]:
                # Products with this column inherit its rounding.
                rounded_data = True
                continue
            directions[r], kept_noise[r], aliased[j] = rest / length, noise[j], False
            R[: r + 1, r] = np.concatenate([first, loadings, [length]])
            inverse[: r + 1, r] = np.append(-weights, 1) / length
            r += 1
    # The running inverse is good for the size of the weights, but not to the last digit.
    return aliased, _invert_upper(R[:r, :r])


def _project(vectors: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What orthonormal rows leave of a vector or of rows of them, and the loadings; twice, for accuracy."""
    loadings = vectors @ directions.T
    rest = vectors - loadings @ directions
    shares = rest @ directions.T
    return rest - shares @ directions, loadings + shares


def _invert_upper(R: np.ndarray) -> np.ndarray:
    if len(R) <= _PANEL:
        return np.linalg.inv(R)
    return solve_triangular(R, np.eye(len(R)), check_finite=False)
