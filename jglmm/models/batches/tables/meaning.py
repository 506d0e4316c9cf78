"""The columns under which a batch reports its tables, and which of a table's coefficients mean the same."""

import collections
import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.coding import Coding
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.rank import DOUBLE_ROUNDING, find_rank
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.labels import spelling
from jglmm.models.batches.many_responses import frames_of
from jglmm.models.batches.tables.coding import Coder
from jglmm.specification.model import Model

# A share of a column's length that is rounding.
_ROUNDING = 1e-6
# A column that a smaller share of the tables have is not one of the batch's.
_RARE = 0.02


class Places(NamedTuple):
    """For each column that a table does not alias: its place among the batch's such columns, and whether its
    coefficient has the meaning that it has there."""

    place: np.ndarray
    same: np.ndarray


class Match(NamedTuple):
    """The places of a table's fixed effects and of its dispersion's; None where they are just the batch's."""

    fixed: Places | None = None
    dispersion: Places | None = None


def _levels(frame: Frame) -> dict[str, tuple[str, ...]]:
    return {name: tuple(map(spelling, levels.tolist())) for name, levels in frame.coding.levels.items()}


def _of_columns(frame: Frame) -> Hashable:
    return frame.columns, frame.aliased.tobytes(), tuple(_levels(frame).items())


def _of_random_terms(frame: Frame) -> Hashable:
    levels, bars = _levels(frame), parse_formula(frame.coding.formula).random
    used = tuple(levels.get(name) for bar in bars for term in bar.terms for name in term)
    return frame.coding.formula, tuple(term.columns for term in frame.terms), used


def _of_the_rest(model: Model) -> Hashable:
    """What must be as in the batch for the other estimates to be comparable."""
    frame, series = model.frame, model.series
    return (
        tuple(_of_random_terms(own.frame) for own in model.predictors.values()),
        frame.success is None or frame.success is True or spelling(frame.success),
        None if frame.categories is None else tuple(map(spelling, frame.categories.tolist())),
        series and series.meaning,
    )


def coding_key(model: Model) -> Hashable:
    """It is equal for tables whose estimates all have the same names and meanings."""
    return tuple(map(_of_columns, frames_of(model))), _of_the_rest(model)


def _fixed_frames(model: Model, common: Model) -> list[tuple[Frame, Frame]]:
    """For each predictor that has coefficients in β, a table's frame and the batch's."""
    return [(own.frame, common.predictors[name].frame) for name, own in model.predictors.items() if own.fixed]


def _kept(frame: Frame) -> list[str]:
    return [name for name, aliased in zip(frame.columns, frame.aliased, strict=True) if not aliased]


def _coding_like(own: Coding, common: Coding) -> Coding:
    return replace(own, levels=common.levels, columns=common.columns, term_columns=common.term_columns)


def with_columns_of(model: Model, common: Model) -> Model:
    """A replicate's model with the batch's columns, of which those that its rows lack are aliased."""
    if model.frame.columns == common.frame.columns:
        return model
    wanted = {id(own.coding): theirs.coding for own, theirs in _fixed_frames(model, common)}

    def changed(frame: Frame) -> Frame:
        if id(frame.coding) not in wanted:
            return frame
        coding = _coding_like(frame.coding, wanted[id(frame.coding)])
        X = coding.fixed_matrix(frame.variables)
        aliased, basis = find_rank(X, np.zeros(X.shape[1], bool), np.full(X.shape[1], DOUBLE_ROUNDING))
        return replace(frame, X=X, columns=coding.columns, aliased=aliased, basis=basis, coding=coding)

    return model.with_frames(changed)


