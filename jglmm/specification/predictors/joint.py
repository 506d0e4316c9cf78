"""Several linear predictors as one model: their columns side by side, on the same rows."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jglmm.core.solvers.layout import spans
from jglmm.errors import InputError
from jglmm.formula import Frame, NewRows, RandomTerm
from jglmm.formula.tables.memory import check_size
from jglmm.specification.model import LinearPredictor, Model
from jglmm.specification.relations import with_groups
from jglmm.specification.stacked import correlated_terms

# A column of a joint term: its predictor's position, the term there, and the column in that.
_Source = tuple[int, int, int]


@dataclasses.dataclass(frozen=True, eq=False)
class JointModel(Model):
    """`frame` has the response, the first predictor's offset, and the columns and terms of all of `linear`.
    Its coding names them, but only `encode` can code new rows."""

    linear: Mapping[str, LinearPredictor] = dataclasses.field(default_factory=dict)

    @property
    def predictors(self) -> Mapping[str, LinearPredictor]:
        return self.linear

    @cached_property
    def conditional(self) -> Frame:
        response = {name: getattr(self.frame, name) for name in ("y", "trials", "weights", "offset")}
        return dataclasses.replace(next(iter(self.linear.values())).frame, **response)

    @cached_property
    def _terms(self) -> list[tuple[str, bool, list[_Source]]]:
        return _joint_terms(list(self.linear.values()))

    @cached_property
    def effect_owners(self) -> dict[str, np.ndarray]:
        return {
            name: np.array([at[0] for factor, _, own in self._terms if factor == name for at in own])
            for name in self.frame.groups
        }

    def encode(
        self, data: Any, *, factors: Collection[str], offset: Any = None, grouped: bool = True
    ) -> NewRows:
        parts = list(self.linear.values())
        coded = [
            part.frame.coding.encode(
                data,
                factors=[name for name in part.frame.groups if part.key(name) in factors],
                offset=None if position else offset,
                grouped=grouped,
            )
            for position, part in enumerate(parts)
        ]
        complete = np.logical_and.reduce([rows.complete for rows in coded])

        def masked(values: Any) -> Any:
            return None if values is None else np.where(complete, values.T, np.nan).T

        matrices = []
        for part, rows in zip(parts, coded, strict=True):
            places = [j for j, term in enumerate(part.frame.terms) if part.key(term.factor) in factors]
            matrices.append({j: term.Z for j, term in zip(places, rows.terms, strict=True)})
        terms = tuple(
            dataclasses.replace(term, Z=masked(_gathered(matrices, sources)))
            for term, (_, _, sources) in zip(self.frame.terms, self._terms, strict=True)
            if term.factor in factors
        )
        pairs = list(zip(parts, coded, strict=True))
        codes = {p.key(name): np.where(complete, own, -1) for p, r in pairs for name, own in r.codes.items()}
        X = masked(np.hstack([rows.X for part, rows in pairs if part.fixed]))
        first, *further = (masked(rows.offset) if part.fixed else None for part, rows in pairs)
        located = {part.key(name): own for part, rows in pairs for name, own in rows.places.items()}
        return NewRows(X, terms, codes, first, complete, coded[0].index, tuple(further), located)

    def with_frames(self, change: Callable[[Frame], Frame]) -> "JointModel":
        linear = {
            name: part._replace(frame=change(part.frame if position else self.conditional))
            for position, (name, part) in enumerate(self.linear.items())
        }
        dispersion = change(self.dispersion) if isinstance(self.dispersion, Frame) else self.dispersion
        return self._remade(joint_frame(linear), linear, dispersion)

    def with_levels(self, frame: Frame) -> "JointModel":
        linear = {
            name: part._replace(
                frame=with_groups(part.frame, {own: frame.groups[part.key(own)] for own in part.frame.groups})
            )
            for name, part in self.linear.items()
        }
        return self._remade(frame, linear, self.dispersion)

    def _remade(self, frame: Frame, linear: Mapping[str, LinearPredictor], dispersion: Any) -> "JointModel":
        dispersion = next((part.frame for part in linear.values() if not part.fixed), dispersion)
        return dataclasses.replace(self, frame=frame, linear=linear, dispersion=dispersion)


def _joint_terms(parts: list[LinearPredictor]) -> list[tuple[str, bool, list[_Source]]]:
    """Each term of the joint frame: its factor, whether its effects are independent, and their sources."""
    by_factor: dict[str, list[tuple[int, int]]] = {}
    for owner, part in enumerate(parts):
        for place, term in enumerate(part.frame.terms):
            by_factor.setdefault(part.key(term.factor), []).append((owner, place))
    terms = []
    for factor, members in by_factor.items():
        alone = len({owner for owner, _ in members}) == 1
        if not alone and any(parts[owner].separate for owner, _ in members):
            raise InputError(f"Two grouping factors would both be called {factor}. Rename a column.")
        own, blocks, names = [], [], []
        for owner, place in members:
            term = parts[owner].frame.terms[place]
            whole = [(owner, place, k) for k in range(len(term.columns))]
            # With `||` or a structure, a term is independent of the other predictors' too.
            if alone or term.independent or term.structure:
                own.append((factor, term.independent, whole))
            else:
                blocks.append(whole)
                names.append((owner, list(term.columns)))
        for group in correlated_terms(factor, names, "predictor") if blocks else ():
            own.append((factor, False, [source for index in group for source in blocks[index]]))
        terms += sorted(own, key=lambda term: term[2])
    return terms


def _gathered(matrices: list[dict[int, np.ndarray]], sources: list[_Source]) -> np.ndarray:
    return np.stack([matrices[owner][place][:, k] for owner, place, k in sources]).T


def joint_frame(linear: Mapping[str, LinearPredictor]) -> Frame:
    """The first predictor's frame with the columns, terms and variables of all."""
    parts = list(linear.values())
    first, fixed = parts[0].frame, [part for part in parts if part.fixed]
    columns = tuple(part.prefix + column for part in fixed for column in part.frame.columns)
    if len(set(columns)) < len(columns):
        twice = next(name for name in columns if columns.count(name) > 1)
        raise InputError(f"Two coefficients would both be called {twice}. Rename a column.")
    check_size(len(first.index), len(columns), "The predictors' matrix", "Use fewer terms.")
    matrices = [{place: term.Z for place, term in enumerate(part.frame.terms)} for part in parts]
    terms = tuple(
        RandomTerm(
            factor,
            tuple(parts[p].effect(parts[p].frame.terms[place].columns[k]) for p, place, k in sources),
            _gathered(matrices, sources),
            independent,
            parts[sources[0][0]].frame.terms[sources[0][1]].structure,
        )
        for factor, independent, sources in _joint_terms(parts)
    )
    groups = {part.key(name): own for part in parts for name, own in part.frame.groups.items()}
    coding = dataclasses.replace(
        first.coding,
        columns=columns,
        term_columns={
            part.prefix + term: tuple(at.start + column for column in own)
            for part, at in zip(fixed, spans([len(part.frame.columns) for part in fixed]), strict=True)
            for term, own in part.frame.coding.term_columns.items()
        },
        random_columns=tuple(term.columns for term in terms),
        group_levels={name: own.levels for name, own in groups.items()},
    )
    variables = {name: own for part in reversed(parts) for name, own in part.frame.source_columns.items()}
    return dataclasses.replace(
        first,
        X=np.vstack([part.frame.X.T for part in fixed]).T,
        columns=columns,
        aliased=np.concatenate([part.frame.aliased for part in fixed]),
        basis=block_diag(*(part.frame.basis for part in fixed)),
        terms=terms,
        groups=groups,
        coding=coding,
        boundaries=tuple(itertools.accumulate(len(part.frame.columns) for part in fixed[:-1])),
        source_columns={**first.source_columns, **variables},
    )
