"""What a mixture is made of: the components' model, the units, and what the components share."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.mixtures.task import Sharing
from jglmm.core.mixtures.tiling import plan_tiles, retile
from jglmm.core.problem import Problem
from jglmm.core.solvers.planning.ordering import bucket, extend
from jglmm.errors import InputError
from jglmm.formula.tables.levels import Grouping, find_levels
from jglmm.formula.tables.table import listing, suggestion
from jglmm.specification.model import Model


def unit_of_levels(factor: str, levels: Grouping, group: str, units: Grouping) -> np.ndarray:
    """The unit that holds each level of the random factor."""
    unit = np.zeros(len(levels.levels), np.int32)
    unit[levels.codes] = units.codes
    if (split := unit[levels.codes] != units.codes).any():
        raise InputError(
            f"The random effects must lie within the mixture's groups, but the level "
            f"{listing(levels.levels[levels.codes[split][:1]].tolist())} of {factor} has rows in more than "
            f"one {group}. Leave `group` out, or give the levels of each {group} labels of their own."
        )
    return unit


def read_sharing(model: Model, shared: Any) -> Sharing:
    """From the names of terms or columns, "varcorr" and "dispersion"."""
    names = [] if shared is None else [shared] if isinstance(shared, str) else shared
    names = list(names) if isinstance(names, Iterable) else [names]
    frame = model.frame
    places = {name: (place,) for place, name in enumerate(frame.columns)} | frame.coding.term_columns
    others = {"varcorr": bool(frame.groups), "dispersion": model.distribution.has_dispersion}
    known = [*places, *(name for name, present in others.items() if present)]
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"shared must be a list of names, such as ['x', 'dispersion'], not {shared!r}.")
        if name in others and name not in known:
            raise InputError(f"These components have no {name} to share. Remove it from `shared`.")
        if name not in known:
            raise InputError(f"The model has no term {name!r} to share.{suggestion(name, known)}")
        if known.count(name) > 1:
            raise InputError(f"{name!r} in `shared` is both a column and a parameter. Rename the column.")
    chosen = {place for name in names for place in places.get(name, ())}
    columns = tuple(place in chosen for place in np.flatnonzero(~frame.aliased).tolist())
    return Sharing(columns, *(present and name in names for name, present in others.items()))


@dataclass(frozen=True, eq=False)
class Setting:
    """`group` names the random factor or a column; it is None if each row is a unit."""

    model: Model
    group: str | None
    sharing: Sharing
    method: str
    nodes: int

    @property
    def factor(self) -> str | None:
        return next(iter(self.model.frame.groups), None)

    @cached_property
    def units(self) -> Grouping:
        """Each row's unit."""
        frame = self.model.frame
        if self.group is None:
            return Grouping(np.arange(self.model.rows, dtype=np.int32), frame.index)
        if self.group in frame.groups:
            found = frame.groups[self.group]
        else:
            found = find_levels(frame.source_columns[self.group], self.group)
        flat = found.levels.nlevels == 1
        return Grouping(found.codes, found.levels.rename(self.group) if flat else found.levels)

    @property
    def weights_repeat(self) -> bool:
        """Whether weights repeat whole units: single rows, in a family without precisions."""
        return self.group is None and not self.model.distribution.has_precisions

    @cached_property
    def frequencies(self) -> np.ndarray | None:
        weights = self.model.frame.weights
        return weights if self.weights_repeat and weights is not None and (weights != 1).any() else None

    @property
    def counts(self) -> np.ndarray:
        """How often each unit counts."""
        return np.ones(len(self.units.levels)) if self.frequencies is None else self.frequencies

    @property
    def sample_size(self) -> float:
        """The n of BIC."""
        return self.model.rows if self.frequencies is None else float(self.frequencies.sum())

    @property
    def shared(self) -> list[str]:
        """The names of the shared parameters."""
        frame, sharing = self.model.frame, self.sharing
        columns = np.array(frame.columns, object)[~frame.aliased][np.array(sharing.columns, bool)]
        return [*columns, *["varcorr"] * sharing.varcorr, *["dispersion"] * sharing.dispersion]

    def n_params(self, components: int) -> int:
        model, sharing = self.model, self.sharing
        sizes = [covariance.count(model.term_covariances), int(model.distribution.has_dispersion)]
        shared = sum(sharing.columns) + sharing.varcorr * sizes[0] + sharing.dispersion * sizes[1]
        return components * (len(sharing.columns) + sum(sizes) - shared + 1) + shared - 1

    @cached_property
    def parameter_names(self) -> pd.MultiIndex:
        """The kind and the name of each parameter of a component."""
        model = self.model
        effects = [name for names in model.effect_names.values() for name in names]
        pairs = zip(*covariance.triangle(model.term_widths), strict=True)
        names = [("coef", column) for column in model.frame.columns]
        names += [("varcorr", effects[i] if i == j else f"{effects[j]}, {effects[i]}") for i, j in pairs]
        names += [("dispersion", "")] * model.distribution.has_dispersion + [("proportion", "")]
        return pd.MultiIndex.from_tuples(names, names=["kind", "name"])

    def lay_out(self) -> tuple[Structure, Problem, np.ndarray | None, np.ndarray | None]:
        """The structure, and the first arguments of `build_task`, padded."""
        structure = self.model.lay_out(padded=self.group is None, tiled=False)
        problem = self.model.problem(structure)
        if any(self.sharing.columns):
            # A rotation of the whitened columns gives those that the new order would have given.
            rotation, triangle = np.linalg.qr(np.linalg.inv(problem.x_basis)[:, self.sharing.order])
            problem = dataclasses.replace(problem, X=rotation.T @ problem.X, x_basis=np.linalg.inv(triangle))
        if self.group is None:
            return structure, problem, None, None
        levels = self.units if self.factor is None else self.model.frame.groups[self.factor]
        tiles = plan_tiles(structure.layout, levels.codes, structure.real, len(levels.levels), padded=True)
        count, size, unit = len(self.units.levels), int(tiles.layout.level[-1]) + 1, None
        if self.factor is not None and self.factor != self.group:
            unit = extend(unit_of_levels(self.factor, levels, self.group, self.units), size, count)
            size = bucket(count + 1, 32)
        return structure, retile(problem, tiles), unit, (np.arange(size) < count) * 1.0
