"""From the values of a chunk of replicates to the fields of `Problem` that they have of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.problem import Point, Problem
from jglmm.core.solvers.layout import spans
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.terms import parse_formula
from jglmm.models.batches.varying.reading import Reader, Values
from jglmm.models.batches.varying.whitening import Scaler, Whitened, Whitener, flattest
from jglmm.specification.model import LinearPredictor, Model
from jglmm.specification.predictors.named import NamedModel
from jglmm.specification.stacked import StackedModel


def _plain(frame: Frame) -> np.ndarray:
    """Which columns of X come straight from the table."""
    formula = parse_formula(frame.coding.formula)
    return np.isin(frame.columns, [name for name, node in formula.nodes.items() if node.kind == "name"])


def _effects(part: Model, predictor: LinearPredictor) -> np.ndarray:
    """For the columns of a predictor's random terms side by side, their places in `Model.effect_names`."""
    names = [(factor, name) for factor, own in part.effect_names.items() for name in own]
    own = (
        (predictor.key(t.factor), predictor.effect(name)) for t in predictor.frame.terms for name in t.columns
    )
    return np.array([names.index(effect) for effect in own], int)


class _Block:
    """A matrix, of which the columns at `places` vary unless they are aliased in all replicates."""

    def __init__(
        self, matrix: np.ndarray, places: np.ndarray, given: np.ndarray, kept: np.ndarray, owners: np.ndarray
    ) -> None:
        """places: among the columns of `matrix`; one outside them belongs to another block."""
        self._taken = np.flatnonzero(np.isin(places, np.flatnonzero(kept)))
        own = self.places = places[self._taken]
        self.varies = bool(len(own))
        if self.varies:
            self.whitener: Whitener | Scaler = Whitener(
                matrix[:, kept], (np.cumsum(kept) - 1)[own], given[own], owners[kept]
            )

    def whiten(self, values: np.ndarray) -> Whitened:
        return self.whitener(values[:, self._taken])


class Columns:
    """Whitens the matrices of a model whose columns vary: X, each term's Z, and the dispersion's."""

    def __init__(self, model: Model, structure: Structure, readers: Sequence[Reader]) -> None:
        self.model, self.structure, frame = model, structure, model.frame
        starts = spans([len(part.frame.columns) for part in model.parts])
        effects = model.effect_places if isinstance(model, StackedModel) else [range(sum(model.widths))]
        fixed, random = [np.zeros(0, int)], [np.zeros(0, int)]
        for reader, at, places in zip(readers, starts, effects, strict=True):
            part = reader.model
            for name, terms in reader.terms.items():
                predictor, first = part.predictors[name], at.start + part.column_spans[name].start
                fixed.append(first + np.array(terms.x_columns if predictor.fixed else [], int))
                random.append(np.array(places, int)[_effects(part, predictor)[terms.z_columns]])
        frames = [own.frame for part in model.parts for own in part.predictors.values() if own.fixed]
        plain = np.concatenate([_plain(own) for own in frames])
        self.fixed = _Block(frame.X, np.concatenate(fixed), plain, ~frame.aliased, model.column_owners)
        self._terms: list[tuple[_Block, slice, slice, np.ndarray]] = []
        units = np.ones(sum(model.widths))
        if isinstance(model, StackedModel):
            units[np.concatenate(effects).astype(int)] = np.repeat(model.sizes, [*map(len, effects)])
        elif isinstance(model, NamedModel):
            sizes = np.array([model.sizes.get(name, 1.0) for name in model.predictors])
            units = sizes[[owner for factor in structure.factors for owner in factor.owners]]
        for factor, info, whole in zip(model.factors, structure.factors, structure.user_columns, strict=True):
            first = structure.layout.columns[info.position].start
            for Z, term, at in zip(factor.terms, info.terms, spans(info.widths), strict=True):
                user, working = (slice(start + at.start, start + at.stop) for start in (whole.start, first))
                kept, owners = np.ones(Z.shape[1], bool), np.array(info.owners[at])
                if (block := _Block(Z, np.concatenate(random) - user.start, ~kept, kept, owners)).varies:
                    if term.whitening != "any":
                        block.whitener = Scaler(Z, block.places, term.whitening == "common")
                    self._terms.append((block, user, working, units[user]))
        self._dispersion = None
        if (varying := readers[0].dispersion) is not None:
            own, alike = varying.frame, np.zeros(len(varying.frame.columns), int)
            self._dispersion = _Block(
                own.X, np.array(varying.x_columns, int), _plain(own), ~own.aliased, alike
            )

    def _joined(self, values: Sequence[Values], name: str) -> np.ndarray:
        """The varying columns of all predictors and responses. A response's are zero in the others' rows."""
        own = [
            (getattr(coded, name), at)
            for found, part, at in zip(values, self.model.parts, self.model.row_spans, strict=True)
            for key, coded in found.coded.items()
            if name == "Z" or part.predictors[key].fixed
        ]
        if len(own) == len(values) == 1:
            return own[0][0]
        return np.hstack(
            [np.pad(a, ((0, 0), (0, 0), (at.start, self.model.rows - at.stop))) for a, at in own]
        )

    def fields(
        self, values: Sequence[Values], present: np.ndarray | None
    ) -> tuple[dict[str, Any], np.ndarray]:
        """The fields, with the rows in the user's order; and the replicates that alias a varying column."""
        count, structure = len(values[0].y), self.structure
        fields: dict[str, Any] = {}
        aliased = np.zeros(count, bool)
        if self.fixed.varies:
            fields["X"], fields["x_basis"], aliased = self.fixed.whiten(self._joined(values, "X"))
        if self._terms:
            given = self._joined(values, "Z")
            fields["Z"] = np.tile(structure.Z[:, structure.positions()], (count, 1, 1))
            fields["z_basis"] = np.tile(structure.basis, (count, 1, 1))
            for block, user, working, units in self._terms:
                white = block.whiten(given)
                fields["Z"][:, working] = white.columns * units[:, None]
                fields["z_basis"][:, user, working] = white.basis * units
                aliased = aliased | white.aliased
        if self._dispersion is not None and (coded := values[0].dispersion) is not None:
            if coded.offset is not None:
                fields["known"] = coded.offset
            if self._dispersion.varies:
                fields["D"], basis, lost = self._dispersion.whiten(coded.X)
                basis[lost] = np.eye(basis.shape[1])
                fields |= {"basis": basis, "inverse_basis": np.linalg.inv(basis)}
                aliased = (
                    aliased | lost | (False if present is None else flattest(fields["D"], present) < 1e-12)
                )
        return fields, aliased


def own_start(start: Point, problem: Problem, fields: dict[str, Any], count: int) -> Point:
    """A start in the units of the common problem, in those of each replicate."""
    beta, matrix, delta = (np.repeat(np.asarray(own)[None], count, 0) for own in start)
    if "x_basis" in fields:
        beta = np.linalg.inv(fields["x_basis"]) @ (problem.x_basis @ start.beta)
    if "z_basis" in fields:
        change = np.linalg.pinv(fields["z_basis"], 0) @ problem.z_basis
        matrix = change @ matrix @ change.mT
    if "inverse_basis" in fields:
        at = slice(problem.dispersions)
        delta[:, at] = fields["inverse_basis"] @ (problem.residuals.basis @ delta[0, at])
    return Point._make([beta, matrix, delta])
