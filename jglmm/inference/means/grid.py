"""The reference grid of marginal means: every level of each factor, and each covariate at its mean."""

import contextlib
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.matrix import Predictor
from jglmm.formula.language.syntax import parse_sides
from jglmm.formula.tables.levels import Grouping, find_levels, positions
from jglmm.formula.tables.table import as_numbers, listing, suggestion
from jglmm.inference.means.cells import Axis, Cells, determines, find_cells

Coded = list[tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """`axes` has the columns that the model reads, and the factors that the formula has `made` of them.

    frames: those of the formulas that it covers. reads: the axes of each fixed term of the first.
    """

    frames: Sequence[Frame]
    axes: dict[str, Axis]
    made: dict[str, Predictor]
    reads: dict[str, list[str]]
    cells: Cells

    def _values(self, places: pd.DataFrame) -> pd.DataFrame:
        """The values at some positions. An axis that has none there keeps its first value."""
        first = np.zeros(len(places), int)
        columns = {n: own.values.array.take(places.get(n, first)) for n, own in self.axes.items()}
        return pd.DataFrame(columns, pd.RangeIndex(len(places)))

    def table(self, kept: Sequence[str]) -> pd.DataFrame:
        """The combinations of some axes that exist, the last varying fastest."""
        places = self.cells.weighted(kept)[0][list(kept)].drop_duplicates()
        if places.empty:
            raise InputError(
                "No level that at= chooses for a nested factor lies within those chosen above it."
            )
        return self._values(places)[list(kept)]

    def _given(self, frame: Frame, table: pd.DataFrame) -> dict[str, Predictor]:
        """The predictors that are not computed from the columns."""
        given = {}
        for name, predictor in self.made.items():
            value: Any = table[name].to_numpy()
            if isinstance(fitted := predictor.value, Grouping):
                value = Grouping(positions(fitted.levels, pd.Index(value)), fitted.levels)
            given[name] = dataclasses.replace(predictor, value=value)
        own = {name for names in frame.coding.term_factors.values() for name in names}
        return {name: given[name] for name in given if name in own}

    def _matrix(self, frame: Frame, table: pd.DataFrame) -> np.ndarray:
        return frame.coding.fixed_matrix(table, self._given(frame, table))

    def _offset(self, frame: Frame, table: pd.DataFrame) -> np.ndarray:
        coding = frame.coding
        if frame.offset is None or coding.offset_argument is not True:
            return coding.offset(table)
        return coding.offset(table, 0.0) + (frame.offset - coding.offset(frame.variables, 0.0)).mean()

    def averages(self, kept: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `table(kept)`, the means of X and of the offset over the other axes.

        Each term is averaged over its own axes alone, so the whole grid is never built.
        """
        frame, coding, parts = self.frames[0], self.frames[0].coding, []
        for term, names in [*self.reads.items(), (None, coding.offset_sources)]:
            places, weights = self.cells.weighted(kept, names)
            table, starts = self._values(places), np.flatnonzero(~places.duplicated(list(kept)))
            own = (
                self._offset(frame, table)[:, None]
                if term is None
                else self._matrix(frame, table)[:, coding.term_columns[term]]
            )
            parts.append(
                np.add.reduceat(own * weights[:, None], starts) / np.add.reduceat(weights, starts)[:, None]
            )
        means = np.hstack(parts)
        return means[:, :-1], means[:, -1]

    def whole(self, kept: Sequence[str]) -> "Whole":
        """Every cell, for a mean of what is not linear in X."""
        places, weights = self.cells.weighted(kept, self.axes)
        table, starts = self._values(places), np.flatnonzero(~places.duplicated(list(kept)))
        coded = [(self._matrix(frame, table), self._offset(frame, table)) for frame in self.frames]
        return Whole(coded, weights, starts)


class Whole(NamedTuple):
    """Each formula's X and offset on all cells, the cells' weights, and where those of each mean start."""

    coded: Coded
    weights: np.ndarray
    starts: np.ndarray

    def averages(self, values: np.ndarray) -> np.ndarray:
        """Of (cells, k) values."""
        total = np.add.reduceat(values * self.weights[:, None], self.starts)
        return total / np.add.reduceat(self.weights, self.starts)[:, None]


def as_factor(predictor: Predictor) -> Grouping | None:
    """Its levels, if it is a factor or a comparison."""
    value = predictor.value
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return find_levels(pd.Series(value), predictor.name)
    return value if isinstance(value, Grouping) else None


def _levels(series: pd.Series, codes: np.ndarray) -> Axis:
    return Axis(series.iloc[np.unique(codes, return_index=True)[1]], codes)


def _column_axis(series: pd.Series, name: str, factors: list[Grouping], is_predictor: bool) -> Axis:
    """A column is a factor if it holds labels, or if one of the `factors` made of it keeps its values apart.

    A covariate with two values keeps both, as in R's emmeans: the mean of an indicator is no row's value.
    """
    numbers, distinct = as_numbers(series), series.nunique()
    for factor in factors:
        if len(factor.levels) == distinct:
            return _levels(series, factor.codes)
    if numbers is None or numbers.dtype == bool or (is_predictor and distinct == 2):
        return _levels(series, find_levels(series, name).codes)
    return Axis(pd.Series([numbers.mean()]))


def _choose(axis: Axis, name: str, given: Any, is_factor: bool) -> Axis:
    """An axis with the user's values."""
    wanted = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given], tupleize_cols=False)
    if is_factor:
        levels = pd.Index(axis.values.tolist(), tupleize_cols=False)
        found = positions(levels, wanted)
        if (found < 0).any():
            unseen = listing(wanted[found < 0].tolist())
            raise InputError(f"{name} has no level {unseen}. It has {listing(levels.tolist(), 12)}.")
        axis = Axis(axis.values.iloc[found], axis.codes, found)
    else:
        numbers = as_numbers(pd.Series(wanted, name=name))
        if numbers is None or not np.isfinite(numbers).all():
            raise InputError(f"at must give finite numbers for the covariate {name}, not {given!r}.")
        found = pd.Index(axis.values, float).get_indexer(pd.Index(numbers, float))
        values = pd.Series(numbers, dtype=float)
        axis = Axis(values) if axis.codes is None or (found < 0).any() else Axis(values, axis.codes, found)
    if wanted.empty or axis.values.duplicated().any():
        raise InputError(f"at must give one or more different values for {name}, not {given!r}.")
    return axis


