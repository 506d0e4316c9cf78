"""`jglmm.pls`: partial least squares regression, dense or sparse."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import whole_number
from jglmm.dialects import entry_point, result_type
from jglmm.errors import InputError
from jglmm.formula import Frame, build_frame
from jglmm.formula.language.dot import expand_dots
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import resolve
from jglmm.formula.tables.table import Table
from jglmm.models.pls_components import Components, extract, held_out_errors, largest_penalty
from jglmm.specification.arguments import env_first

_MOST_TRIED, _FOLDS = 20, 5


@result_type
class PLS:
    """A fit by partial least squares. Several responses have a column each in `coef` and in predictions.

    components: the number of components that was used.
    penalty: the penalty that was used.
    cv: the held-out mean squared error of each number tried, or of each penalty and number if there were
        several penalties; None if nothing was chosen.
    coef: the intercept and the slopes, in the units of the data.
    fitted: the fitted values.
    selected: the columns that have a weight in some component.
    weights, loadings: a table (columns, components), for the standardised columns.
    scores: a table (rows, components).
    """

    def __init__(
        self, frame: Frame, responses: pd.Index, found: Components, cv: pd.Series | None, penalty: float
    ) -> None:
        self._coding, self._responses, self.cv, self.penalty = frame.coding, responses, cv, penalty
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
        """Predictions for the rows of `data`, or for those of the fit. A row with a missing predictor gets
        NaN."""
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


def _penalties(penalty: Any, largest: float) -> list[float]:
    """Those that leave a component, from the largest down."""
    given = penalty.tolist() if isinstance(penalty, np.ndarray) else penalty
    given = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not given or not all(isinstance(v, Real) and not isinstance(v, bool) and float(v) >= 0 for v in given):
        raise InputError(f"penalty must be a number of at least 0, or a list of them, not {penalty!r}.")
    if not (usable := {float(value) for value in given if not value or value < largest * (1 - 1e-9)}):
        raise InputError(
            f"A penalty of {min(given):g} leaves no column. It must be below {largest:.4g}, the largest "
            "covariance of a column with the response."
        )
    return sorted(usable, reverse=True)


def _folds(rows: int, folds: int | None, seed: int) -> np.ndarray:
    count = min(_FOLDS, rows) if folds is None else whole_number(folds, "folds", 2)
    if count > rows or rows - -(-rows // count) < 2:
        raise InputError(f"{rows} rows are too few for {count} folds. Change folds, or give components.")
    return np.random.default_rng(seed).permutation(rows) % count


@entry_point
@env_first
def pls(
    formula: str,
    data: Any,
    *,
    components: int | Iterable[int] | None = None,
    keep: int | Sequence[int] | None = None,
    penalty: float | Iterable[float] | None = None,
    scale: bool = True,
    folds: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
) -> PLS:
    """Partial least squares: regression on a few combinations of the columns, each of which covaries most
    with what is left to explain. Returns a `PLS`.

    formula: fixed terms only. Several responses are `cbind(y1, y2) ~ ...` or `y1 + y2 ~ ...`.
    components: how many, or a range from which cross-validation chooses; by default from 1 to 20.
    keep: how many columns each component may use; a list has an entry for each component.
    penalty: instead of `keep`, an L1 penalty on the weights, or a list from which cross-validation
        chooses. It is taken off each column's covariance with the response, so with `scale` it is in the
        units of a correlation. The components end where it leaves no column.
    scale: whether columns and responses are scaled to unit variance. They are always centred.
    folds, seed: the number of folds (5), and the seed that deals the rows to them.
    data, missing, env: as in `fit`.

    Examples:
        >>> pupils = jglmm.datasets.load("bdf")
        >>> found = jglmm.pls("langPOST ~ IQ_perf + ses + langPRET", pupils, components=2)
        >>> found.coef.round(2).to_dict()
        {'Intercept': 3.72, 'IQ_perf': 0.49, 'ses': 0.1, 'langPRET': 0.85}
    """
    if not isinstance(scale, bool | np.bool_):
        raise InputError(f"scale must be True or False, not {scale!r}.")
    if keep is not None and penalty is not None:
        raise InputError("keep and penalty are two ways to make the weights sparse. Give one of them.")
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
    penalties = [0.0] if penalty is None else _penalties(penalty, largest_penalty(X, Y, scale))
    found = extract(X, Y, kept, scale)
    most, cv, chosen = found.weights.shape[1], None, penalties[0]
    if most < (tried[0] if components is None else tried[-1]):
        raise InputError(
            f"The centred columns have rank {most}, so there can be no more components than that."
        )
    if components is None or np.iterable(components) or np.iterable(penalty):
        parts, numbers = _folds(rows, folds, seed), range(1, most + 1)
        errors = [held_out_errors(X, Y, kept[:most], scale, each, parts) for each in penalties]
        index = pd.MultiIndex.from_product([penalties, numbers], names=["penalty", "components"])
        cv = pd.Series(np.concatenate(errors), index, name="mse")
        cv = cv[index.isin(tried, level="components")]
        # Of equal errors the first is the sparsest.
        chosen, most = cv.index[cv <= cv.min() * (1 + 1e-9)][0]
        cv = cv.sort_index() if np.iterable(penalty) else cv.droplevel("penalty")
    elif folds is not None:
        raise InputError(
            "folds applies only when cross-validation chooses. Make components a range, or omit it."
        )
    if chosen or cv is not None:
        found = extract(X, Y, kept[:most], scale, chosen)
    return PLS(frame, responses.columns, found, cv, float(chosen))
