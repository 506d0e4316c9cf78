"""`jglmm.pls`: partial least squares regression, dense or sparse."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import whole_number
from jglmm.errors import InputError
from jglmm.formula import Frame, build_frame
from jglmm.formula.language.dot import expand_dots
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import resolve
from jglmm.formula.tables.table import Table

_MOST_TRIED, _FOLDS, _MOST_STEPS = 20, 5, 1000
_ROUNDING = 1e-11


class _Components(NamedTuple):
    """A column a component. The scores are `(X - x_mean) @ rotations`, and the fitted values
    `y_mean + scores @ slopes.T`. The first k columns of each are the fit with k components."""

    weights: np.ndarray
    loadings: np.ndarray
    rotations: np.ndarray
    slopes: np.ndarray
    x_mean: np.ndarray
    y_mean: np.ndarray


def _standardise(values: np.ndarray, scale: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    varies = np.ptp(values, axis=0) > 0
    unit = np.where(varies & scale, spread, 1.0)
    return varies * (values - mean) / unit, mean, unit


def _direction(covariances: np.ndarray, keep: int) -> np.ndarray:
    """The first left singular vector. To be sparse, each power step is soft-thresholded to `keep` entries."""
    weights = np.linalg.svd(covariances, full_matrices=False)[0][:, 0]
    for _ in range(_MOST_STEPS if keep < len(weights) else 0):
        dense, last = covariances @ (weights @ covariances), weights
        order = np.argsort(-np.abs(dense), kind="stable")
        sizes = np.abs(dense[order[:keep]]) - abs(dense[order[keep]])
        weights = np.zeros(len(dense))
        weights[order[:keep]] = np.sign(dense[order[:keep]]) * (sizes if sizes.any() else 1.0)
        weights /= np.linalg.norm(weights)
        if np.abs(weights - last).max() < 1e-12:
            break
    return weights * np.sign(weights[np.abs(weights).argmax()])


def _extract(X: np.ndarray, Y: np.ndarray, keep: Sequence[int], scale: bool) -> _Components:
    """A component for each entry of `keep`, or fewer if X runs out of rank."""
    (X, x_mean, x_unit), (Y, y_mean, y_unit) = _standardise(X, scale), _standardise(Y, scale)
    # Centring leaves behind the rounding of a column's mean, which must not pass for another dimension.
    centring = 1e-15 * np.sqrt(len(X)) * np.linalg.norm(X.any(axis=0) * x_mean / x_unit)
    floor, found = _ROUNDING * np.linalg.norm(X) + centring, 0
    W, P, Q = (np.zeros((size, len(keep))) for size in (X.shape[1], X.shape[1], Y.shape[1]))
    while found < len(keep) and np.linalg.norm(X) > floor:
        covariances = X.T @ Y
        if np.linalg.norm(covariances) <= _ROUNDING * np.linalg.norm(X) * np.linalg.norm(Y):
            # Least squares has been reached. Any direction that is left will do, and gets no slope.
            covariances = X.T @ X[:, [(X * X).sum(axis=0).argmax()]]
        W[:, found] = _direction(covariances, keep[found])
        score = X @ W[:, found]
        P[:, found], Q[:, found] = score @ X / (score @ score), score @ Y / (score @ score)
        X -= np.outer(score, P[:, found])
        found += 1
    W, P, Q = W[:, :found], P[:, :found], Q[:, :found]
    rotations = W @ np.linalg.inv(np.triu(P.T @ W))
    return _Components(W, P, rotations / x_unit[:, None], Q * y_unit[:, None], x_mean, y_mean)


def _held_out_errors(
    X: np.ndarray, Y: np.ndarray, keep: Sequence[int], scale: bool, folds: np.ndarray
) -> np.ndarray:
    """The mean squared error with 1, 2, ... components; several responses count as in the fit."""
    unit, errors = _standardise(Y, scale and Y.shape[1] > 1)[2], np.zeros(len(keep))
    for fold in np.unique(folds):
        out = folds == fold
        part = _extract(X[~out], Y[~out], keep, scale)
        scores, residuals = (X[out] - part.x_mean) @ part.rotations, Y[out] - part.y_mean
        for k in range(len(keep)):
            residuals -= scores[:, k : k + 1] @ part.slopes[:, k : k + 1].T
            errors[k] += ((residuals / unit) ** 2).sum()
    return errors / Y.size


class PLS:
    """A fit by partial least squares. Several responses have a column each in `coef` and in predictions.

    components: how many were used. cv: the held-out mean squared error of each number tried, or None.
    coef: the intercept and the slopes, in the user's units.
    selected: the columns that have a weight in some component.
    weights, loadings: (columns, components), for the standardised columns. scores: (rows, components).
    """

    def __init__(self, frame: Frame, responses: pd.Index, found: _Components, cv: pd.Series | None) -> None:
        self._coding, self._responses, self.cv = frame.coding, responses, cv
        self.components = found.weights.shape[1]
        numbers, columns = pd.RangeIndex(1, self.components + 1, name="component"), list(frame.columns[1:])
        slopes = found.rotations @ found.slopes.T
        self._coef = np.vstack([found.y_mean - found.x_mean @ slopes, slopes])
        self.coef = self._labelled(self._coef, pd.Index(frame.columns), "coef")
        self.fitted = self._labelled(frame.X @ self._coef, frame.index, "fitted")
        self.weights = pd.DataFrame(found.weights, columns, numbers)
        self.loadings = pd.DataFrame(found.loadings, columns, numbers)
        self.scores = pd.DataFrame((frame.X[:, 1:] - found.x_mean) @ found.rotations, frame.index, numbers)
        self.selected = [name for name, row in zip(columns, found.weights, strict=True) if row.any()]

    def __repr__(self) -> str:
        return f"<PLS, {self.components} components of {len(self.selected)} columns, {len(self.scores)} rows>"

    def _labelled(self, values: np.ndarray, index: pd.Index, name: str) -> Any:
        if len(self._responses) == 1:
            return pd.Series(values[:, 0], index, name=name, copy=True)
        return pd.DataFrame(values, index, self._responses, copy=True)

    def predict(self, data: Any = None) -> Any:
        """For new rows, or for those of the fit. A row with a missing predictor gets NaN."""
        if data is None:
            return self.fitted.copy()
        rows = self._coding.encode(data, factors=())
        return self._labelled(rows.X @ self._coef, rows.index, "estimate")


def _read(formula: str, data: Any, missing: str, env: Mapping[str, Any] | None) -> tuple[Frame, pd.DataFrame]:
    """The coded predictors, and the responses on the same rows."""
    names = Table(data).names
    formula = expand_dots(formula, names)
    parsed = parse_formula(formula)
    if (left := parsed.response) is None:
        raise InputError("The formula has no response. Name it to the left of the '~'.")
    if parsed.random or parsed.offsets or () not in parsed.fixed or len(parsed.fixed) < 2:
        raise InputError(
            "pls takes an intercept and at least one predictor, and no random term or offset. "
            "For those use jglmm.fit or jglmm.select."
        )
    several = left.calls("cbind") or (left.kind == "chain" and set(left.value) == {"+"})
    nodes = left.args if several else (left,)
    texts = [node.text for node in nodes]
    taken = {parsed.nodes[term[0]].text for term in parsed.fixed if len(term) == 1}
    if (several and left.keywords) or not nodes or len(set(texts) - taken) < len(texts):
        raise InputError(f"{left.text} must list different responses, none a predictor: cbind(y1, y2).")
    right = formula[formula.index("~", left.span[1]) :]
    read = resolve(nodes, names, env)[0]
    frame = build_frame(right, data, support="real", missing=missing, env=env, response=False, extra=read)
    table = frame.variables[read]
    responses = [build_frame(f"{text} ~ 1", table, support="real", env=env) for text in texts]
    return frame, pd.DataFrame({each.response_name: each.y for each in responses})


def _numbers(values: Any, name: str) -> list[int]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    many = np.iterable(values) and not isinstance(values, str)
    if not (numbers := [whole_number(value, name, 1) for value in (values if many else [values])]):
        raise InputError(f"{name} is empty. Give a whole number, or several.")
    return numbers


def pls(
    formula: str,
    data: Any,
    *,
    components: int | Iterable[int] | None = None,
    keep: int | Sequence[int] | None = None,
    scale: bool = True,
    folds: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
) -> PLS:
    """Regress on a few combinations of the columns, each covarying most with what is left to explain.

    formula: fixed terms only. Several responses are `cbind(y1, y2) ~ ...` or `y1 + y2 ~ ...`.
    components: how many, or a range from which cross-validation chooses; by default from 1 to 20.
    keep: how many columns each component may use; a list has an entry for each component.
    scale: whether columns and responses are scaled to unit variance. They are always centred.
    folds, seed: the number of folds (5), and the seed that deals the rows to them.
    missing, env: as in `fit`.
    """
    if not isinstance(scale, bool | np.bool_):
        raise InputError(f"scale must be True or False, not {scale!r}.")
    frame, responses = _read(formula, data, missing, env)
    X, Y, seed = frame.X[:, 1:], responses.to_numpy(), whole_number(seed, "seed", 0)
    (rows, columns), listed = X.shape, isinstance(keep, Iterable)
    kept = _numbers(columns if keep is None else keep, "keep")
    if max(kept) > columns:
        raise InputError(f"keep is {max(kept)}, but the formula has only {columns} columns. Lower it.")
    default = range(1, (len(kept) if listed else _MOST_TRIED) + 1)
    tried = sorted(set(_numbers(default if components is None else components, "components")))
    if listed and len(kept) != tried[-1]:
        raise InputError(f"keep has {len(kept)} entries for {tried[-1]} components. Give one for each.")
    kept = kept if listed else kept * min(tried[-1], columns)
    found = _extract(X, Y, kept, bool(scale))
    most, cv = found.weights.shape[1], None
    if most < (tried[0] if components is None else tried[-1]):
        raise InputError(
            f"The centred columns have rank {most}, so there can be no more components than that."
        )
    if components is None or np.iterable(components):
        count = min(_FOLDS, rows) if folds is None else whole_number(folds, "folds", 2)
        if count > rows or rows - -(-rows // count) < 2:
            raise InputError(f"{rows} rows are too few for {count} folds. Change folds, or give components.")
        parts = np.random.default_rng(seed).permutation(rows) % count
        errors = _held_out_errors(X, Y, kept[:most], bool(scale), parts)
        cv = pd.Series(errors, pd.RangeIndex(1, most + 1, name="components"), name="mse")
        cv = cv[cv.index.isin(tried)]
        best = int(cv.index[cv <= cv.min() * (1 + 1e-9)][0])
        found = _extract(X, Y, kept[:best], bool(scale))
    elif folds is not None:
        raise InputError(
            "folds applies only when cross-validation chooses. Make components a range, or omit it."
        )
    return PLS(frame, responses.columns, found, cv)