class Variables:
    """What a grid can vary: the columns, and the factors made of them that have levels of their own."""

    def __init__(self, *frames: Frame) -> None:
        self.frames, self.offsets = frames, [name for f in frames for name in f.coding.offset_sources]
        self.predictors = {n: p for f in frames for n, p in f.coding.fixed_predictors(f.variables)[0].items()}
        sources = {name: own for frame in frames for name, own in frame.coding.sources.items()}
        table = {name: own for frame in frames for name, own in frame.source_columns.items()}
        self.sources = {name: sources[name] for name in self.predictors}
        coded = {name: f for name, p in self.predictors.items() if (f := as_factor(p)) is not None}
        read = [column for columns in self.sources.values() for column in columns]
        self.axes: dict[str, Axis] = {}
        self.factors: set[str] = set()
        for name in dict.fromkeys([*read, *self.offsets]):
            series, own = table[name], [coded[p] for p in coded if sources[p] == (name,)]
            self.axes[name] = axis = _column_axis(series, name, own, name in read)
            numbers = as_numbers(axis.values)
            if axis.codes is not None and (own or numbers is None or numbers.dtype == bool):
                self.factors.add(name)
        self.made = [name for name, factor in coded.items() if not self._is_a_column(name, factor)]
        self.axes |= {name: Axis(pd.Series(coded[name].levels), coded[name].codes) for name in self.made}
        self.factors.update(self.made)

    def _is_a_column(self, name: str, factor: Grouping) -> bool:
        """Whether a factor's levels are just the values of one column, as those of `C(x)` are."""
        column, *others = self.sources[name]
        values, codes, _ = self.axes[column]
        if others or codes is None or not determines(factor.codes, codes):
            return False
        return factor.levels[factor.codes[np.unique(codes, return_index=True)[1]]].tolist() == values.tolist()

    def find(self, name: Any) -> str | None:
        """The axis that a column or a term stands for, however it is spaced; that of `log(x)` is `x`."""
        found = self.spelling(name)
        return found if found is None or found in self.axes else self.sources[found][0]

    def spelling(self, name: Any) -> str | None:
        """The model's name for an axis, or for a predictor that reads one column."""
        spellings = [name] if isinstance(name, str) else []
        with contextlib.suppress(InputError):
            text = parse_sides(f"~ {name}")[1].text
            spellings += [text, f"I({text})"]
        return next((s for s in spellings if s in self.axes or len(self.sources.get(s, ())) == 1), None)

    def axis(self, name: Any) -> str:
        if (found := self.find(name)) is None:
            hint = suggestion(str(name), list(self.axes))
            raise InputError(f"{name!r} is not a variable of the fixed terms.{hint}")
        return found

    def shown(self, name: Any, at: Collection[str]) -> str:
        """As `axis`, but a number that is only cut into a factor, and is given no values, is that factor."""
        axis = self.axis(name)
        readers = [predictor for predictor, columns in self.sources.items() if axis in columns]
        only_cut = len(readers) == 1 and readers[0] in self.made and self.axes[axis].codes is None
        return readers[0] if only_cut and axis not in at else axis

    def chosen(self, at: Any) -> dict[str, Axis]:
        """The axes that the user gives values for."""
        if not isinstance(at, Mapping):
            raise InputError(f"at must be a dict such as {{'x': [0, 1]}}, not {at!r}.")
        given = {self.axis(name): values for name, values in at.items()}
        return {n: _choose(self.axes[n], n, values, n in self.factors) for n, values in given.items()}

    def grid(self, kept: Collection[str], chosen: Mapping[str, Axis], proportional: bool = False) -> Grid:
        """A made factor that is not asked for is computed from its columns, if each of those is asked for,
        is given values or is itself a factor of the model. So is a bare comparison of the model's covariates,
        which marks a knot or a step. Any other is an axis."""
        named, made = {*kept, *chosen}, {}
        plain = {c for name, columns in self.sources.items() if name not in self.made for c in columns}
        settled = named | {column for column in plain if self.axes[column].codes is not None}
        for name in self.made:
            known = settled if isinstance(self.predictors[name].value, Grouping) else settled | plain
            if name in named or not known >= {*self.sources[name]}:
                made[name] = self.predictors[name]
        reads = [
            {
                term: [axis for name in names for axis in ([name] if name in made else self.sources[name])]
                for term, names in frame.coding.term_factors.items()
            }
            for frame in self.frames
        ]
        terms = [axes for own in reads for axes in own.values()]
        used = {*named, *self.offsets, *(axis for own in terms for axis in own)}
        axes = {name: axis for name, axis in (self.axes | dict(chosen)).items() if name in used}
        width = sum(len(frame.columns) for frame in self.frames)
        cells = find_cells(axes, terms, width)
        if proportional:
            cells = cells.proportional(axes)
        return Grid(self.frames, axes, made, reads[0], cells)
