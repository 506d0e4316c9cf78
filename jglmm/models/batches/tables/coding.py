"""From the user's tables to a model each. Where the formula allows, many are coded in one pass."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError, JglmmWarning
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.rank import clear_basis
from jglmm.formula.language.syntax import Node
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import CHOICES, ELEMENTWISE
from jglmm.formula.tables.levels import Grouping, integer_levels
from jglmm.formula.tables.table import Table
from jglmm.specification.building import build_model, check_estimable
from jglmm.specification.model import Model
from jglmm.specification.predictors.joint import JointModel

# So many rows are coded together. A table with more than a tenth of them gains nothing by it.
_POOLED_ROWS = 100_000
# Copying so many columns that are not needed costs less than leaving them out.
_SPARE_COLUMNS = 16
_BY_ROW = {"I", "cbind", "offset", *CHOICES, *ELEMENTWISE}


class _Header(NamedTuple):
    names: list[Any]
    types: list[Any]


def _is_table(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(pd.api.types.is_list_like, value.values()))
    if isinstance(value, np.ndarray):
        return bool(value.dtype.names)
    # A Series with a label "columns" would answer for itself, and a lazy frame would work to.
    return hasattr(type(value), "columns")


def _is_column(value: Any) -> bool:
    """A frame with a single column may stand for one."""
    if isinstance(value, pd.DataFrame):
        return value.shape[1] == 1
    return pd.api.types.is_list_like(value) and not (isinstance(value, Mapping) or _is_table(value))


def as_tables(data: Any) -> tuple[list[Any], pd.Index] | None:
    """The tables and their labels, if `data` is a list or a dict of tables."""
    values = list(data.values()) if isinstance(data, Mapping) else []
    if any(map(_is_table, values)) and not any(map(_is_column, values)):
        return values, pd.Index(list(data), tupleize_cols=False, name="replicate")
    if not isinstance(data, list | tuple | Iterator):
        return None
    if not (tables := list(data)):
        raise InputError("data is an empty list. Give at least one table.")
    if isinstance(data, Iterator) and len(set(map(id, tables))) < len(tables):
        raise InputError(
            "data yields one table again and again, so its changes are lost. Yield a copy each time."
        )
    return tables, pd.RangeIndex(len(tables), name="replicate")


def _is_by_row(node: Node, functions: Mapping[str, Any]) -> bool:
    """Whether a row's value is the same whatever other rows there are."""
    if node.kind == "call":
        plain_factor = node.value in ("C", "factor") and len(node.children) == 1
        if node.value in functions or not (node.value in _BY_ROW or plain_factor):
            return False
    return all(_is_by_row(child, functions) for child in node.children)


def _same_type(a: Any, b: Any) -> bool:
    """pandas takes categories in any order for the same."""
    if a is b or type(a) is not type(b):
        return a is b
    return a == b and (not isinstance(a, pd.CategoricalDtype) or a.categories.equals(b.categories))


def _varies(frame: Frame) -> bool:
    """Whether the response is clearly not constant."""
    assert frame.y is not None
    shares = frame.y if frame.trials is None else frame.y / frame.trials
    return bool(shares.max() - shares.min() > 1e-15)


@functools.lru_cache(maxsize=1024)
def _numbered(count: int) -> pd.Index:
    return pd.RangeIndex(count)


def _part(whole: Model, at: slice) -> Model | None:
    """The model of some of the rows, without their labels; None unless they clearly have all its columns."""
    frame = whole.frame
    if at.start == at.stop or (basis := clear_basis(X := np.asfortranarray(frame.X[at]))) is None:
        return None
    groups = {}
    for name, grouping in frame.groups.items():
        codes, seen = integer_levels(grouping.codes[at])
        if len(seen) < 2:
            return None
        groups[name] = Grouping(codes, _numbered(len(seen)))
    by_row = {name: getattr(frame, name) for name in ("y", "trials", "weights", "offset")}
    sliced: dict[str, Any] = {name: None if values is None else values[at] for name, values in by_row.items()}
    terms = tuple(replace(term, Z=term.Z[at]) for term in frame.terms)
    labels: dict[str, Any] = {"index": _numbered(len(X)), "rows": None, "source_columns": {}}
    frame = replace(frame, X=X, basis=basis, terms=terms, groups=groups, **sliced, **labels)
    return replace(whole, frame=frame) if _varies(frame) else None


