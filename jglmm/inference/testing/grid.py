"""The reference grid of marginal means: every level of each factor, and each covariate at its mean."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.levels import Grouping, find_levels, positions
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.table import as_numbers, listing, suggestion


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """`values` has the values of each column that the fixed terms and the offsets read."""

    frame: Frame
    values: dict[str, pd.Series]
    factors: frozenset[str]

    def column(self, name: Any) -> str:
        """The column that a name stands for; that of `factor(x)` is `x`."""
        if isinstance(name, str):
            sources = (name,) if name in self.values else self.frame.coding.sources.get(name, ())
            if len(sources) == 1 and sources[0] in self.values:
                return sources[0]
        hint = suggestion(str(name), list(self.values))
        raise InputError(f"{name!r} is not a variable of the fixed terms.{hint}")

    def at(self, chosen: Any) -> "Grid":
        """The grid with the user's values for some columns."""
        if not isinstance(chosen, Mapping):
            raise InputError(f"at must be a dict such as {{'x': [0, 1]}}, not {chosen!r}.")
        values = dict(self.values)
        for name, given in chosen.items():
            column = self.column(name)
            wanted = pd.Index(
                list(given) if pd.api.types.is_list_like(given) else [given], tupleize_cols=False
            )
            if column in self.factors:
                levels = pd.Index(self.values[column].tolist(), tupleize_cols=False)
                found = positions(levels, wanted)
                if (found < 0).any():
                    unseen = listing(wanted[found < 0].tolist())
                    raise InputError(
                        f"{column} has no level {unseen}. It has {listing(levels.tolist(), 12)}."
                    )
                values[column] = self.values[column].iloc[found]
            else:
                numbers = as_numbers(pd.Series(wanted, name=column))
                if numbers is None or not np.isfinite(numbers).all():
                    raise InputError(
                        f"at must give finite numbers for the covariate {column}, not {given!r}."
                    )
                values[column] = pd.Series(numbers, dtype=float)
            if wanted.empty or values[column].duplicated().any():
                raise InputError(f"at must give one or more different values for {column}, not {given!r}.")
        return dataclasses.replace(self, values=values)

    def table(self, varying: Sequence[str]) -> pd.DataFrame:
        """All combinations of some columns, the last varying fastest; the others keep their first value."""
        sizes = [len(self.values[name]) for name in varying]
        count = math.prod(sizes)
        check_size(count, len(self.frame.columns), "The reference grid", "Choose fewer levels with at=.", 1)
        places = dict(zip(varying, np.indices(sizes).reshape(len(sizes), count), strict=True))
        first = np.zeros(count, int)
        columns = {name: own.array.take(places.get(name, first)) for name, own in self.values.items()}
        return pd.DataFrame(columns, pd.RangeIndex(count))

    def averages(self, kept: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `table(kept)`, the means of X and of the offset over the other columns.

        Each term is averaged over its own columns alone, so the whole grid is never built.
        """
        frame, coding = self.frame, self.frame.coding
        cells, sources = math.prod(len(self.values[name]) for name in kept), coding.sources

        def over(names: Sequence[str]) -> pd.DataFrame:
            return self.table(list(dict.fromkeys([*kept, *names])))

        parts = [np.zeros((cells, 0))]
        for term, predictors in coding.term_factors.items():
            X = coding.fixed_matrix(over([name for predictor in predictors for name in sources[predictor]]))
            own = X[:, list(coding.term_columns[term])]
            parts.append(own.reshape(cells, -1, own.shape[1]).mean(axis=1))
        if frame.offset is None:
            return np.hstack(parts), np.zeros(cells)
        array = 0.0 if coding.offset_argument is True else None
        offset = coding.encode(over(coding.offset_sources), factors=(), offset=array).offset
        assert offset is not None
        if array is not None:
            offset += (frame.offset - coding.encode(frame.variables, factors=(), offset=0.0).offset).mean()
        return np.hstack(parts), offset.reshape(cells, -1).mean(axis=1)


def reference_grid(frame: Frame) -> Grid:
    """A column is a factor if it holds labels, or if the formula gives each of its values a level.

    A covariate with two values keeps both, as in R's emmeans: the mean of an indicator is no row's value.
    """
    predictors, sources = frame.coding.fixed_predictors(frame.variables)[0], frame.coding.sources
    values, factors, read = {}, set(), [column for name in predictors for column in sources[name]]
    for name in dict.fromkeys([*read, *frame.coding.offset_sources]):
        series = frame.source_columns[name]
        numbers = as_numbers(series)
        coded = [p.value for p in predictors.values() if sources[p.name] == (name,)]
        groupings = [g for g in coded if isinstance(g, Grouping) and len(g.levels) == series.nunique()]
        if groupings or numbers is None or numbers.dtype == bool:
            codes = (groupings[0] if groupings else find_levels(series, name)).codes
            values[name] = series.iloc[np.unique(codes, return_index=True)[1]]
            factors.add(name)
        elif name in read and series.nunique() == 2:
            values[name] = series.iloc[np.unique(numbers, return_index=True)[1]]
        else:
            values[name] = pd.Series([numbers.mean()])
    return Grid(frame, values, frozenset(factors))
