"""What a fit remembers of its data, so as to code new rows in the same way."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding import wide
from jglmm.formula.coding.matrix import Predictor, build_matrix
from jglmm.formula.coding.structures import IN_TIME, TermStructure
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.language.terms import Term, parse_formula, term_name
from jglmm.formula.language.transforms import State
from jglmm.formula.language.vocabulary import Vocabulary
from jglmm.formula.tables.labels import warn_of_near_misses
from jglmm.formula.tables.levels import Grouping, match_groups, positions
from jglmm.formula.tables.table import Table, listing, missing_rows, suggestion


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """The effects `columns` of one factor; `Z` is (n, k), Fortran-ordered. `||` makes them independent.

    Without that or a `structure`, their covariance is unstructured.
    """

    factor: str
    columns: tuple[str, ...]
    Z: np.ndarray
    independent: bool
    structure: TermStructure | None = None


@dataclass(frozen=True, eq=False)
class NewRows:
    """Coded rows, one for each row of a table. `codes` is -1 for a new group.

    Where `complete` is false, X, Z and the offset are NaN and the codes are -1.
    `further_offsets` are those of a model's linear predictors after the first. `places` has the
    (coordinates, rows) of each spatial term.
    """

    X: np.ndarray
    terms: tuple[RandomTerm, ...]
    codes: dict[str, np.ndarray]
    offset: np.ndarray | None
    complete: np.ndarray
    index: pd.Index
    further_offsets: tuple[np.ndarray | None, ...] = ()
    places: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Coding:
    """The coding of a formula on the fitted rows.

    `levels` has each categorical predictor and `group_levels` each grouping factor, by their names in
    the formula. `random_columns` has the columns of each random term. `offset_argument` is the column
    named by `offset=`, True if that was an array, and False if there was none.
    """

    formula: str
    columns: tuple[str, ...]
    term_columns: dict[str, tuple[int, ...]]
    random_columns: tuple[tuple[str, ...], ...]
    levels: dict[str, pd.Index]
    group_levels: dict[str, pd.Index]
    states: dict[str, State]
    offset_argument: str | bool
    vocabulary: Vocabulary
    function_names: tuple[str, ...]

    @property
    def term_factors(self) -> dict[str, Term]:
        """The predictors that each fixed term multiplies, e.g. `{"f:log(x)": ("f", "log(x)")}`."""
        return {term_name(term): term for term in parse_formula(self.formula).fixed}

    @property
    def sources(self) -> dict[str, tuple[str, ...]]:
        """The columns of the table that each predictor reads, e.g. `{"log(x)": ("x",)}`."""
        formula = parse_formula(self.formula)
        names = formula.predictors(formula.random)
        return {name: tuple(self.columns_of([formula.nodes[name]])) for name in names}

    @property
    def offset_sources(self) -> list[str]:
        """The columns of the table that the offsets read."""
        named = [self.offset_argument] if isinstance(self.offset_argument, str) else []
        return self.columns_of(parse_formula(self.formula).offsets) + named

    def encode(
        self, data: Any, *, factors: Collection[str], offset: Any = None, grouped: bool = True
    ) -> NewRows:
        """Codes new rows for the fixed terms, the offsets and the random terms on `factors`.

        Unless `grouped`, the grouping columns are not read and every group is new.
        """
        formula, table = wide.widened(parse_formula(self.formula), self.group_levels), Table(data)
        for factor in factors:
            if factor not in self.group_levels:
                known = suggestion(str(factor), list(self.group_levels))
                raise InputError(f"The model has no grouping factor {factor!r}.{known}")
        chosen = {j: bar for j, bar in enumerate(formula.random) if bar.factor in factors}
        given = self._given_offset(table, offset)
        values = [*(formula.nodes[name] for name in formula.predictors(chosen.values())), *formula.offsets]
        nodes = formula.expressions(chosen.values()) if grouped else values
        scope, complete = self._scope(table, nodes, given)
        predictors = self.predictors(scope, formula.predictors(chosen.values()))
        terms, codes, places = [], {}, {}
        for j, bar in chosen.items():
            Z = _matrix(bar.terms, predictors, self.random_columns[j], complete, bar.kind in IN_TIME)
            terms.append(RandomTerm(bar.factor, self.random_columns[j], Z, bar.independent))
            codes[bar.factor] = np.full(len(complete), -1, np.int32)
            if grouped and complete.any() and bar.kind == "spatial":
                places[bar.factor] = own = np.full((len(bar.parts), len(complete)), np.nan)
                own[:, complete] = [scope.numbers(formula.nodes[part]) for part in bar.parts]
                codes[bar.factor][complete] = _match_places(self.group_levels[bar.factor], own[:, complete])
            elif grouped and complete.any():
                parts = {part: scope.labels(formula.nodes[part]) for part in bar.parts}
                if wide.is_wide(bar):
                    wide.check_times(self.group_levels[bar.factor], parts[bar.parts[-1]], bar.parts[-1])
                codes[bar.factor][complete] = _match(self.group_levels[bar.factor], parts)
        total = None
        if formula.offsets or given is not None:
            total = np.full(len(complete), np.nan)
            if complete.any():
                total[complete] = total_offset(
                    scope, formula.offsets, None if given is None else given[complete]
                )
        X = _matrix(formula.fixed, predictors, self.columns, complete)
        return NewRows(X, tuple(terms), codes, total, complete, table.index, places=places)

    def fixed_predictors(
        self, data: Any, without: Collection[str] = ()
    ) -> tuple[dict[str, Predictor], np.ndarray]:
        """The predictors of the fixed terms on the complete rows of a table, and which rows those are."""
        formula = parse_formula(self.formula)
        names = [name for name in formula.predictors(()) if name not in without]
        scope, complete = self._scope(Table(data), [formula.nodes[name] for name in names], None)
        return self.predictors(scope, names), complete

    def fixed_matrix(self, data: Any, given: Mapping[str, Predictor] | None = None) -> np.ndarray:
        """X alone, needing no offset or group. The `given` predictors are not computed from the table."""
        predictors, complete = self.fixed_predictors(data, given or ())
        predictors.update(given or {})
        return _matrix(parse_formula(self.formula).fixed, predictors, self.columns, complete)

    def offset(self, data: Any, offset: Any = None) -> np.ndarray:
        """The offset alone, on a table without missing values."""
        table, nodes = Table(data), parse_formula(self.formula).offsets
        given = self._given_offset(table, offset)
        total = total_offset(self._scope(table, list(nodes), given)[0], nodes, given)
        return np.zeros(len(table.index)) if total is None else total

    def _given_offset(self, table: Table, offset: Any) -> pd.Series | None:
        if offset is None and self.offset_argument is True:
            raise InputError(
                "The model was fitted with an array as offset. Pass offset= for the new rows too."
            )
        if offset is not None and self.offset_argument is False:
            raise InputError("The model was fitted without offset=, so new rows take none. Leave it out.")
        offset = self.offset_argument if offset is None else offset
        return None if offset is False else table.argument(offset, "The offset")

    def columns_of(self, nodes: Iterable[Node]) -> list[str]:
        """The columns of the table that these expressions read."""
        return self.vocabulary.columns(nodes, self.function_names)

    def _scope(self, table: Table, nodes: list[Node], offset: pd.Series | None) -> tuple[Scope, np.ndarray]:
        if lacking := [name for name in self.function_names if name not in self.vocabulary.functions]:
            raise InputError(
                f"The formula calls your own {listing(lacking)}. Pass env= when loading the fit."
            )
        columns = {name: table.column(name) for name in self.columns_of(nodes)}
        complete = np.ones(len(table.index), bool)
        for series in [*columns.values(), *([] if offset is None else [offset])]:
            if (mask := missing_rows(series)) is not None:
                complete &= ~mask
        index = table.index
        if not complete.all():
            columns, index = {name: series[complete] for name, series in columns.items()}, index[complete]
        return Scope(columns, index, self.vocabulary, self.states, fitting=False), complete

    def predictors(self, scope: Scope, names: Iterable[str]) -> dict[str, Predictor]:
        """These predictors on the rows of a scope, with the fitted levels."""
        formula, predictors = parse_formula(self.formula), {}
        for name in names if len(scope.index) else ():
            node = formula.nodes[name]
            if name not in self.levels:
                value = scope.variable(node)
                predictors[name] = Predictor(
                    name, scope.numbers(node) if isinstance(value, Grouping) else value
                )
                continue
            levels, new = self.levels[name], scope.labels(node)
            found = positions(levels, new.levels)
            if (found < 0).any():
                raise InputError(
                    f"{name} has levels that the fit never saw: {listing(new.levels[found < 0].tolist())}. "
                    f"Only groups may be new; use one of {listing(levels.tolist(), 12)}."
                )
            predictors[name] = Predictor(
                name, Grouping(found[new.codes], levels), self.vocabulary.contrast(node)
            )
        return predictors


def total_offset(scope: Scope, nodes: Iterable[Node], given: pd.Series | None) -> np.ndarray | None:
    """The sum of the `offset()` terms and of the argument."""
    parts = [scope.numbers(node) for node in nodes]
    if given is not None:
        parts.append(scope.series_numbers(given, "The offset"))
    with np.errstate(over="ignore", invalid="ignore"):
        return scope.check_finite(np.sum(parts, axis=0), "The sum of the offsets") if parts else None


def _match(levels: pd.Index, parts: Mapping[str, Grouping]) -> np.ndarray:
    codes = match_groups(levels, list(parts.values()))
    if (codes < 0).any():
        fitted = levels.levels if isinstance(levels, pd.MultiIndex) and len(parts) > 1 else [levels]
        for old, (name, new) in zip(fitted, parts.items(), strict=True):
            warn_of_near_misses(old, new.levels[positions(old, new.levels) < 0], name)
    return codes


def coordinates(levels: pd.Index) -> np.ndarray:
    """The levels of a spatial term as (coordinates, places)."""
    return np.array([levels.get_level_values(axis) for axis in range(levels.nlevels)], float)


def _match_places(levels: pd.Index, places: np.ndarray) -> np.ndarray:
    fitted = {place: code for code, place in enumerate(zip(*coordinates(levels).tolist(), strict=True))}
    return np.array([fitted.get(place, -1) for place in zip(*places.tolist(), strict=True)])


def _matrix(
    terms: Iterable[Term],
    predictors: Mapping[str, Predictor],
    columns: tuple[str, ...],
    complete: np.ndarray,
    gaps: bool = False,
) -> np.ndarray:
    """gaps: whether some of the columns may be those of unused times."""
    if not complete.any():
        return np.full((len(complete), len(columns)), np.nan, order="F")
    values, names, _ = build_matrix(terms, predictors, int(complete.sum()), "The new rows' matrix")
    if gaps and len(names) < len(columns):
        places = {name.removeprefix("ar1:"): place for place, name in enumerate(columns)}
        values, used = np.zeros((len(values), len(columns)), order="F"), values
        values[:, [places[name] for name in names]] = used
    if values.shape[1] != len(columns):
        raise InputError(f"The new rows give {values.shape[1]} columns, not the fitted {listing(columns)}.")
    if complete.all():
        return values
    full = np.full((len(complete), len(columns)), np.nan, order="F")
    full[complete] = values
    return full
