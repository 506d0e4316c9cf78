"""Finds the levels of a factor, checks them, and matches new labels to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.tables.labels import spelling
from jglmm.formula.tables.table import as_objects, is_text, listing

# So many rows show how a long column repeats its values.
_SAMPLE = 4096


@dataclass(frozen=True, eq=False)
class Grouping:
    """Row i has the label `levels[codes[i]]`; `codes` is int32 and every level occurs.

    The levels of an interaction are a MultiIndex.
    """

    codes: np.ndarray
    levels: pd.Index


def find_levels(series: pd.Series, name: str) -> Grouping:
    """The observed levels of a complete column, in categorical or else sorted order."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, seen = _compact(series.array.codes, len(series.dtype.categories))  # type: ignore[attr-defined]
        declared = series.dtype.categories
        return Grouping(codes, declared if len(seen) == len(declared) else declared.take(seen))
    if series.dtype.kind in "iu":
        codes, seen = integer_levels(series.to_numpy(np.int64 if series.dtype.kind == "i" else np.uint64))
        return Grouping(codes, pd.Index(seen))
    try:
        places, values = _without_repeats(series)
        codes, found = values.factorize()
        codes, levels = _sorted(codes, pd.Index(found))
        codes = codes if places is None else codes.take(places)
        if levels.dtype == object or isinstance(levels.dtype, pd.ArrowDtype | pd.BooleanDtype):
            levels = pd.Index(levels.tolist(), tupleize_cols=False)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"The values of {name} cannot be levels ({error}). Convert them to text.") from None
    except UnicodeError as error:
        raise InputError(f"{name} holds broken text ({error}). Read the file in its own encoding.") from None
    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise InputError(f"{name} has an infinite value. Correct it, or mark it as missing.")
    return Grouping(codes, levels)


def _without_repeats(series: pd.Series) -> tuple[np.ndarray | None, pd.Series]:
    """Fewer values to hash, and each row's place among them (None if they are the rows themselves).

    Rows that hold one and the same object, or a run of equal texts, need only one of them.
    """
    rows = len(series)
    if rows < 8 * _SAMPLE or not pd.api.types.is_string_dtype(series.dtype):
        return None, series
    values: Any = series.array if (objects := as_objects(series)) is None else objects
    sample = values[rows // 2 :][:_SAMPLE]
    if objects is not None and not is_text(sample):
        return None, series
    if objects is not None and 2 * (_SAMPLE - len(set(map(id, sample)))) > _SAMPLE - len(set(sample)):
        # Addresses end in zeros, which would crowd the hash table.
        places, found = pd.factorize(np.frombuffer(objects.tobytes(), np.uintp) >> 3, size_hint=rows // 8)
        chosen = np.empty(len(found), np.intp)
        chosen[places] = np.arange(rows)
        return places, series.take(chosen)
    if 2 * _run_starts(sample).sum() < _SAMPLE and (objects is None or is_text(objects)):
        chosen = np.flatnonzero(_run_starts(values))
        return np.arange(len(chosen)).repeat(np.diff(chosen, append=rows)), series.take(chosen)
    return None, series


def _run_starts(values: Any) -> np.ndarray:
    return np.append(True, np.asarray(values[1:] != values[:-1], bool))


def _sorted(codes: np.ndarray, levels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    try:
        if (objects := as_objects(levels)) is not None and is_text(objects):
            # Python sorts its own texts several times faster than NumPy does.
            order = np.array(sorted(range(len(objects)), key=objects.tolist().__getitem__), np.intp)
        else:
            order = levels.argsort()
    except TypeError:
        order = np.argsort([str(label) for label in levels], kind="stable")
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return rank.take(codes), levels.take(order)


def _compact(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Renumbers codes below `size` without gaps; also gives the codes that occur."""
    seen = np.flatnonzero(np.bincount(codes, minlength=size))
    if len(seen) == size:
        return codes.astype(np.int32), seen
    renumber = np.empty(size, np.int32)
    renumber[seen] = np.arange(len(seen))
    return renumber.take(codes), seen


def integer_levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's place among the distinct ones, and those in order."""
    low = values.min()
    size = int(values.max()) - int(low) + 1
    if size <= 4 * len(values) + 1024:
        codes, seen = _compact((values - low).astype(np.intp, copy=False), size)
        return codes, seen.astype(values.dtype) + low
    codes, seen = pd.factorize(values, sort=True)
    return codes.astype(np.int32), seen


def interact(parts: Sequence[Grouping], names: Sequence[str]) -> Grouping:
    """The observed combinations of the parts' levels."""
    if len(parts) == 1:
        return parts[0]
    codes, members = parts[0].codes, [np.arange(len(parts[0].levels))]
    for part in parts[1:]:
        size = len(part.levels)
        codes, pairs = integer_levels(codes.astype(np.int64) * size + part.codes)
        members = [*(member[pairs // size] for member in members), pairs % size]
    return Grouping(codes, combinations([part.levels for part in parts], members, names))


def combinations(levels: Any, codes: Any, names: Any = None) -> pd.MultiIndex:
    return pd.MultiIndex(levels=levels, codes=codes, names=names, verify_integrity=False)


def positions(levels: pd.Index, labels: pd.Index) -> np.ndarray:
    """Where each label is among the levels, or -1. 308, 308.0 and "308" are the same label."""
    kinds = {levels.dtype.kind, labels.dtype.kind}
    if getattr(levels, "is_overlapping", False) or (len(kinds) == 2 and kinds <= set("iuf")):
        # pandas would refuse the one, and compare the other as floats, which merges large identifiers.
        found = levels.astype(object).get_indexer(labels.astype(object))
    elif "M" in kinds and "date" in (levels.inferred_type, labels.inferred_type) and len(kinds) == 2:
        found = np.full(len(labels), -1)
    else:
        found = levels.get_indexer(labels)
    if (found < 0).any() and (levels.dtype != labels.dtype or levels.inferred_type != labels.inferred_type):
        by_text = {spelling(level): position for position, level in enumerate(levels.to_numpy())}
        found[found < 0] = [by_text.get(spelling(label), -1) for label in labels.to_numpy()[found < 0]]
    return found.astype(np.int32)


def match_groups(levels: pd.Index, parts: Sequence[Grouping]) -> np.ndarray:
    """The position of each new row's group among the fitted levels, or -1."""
    if len(parts) == 1:
        return positions(levels, parts[0].levels)[parts[0].codes]
    assert isinstance(levels, pd.MultiIndex)
    codes = [positions(old, new.levels)[new.codes] for old, new in zip(levels.levels, parts, strict=True)]
    return levels.get_indexer(combinations(levels.levels, codes)).astype(np.int32)


def check_factor(levels: pd.Index, what: str) -> None:
    """Refuses a single level."""
    if len(levels) < 2:
        raise InputError(
            f"{what} has only one level, {listing(levels.tolist())}, in the rows used, so its effect "
            "cannot be told from the intercept. Remove it from the formula."
        )
