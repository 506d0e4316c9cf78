"""From a formula and a table to checked arrays."""

import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jglmm.core.numerics.chunks import LONG
from jglmm.errors import InputError
from jglmm.formula.coding import wide
from jglmm.formula.coding.coding import Coding, RandomTerm, total_offset
from jglmm.formula.coding.matrix import Matrix, Predictor, build_matrix
from jglmm.formula.coding.rank import DOUBLE_ROUNDING, SINGLE_ROUNDING, find_rank
from jglmm.formula.coding.response import Support, read_counts, read_response, response_expressions
from jglmm.formula.coding.structures import IN_TIME, TermStructure, read_structure, with_all_times
from jglmm.formula.language.dot import read_formula
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node, check_text
from jglmm.formula.language.terms import Formula, parse_formula, term_name
from jglmm.formula.language.vocabulary import Vocabulary, resolve
from jglmm.formula.tables.labels import refuse_numbers_as_text, warn_of_labels
from jglmm.formula.tables.levels import Grouping, check_factor, interact
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.rows import Rows
from jglmm.formula.tables.strays import naming_strays
from jglmm.formula.tables.table import Table, first_row

# A level for every row is a saturated model of a small table, but an identifier in a large one.
_LARGEST_SATURATED = 1000


@dataclass(frozen=True, eq=False)
class Frame:
    """A model's data on the n rows used, in the user's order. The float arrays are float64.

    For a binomial model `y` counts the successes among `trials`, and `success` is the label that counts
    as one, if the response has labels. `X` (n, p) has every coded column, aliased or not, and
    `X[:, ~aliased] @ basis` has orthogonal columns of mean square 1. `rows` gives the positions of the
    rows in the user's table (None if all are used) and `index` their labels. If X holds several linear
    predictors, `boundaries` says where each later one begins; columns are orthogonal or aliased within one.
    For an ordinal model `y` holds the scores of the `categories`.
    """

    y: np.ndarray | None
    trials: np.ndarray | None
    weights: np.ndarray | None
    offset: np.ndarray | None
    X: np.ndarray
    columns: tuple[str, ...]
    aliased: np.ndarray
    basis: np.ndarray
    terms: tuple[RandomTerm, ...]
    groups: dict[str, Grouping]
    rows: np.ndarray | None
    index: pd.Index
    n_missing: int
    n_zero_weight: int
    response_name: str | None
    success: Any
    coding: Coding
    source_columns: Mapping[str, pd.Series] = field(repr=False)
    categories: pd.Index | None = None
    boundaries: tuple[int, ...] = ()

    def by_predictor(self) -> Iterator[tuple[slice, "Frame"]]:
        """Each linear predictor's columns, and the frame with only those."""
        for start, stop in itertools.pairwise([0, *self.boundaries, len(self.columns)]):
            at, kept = slice(start, stop), slice(*((~self.aliased[:end]).sum() for end in (start, stop)))
            own: Any = {"X": self.X[:, at], "aliased": self.aliased[at], "basis": self.basis[kept, kept]}
            yield at, replace(self, **own, columns=self.columns[at], boundaries=())

    @cached_property
    def variables(self) -> pd.DataFrame:
        """The columns of the table that the model reads, on the rows used."""
        return pd.DataFrame({name: s.array for name, s in self.source_columns.items()}, index=self.index)

    @property
    def table_rows(self) -> int:
        """The number of rows in the user's table, used or not."""
        return len(self.index) + self.n_missing + self.n_zero_weight

    def whitened_columns(self) -> np.ndarray:
        """X without its aliased columns, made orthogonal, as (columns, rows)."""
        return self.basis.T @ (self.X.T[~self.aliased] if self.aliased.any() else self.X.T)

    def whitened_coefficients(self, beta: np.ndarray, size: int | None = None) -> np.ndarray:
        """Coefficients of all coded columns as those of the whitened ones, padded with zeros to `size`."""
        whitened = np.zeros(len(self.basis) if size is None else size)
        if rank := len(self.basis):
            whitened[:rank] = solve_triangular(self.basis, beta[~self.aliased], check_finite=False)
        return whitened

    def on_new_rows(
        self, data: Any, support: Support, weights: Any, offset: Any, extra: Sequence[str]
    ) -> "Frame":
        """The complete rows of another table with their responses, coded as these, in groups of their own."""
        coding, table, formula = self.coding, Table(data), parse_formula(self.coding.formula)
        coded = coding.encode(data, factors=self.groups, offset=offset)
        left = response_expressions(formula.response, support, True)
        names = [*coding.columns_of([*left, *formula.expressions(formula.random)]), *extra]
        given = None if weights is None else table.argument(weights, "weights")
        rows = Rows({name: table.column(name) for name in names}, given, None, table.index)
        rows = rows.keep(coded.complete, "each has a missing value").complete("drop")
        scope = Scope(rows.columns, rows.index, coding.vocabulary, coding.states, fitting=False)
        sizes = None if rows.weights is None else scope.series_numbers(rows.weights, "The weight")
        if sizes is not None and (bad := sizes <= 0).any():
            raise InputError(f"The weight is not positive in {first_row(rows.index, bad)}. Remove that row.")
        fitted = replace(scope, columns=self.source_columns, index=self.index)
        labels = None if self.success is None else fitted.labels(left[0]).levels
        # Weights count trials only if they did so in the fit.
        outcome = read_response(scope, left, support, sizes if self.weights is None else None, True, labels)
        at = slice(None) if rows.positions is None else rows.positions
        return replace(
            self,
            y=outcome.y,
            trials=outcome.trials,
            weights=outcome.weights if self.weights is None else sizes,
            offset=None if coded.offset is None else coded.offset[at],
            X=coded.X[at],
            terms=tuple(replace(old, Z=new.Z[at]) for old, new in zip(self.terms, coded.terms, strict=True)),
            groups=_groups(scope, formula, {}),
            index=rows.index,
            source_columns=rows.columns,
        )