def _places(own: Frame, common: Frame) -> Places | None:
    """None if the table has a column or a level that the batch has not.

    The batch's columns on the table's rows are its own times a matrix A, so its own coefficients are A
    times the batch's. One means the same if its row of A picks out the coefficient of the same name.
    """
    names = {name: place for place, name in enumerate(_kept(common))}
    if not names.keys() >= set(_kept(own)) or own.coding.levels.keys() != common.coding.levels.keys():
        return None
    place = np.array([names[name] for name in _kept(own)], int)
    try:
        theirs = _coding_like(own.coding, common.coding).fixed_matrix(own.variables)[:, ~common.aliased]
    except InputError:
        return None
    ours = own.X[:, ~own.aliased]
    A = own.basis @ (own.whitened_columns() @ theirs) / len(ours)
    slack = _ROUNDING * np.linalg.norm(theirs, axis=0)
    if (np.linalg.norm(theirs - ours @ A, axis=0) > slack).any():
        return None
    gaps = np.abs(A - np.eye(len(names))[place]) * np.linalg.norm(ours, axis=0)[:, None]
    return Places(place, (gaps <= slack).all(axis=1))


def _joint_places(pairs: Sequence[tuple[Frame, Frame]]) -> Places | None:
    """`_places` for several predictors, one after another."""
    place, same, start = [], [], 0
    for own, theirs in pairs:
        if own.columns:
            if (found := _places(own, theirs)) is None:
                return None
            place.append(start + found.place)
            same.append(found.same)
        start += len(theirs.basis)
    return Places(np.concatenate([np.zeros(0, int), *place]), np.concatenate([np.zeros(0, bool), *same]))


def match(model: Model, common: Model) -> Match | None:
    """How a table's whole model fits into the batch's; None if its estimates have no place there."""
    if _of_the_rest(model) != _of_the_rest(common):
        return None
    fixed = dispersion = None
    pairs = _fixed_frames(model, common)
    alike = all(_of_columns(own) == _of_columns(theirs) for own, theirs in pairs)
    if not alike and (fixed := _joint_places(pairs)) is None:
        return None
    own, theirs = model.dispersion, common.dispersion
    if isinstance(own, Frame) and isinstance(theirs, Frame) and _of_columns(own) != _of_columns(theirs):
        dispersion = _places(own, theirs)
        # Tests need all of the dispersion's coefficients, so none can be withheld.
        if dispersion is None or not dispersion.same.all():
            return None
    return Match(fixed, dispersion)


def learnt(model: Model) -> dict[str, np.ndarray]:
    """The numbers, such as a mean or knots, that each transform took from the table."""
    frames = frames_of(model)
    states = {name: jax.tree.leaves(own) for frame in frames for name, own in frame.coding.states.items()}
    return {name: np.array([v for v in own if isinstance(v, float)]) for name, own in states.items()}


def _names(model: Model) -> set[tuple[bool, str]]:
    return {(True, name) for name in _kept(model.frame)} | {(False, name) for name in model.dispersion_names}


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table after another, with the order of their categories kept."""
    columns = {}
    for name in tables[0]:
        parts = [table[name] for table in tables]
        columns[name] = pd.concat(parts, ignore_index=True)
        if isinstance(parts[0].dtype, pd.CategoricalDtype):
            order = [*parts[0].cat.categories, *columns[name].unique()]
            columns[name] = (
                columns[name].astype(object).astype(pd.CategoricalDtype(list(dict.fromkeys(order))))
            )
    return pd.DataFrame(columns)


def common_model(coder: Coder, examples: Mapping[int, int]) -> Model:
    """The model that names a batch's estimates. `examples` has the position of a table of each coding, and
    how many tables share that; the commonest comes first.

    It is the first one's, with any further columns that are not rare and leave the meaning of its own alone.
    So a stray level in one table can neither become the reference of all, nor leave a gap in each.
    """
    names = {position: _names(coder.model(coder.tables[position])) for position in examples}
    counts: collections.Counter[tuple[bool, str]] = collections.Counter()
    for position, count in examples.items():
        counts.update(dict.fromkeys(names[position], count))
    wanted = {name for name, count in counts.items() if count >= _RARE * sum(examples.values())}
    common = first = coder.model(coder.tables[next(iter(examples))])
    for position in examples:
        if names[position] & wanted <= _names(common):
            continue
        model = coder.model(coder.tables[position])
        with contextlib.suppress(InputError, KeyError):
            if match(common, model) is None:
                model = coder.model(_joined([common.frame.variables, model.frame.variables]))
            inside = match(first, model)
            if inside is not None and (inside.fixed is None or inside.fixed.same.all()):
                common = model
    return common
