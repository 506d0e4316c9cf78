"""A problem in the scores u of its reduced-rank terms: Z becomes Λ'Z, and their covariance the identity.

A factor of the chain can change its width without a new plan, since no index array depends on it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.reduced_rank import ReducedRank, Scores
from jglmm.core.numerics.indexing import gather
from jglmm.core.problem import Owners, Problem
from jglmm.core.solvers.layout import Shape


class Latent(NamedTuple):
    """A term that is narrowed: its factor, its rows of the wide Z and of the narrow, and its place in x."""

    term: ReducedRank
    factor: int
    wide: slice
    narrow: slice
    at: slice

    def loadings(self, x: Array) -> Array:
        return self.term.loadings(x[self.at])


def latent_terms(problem: Problem) -> list[Latent]:
    """Those of the chain, whose columns all belong to one predictor."""
    found, saved, before, layout = [], 0, len(problem.X), problem.layout
    for term, effects, theta in covariance.placed(problem.terms):
        if not isinstance(term, ReducedRank) or effects.stop > layout.chain_width:
            continue
        if problem.z_owners[:, effects].any(1).sum() == 1:
            factor = next(index for index, own in enumerate(layout.columns) if effects.stop <= own.stop)
            narrow = slice(effects.start - saved, effects.start - saved + term.rank)
            found.append(
                Latent(term, factor, effects, narrow, slice(before + theta.start, before + theta.stop))
            )
            saved += term.width - term.rank
    return found


def _replaced(values: Any, places: list[slice], parts: list[Array]) -> Array:
    """With each place on the first axis taken by a part of any length."""
    pieces: list[Array] = []
    done = 0
    for place, part in zip(places, parts, strict=True):
        pieces, done = [*pieces, values[done : place.start], part], place.stop
    return jnp.concatenate([*pieces, values[done:]])


def _within(place: slice, whole: slice) -> slice:
    return slice(place.start - whole.start, place.stop - whole.start)


class Narrowing:
    """The maps between a problem and its narrow form. `rest` are the places in x of all but the loadings."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.wide, self.latent = problem, latent_terms(problem)
        self.loaded = np.concatenate([np.arange(size)[own.at] for own in self.latent])
        self.rest = np.delete(np.arange(size), self.loaded)
        widths = [shape.width for shape in problem.layout.shapes]
        for own in self.latent:
            widths[own.factor] -= own.term.width - own.term.rank
        shapes = (Shape(w, shape.levels) for w, shape in zip(widths, problem.layout.shapes, strict=True))
        self.layout = dataclasses.replace(problem.layout, shapes=tuple(shapes))

    def columns(self, x: Array) -> Array:
        """The narrow Z."""
        parts = [own.loadings(x).T @ self.wide.Z[own.wide] for own in self.latent]
        return _replaced(self.wide.Z, [own.wide for own in self.latent], parts)

    def problem(self, x: Array) -> Problem:
        """Its vector is `x[rest]`."""
        wide, scores = self.wide, {own.wide.start: Scores(own.term.rank) for own in self.latent}
        terms = tuple(scores.get(at.effects.start, at.term) for at in covariance.placed(wide.terms))
        effects = np.arange(len(wide.Z))
        effects = np.delete(effects, np.concatenate([effects[o.wide][o.term.rank :] for o in self.latent]))
        owners = wide.owners and Owners(wide.owners.X, tuple(wide.z_owners.argmax(0)[effects].tolist()))
        generators = wide.generators
        if generators is not None:
            thetas = np.delete(np.arange(len(generators)), self.loaded - len(wide.X))
            generators = generators[np.ix_(thetas, effects, effects)]
        return dataclasses.replace(
            wide, Z=self.columns(x), layout=self.layout, terms=terms, owners=owners, generators=generators
        )

    def place(self, own: Latent) -> slice:
        """A term's scores among its factor's narrow effects."""
        return _within(own.narrow, self.layout.columns[own.factor])

    def scores(self, own: Latent, effects: Array) -> Array:
        """(..., rank, levels), from narrow effects."""
        return solvers.split(self.layout.shapes, effects)[own.factor][..., self.place(own), :]

    def levels(self, own: Latent) -> Array:
        """Each row's level of the term's factor."""
        codes = solvers.spread_to_rows(self.layout, jnp.arange(self.layout.shapes[0].levels))
        for stage in self.layout.stages[: own.factor]:
            codes = gather(jnp.asarray(stage.parent), codes)
        return codes

    def owner(self, own: Latent) -> int:
        return int(self.wide.z_owners[:, own.wide.start].argmax())

    def with_loadings(self, narrow: Problem, effects: Array) -> Problem:
        """With a further column of X for each loading: how it moves η while the scores are held."""
        wide, columns, owners = self.wide, [narrow.X], narrow.x_owners.argmax(0).tolist()
        for own in self.latent:
            by_row = gather(self.scores(own, effects), self.levels(own))
            columns.append((wide.Z[own.wide][:, None] * by_row).reshape(own.term.count, -1))
            owners += [self.owner(own)] * own.term.count
        return dataclasses.replace(
            narrow,
            X=jnp.concatenate(columns),
            x_basis=jnp.diag(jnp.append(narrow.used, np.ones(len(self.loaded)))),
            owners=narrow.owners and Owners(tuple(owners), narrow.owners.Z),
        )

    def effects(self, x: Array, narrow: Array) -> Array:
        """The wide problem's effects."""
        parts = solvers.split(self.layout.shapes, narrow)
        for own in reversed(self.latent):
            wide = own.loadings(x) @ self.scores(own, narrow)
            parts[own.factor] = _replaced(parts[own.factor], [self.place(own)], [wide])
        return solvers.join(parts, 1)[0]
