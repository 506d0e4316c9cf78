"""`jglmm.pedigree` and `jglmm.precision`: sparse values for `covariance=`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jglmm.alignment import by_name, labels_of
from jglmm.core.solvers.descent import generations
from jglmm.core.solvers.known import Known
from jglmm.core.solvers.pedigree import from_parents
from jglmm.core.solvers.sparse_known import from_precision
from jglmm.dialects import entry_point
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.tables.columns import to_series
from jglmm.formula.tables.labels import spelling, warn_of_labels
from jglmm.formula.tables.levels import Grouping, find_levels, positions
from jglmm.formula.tables.table import Table, first_row, listing, missing_rows


class Relationships:
    """A covariance among labelled levels, held as its sparse inverse: a value for `covariance=`."""

    def __init__(self, labels: pd.Index, known: Known) -> None:
        self._labels, self._known = labels, known

    @property
    def labels(self) -> pd.Index:
        """The levels, in the order of the matrix."""
        return self._labels

    @property
    def variances(self) -> pd.Series:
        """The diagonal of the covariance; in a pedigree, one plus the coefficient of inbreeding."""
        return pd.Series(self._known.variances, self._labels, name="variance", copy=True)

    @property
    def precision(self) -> sparse.csr_array:
        """The inverse of the covariance."""
        return self._known.sparse_precision()

    def __repr__(self) -> str:
        return (
            f"<Relationships among {len(self._labels):,} levels: {listing(self._labels[:3].tolist())}, ...>"
        )


def contents(given: Relationships) -> Known:
    """The matrix as the solvers take it."""
    return given._known


def _column(table: Table, name: str) -> Grouping:
    """A column's labels, with the code -1 where it is missing or blank."""
    column = table.column(name)
    codes, gaps = np.full(len(column), -1, np.int32), missing_rows(column)
    present = np.ones(len(column), bool) if gaps is None else ~gaps
    if not present.any():
        return Grouping(codes, pd.Index([]))
    found = find_levels(column[present], name)
    levels, kept = found.levels, np.ones(len(found.levels), bool)
    if levels.dtype.kind == "f":
        warn_of_labels(levels, name)
    elif levels.dtype.kind in "OU":
        kept = np.array([not isinstance(label, str) or bool(label.strip()) for label in levels.tolist()])
    codes[present] = np.where(kept, np.cumsum(kept) - 1, -1)[found.codes]
    return Grouping(codes, levels[kept])


def _with_parents(labels: pd.Index, parents: Grouping) -> tuple[pd.Index, np.ndarray]:
    """The labels followed by the parents that they lack, and each row's parent among them or -1."""
    found = positions(labels, parents.levels)
    new = np.flatnonzero(found < 0)
    named = [
        (at, label)
        for at, label in zip(new, parents.levels[new].tolist(), strict=True)
        if spelling(label) != "0"
    ]
    if named:
        places, added = map(list, zip(*named, strict=True))
        found[places] = len(labels) + np.arange(len(added))
        # A column of whole numbers with gaps is read as floats.
        added = [int(x) if isinstance(x, float) and x.is_integer() else x for x in added]
        added = [*map(spelling, added)] if labels.inferred_type == "string" else added
        labels = pd.Index(labels.tolist() + added, tupleize_cols=False)
    return labels, np.append(found, -1)[parents.codes]


