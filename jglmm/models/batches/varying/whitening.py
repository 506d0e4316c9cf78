"""Whitening a matrix of which some columns vary, for a chunk of replicates at once."""

from typing import Any, NamedTuple

import numpy as np

from jglmm.formula.coding.rank import DOUBLE_ROUNDING, find_rank

# A column is aliased if the others leave less than this share of its spread; the first is for a column as
# the user gave it, the second for one computed from such. The rule is that of `find_rank`.
_GIVEN, _COMPUTED = 1e-7, 1e-11


class Whitened(NamedTuple):
    """Each replicate's orthogonal columns of mean square one, (replicates, columns, rows); the `basis` that
    gives them from its own; and whether a varying column adds nothing to the others."""

    columns: np.ndarray
    basis: np.ndarray
    aliased: np.ndarray


class Whitener:
    """For a matrix (rows, columns) in which the columns at `varying` are replaced. The others are whitened
    once, and come first in Gram and Schmidt's order, so the basis is triangular but for a permutation."""

    def __init__(
        self, matrix: np.ndarray, varying: np.ndarray, given: np.ndarray, owners: np.ndarray
    ) -> None:
        """given: which of the varying columns are the user's as they stand.
        owners: each column's linear predictor. Those of two are never mixed.
        """
        self.varying, self._tolerance, self._owners = varying, np.where(given, _GIVEN, _COMPUTED), owners
        self._basis = np.zeros((len(owners), len(owners)))
        for owner in np.unique(owners):
            own = np.setdiff1d(np.flatnonzero(owners == owner), varying)
            lost, basis = find_rank(
                matrix[:, own], np.zeros(len(own), bool), np.full(len(own), DOUBLE_ROUNDING)
            )
            self._basis[np.ix_(own[~lost], own[~lost])] = basis
        self._fixed = np.flatnonzero(self._basis.any(axis=0))
        self._white = self._basis[np.ix_(self._fixed, self._fixed)].T @ matrix[:, self._fixed].T

    def __call__(self, values: np.ndarray) -> Whitened:
        """values: (replicates, varying columns, rows)."""
        count, _, rows = values.shape
        columns = np.zeros((count, len(self._basis), rows))
        columns[:, self._fixed] = self._white
        basis, aliased = np.tile(self._basis, (count, 1, 1)), np.zeros(count, bool)
        noise = np.zeros((count, len(self.varying)))
        for j, place in enumerate(self.varying):
            unit = np.abs(values[:, j]).max(axis=1)
            unit[unit < 1e-290] = np.inf
            rest, mixture = values[:, j] / unit[:, None], np.zeros((count, len(self._basis)))
            mixture[:, place] = 1 / unit
            spread, size = rest.std(axis=1), np.sqrt(np.vecdot(rest, rest) / rows)
            floor = DOUBLE_ROUNDING * size + 1e-14 * spread
            related = self._owners == self._owners[place]
            # The second round removes what rounding left in the first.
            for _ in range(2):
                loadings = rest @ self._white.T / rows * related[self._fixed]
                rest -= loadings @ self._white
                mixture -= loadings @ self._basis[:, self._fixed].T
                for i, earlier in enumerate(self.varying[:j]):
                    loading = np.vecdot(rest, columns[:, earlier]) / rows * related[earlier]
                    rest -= loading[:, None] * columns[:, earlier]
                    mixture -= loading[:, None] * basis[:, :, earlier]
                    floor += np.abs(loading) * noise[:, i]
            length = np.sqrt(np.vecdot(rest, rest) / rows)
            lost = length <= np.maximum(floor, self._tolerance[j] * spread)
            aliased, length = aliased | lost, np.where(lost, np.inf, length)
            columns[:, place], basis[:, :, place] = rest / length[:, None], mixture / length[:, None]
            noise[:, j] = floor / length
        return Whitened(columns, basis, aliased)


class Scaler:
    """In place of a `Whitener`, for columns that may only be scaled: each by itself, or all by one number."""

    def __init__(self, matrix: np.ndarray, varying: np.ndarray, common: bool) -> None:
        self._columns, self.varying, self._common = matrix.T, varying, common

    def __call__(self, values: np.ndarray) -> Whitened:
        columns = np.tile(self._columns, (len(values), 1, 1))
        columns[:, self.varying] = values
        squares = np.vecdot(columns, columns) / columns.shape[2]
        if self._common:
            squares[:] = squares.mean(axis=1, keepdims=True)
        scales = np.where(squares > 0, squares, np.inf)[..., None] ** -0.5
        lost = (squares[:, self.varying] == 0).any(axis=1)
        return Whitened(columns * scales, scales * np.eye(len(self._columns)), lost)


def flattest(columns: np.ndarray, present: np.ndarray, owners: Any = 0) -> np.ndarray:
    """The least mean square that the rows which are present leave of any mixture of the whitened columns of
    one linear predictor."""
    least, gapped = np.ones(len(columns)), np.flatnonzero(~present.all(axis=1))
    # Rows can take a direction only if their leverages sum to one.
    leverages = np.vecdot(np.einsum("rpn,rpn->rn", columns, columns)[gapped], ~present[gapped])
    if len(doubtful := gapped[leverages > 0.99 * present.shape[1]]):
        left = columns[doubtful] * present[doubtful, None]
        gram = left @ left.mT / present.shape[1] * np.equal.outer(owners, owners)
        least[doubtful] = np.linalg.eigvalsh(gram)[:, 0]
    return least