def build_frame(
    formula: str,
    data: Any,
    *,
    support: Support,
    fractions: bool = False,
    zeros: bool | None = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    response: bool = True,
    extra: Sequence[str] = (),
    narrow: Container[str] | None = (),
) -> Frame:
    """Checks and codes a table for a formula, without changing the table.

    `support` is what the family admits ("unit" is the open interval from 0 to 1); with `fractions`, counts
    need not be whole, and `zeros` admits or refuses a zero whatever the support. With `response=False` the
    left side is only a name, except that `cbind` still supplies the trials. The columns in `extra` join the
    row mask and are kept in `variables`. A `.` is written out in `coding.formula`. No `ar1` term on a
    factor in `narrow` is coded as a wide one, and with None no term at all.
    """
    if support not in get_args(Support):
        raise InputError(f"support must be one of {get_args(Support)}, not {support!r}.")
    check_text(formula)
    table = Table(data)
    parsed = read_formula(formula, table, env, [*extra, weights, offset])
    if support == "ordinal" and () not in parsed.fixed:
        # The thresholds hold a constant, whatever the formula says.
        parsed = read_formula(f"{parsed.text} + 1", table, env, [*extra, weights, offset])
    left = response_expressions(parsed.response, support, response)
    names, vocabulary = resolve([*left, *parsed.expressions(parsed.random)], table.names, env)
    if shadowed := vocabulary.constants.keys() & {*names, *extra}:
        raise InputError(f"{min(shadowed)!r} is used both as a column and from env. Rename one of them.")
    names += [*extra, *(name for name in (weights, offset) if isinstance(name, str))]
    # X will hold a copy of each plain numeric term, and a long table is not worth copying twice.
    long = len(table.index) >= LONG
    plain = [t[0] for t in parsed.fixed if long and len(t) == 1 and parsed.nodes[t[0]].kind == "name"]
    borrowed = {parsed.nodes[term].value: term for term in plain}
    whole = Rows(
        {name: table.column(name, name in borrowed) for name in dict.fromkeys(names)},
        None if weights is None else table.argument(weights, "weights"),
        None if offset is None else table.argument(offset, "The offset"),
        table.index,
    )
    complete = whole.complete(missing)
    with naming_strays(whole.columns):
        rows = _weighted_rows(complete, left, vocabulary, fractions)
        scope = Scope(rows.columns, rows.index, vocabulary, finite=complete.finite)
        given_weights = None if rows.weights is None else scope.series_numbers(rows.weights, "The weight")
        outcome = read_response(
            scope, left, support, given_weights, response, fractions=fractions, zeros=zeros
        )
        grids = {} if narrow is None else wide.grids(parsed, scope, narrow)
        parsed = wide.widened(parsed, grids)
        used = parsed.predictors(parsed.random)
        check_size(len(rows.index), len(used), "The predictors", "Use fewer predictors or rows.")
        predictors = {name: _predictor(scope, name, parsed.nodes[name]) for name in used}
        total = total_offset(scope, parsed.offsets, rows.offset)
    # Where rows were dropped, the whole columns would be a second copy of the table.
    del whole
    with _beside(long) as start:
        what, roomy = "The fixed effects' matrix", long and support == "real"
        matrix = start(lambda: build_matrix(parsed.fixed, predictors, len(rows.index), what, roomy=roomy))
        rank = start(
            lambda: find_rank(matrix().values, *_precision(parsed, matrix(), predictors, rows.columns))
        )
        groups, fixed = _groups(scope, parsed, grids), matrix()
        terms = _random_terms(parsed, scope, predictors, groups, env)
        aliased, basis = rank()
    columns = dict(rows.columns)
    for name, term in borrowed.items():
        if name in columns and columns[name].dtype == np.float64:
            values = fixed.values[:, fixed.term_columns[term][0]]
            columns[name] = pd.Series(values, rows.index, name=columns[name].name, copy=False)
    if (overflowed := ~np.isfinite(basis).all(axis=1)).any():
        name = np.array(fixed.columns)[~aliased][overflowed][0]
        raise InputError(f"The values of {name} are too close to zero to compute with. Rescale it.")
    coding = Coding(
        formula=parsed.text,
        columns=fixed.columns,
        term_columns=fixed.term_columns,
        random_columns=tuple(term.columns for term in terms),
        levels={name: p.value.levels for name, p in predictors.items() if isinstance(p.value, Grouping)},
        group_levels={factor: grouping.levels for factor, grouping in groups.items()},
        states=scope.states,
        offset_argument=offset if isinstance(offset, str) else offset is not None,
        vocabulary=vocabulary,
        function_names=tuple(vocabulary.functions),
    )
    side = parsed.response
    return Frame(
        y=outcome.y,
        trials=outcome.trials,
        weights=outcome.weights,
        offset=total,
        X=fixed.values,
        columns=fixed.columns,
        aliased=aliased,
        basis=basis,
        terms=terms,
        groups=groups,
        rows=rows.positions,
        index=rows.index,
        n_missing=len(table.index) - len(complete.index),
        n_zero_weight=len(complete.index) - len(rows.index),
        response_name=None if side is None else side.value if side.kind == "name" else side.text,
        success=outcome.success,
        coding=coding,
        source_columns=columns,
        categories=outcome.categories,
    )


