"""The index arrays that describe Henderson's system for one design.

The factors are put in elimination order. First comes the *chain*: each of its factors is nested
in the next, so each is eliminated in independent blocks, without fill. What remains is the
*complement*. One factor is a chain of one; nested factors are a longer chain; crossed factors
leave a complement, which is dense, sparse or iterative. A factor whose levels are related must be in
an exact complement, which may leave the chain empty.

A vector of effects has shape (m, size) for m right-hand sides. It holds each factor in turn, as a
flattened (width, levels) array.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.border import Border
from jglmm.core.solvers.known import Known, LevelPrior


class Shape(NamedTuple):
    """A factor's number of effects a level, and of levels (padding included)."""

    width: int
    levels: int

    @property
    def size(self) -> int:
        return self.width * self.levels


def spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of the given sizes."""
    return [slice(end - size, end) for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)]


def split(shapes: Sequence[Shape], effects: Array) -> list[Array]:
    """Cut (..., size) into one (..., width, levels) array a factor."""
    places = spans([shape.size for shape in shapes])
    return [effects[..., at].reshape(*effects.shape[:-1], *s) for s, at in zip(shapes, places, strict=True)]


def join(parts: Sequence[Array], count: int) -> Array:
    """The inverse of `split`, for `count` right-hand sides."""
    flat = [part.reshape(count, part.shape[-2] * part.shape[-1]) for part in parts]
    return jnp.concatenate(flat, axis=1) if flat else jnp.zeros((count, 0))


@pytree
class Stage:
    """One factor of the chain.

    `parent` maps its levels to those of the next factor and `lift` its border's entries to the
    next border's; both are None for the last. `border` is None without a complement.
    """

    parent: Leaf | None
    border: Border | None
    lift: Leaf | None


class Selected(Protocol):
    """A complement's covariance C = (Σ⁻¹ + A)⁻¹, as far as `solver.Inverse` needs it."""

    @property
    def log_determinant(self) -> Array: ...
    @property
    def error(self) -> Array: ...
    @property
    def precision(self) -> list[Array]: ...
    @property
    def by_prior(self) -> Array | None: ...

    def corner(self, layout: "Layout") -> Array:
        """C in the cells of the corner."""

    def variances(self, layout: "Layout") -> list[Array]:
        """For each factor, every level's own block of C."""

    def times(self, layout: "Layout", border: Border, values: Array) -> tuple[Array, Array]:
        """For a border B, the entries of B C and the diagonal blocks of B C B'."""


class Factored(Protocol):
    """A complement, ready to solve. A is the Schur complement of Z'WZ that the chain leaves."""

    def multiply(self, layout: "Layout", vectors: Array) -> Array:
        """A v."""

    def solve(self, layout: "Layout", load: Array) -> Array:
        """C load."""

    def invert(self, layout: "Layout") -> Selected: ...


class Mixing(Protocol):
    """A filter that stands between Z and the rows, with the products of `rows` through it."""

    def assemble(self, layout: "Layout", Z: Array) -> "Gram": ...
    def leverage(self, layout: "Layout", Z: Array, selected: "Gram") -> Array: ...
    def project(self, layout: "Layout", Z: Array, values: Array) -> Array: ...
    def expand(self, layout: "Layout", Z: Array, effects: Array) -> Array: ...


@pytree
class Complement:
    """Where each row falls in the complement, which has c columns of Z a row. A subclass is a solver.

    column: (c, rows), the row's columns. entry: (c, rows), its entries in the first border, if any.
    place: (c, c, rows), the cell of the corner that each product of two columns belongs to; None if
        `places` computes it.
    """

    column: Leaf
    entry: Leaf
    place: Leaf

    name = ""
    exact = True

    def places(self, layout: "Layout") -> tuple[Array, int]:
        """`place`, and the number of cells."""
        raise NotImplementedError

    def locate(self, layout: "Layout", first: Leaf, second: Leaf) -> Leaf:
        """On the host, the cells of pairs of columns that the corner is known to hold."""
        raise NotImplementedError

    def with_columns(self, layout: "Layout", column: Array, entry: Array | None) -> "Complement":
        """For rows that also have the columns of other rows in their series."""
        return dataclasses.replace(self, column=column, entry=entry, place=None)

    def diagonal(self, layout: "Layout", corner: Array) -> Array:
        """The corner's diagonal, in the order of the effects."""
        raise NotImplementedError

    def factorise(
        self, layout: "Layout", corner: Array, updates: Sequence[Array], covariances: Sequence[Array]
    ) -> Factored:
        """Subtract U'U for each stage's update U from the corner, and factor, given each factor's Σ."""
        raise NotImplementedError

    def numbers(self, layout: "Layout") -> int:
        """Roughly how many numbers the factor has, and so a solve passes over."""
        raise NotImplementedError

    def operations(self, layout: "Layout") -> float:
        """Roughly the time to factor and invert, in operations of a matrix product."""
        raise NotImplementedError