class Coder:
    """Codes tables as `fit` does. `options` are the keywords of `build_model`, but for the data."""

    def __init__(self, tables: Sequence[Any], options: Mapping[str, Any]) -> None:
        self.tables, self.options = tables, options
        self._names: list[str] | None = None

    def model(self, table: Any) -> Model:
        """One table's whole model."""
        model = build_model(data=table, **self.options)
        check_estimable(model)
        return model

    def _learn_from(self, model: Model) -> None:
        """Settle which columns to pool: none, if anything in the coding depends on the whole table."""
        frame, options = model.frame, self.options
        if isinstance(model, JointModel) or frame.categories is not None:
            self._names = []
            return
        formula = parse_formula(options["formula"])
        nodes = [*formula.expressions(formula.random), *filter(None, [formula.response])]
        slopes = {name for bar in formula.random for term in bar.terms for name in term}
        # Whether binomial weights count trials depends on all of them being whole.
        trials_unsure = frame.trials is not None and frame.weights is not None
        poolable = (
            not (formula.dots or model.series or model.known or isinstance(model.dispersion, Frame))
            and all(_is_by_row(node, frame.coding.vocabulary.functions) for node in nodes)
            and not (trials_unsure or slopes & frame.coding.levels.keys())
            and not frame.coding.vocabulary.constants
        )
        self._names = list(frame.source_columns) if poolable else []

    def _piece(self, position: int, names: Sequence[str]) -> pd.DataFrame | None:
        """A short table as a frame with these columns, and at most a few others."""
        data = self.tables[position]
        try:
            if not isinstance(data, pd.DataFrame):
                table = Table(data)
                data = pd.DataFrame({name: table.column(name).array for name in names}, copy=False)
            elif data.shape[1] > len(names) + _SPARE_COLUMNS:
                data = data[list(names)]
        except (KeyError, InputError):
            return None
        return data if 0 < 10 * len(data) <= _POOLED_ROWS else None

    def _pooled(self, names: Sequence[str], block: Mapping[int, pd.DataFrame]) -> dict[int, Model]:
        """The models of those tables that one pass over them all is sure to code as `fit` would."""
        joined = pd.concat(block.values(), ignore_index=True)
        if not set(names) <= set(joined.columns):
            return {}
        try:
            with warnings.catch_warnings(action="error", category=JglmmWarning):
                whole = self.model(joined)
        except (InputError, JglmmWarning):
            return {}
        frame, ends = whole.frame, np.cumsum([0, *map(len, block.values())])
        # Rounding to 32 bits has a say in which columns are aliased.
        rounded = any(column.dtype == np.float32 for column in frame.source_columns.values())
        if rounded or (frame.trials is not None and frame.weights is not None):
            return {}
        ends = (ends if frame.rows is None else np.searchsorted(frame.rows, ends)).tolist()
        found = {}
        for position, start, stop in zip(block, ends, ends[1:], strict=False):
            if (model := _part(whole, slice(start, stop))) is not None:
                found[position] = model
        return found

    def _blocks(self, positions: Sequence[int]) -> Iterator[tuple[list[int], dict[int, Model]]]:
        """Runs of the positions, each with those of its models that could be coded together."""
        run: list[int] = []
        block: dict[int, pd.DataFrame] = {}
        header, rows = _Header([], []), 0
        for position in positions:
            if not (names := self._names):
                yield [position], {}
                continue
            run.append(position)
            if (piece := self._piece(position, names)) is not None:
                own = _Header(piece.columns.tolist(), piece.dtypes.tolist())
                header = header if block else own
                if own.names == header.names and all(map(_same_type, own.types, header.types)):
                    block[position], rows = piece, rows + len(piece)
            if rows >= _POOLED_ROWS or position == positions[-1]:
                yield run, self._pooled(names, block) if len(block) > 1 else {}
                run, block, rows = [], {}, 0

    def models(self, positions: Sequence[int]) -> Iterator[Model | InputError]:
        """For each table a model that is fit for the engine but may lack labels, or why it has none."""
        for run, pooled in self._blocks(positions):
            for position in run:
                try:
                    if (model := pooled.get(position)) is None:
                        model = self.model(self.tables[position])
                    check_estimable(model)
                except InputError as error:
                    yield error.with_traceback(None)
                    continue
                if self._names is None:
                    self._learn_from(model)
                yield model