@contextmanager
def _beside(threaded: bool) -> Iterator[Callable[[Callable[[], Any]], Callable[[], Any]]]:
    """Gives a function that takes a task and returns what fetches its result, or raises its error.

    The tasks run one after another in a second thread, or else when they are first fetched.
    """
    if not threaded:
        yield cache
        return
    with ThreadPoolExecutor(1) as pool:
        yield lambda task: pool.submit(copy_context().run, task).result


def _weighted_rows(rows: Rows, left: tuple[Node, ...], vocabulary: Vocabulary, fractions: bool) -> Rows:
    """Removes the rows with zero weight or zero trials."""
    if rows.weights is not None:
        weights = Scope({}, rows.index, vocabulary).series_numbers(rows.weights, "The weight")
        if (negative := weights < 0).any():
            raise InputError(
                f"The weight is {weights[negative][0]:g} in {first_row(rows.index, negative)}. "
                "Weights cannot be negative; use zero to leave a row out."
            )
        rows = rows.keep(weights > 0, "all weights are zero")
    if len(left) == 2:
        _, trials = read_counts(Scope(rows.columns, rows.index, vocabulary), left, fractions)
        rows = rows.keep(trials > 0, "all have zero trials")
    return rows


def _predictor(scope: Scope, name: str, node: Node) -> Predictor:
    value = scope.variable(node)
    if not isinstance(value, Grouping):
        return Predictor(name, value)
    if scope.is_plain_column(node):
        cure = f", or write factor({node.text}) if it is a factor"
        if value.levels.inferred_type in ("datetime64", "datetime", "date", "timedelta64", "time", "complex"):
            raise InputError(
                f"The predictor {name} holds {value.levels.inferred_type} values. Convert it to real "
                f"numbers, such as days since the start{cure}."
            )
        refuse_numbers_as_text(value.levels, f"The predictor {name}", cure)
    check_factor(value.levels, f"The predictor {name}")
    if len(value.levels) == len(value.codes) > _LARGEST_SATURATED:
        raise InputError(
            f"The predictor {name} has a level for each of the {len(value.codes):,} rows, and would take as "
            f"many columns. Remove it, or make it a grouping factor: (1 | {node.text})."
        )
    warn_of_labels(value.levels, name)
    return Predictor(name, value, scope.vocabulary.contrast(node))


