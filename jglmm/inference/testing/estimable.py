"""Which linear functions of the coefficients the data determine, and those that test a term.

The types of test are those of lmerTest. Each is found from a standard coding of the factors, so none
depends on the user's contrasts.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import numpy as np

from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.matrix import Predictor, build_matrix
from jglmm.formula.language.terms import Term
from jglmm.formula.language.transforms import Basis, numbered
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
    if frame.boundaries:
        return np.hstack([inestimable(own, rows[:, at]) for at, own in frame.by_predictor()])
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


def _standard(predictor: Predictor) -> Predictor:
    """A factor is compared with its first level. But a contrast of too few columns is part of the model."""
    value, own = predictor.value, predictor.contrast
    if isinstance(value, Grouping) and own and len(own(value.levels)[1]) == len(value.levels) - 1:
        return dataclasses.replace(predictor, contrast=None)
    return predictor


def _in_full(predictor: Predictor, is_factor: bool) -> Predictor:
    """A standard predictor with a column for each level, none of which a matrix will leave out."""
    value = predictor.value
    if isinstance(value, np.ndarray):
        return Predictor(predictor.name, numbered([~value, value]) if is_factor else value)
    columns = predictor.columns(reduced=predictor.contrast is not None)
    return Predictor(predictor.name, numbered(column for _, column in columns))


def _factors(predictors: Mapping[str, Predictor], terms: list[set[str]]) -> set[str]:
    """A boolean is coded as a number, but is a factor of two levels where the model has its margins."""

    def is_switch(name: str, value: np.ndarray | Basis) -> bool:
        boolean = isinstance(value, np.ndarray) and value.dtype == bool
        return boolean and all(term - {name} in terms for term in terms)

    return {n for n, p in predictors.items() if isinstance(p.value, Grouping) or is_switch(n, p.value)}


def _over_all_levels(columns: np.ndarray, coefficients: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The coefficients of some independent columns, as functions of an effect for each of the `levels`."""
    weights, sizes = coefficients @ levels, np.linalg.norm(columns, axis=0)[:, None]
    # What rounding leaves of a covariate in large units must not count beside a factor's ones.
    return np.where(np.abs(weights) * sizes < 1e-7 * np.linalg.norm(levels, axis=0), 0.0, weights)


def _added(
    columns: np.ndarray, role: np.ndarray, metric: np.ndarray, tolerance: float, in_turn: bool
) -> np.ndarray:
    """The functions that test what the columns of role 1 add to those of role 0.

    in_turn: whether each is adjusted only for those of role 1 that come before it.
    """
    order = np.argsort(role, kind="stable")
    kept = order[orthonormalise(columns[:, order].T, tolerance)[0]]
    own = role[kept] == 1
    tested = (metric @ np.linalg.qr(metric.mT @ columns[:, kept]).Q[..., own]).mT
    leading = tested @ columns[:, kept[own]]
    return tested / np.linalg.diagonal(leading)[..., None] if in_turn else np.linalg.solve(leading, tested)


def _type_3(
    columns: np.ndarray, levels: np.ndarray, roles: Mapping[str, np.ndarray], tolerance: float, fair: bool
) -> dict[str, np.ndarray]:
    """fair: whether a tested column that is aliased yields to those of role 0, and not to earlier ones."""

    @functools.lru_cache(1)
    def solved(order: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kept = np.array(order, int)[orthonormalise(columns.T[list(order)], tolerance)[0]]
        coefficients = np.linalg.inv(columns[:, kept])
        return kept, coefficients, _over_all_levels(columns[:, kept], coefficients, levels)

    functions = {}
    for name, role in roles.items():
        kept, coefficients, weights = solved(tuple(np.argsort(fair * role, kind="stable")))
        tested, later = role[kept] == 1, role[kept] == 2
        shares = np.linalg.solve(weights[later] @ weights[later].T, weights[later] @ weights[tested].T)
        functions[name] = coefficients[tested] - shares.T @ coefficients[later]
    return functions


def term_functions(frame: Frame, kind: int, metric: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """For each term but the intercept, the whitened rows of its hypothesis of type 1, 2 or 3.

    A term contains another if it adds factors to it. Type 1 tests what a term adds to the earlier ones, and
    type 2 what it adds to all that do not contain it. Both measure that over the rows, or by `metric`, a root
    of the information of the whitened coefficients. Type 3 makes a term's coefficients orthogonal to those
    of the terms that contain it, in the model with an effect for every level. It drops the later of the
    columns that empty cells alias, as lmerTest does; but where main effects are aliased, no term is given
    what another could explain.

    The rows are scaled as comparisons with each factor's first level, on which Satterthwaite's pooled df
    depends.
    """
    coding, terms = frame.coding, frame.coding.term_factors
    predictors = {name: _standard(p) for name, p in coding.fixed_predictors(frame.variables)[0].items()}
    members = [set(term) for term in terms.values()]
    factors = _factors(predictors, members)
    whitened = frame.whitened_columns()
    products = whitened @ whitened.T

    def coordinates(own: Iterable[Term], coded: Mapping[str, Predictor]) -> np.ndarray:
        return np.linalg.solve(
            products, whitened @ build_matrix(own, coded, len(frame.index), "The recoded matrix").values
        )

    plain = coordinates(terms.values(), predictors)
    owner = np.repeat(np.arange(len(members)), [len(own) for own in coding.term_columns.values()])
    tolerance = 1e-7 if frame.aliased.any() else 0.0
    # For each term, the role of each column: 0 is adjusted for, 1 is tested and 2 comes after.
    roles = {}
    for index, (name, own) in enumerate(zip(terms, members, strict=True)):
        containing = np.array([own < theirs and theirs - own <= factors for theirs in members])
        if own:
            roles[name] = (owner == index) + 2 * (owner > index if kind == 1 else containing[owner])
    if kind != 3:
        metric = np.eye(len(plain)) if metric is None else metric
        return {n: _added(plain, r, metric, tolerance, kind == 1 or 2 in r) for n, r in roles.items()}
    levels = plain[:, :0]
    if any(2 in role for role in roles.values()):
        full = {name: _in_full(p, name in factors) for name, p in predictors.items()}
        levels = np.hstack([coordinates([term], full) for term in terms.values()])
    main = np.array([len(own) < 2 for own in members], bool)[owner]
    return _type_3(plain, levels, roles, tolerance, bool(frame.aliased[main].any()))
