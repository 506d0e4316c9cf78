"""Coding the terms that read a varying column, for a chunk of replicates at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.matrix import Predictor, build_matrix
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.language.terms import Term, parse_formula, term_name
from jglmm.formula.language.transforms import TRANSFORMS, Basis, State
from jglmm.formula.tables.levels import Grouping


def calls(node: Node) -> Iterator[Node]:
    """The calls in an expression."""
    if node.kind == "call":
        yield node
    for child in node.children:
        yield from calls(child)


def filled(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """With each replicate's first value in place of those that it lacks. Rows are on the last axis."""
    if present.all():
        return values
    present = present.reshape(len(present), *[1] * (values.ndim - 2), -1)
    return np.where(present, values, np.take_along_axis(values, present.argmax(-1, keepdims=True), -1))


def _taken(predictor: Predictor, rows: np.ndarray) -> Predictor:
    value = predictor.value
    if isinstance(value, Grouping):
        return replace(predictor, value=Grouping(value.codes[rows], value.levels))
    if isinstance(value, Basis):
        return replace(predictor, value=value._replace(columns=[column[rows] for column in value.columns]))
    return replace(predictor, value=value[rows])


class Coded(NamedTuple):
    """The columns of X and of Z that vary, as (replicates, columns, rows); the whole offset, if that varies;
    and the replicates whose terms cannot be computed."""

    X: np.ndarray
    Z: np.ndarray
    offset: np.ndarray | None
    failed: np.ndarray


class _Matrix(NamedTuple):
    """Terms to code, and which of their columns vary."""

    terms: Sequence[Term]
    taken: list[int]


class VaryingTerms:
    """The terms of a frame that read some of the columns in `names`.

    x_columns, z_columns: the columns of X that vary, and those of all random terms side by side.
    """

    def __init__(self, frame: Frame, names: Collection[str]) -> None:
        self.frame, coding = frame, frame.coding
        formula = parse_formula(coding.formula)

        def varies(node: Node) -> bool:
            return any(name in names for name in coding.columns_of([node]))

        used = formula.predictors(formula.random)
        self._varying = [name for name in used if varies(formula.nodes[name])]
        self._offsets = [node for node in formula.offsets if varies(node)]
        nodes = [*(formula.nodes[name] for name in self._varying), *self._offsets]
        self._sources = coding.columns_of(nodes)
        self.names = [name for name in self._sources if name in names]
        inner = [call for node in nodes for call in calls(node) if varies(call)]
        self._learnt = {call.text for call in inner if call.value in TRANSFORMS}
        # These may look at a whole column, so they must not see other replicates.
        self._one_by_one = bool(self._learnt) or any(call.value in coding.function_names for call in inner)

        scope = Scope(frame.source_columns, frame.index, coding.vocabulary, coding.states, fitting=False)
        self._predictors = coding.predictors(scope, used)
        self._other_offset = None
        if self._offsets and frame.offset is not None:
            self._other_offset = frame.offset - sum(map(scope.numbers, self._offsets), np.zeros(()))
        self._fixed, self.x_columns = self._plan(formula.fixed)
        self._random, start = [], 0
        self.z_columns: list[int] = []
        for bar, term in zip(formula.random, frame.terms, strict=True):
            matrix, columns = self._plan(bar.terms)
            self._random.append(matrix)
            self.z_columns += [start + column for column in columns]
            start += len(term.columns)

    def _plan(self, terms: Sequence[Term]) -> tuple[_Matrix, list[int]]:
        """The other terms are coded too only if a factor's contrasts depend on them."""
        varying = [term for term in terms if set(term) & set(self._varying)]
        one_row = {name: _taken(own, np.zeros(1, int)) for name, own in self._predictors.items()}
        whole, some = (build_matrix(own, one_row, 1, "The matrix") for own in (terms, varying))
        columns = [column for term in varying for column in whole.term_columns[term_name(term)]]
        if some.columns == tuple(whole.columns[column] for column in columns):
            return _Matrix(varying, list(range(len(columns)))), columns
        return _Matrix(terms, columns), columns

    @property
    def categorical(self) -> list[str]:
        """The varying predictors that are factors."""
        return [name for name in self._varying if name in self.frame.coding.levels]

    def _code(
        self, columns: Mapping[str, np.ndarray], rows: np.ndarray, states: dict[str, State]
    ) -> list[Any]:
        """X, Z and the offset for these values, which belong to these rows of the frame."""
        frame, index = self.frame, pd.RangeIndex(len(rows))
        own = {
            name: pd.Series(columns[name] if name in columns else frame.source_columns[name].array.take(rows))
            for name in self._sources
        }
        scope = Scope(own, index, frame.coding.vocabulary, states, fitting=bool(self._learnt))
        predictors = frame.coding.predictors(scope, self._varying)
        needed = {name for matrix in (self._fixed, *self._random) for term in matrix.terms for name in term}
        predictors |= {name: _taken(self._predictors[name], rows) for name in needed - predictors.keys()}

        def code(matrix: _Matrix) -> np.ndarray:
            values = build_matrix(matrix.terms, predictors, len(rows), "The varying columns").values.T
            return values if len(matrix.taken) == len(values) else values[matrix.taken]

        Z = np.vstack([np.zeros((0, len(rows))), *map(code, self._random)])
        offsets = np.zeros((0, len(rows)))
        if self._other_offset is not None:
            offsets = sum(map(scope.numbers, self._offsets), self._other_offset[rows])[None]
        return [code(self._fixed), Z, offsets]

    def _fresh_states(self) -> dict[str, State]:
        return {text: own for text, own in self.frame.coding.states.items() if text not in self._learnt}

    def states(self, columns: Mapping[str, np.ndarray], present: np.ndarray) -> dict[str, State]:
        """What the transforms learn from one replicate."""
        states = self._fresh_states()
        self._code({name: columns[name][present] for name in self.names}, np.flatnonzero(present), states)
        return states

    def code(self, columns: Mapping[str, np.ndarray], present: np.ndarray) -> Coded:
        """For (replicates, rows) arrays. A row that a replicate lacks gets harmless values."""
        count, rows = present.shape
        failed, found = np.zeros(count, bool), None
        if not self._one_by_one:
            flat = {name: filled(columns[name], present).ravel() for name in self.names}
            try:
                long = self._code(flat, np.tile(np.arange(rows), count), self._fresh_states())
                found = [own.reshape(-1, count, rows).swapaxes(0, 1) for own in long]
            except InputError:
                # Some replicate has a value that a term does not admit.
                pass
        if found is None:
            widths = len(self.x_columns), len(self.z_columns), int(bool(self._offsets))
            found = [np.zeros((count, width, rows)) for width in widths]
            for at, kept in enumerate(present):
                own = {name: columns[name][at, kept] for name in self.names}
                try:
                    for whole, values in zip(
                        found, self._code(own, np.flatnonzero(kept), self._fresh_states()), strict=True
                    ):
                        whole[at][:, kept] = values
                except (InputError, ValueError):
                    failed[at] = True
            found = [filled(own, present) for own in found]
        return Coded(found[0], found[1], found[2][:, 0] if self._offsets else None, failed)