def _groups(scope: Scope, formula: Formula, grids: Mapping[str, Grouping]) -> dict[str, Grouping]:
    factors = {bar.factor: bar.parts for bar in formula.random}
    if any(factors[bar.factor] != bar.parts for bar in formula.random):
        raise InputError("A grouping column has the name of an interaction of others. Rename the column.")
    used = dict.fromkeys(name for names in factors.values() for name in names)
    parts = {name: scope.labels(formula.nodes[name]) for name in used}
    groups = {
        factor: grids.get(factor) or interact([parts[name] for name in names], names)
        for factor, names in factors.items()
    }
    if not scope.fitting:
        return groups
    for factor, grouping in groups.items():
        check_factor(grouping.levels, f"The grouping factor {factor}")
    for name, part in parts.items():
        warn_of_labels(part.levels, name)
    return groups


def _random_terms(
    formula: Formula,
    scope: Scope,
    predictors: Mapping[str, Predictor],
    groups: Mapping[str, Grouping],
    env: Mapping[str, Any] | None,
) -> tuple[RandomTerm, ...]:
    terms = []
    for bar in formula.random:
        grouping = groups[bar.factor]
        if wide.is_wide(bar):
            ones = np.ones((len(grouping.codes), 1), order="F")
            terms.append(RandomTerm(bar.factor, ("Intercept",), ones, False, TermStructure("ar1")))
            continue
        what = f"The matrix of random effects on {bar.factor}"
        own = with_all_times(bar, formula, scope, predictors) if bar.kind in IN_TIME else predictors
        Z, columns, _ = build_matrix(bar.terms, own, len(grouping.codes), what, len(grouping.levels))
        structure = read_structure(bar, formula, scope, len(columns), env)
        terms.append(RandomTerm(bar.factor, columns, Z, bar.independent, structure))
    return _named_apart(terms)


def _named_apart(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Only an `rr` or `ar1` term leaves room for independent effects of the same columns.

    Its own effects then get its kind as a prefix.
    """
    loose = {(term.factor, column) for term in terms if term.independent for column in term.columns}
    taken: set[tuple[str, str]] = set()
    for place, term in enumerate(terms):
        kind = term.structure and term.structure.kind
        if kind in ("rr", "ar1") and any((term.factor, column) in loose for column in term.columns):
            terms[place] = term = replace(term, columns=tuple(f"{kind}:{name}" for name in term.columns))
        if repeated := [column for column in term.columns if (term.factor, column) in taken]:
            hint = "" if kind == "spatial" else f"; (0 + x | {term.factor}) has no intercept"
            raise InputError(
                f"Two random terms on {term.factor} both have the effect {repeated[0]}, so its variance "
                f"cannot be split between them. Keep it in one{hint}."
            )
        taken.update((term.factor, column) for column in term.columns)
    return tuple(terms)


def _precision(
    formula: Formula, fixed: Matrix, predictors: Mapping[str, Predictor], columns: Mapping[str, pd.Series]
) -> tuple[np.ndarray, np.ndarray]:
    """Which columns of X come straight from the table, and the relative rounding of each.

    Whole numbers, such as years, count as exact even in 32 bits.
    """
    given, rounding = np.zeros(len(fixed.columns), bool), np.full(len(fixed.columns), DOUBLE_ROUNDING)
    for term in formula.fixed:
        numeric = [name for name in term if isinstance(predictors[name].value, np.ndarray)]
        plain = [name for name in numeric if formula.nodes[name].kind == "name"]
        where = list(fixed.term_columns[term_name(term)])
        if len(plain) == len(term) == 1:
            given[where] = True
        if any(columns[name].dtype == np.float32 and (columns[name] % 1).any() for name in plain):
            rounding[where] = SINGLE_ROUNDING
    return given, rounding
