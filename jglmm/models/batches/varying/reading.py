"""Reading and checking all that a chunk of replicates has of its own, for one response."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.formula.coding.frame import Frame
from jglmm.inference.replicates import Status
from jglmm.models.batches.many_responses import screen
from jglmm.models.batches.varying.arrays import Arrays
from jglmm.models.batches.varying.terms import Coded, VaryingTerms, filled
from jglmm.specification.model import Model
from jglmm.specification.subsets import ranked


class Values(NamedTuple):
    """Arrays with the replicates first and the rows last, and None for what does not vary. A row that a
    replicate lacks has harmless values. `coded` has the terms of each linear predictor, `dispersion` those of
    that formula, and `offsets` the offsets of the predictors after the first."""

    y: np.ndarray
    present: np.ndarray | None
    status: np.ndarray
    weights: np.ndarray | None = None
    trials: np.ndarray | None = None
    offset: np.ndarray | None = None
    unweighted: np.ndarray | None = None
    columns: Mapping[str, np.ndarray] = {}
    coded: Mapping[str, Coded] = {}
    dispersion: Coded | None = None
    offsets: Mapping[str, np.ndarray] = {}


def _with_terms(frame: Frame, terms: VaryingTerms, coded: Coded, values: Values, at: int) -> Frame:
    """The frame with one replicate's columns."""
    columns = {name: values.columns[name][at] for name in terms.names}
    present = np.ones(len(frame.index), bool) if values.present is None else values.present[at]
    X, Z = frame.X.copy("F"), np.hstack([frame.X[:, :0], *(term.Z for term in frame.terms)])
    X[:, terms.x_columns], Z[:, terms.z_columns] = coded.X[at].T, coded.Z[at].T
    blocks = np.hsplit(Z, np.cumsum([len(term.columns) for term in frame.terms], dtype=int))
    own = replace(
        frame,
        X=X,
        terms=tuple(replace(t, Z=np.asfortranarray(Z)) for t, Z in zip(frame.terms, blocks, strict=False)),
        offset=frame.offset if coded.offset is None else coded.offset[at].copy(),
        coding=replace(frame.coding, states=terms.states(columns, present)),
    )
    return ranked(own)


def _with_sources(frame: Frame, columns: Mapping[str, np.ndarray], at: int) -> Frame:
    names = columns.keys() & frame.source_columns.keys()
    own = {name: pd.Series(columns[name][at], frame.index, name=name, copy=True) for name in names}
    return replace(frame, source_columns={**frame.source_columns, **own})


class Reader:
    """Reads the `arrays` of one response's `model`."""

    def __init__(self, model: Model, arrays: Arrays) -> None:
        self.model, self.arrays = model, arrays
        found = {name: self._terms(own.frame) for name, own in model.predictors.items()}
        self.terms = {name: terms for name, terms in found.items() if terms is not None}
        self.dispersion = self._terms(model.dispersion)

    def _terms(self, frame: Any) -> VaryingTerms | None:
        if not self.arrays.columns or not isinstance(frame, Frame):
            return None
        terms = VaryingTerms(frame, self.arrays.columns)
        return terms if terms.names else None

    def _as_trials(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """The weights and trials of shares, and who may not have them. As in `fit`, whole weights are trials,
        and others weigh single outcomes."""
        whole = (np.abs(weights - np.rint(weights)) <= 1e-8).all(axis=1, keepdims=True)
        trials = np.where(whole, np.rint(weights), 1.0)
        return np.where(whole, 1.0, weights), np.maximum(trials, 1), (trials < 1).any(axis=1)

    def read(self, left: np.ndarray, gaps: bool, positions: np.ndarray) -> Values:
        """For the replicates at `positions`, whose responses are `left`."""
        model, arrays = self.model, self.arrays
        if arrays.weights is None and arrays.offset is None and not arrays.columns:
            return Values(*screen(model, left, gaps))
        weights, offset = (None if own is None else own.read(positions) for own in arrays[:2])
        columns = {name: own.read(positions) for name, own in arrays.columns.items()}
        given = [own for own in (weights, offset, *columns.values()) if own is not None]
        lacking, bad = np.isnan(left), np.zeros(left.shape, bool)
        for own in given:
            lacking |= np.isnan(own)
            bad |= np.isinf(own)
        unweighted = trials = None
        if weights is not None:
            unweighted = ((weights == 0) & ~lacking).sum(axis=1)
            lacking |= weights == 0
            bad |= weights < 0
        invalid, usable = (bad & ~lacking).any(axis=1), ~(lacking | bad)
        if weights is not None:
            weights = np.where(usable, weights, 1.0)
            if model.proportions:
                weights, trials, none = self._as_trials(weights)
                invalid |= none
        y, present, status = screen(model, np.where(lacking, np.nan, left), True, trials)
        status[invalid] = Status.INVALID
        if not (sound := status == Status.CONVERGED).all():
            # A replicate that is out already borrows the model's own values, so that it troubles no term.
            usable[~sound] = True
            for name, own in columns.items():
                own[~sound] = model.frame.source_columns[name].to_numpy()
            offset = None if offset is None else np.where(sound[:, None], offset, 0.0)
        columns = {name: filled(own, usable) for name, own in columns.items()}
        coded = {name: terms.code(columns, usable) for name, terms in self.terms.items()}
        dispersion = None if self.dispersion is None else self.dispersion.code(columns, usable)
        for found in (*coded.values(), dispersion):
            if found is not None and found.failed.any():
                constant = np.any([np.ptp(own, axis=1) == 0 for own in columns.values()], axis=0)
                status = np.where(
                    sound & found.failed, np.where(constant, Status.ALIASED, Status.INVALID), status
                )
        offsets = {
            name: own.offset
            for name, own in coded.items()
            if own.offset is not None and model.predictors[name].fixed
        }
        first = offsets.pop(next(iter(model.predictors)), None)
        if offset is not None:
            first = (model.frame.offset if first is None else first) + filled(offset, usable)
        return Values(
            y, present, status, weights, trials, first, unweighted, columns, coded, dispersion, offsets
        )

    def model_at(self, values: Values, at: int) -> Model:
        """One replicate's model, still with the rows that it lacks."""
        by_row = {name: getattr(values, name) for name in ("y", "weights", "trials", "offset")}
        own: dict[str, Any] = {name: array[at].copy() for name, array in by_row.items() if array is not None}
        if "trials" in own and (own["weights"] == 1).all():
            own["weights"] = None
        varying = [
            *zip(self.terms.values(), values.coded.values(), strict=True),
            (self.dispersion, values.dispersion),
        ]

        def changed(frame: Frame) -> Frame:
            first = frame.coding is self.model.conditional.coding
            for terms, coded in varying:
                if terms is not None and coded is not None and terms.frame.coding is frame.coding:
                    frame = _with_terms(frame, terms, coded, values, at)
            return replace(_with_sources(frame, values.columns, at), **(own if first else {}))

        return self.model.with_frames(changed)
