"""A model on some of its rows, coded as it was on all."""

from dataclasses import replace
from typing import Any

import numpy as np

from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.rank import DOUBLE_ROUNDING, find_rank
from jglmm.formula.tables.levels import Grouping
from jglmm.specification.model import Model
from jglmm.specification.relations import with_groups


def ranked(frame: Frame, present: Any = slice(None)) -> Frame:
    """The frame with the columns aliased too that add nothing on the rows that are `present`."""
    kept = np.flatnonzero(~frame.aliased)
    X, aliased = frame.X[present][:, kept], frame.aliased.copy()
    aliased[kept], basis = find_rank(X, np.zeros(len(kept), bool), np.full(len(kept), DOUBLE_ROUNDING))
    return replace(frame, aliased=aliased, basis=basis)


def _frame_on(frame: Frame, keep: np.ndarray) -> Frame:
    at = np.flatnonzero(keep)
    by_row = {name: getattr(frame, name) for name in ("y", "trials", "weights", "offset")}
    taken: dict[str, Any] = {name: None if own is None else own[at] for name, own in by_row.items()}
    fewer = replace(
        frame,
        **taken,
        X=np.asfortranarray(frame.X[at]),
        terms=tuple(replace(term, Z=np.asfortranarray(term.Z[at])) for term in frame.terms),
        groups={name: Grouping(own.codes[at], own.levels) for name, own in frame.groups.items()},
        rows=at if frame.rows is None else frame.rows[at],
        index=frame.index.take(at),
        n_missing=frame.n_missing + len(keep) - len(at),
        source_columns={name: series.take(at) for name, series in frame.source_columns.items()},
    )
    return ranked(fewer)


def _part_on(model: Model, keep: np.ndarray) -> Model:
    if keep.all():
        return model
    fewer = model.with_frames(lambda frame: _frame_on(frame, keep))
    if (series := model.series) is None:
        return fewer
    return replace(fewer, series=series.on(fewer.frame, keep))


def _without_empty_levels(parts: list[Model]) -> list[Model]:
    """Those of a known covariance stay, as they do in any fit."""
    codes: dict[str, list[np.ndarray]] = {}
    for part in parts:
        for name in part.frame.groups.keys() - part.known.keys():
            codes.setdefault(name, []).append(part.frame.groups[name].codes)
    seen = {name: np.unique(np.concatenate(own)) for name, own in codes.items()}

    def compact(name: str, own: Grouping) -> Grouping:
        if name not in seen or len(seen[name]) == len(own.levels):
            return own
        return Grouping(np.searchsorted(seen[name], own.codes).astype(np.int32), own.levels.take(seen[name]))

    groups = [{name: compact(name, own) for name, own in part.frame.groups.items()} for part in parts]
    return [part.with_levels(with_groups(part.frame, own)) for part, own in zip(parts, groups, strict=True)]


def on_rows(parts: list[Model], keep: list[np.ndarray]) -> list[Model]:
    """The models of these responses on the marked rows of each. The other rows count as missing."""
    return _without_empty_levels([_part_on(part, own) for part, own in zip(parts, keep, strict=True)])