def _by_animal(labels: pd.Index, animals: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """(2, labels) parents, from those `listed` in the rows of `animals`."""
    parents = np.full((2, len(labels)), -1, np.int32)
    parents[:, animals] = listed
    if len(torn := np.unique(animals[(parents[:, animals] != listed).any(0)])):
        raise InputError(
            f"The pedigree lists {listing(labels[torn].tolist())} more than once, with different parents. "
            "Keep one row for each animal."
        )
    if len(twice := np.flatnonzero(np.bincount(animals) > 1)):
        warn(
            f"The pedigree lists {listing(labels[twice].tolist())} more than once, with the same parents. "
            "Each counts as one animal; drop the repeated rows, or give different animals different labels.",
            DataWarning,
        )
    return parents


def _loop_error(labels: pd.Index, parents: np.ndarray, stuck: np.ndarray) -> InputError:
    """Every `stuck` animal has a parent that is stuck too, so going up from any of them ends in a loop."""
    upward = np.where((parents[0] >= 0) & stuck[parents[0]], parents[0], parents[1])
    line: dict[int, int] = {}
    animal = int(np.argmax(stuck))
    while animal not in line:
        line[animal], animal = len(line), int(upward[animal])
    loop = labels[[*line][line[animal] :]].tolist()
    how = f"ancestor, through {listing(loop[1:], 12)}" if loop[1:] else "parent"
    return InputError(
        f"The pedigree has a loop: {listing(loop[:1])} is its own {how}. Correct the wrong parent or mark "
        "it as missing, and check that no label serves two animals."
    )


@entry_point
def pedigree(table: Any, animal: str = "animal", sire: str = "sire", dam: str = "dam") -> Relationships:
    """The additive relationship matrix of a pedigree, with inbreeding, for an animal model. Returns
    `Relationships`, a value for `covariance={factor: ...}`.

    table: a row for each animal, in any order.
    animal, sire, dam: the names of its columns.

    An unknown parent is missing or blank, or 0 if no animal is called 0. A parent without a row of its own
    is a founder. Every animal gets an effect, whether or not it has records.

    Examples:
        >>> table = {"animal": ["c", "d", "e"], "sire": ["a", "a", "c"], "dam": ["b", "b", "d"]}
        >>> inbreeding = jglmm.pedigree(table).variances - 1
        >>> float(inbreeding["e"])
        0.25
    """
    names = animal, sire, dam
    if not all(isinstance(name, str) for name in names) or len(set(names)) < 3:
        raise InputError("animal, sire and dam must be the names of three different columns of the pedigree.")
    table = Table(table)
    own, sires, dams = (_column(table, name) for name in names)
    if not len(own.codes):
        raise InputError("The pedigree has no rows. Give it one for each animal.")
    if (own.codes < 0).any():
        raise InputError(
            f"The pedigree has no {animal} in {first_row(table.index, own.codes < 0)}. Name it, or drop "
            "the row."
        )
    labels, fathers = _with_parents(own.levels, sires)
    labels, mothers = _with_parents(labels, dams)
    if len(labels) > len(own.levels) and labels.dtype.kind != "f":
        warn_of_labels(labels, "The pedigree")
    ordered = find_levels(pd.Series(labels), animal)
    labels, rank = ordered.levels.rename(animal), np.append(ordered.codes, -1)
    parents = _by_animal(labels, rank[own.codes], rank[np.stack([fathers, mothers])])
    if ((generation := generations(parents)) < 0).any():
        raise _loop_error(labels, parents, generation < 0)
    if len(both := np.intersect1d(*(side[side >= 0] for side in parents))):
        warn(
            f"The pedigree has {listing(labels[both].tolist())} as both sire and dam, which suits only "
            "hermaphrodites. Otherwise correct the label; if it stands for an unknown parent, mark it as "
            "missing.",
            DataWarning,
        )
    return Relationships(labels, from_parents(parents, generation))


def _labels(given: Any, count: int) -> pd.Index:
    try:
        column = to_series(given) if pd.api.types.is_list_like(given, allow_sets=False) else None
    except (TypeError, ValueError):
        column = None
    if column is None or len(column) != count:
        raise InputError(
            f"labels must be a flat sequence with a label for each of the matrix's {count:,} rows."
        )
    if (gaps := missing_rows(column)) is not None:
        raise InputError(f"The label at position {np.argmax(gaps)} is missing. Name every row of the matrix.")
    found = find_levels(column, "labels")
    if len(twice := found.levels[np.bincount(found.codes) > 1]):
        raise InputError(
            f"labels holds {listing(twice.tolist())} more than once. Give each row its own label."
        )
    return found.levels[found.codes]


def factored(matrix: Any, labels: pd.Index) -> Known:
    """A square sparse matrix with its factor, if it is a precision."""
    if not np.isfinite(matrix.data).all():
        raise InputError("The precision matrix has missing or infinite entries. Replace them by numbers.")
    if (bad := matrix.diagonal() <= 0).any():
        raise InputError(
            f"The precision matrix is not positive definite: its diagonal is not positive for "
            f"{listing(labels[bad].tolist())}. Give a level without neighbours the inverse of its variance."
        )
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    if (gaps := abs(scale @ (matrix - matrix.T) @ scale)).max() > 1e-6:
        first, second = labels[[*divmod(gaps.argmax(), len(labels))]].tolist()
        raise InputError(
            f"The precision matrix is not symmetric, as between {first!r} and {second!r}. Fill in both "
            "of its triangles."
        )
    if (known := from_precision(0.5 * (matrix + matrix.T))) is None:
        raise InputError(
            "The precision matrix is singular or not positive definite. If its rows sum to zero, as an "
            "intrinsic CAR model's do, add a little to its diagonal or shrink its other entries."
        )
    return known


@entry_point
def precision(matrix: Any, labels: Any) -> Relationships:
    """A covariance given by its sparse inverse, as a value for `covariance={factor: ...}`.

    matrix: symmetric and positive definite, in any of SciPy's sparse formats or as an array. A labelled frame
        is matched to `labels` by name.
    labels: the level of each of its rows. Levels without records get effects too.

    Examples:
        >>> jglmm.precision(np.array([[2.0, -1.0], [-1.0, 2.0]]), ["a", "b"]).variances.round(3).to_dict()
        {'a': 0.667, 'b': 0.667}
    """
    if labels_of(matrix, 1) is not None and matrix.shape[0] == matrix.shape[1]:
        matrix = by_name(matrix, _labels(labels, len(matrix)), "The precision matrix", find=positions)
    try:
        values = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), copy=True)
        values = values.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(
            "The precision matrix must be a SciPy sparse matrix or an array of real numbers."
        ) from None
    if values.ndim != 2 or not 0 < values.shape[0] == values.shape[1]:
        raise InputError(f"The precision matrix must be square and not empty; its shape is {values.shape}.")
    index = _labels(labels, values.shape[0])
    return Relationships(index, factored(values, index))
