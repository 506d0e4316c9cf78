"""Multiplies coded predictors into a model matrix, with formulaic's names and order of columns."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jglmm.core.arrangement import with_room
from jglmm.errors import InputError
from jglmm.formula.coding.contrasts import Contrast
from jglmm.formula.language.evaluate import blaming
from jglmm.formula.language.terms import Term, term_name
from jglmm.formula.language.transforms import Basis
from jglmm.formula.tables.levels import Grouping
from jglmm.formula.tables.memory import check_size

MAX_COLUMNS = 100_000

_Block = tuple[tuple[str, bool], ...]
"""The predictors of a product, each with whether it is reduced by one column."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """An evaluated predictor. A factor without a `contrast` is compared with its first level."""

    name: str
    value: np.ndarray | Basis | Grouping
    contrast: Contrast | None = None

    @property
    def spans_intercept(self) -> bool:
        return isinstance(self.value, Grouping) or (
            isinstance(self.value, Basis) and self.value.spans_intercept
        )

    def width(self, reduced: bool) -> int:
        """The number of columns, unless a custom contrast has another."""
        if isinstance(self.value, np.ndarray):
            return 1
        return len(self.value.levels if isinstance(self.value, Grouping) else self.value.columns) - reduced

    def columns(self, reduced: bool) -> list[tuple[str, np.ndarray]]:
        value, name = self.value, self.name
        if isinstance(value, np.ndarray):
            return [(name, value)]
        if isinstance(value, Basis):
            return [(f"{name}[{k}]", x) for k, x in zip(value.labels, value.columns, strict=True)][reduced:]
        if reduced and self.contrast is not None:
            with blaming(name):
                matrix, suffixes = self.contrast(value.levels)
            return [(name + suffix, matrix[:, j].take(value.codes)) for j, suffix in enumerate(suffixes)]
        labels = list(enumerate(value.levels.to_numpy(object)))[reduced:]
        return [(f"{name}[{'T.' * reduced}{label}]", value.codes == j) for j, label in labels]


class Matrix(NamedTuple):
    """`values` is stored by columns; `term_columns` gives the positions of each term's columns."""

    values: np.ndarray
    columns: tuple[str, ...]
    term_columns: dict[str, tuple[int, ...]]


def build_matrix(
    terms: Iterable[Term],
    predictors: Mapping[str, Predictor],
    rows: int,
    what: str,
    blocks: int = 1,
    roomy: bool = False,
) -> Matrix:
    """`what` names the matrix in errors; `blocks` is how many cross-products of it a fit will hold.

    A `roomy` matrix has a fit's padding rows between its columns, so that a fit can read it in place.
    """
    layout = _layout(terms, {name for name, predictor in predictors.items() if predictor.spans_intercept})
    _check_width(layout, lambda name, reduced: predictors[name].width(reduced), rows, what, blocks)
    used = dict.fromkeys(part for products in layout.values() for block in products for part in block)
    coded = {(name, reduced): predictors[name].columns(reduced) for name, reduced in used}
    if any(predictors[name].contrast for name, _ in used):
        _check_width(layout, lambda *part: len(coded[part]), rows, what, blocks)
    names: list[str] = []
    factors: list[list[np.ndarray]] = []
    term_columns = {}
    for term, products in layout.items():
        start = len(names)
        for block in products:
            # The first predictor of a term varies fastest.
            for choice in itertools.product(*(coded[part] for part in reversed(block))):
                names.append(term_name(tuple(name for name, _ in reversed(choice))))
                factors.append([column for _, column in choice])
        term_columns[term_name(term)] = tuple(range(start, len(names)))
    if len(set(names)) < len(names):
        twice = next(name for name, after in itertools.pairwise(sorted(names)) if name == after)
        raise InputError(f"{what} would have two columns named {twice!r}. Rename a column or a level.")
    if len(term_columns) < len(layout):
        raise InputError(f"{what} would have two terms of one name. Rename the column that is called so.")
    values = with_room(rows, len(names)) if roomy else np.empty((rows, len(names)), order="F")
    for name, column, parts in zip(names, values.T, factors, strict=True):
        _multiply(parts, column, name)
    return Matrix(values, tuple(names), term_columns)


def _check_width(
    layout: Mapping[Term, list[_Block]], width: Callable[[str, bool], int], rows: int, what: str, blocks: int
) -> None:
    widths = {
        term: sum(math.prod(itertools.starmap(width, block)) for block in products)
        for term, products in layout.items()
    }
    widest, total = term_name(max(widths, key=widths.__getitem__, default=())), sum(widths.values())
    cure = (
        f"The widest term is {widest}. If it is an identifier, make it a grouping factor, "
        f"(1 | {widest}); if it is a measurement, convert it to numbers."
    )
    check_size(rows, total, what, cure, blocks)
    if total > MAX_COLUMNS:
        raise InputError(f"{what} would have {total:,} columns; the limit is {MAX_COLUMNS:,}. {cure}")


def _multiply(parts: list[np.ndarray], out: np.ndarray, name: str) -> None:
    if len(parts) < 2:
        out[:] = parts[0] if parts else 1.0
        return
    try:
        with np.errstate(over="raise"):
            out[:] = parts[0] * parts[1]
            for part in parts[2:]:
                out *= part
    except FloatingPointError:
        raise InputError(f"The product {name} overflows. Rescale its predictors.") from None


def _layout(terms: Iterable[Term], spanning: Collection[str]) -> dict[Term, list[_Block]]:
    """Chooses full or reduced codings so that no term repeats a margin that an earlier one holds.

    A factor's columns span a constant and its contrasts, so a term with k factors spans 2**k margins.
    It contributes the new ones; a margin and the same margin times a factor's contrasts make one block
    with that factor coded in full.
    """
    held: set[frozenset[str]] = set()
    layout = {}
    for term in terms:
        choices = [(name, None) if name in spanning else (name,) for name in term]
        margins = [tuple(name for name in choice if name) for choice in itertools.product(*choices)]
        blocks: dict[_Block, int] = {}
        for age, margin in enumerate(sorted(margins, key=len)):
            if frozenset(margin) in held:
                continue
            held.add(frozenset(margin))
            block = tuple((name, name in spanning) for name in margin)
            while partners := [
                (blocks[rest], j, rest)
                for j, (_, reduced) in enumerate(block)
                if reduced and (rest := block[:j] + block[j + 1 :]) in blocks
            ]:
                _, j, rest = min(partners)
                del blocks[rest]
                block = (*rest[:j], (block[j][0], False), *rest[j:])
            blocks[block] = age
        layout[term] = list(blocks)
    return layout