@pytree
class Layout:
    """The rows in working order, and the factors in elimination order.

    Rows form a (shards, tile, tiles) grid, flattened. All rows of a tile share a level of the first
    factor, and summing a tile first is several times faster than scattering its rows. A shard holds
    an equal run of those levels, and `level` numbers each tile's level within its shard.
    `known` is empty, or has for each factor the covariance among its levels or None. `priors` is likewise,
    for those that have parameters; until `at` binds them to `values`, they stand in `known` too.
    """

    level: Leaf
    stages: tuple[Stage, ...]
    complement: Complement | None
    shapes: tuple[Shape, ...] = static()
    tile: int = static()
    shards: int = static(default=1)
    known: tuple[Known | None, ...] = ()
    priors: tuple[LevelPrior | None, ...] = ()
    values: Leaf | None = None

    @property
    def prior_places(self) -> list[tuple[int, LevelPrior, slice]]:
        """Each prior, between its factor and its part of `values`."""
        own = [(index, prior) for index, prior in enumerate(self.priors) if prior is not None]
        return [(*pair, at) for pair, at in zip(own, spans([prior.count for _, prior in own]), strict=True)]

    @property
    def prior_count(self) -> int:
        return sum(prior.count for prior in self.priors if prior is not None)

    @property
    def bounded(self) -> bool:
        """Whether a prior's parameter has a lower bound."""
        return any(prior.bounded for _, prior, _ in self.prior_places)

    def at(self, values: Array) -> "Layout":
        """With the priors bound to these parameters."""
        if not self.priors:
            return self
        known = list(self.known)
        for index, prior, at in self.prior_places:
            known[index] = prior.at(values[at])
        return dataclasses.replace(self, known=tuple(known), values=values)

    def held(self) -> "Layout":
        """With the matrices to which the priors are bound taken as known."""
        return dataclasses.replace(self, priors=(), values=None) if self.priors else self

    def by_precision(self, trace: Callable[[int, Any], Array]) -> Array | None:
        """The derivative of log|S| + `prior_volume` in `values`, for an S that holds the precisions.

        trace: from a factor's index and a matrix A to tr(S⁻¹ (I ⊗ A⁻¹)) on that factor's effects.
        """

        def linearised(values: Array) -> Any:
            bound = self.at(values)
            return bound.prior_volume + sum(trace(i, bound.known[i]) for i, _, _ in self.prior_places)

        return jax.jacfwd(linearised)(self.values) if self.priors else None

    mixing: Mixing | None = None

    @property
    def relations(self) -> tuple[Known | None, ...]:
        return self.known or (None,) * len(self.shapes)

    @property
    def rounding(self) -> Array | float:
        """What the known matrices may cost a log-determinant in accuracy."""
        return sum((known.rounding for known in self.known if known is not None), 0.0)

    @property
    def prior_volume(self) -> Array | float:
        """The log-determinant of the spherical effects' covariance."""
        pairs = zip(self.shapes, self.relations, strict=True)
        return sum((shape.width * known.log_determinant for shape, known in pairs if known is not None), 0.0)

    @property
    def chain_shapes(self) -> tuple[Shape, ...]:
        return self.shapes[: len(self.stages)]

    @property
    def complement_shapes(self) -> tuple[Shape, ...]:
        return self.shapes[len(self.stages) :]

    @property
    def chain_width(self) -> int:
        return sum(shape.width for shape in self.chain_shapes)

    @property
    def complement_size(self) -> int:
        return sum(shape.size for shape in self.complement_shapes)

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.shapes)

    @property
    def iterative(self) -> bool:
        return self.complement is not None and not self.complement.exact

    @property
    def columns(self) -> list[slice]:
        """Each factor's rows of Z, and so its block of the covariance matrix."""
        return spans([shape.width for shape in self.shapes])


class Gram(NamedTuple):
    """A symmetric matrix on the pattern of Z'WZ; K is the chain's width.

    front: (K, K, levels), the chain's columns, by level of its first factor.
    border: (K, *entries), the chain against the complement.
    corner: the complement against itself, flat.
    """

    front: Array
    border: Array | None
    corner: Array | None
