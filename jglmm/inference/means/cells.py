"""Which combinations of factors' levels a marginal mean averages, and with what weights.

Crossed factors have all combinations. A nested factor has only the levels that the data show within its
parents, and these share their parents' weight. Weights are equal, or proportional to frequencies in the data.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.memory import check_size


class Axis(NamedTuple):
    """The values that a variable takes on the grid.

    codes: for each fitted row, the level of a factor. None for a covariate.
    chosen: the levels that `values` are, if they are not all, or not in order.
    """

    values: pd.Series
    codes: np.ndarray | None = None
    chosen: np.ndarray | None = None

    def places(self) -> np.ndarray:
        """For each fitted row, the position of its level in `values`, or -1."""
        assert self.codes is not None
        return self.codes if self.chosen is None else pd.Index(self.chosen).get_indexer(self.codes)


def determines(codes: np.ndarray, others: np.ndarray) -> bool:
    """Whether each level of one factor occurs with only one level of another."""
    partner = np.zeros(codes.max() + 1, others.dtype)
    partner[codes] = others
    return np.array_equal(partner[codes], others)


def _ancestors(codes: Mapping[str, np.ndarray], terms: Sequence[Collection[str]]) -> dict[str, set[str]]:
    """The factors that each is nested in: by the data, or by a formula that never has it without them."""
    above: dict[str, set[str]] = {name: set() for name in codes}

    def by_data(inner: str, outer: str) -> bool:
        return determines(codes[inner], codes[outer])

    def by_formula(inner: str, outer: str) -> bool:
        with_inner, with_outer = ({i for i, t in enumerate(terms) if name in t} for name in (inner, outer))
        return bool(with_inner) and with_inner < with_outer

    for nested in (by_data, by_formula):
        for outer, inner in itertools.permutations(codes, 2):
            if inner not in above[outer] and nested(inner, outer):
                for name, own in above.items():
                    if name == inner or inner in own:
                        own |= {outer} | above[outer]
    return above


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """levels: for each axis, parents first, its positions in a last column beside those of its parents.

    counts: for proportional weights, the frequency of each combination of the factors' positions.
    """

    levels: dict[str, pd.DataFrame]
    width: int
    counts: pd.Series | None = None

    def parents(self, name: str) -> list[str]:
        return list(self.levels[name].columns[:-1])

    def _with_parents(self, names: Iterable[str]) -> set[str]:
        return {other for name in names for other in self.levels[name].columns}

    def weighted(self, kept: Sequence[str], others: Iterable[str] = ()) -> tuple[pd.DataFrame, np.ndarray]:
        """The combinations of the positions on these axes, in the order of `kept`, and their weights.

        The weight is NaN where a factor that is averaged over has no level within its parents.
        """
        fixed = self._with_parents(kept)
        nested = [name for name in self.levels if name not in fixed and fixed & {*self.parents(name)}]
        needed = fixed | self._with_parents([*others, *(() if self.counts is None else nested)])
        # The names of axes are text, so a number can name the column that traces each row.
        table, weights = pd.DataFrame({0: [0]}), np.ones(1)
        for name in (name for name in self.levels if name in needed):
            own, parents = self.levels[name], self.parents(name)
            most = own.value_counts(parents).max() if parents else len(own)
            cure = "Choose fewer levels with at=."
            check_size(len(table) * int(np.nan_to_num(most)), self.width, "The reference grid", cure, 1)
            table[0] = np.arange(len(table))
            how: Any = "cross" if not parents else "inner" if name in fixed else "left"
            table = table.merge(own, how, parents or None)
            rows = table[0].to_numpy()
            weights = np.where(table[name].isna(), np.nan, weights[rows] / np.bincount(rows)[rows])
            table[name] = table[name].fillna(0).astype(int)
        if self.counts is not None:
            shares = self._shares(table, needed - fixed - {*nested}, {*nested})
            table, weights = table[shares != 0], np.where(np.isnan(weights), np.nan, shares)[shares != 0]
        order = np.lexsort([table[name] for name in reversed(kept)])
        return table.iloc[order], weights[order]

    def _frequencies(self, table: pd.DataFrame, axes: Collection[str]) -> np.ndarray:
        """How often the data have each row's levels of those `axes` that are factors."""
        assert self.counts is not None
        if not (names := [name for name in self.counts.index.names if name in axes]):
            return np.full(len(table), self.counts.sum())
        totals = self.counts.groupby(level=names).sum().reset_index()
        return table[names].merge(totals, "left", names)[0].fillna(0).to_numpy()

    def _shares(self, table: pd.DataFrame, free: set[str], nested: set[str]) -> np.ndarray:
        """The `free` axes have the same weights in every mean; `nested` ones share out their parents'."""
        family, shares = self._with_parents(nested), self._frequencies(table, free)
        with np.errstate(invalid="ignore"):
            within = self._frequencies(table, family) / self._frequencies(table, family - nested)
        return np.where(shares == 0, 0.0, shares * within)

    def proportional(self, axes: Mapping[str, Axis]) -> "Cells":
        """With the frequencies among the rows that have the grid's levels."""
        rows = pd.DataFrame({name: axis.places() for name, axis in axes.items() if axis.codes is not None})
        if rows.empty:
            return self
        if not (on_grid := (rows >= 0).all(axis=1)).any():
            raise InputError("No row has the levels that at= chooses, so there are no proportional weights.")
        names, rows[0] = list(rows.columns), 1.0
        return dataclasses.replace(self, counts=rows[on_grid].groupby(names)[0].sum())

    def identifying(self, name: str) -> list[str]:
        """The parents without which a level of a nested factor is ambiguous, since its label recurs."""
        own = self.levels[name]
        return [p for p in self.parents(name) if not determines(own[name].to_numpy(), own[p].to_numpy())]


def find_cells(axes: Mapping[str, Axis], terms: Sequence[Collection[str]], width: int) -> Cells:
    """terms: the axes that each fixed term reads. width: the number of columns that a cell is coded as."""
    codes = {name: axis.codes for name, axis in axes.items() if axis.codes is not None}
    above = _ancestors(codes, terms)
    order, levels = sorted(axes, key=lambda name: len(above.get(name, ()))), {}
    for name, own in above.items():
        family = pd.DataFrame({other: codes[other] for other in (name, *own)})
        if own and len(family.drop_duplicates()) == math.prod(family.nunique().tolist()):
            own.clear()
    for name in order:
        below = [other for other, own in above.items() if name in own and axes[other].chosen is not None]
        if not (above.get(name) or below):
            levels[name] = pd.DataFrame({name: np.arange(len(axes[name].values))})
            continue
        columns = [*(other for other in axes if other in above[name]), name]
        seen = pd.DataFrame({other: axes[other].places() for other in (*columns, *below)})
        levels[name] = seen.loc[(seen >= 0).all(axis=1), columns].drop_duplicates()
    return Cells(levels, width)
