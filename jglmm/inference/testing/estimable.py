"""Which linear functions of the coefficients the data determine, and those that test a term.

Types 2 and 3 are those of SAS and of lmerTest. Both are defined by the spaces that the terms
span, so they do not depend on how the user coded the factors.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.linalg

from jglmm.formula.coding.contrasts import Contrast
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.matrix import Predictor, build_matrix
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.levels import Grouping


def _coordinates(frame: Frame, columns: np.ndarray) -> np.ndarray:
    """Columns (rows, k) that X spans, as (rank, k) combinations of its whitened columns."""
    whitened = frame.whitened_columns()
    return np.linalg.solve(whitened @ whitened.T, whitened @ columns)


def inestimable(frame: Frame, rows: np.ndarray) -> np.ndarray:
    """(rows, aliased columns): where a function breaks the relation that made the column aliased.

    The relation holds in the data only to their rounding. The slack for that grows with the length of the
    whitened row, so a multiple of a function gets the same answer.
    """
    if not frame.aliased.any():
        return np.zeros((len(rows), 0), bool)
    dropped, given = frame.X[:, frame.aliased], rows[:, ~frame.aliased]
    relation, whitened = _coordinates(frame, dropped), given @ frame.basis
    left = np.abs(dropped - frame.whitened_columns().T @ relation).max(axis=0)
    slack = 10 * left + 1e-6 * dropped.std(axis=0) + 1e-14 * np.linalg.norm(relation, axis=0)
    rounding = 1e-12 * np.abs(given) @ np.abs(frame.basis @ relation)
    allowed = np.outer(np.linalg.norm(whitened, axis=1), slack) + rounding
    return np.abs(rows[:, frame.aliased] - whitened @ relation) > allowed


def whiten_functions(frame: Frame, rows: np.ndarray) -> np.ndarray:
    """Rows over all coded columns as rows over the whitened ones; NaN where one is not estimable."""
    whitened = rows[:, ~frame.aliased] @ frame.basis
    whitened[inestimable(frame, rows).any(axis=1)] = np.nan
    return whitened


def orthonormalise(vectors: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt down the rows: the positions of those that add a direction, and the directions."""
    found, kept = np.zeros((min(vectors.shape), vectors.shape[1])), list[int]()
    for index, vector in enumerate(vectors):
        rest = vector - found @ vector @ found
        rest -= found @ rest @ found
        if len(kept) < len(found) and np.linalg.norm(rest) > tolerance * np.linalg.norm(vector):
            found[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(index)
    return np.array(kept, int), found[: len(kept)]


def _orthonormal_contrast(levels: pd.Index) -> tuple[np.ndarray, list[str]]:
    return scipy.linalg.helmert(len(levels)).T, [f"[{index}]" for index in range(1, len(levels))]


def _recoded(frame: Frame, predictors: Mapping[str, Predictor], contrast: Contrast | None) -> np.ndarray:
    """The coordinates of X under another contrast. One with too few columns is part of the model."""
    recoded = dict(predictors)
    for name, predictor in predictors.items():
        value, own = predictor.value, predictor.contrast
        if isinstance(value, Grouping) and (not own or len(own(value.levels)[1]) == len(value.levels) - 1):
            recoded[name] = dataclasses.replace(predictor, contrast=contrast)
    terms = parse_formula(frame.coding.formula).fixed
    return _coordinates(frame, build_matrix(terms, recoded, len(frame.index), "The recoded matrix").values)


def _centred_booleans(predictors: Mapping[str, Predictor], terms: list[set[str]]) -> dict[str, Predictor]:
    """A boolean is coded as a number, but is a factor of two levels where the model has its margins."""
    return {
        name: Predictor(name, np.sqrt(2) * (predictor.value - 0.5))
        for name, predictor in predictors.items()
        if isinstance(predictor.value, np.ndarray)
        and predictor.value.dtype == bool
        and all(term - {name} in terms for term in terms)
    }


def term_functions(frame: Frame, kind: int, metric: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """For each term but the intercept, the whitened rows of its hypothesis of type 2 or 3.

    A term contains another if it adds factors to it. Both types leave out the terms that do not contain
    the tested one, and are orthogonal to the hypotheses of those that do: type 2 over the rows (or by
    `metric`, a root of the information of the whitened coefficients), and type 3 over the cells. The rows
    are scaled as comparisons with each factor's first level, on which Satterthwaite's pooled df depends.
    """
    coding, predictors = frame.coding, frame.coding.fixed_predictors(frame.variables)[0]
    members = {name: set(term) for name, term in coding.term_factors.items()}
    switches = _centred_booleans(predictors, list(members.values()))
    plain = _recoded(frame, predictors, None)
    balanced = _recoded(frame, predictors | switches, _orthonormal_contrast)
    metric = np.eye(len(plain)) if metric is None else metric
    functions = {}
    for name, own in members.items():
        if not own:
            continue
        role = np.zeros(len(frame.columns), int)
        for other, theirs in members.items():
            if own <= theirs and theirs - own <= {*coding.levels, *switches}:
                role[list(coding.term_columns[other])] = 1 if other == name else 2
        order = np.argsort(role, kind="stable")
        columns = np.where(role == 1, plain, balanced)[:, order]
        kept, basis = orthonormalise(columns.T @ metric, 1e-7 if frame.aliased.any() else 0.0)
        tested, containing = (basis[role[order][kept] == part] @ metric.T for part in (1, 2))
        if kind == 3 and len(containing):
            cells = balanced[:, role == 2]
            tested -= np.linalg.lstsq((containing @ cells).T, (tested @ cells).T)[0].T @ containing
        leading = tested @ columns[:, kept[role[order][kept] == 1]]
        sequential = kind == 2 and len(containing) > 0
        functions[name] = np.linalg.solve(np.diag(np.diag(leading)) if sequential else leading, tested)
    return functions
