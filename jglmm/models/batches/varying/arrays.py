"""The user's arrays with a row for each replicate, which are read a chunk at a time."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jglmm.alignment import is_numbered, labels_of
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import Table, first_row, listing

# A pass over a whole array reads so many values at a time.
_BLOCK = 2**18


def is_table(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "columns")


def row_labels(replicates: Any, axis: int = 0) -> list[pd.Index]:
    """The indexes by which some replicates label the data's rows; those of a frame lie along `axis`."""
    if isinstance(replicates, pd.DataFrame):
        return [replicates.axes[axis]]
    if isinstance(replicates, Mapping):
        # `Table` holds the other columns to the first one's index.
        own = [pd.Series(v) if isinstance(v, Mapping) else v for v in replicates.values()]
        return [labels for labels in map(labels_of, own) if labels is not None][:1]
    listed = isinstance(replicates, Sequence | pd.Series)
    return [labels for labels in map(labels_of, replicates if listed else ()) if labels is not None]


def _numbers(given: Any) -> Any:
    """As (replicates, rows). Whatever holds numbers of one type is left where it is, as on a disk."""
    if isinstance(given, pd.DataFrame):
        types = set(given.dtypes)
        if len(types) == 1 and isinstance(own := types.pop(), np.dtype) and own.kind != "O":
            return given.to_numpy().T
        if any(own.kind not in "biufO" for own in given.dtypes):
            raise TypeError("they must be real numbers or booleans")
        return given.to_numpy(float, na_value=np.nan).T
    stored = isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "__array__")
    if not stored or isinstance(given, jax.Array | pd.Series) or hasattr(given, "dims"):
        given = np.asarray(given)
    return given.astype(float) if given.dtype.kind == "O" else given


def as_matrix(given: Any, what: str = "responses") -> tuple[Any, pd.Index]:
    """An array (replicates, rows), or a table with a replicate a column, as the former with its labels."""
    if is_table(given) and not isinstance(given, pd.DataFrame):
        table = Table(given)
        given = pd.DataFrame({key: table.column(name).array for name, key in table.names.items()})
    try:
        values = _numbers(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, as many for each replicate: {error}") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers or booleans. Convert them first.")
    if len(values.shape) != 2 or not values.shape[0]:
        cure = "For a single response use jglmm.fit" if what == "responses" else "Put a single one into data"
        raise InputError(
            f"{what} must be an array (replicates, rows) or a frame with one replicate a column, with at "
            f"least one replicate; its shape is {values.shape}. {cure}."
        )
    numbered = pd.RangeIndex(values.shape[0], name="replicate")
    return values, given.columns.copy() if is_table(given) else numbered


@functools.lru_cache(maxsize=4)
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * np.uint64(2) | np.uint64(1)


def _checksums(values: np.ndarray) -> np.ndarray:
    bits = values.view(np.uint64)
    # A product moves bits upward only, so the signs and exponents are folded down first.
    folded = bits >> np.uint64(32)
    folded ^= bits
    return np.einsum("rn,n->r", folded, _multipliers(values.shape[1])) | np.uint64(1)


class ByReplicate:
    """One such array, which messages call `what`. It is not copied, so a change to it is looked out for."""

    def __init__(self, values: Any, labels: pd.Index, what: str) -> None:
        self.values, self.labels, self.what = values, labels, what
        self._rows: np.ndarray | None = None
        self._seen = np.zeros(len(labels), np.uint64)

    def on(self, frame: Frame, missing: str = "drop") -> "ByReplicate":
        """For the rows of a frame, given a value for each of those or for each row of the table."""
        (count, length), used, total = self.values.shape, len(frame.index), frame.table_rows
        if length not in (total, used):
            some = f" ({used:,} of them used)" if used < total else ""
            turned = " Transpose it." * (count in (total, used))
            raise InputError(
                f"Each replicate of {self.what} has {length:,} values, but the data has {total:,} rows"
                f"{some}. An array has one replicate a row, and a frame has one a column.{turned}"
            )
        own = ByReplicate(self.values, self.labels, self.what)
        own._rows = frame.rows if length == total else None
        for positions, values in own.blocks() if missing == "raise" else ():
            if (gaps := np.isnan(values)).any():
                at = gaps.any(axis=1).argmax()
                name = "The response" if self.what == "responses" else f"In {self.what}, the replicate"
                raise InputError(
                    f"{name} {listing(self.labels[positions[at:][:1]])} is missing in "
                    f"{first_row(frame.index, gaps[at])}. Fill it in, or pass missing='drop'."
                )
        return own

    def read(self, positions: np.ndarray) -> np.ndarray:
        """A new float64 array (replicates, rows used), with NaN for a missing value."""
        if isinstance(self.values, np.ndarray):
            values = self.values[positions]
        else:
            # Arrays in files want their rows in order.
            distinct, places = np.unique(positions, return_inverse=True)
            values = np.asanyarray(self.values[distinct])[places]
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        values = np.asarray(values)
        values = np.ascontiguousarray(values if self._rows is None else values[:, self._rows], float)
        before, now = self._seen[positions], _checksums(values)
        if (changed := (before != 0) & (before != now)).any():
            raise InputError(
                f"The array of {self.what} was changed after the fit, in the replicate "
                f"{listing(self.labels[positions[changed][:1]])}. It is read again for tests and single "
                "fits, so give fit_many a copy of an array that you reuse."
            )
        self._seen[positions] = now
        return values

    def blocks(self, sample: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All replicates, some at a time with their positions; or one block from all over the array."""
        count, size = len(self.labels), max(_BLOCK // max(self.values.shape[1], 1), 1)
        if sample:
            parts = [np.arange(0, count, -(-count // size))]
        else:
            parts = np.split(np.arange(count), range(size, count, size))
        return ((part, self.read(part)) for part in parts)


def common_labels(arrays: Sequence[ByReplicate]) -> pd.Index:
    """The replicates' labels, on which all arrays that have any must agree."""
    labelled = [own for own in arrays if not is_numbered(own.labels)]
    # A frame's columns 0, 1, 2 and so on contradict the same numbers in another order.
    frames = [own for own in arrays if own.labels.name != "replicate"]
    first = (labelled or frames or arrays)[0]
    for own in arrays:
        if len(own.labels) != len(first.labels):
            raise InputError(
                f"There are {len(first.labels):,} replicates in {first.what}, but {len(own.labels):,} in "
                f"{own.what}. Give each the same number."
            )
        named = own in labelled or (own in frames and set(own.labels) == set(first.labels))
        if named and not own.labels.equals(first.labels):
            raise InputError(
                f"The replicates of {own.what} have other labels than those of {first.what}, or another "
                "order. Select the same columns in both frames, or pass an array to match them by position."
            )
    return first.labels


class Arrays(NamedTuple):
    """What varies in one response's model, apart from the response."""

    weights: ByReplicate | None = None
    offset: ByReplicate | None = None
    columns: Mapping[str, ByReplicate] = {}
