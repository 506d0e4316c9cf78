"""What the engine asks of a term's covariance.

A new structure supplies `count`, `root`, `theta` and `scales`, and autodiff does the rest. θ has no bounds:
each boundary of the structure is an ordinary point of `root`, where the gradient vanishes and the curvature
tells a minimum from a saddle.
"""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import roots

# What may be done to a term's columns without leaving its structure: any change of basis, a scale for each
# column, or one scale for all.
Whitening = Literal["any", "columns", "common"]


class Named(NamedTuple):
    """A parameter that users see, and the entries (row ≥ column) of the term's Σ that share it. An SD is the
    root of their mean, and a correlation is their sum over the sum of the products of their SDs."""

    kind: Literal["sd", "cor", "loading"]
    entries: tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class TermCovariance:
    """The covariance Σ(θ) of one level's `width` effects. A `unit` is each effect's least meaningful SD."""

    width: int

    name: ClassVar[str]
    whitening: ClassVar[Whitening] = "any"

    @property
    def count(self) -> int:
        """The number of parameters."""
        raise NotImplementedError

    @property
    def free(self) -> int:
        """How many of them Σ determines: the term's degrees of freedom."""
        return self.count

    def root(self, theta: Array) -> Array:
        """A square F with Σ = FF', smooth in θ."""
        raise NotImplementedError

    def theta(self, matrix: Array) -> Array:
        """θ for a Σ that has this structure, and a θ near any other. NaN stays NaN."""
        raise NotImplementedError

    def scales(self, matrix: Array, unit: Array) -> Array:
        """How far each parameter may sensibly move from a Σ. All are one if Σ and the units are."""
        raise NotImplementedError

    def named(self) -> list[Named]:
        """The SDs, and then the correlations."""
        pairs = [(i, j) for j in range(self.width) for i in range(j + 1, self.width)]
        return [Named("sd", ((i, i),)) for i in range(self.width)] + [Named("cor", (at,)) for at in pairs]

    @property
    def mixes(self) -> np.ndarray:
        """Which of its columns whitening may combine."""
        return np.eye(self.width, dtype=bool) | (self.whitening == "any")

    # The search.

    def first(self, variances: Array) -> Array:
        """A start with about these variances."""
        return self.theta(jnp.diag(variances))

    def inside(self, theta: Array, unit: Array) -> Array:
        """A given start, moved off any boundary that a search could not leave."""
        return theta

    def other_starts(self) -> Iterator[np.ndarray]:
        """Values of Σ, with variances near one, that lead to maxima which the first start may miss."""
        yield from ()

    @property
    def curved(self) -> bool:
        """Whether `frame` and `turned` are more than scales and straight lines."""
        return False

    def frame(self, theta: Array, unit: Array) -> Array:
        """Sensible moves of θ as columns."""
        return jnp.diag(self.scales(self.matrix(theta), unit))

    def turned(self, theta: Array, unit: Array, move: Array) -> Array:
        """θ + move to first order, along a path that follows the likelihood's valleys."""
        return theta + move

    def snap(self, matrix: Array, unit: Array) -> tuple[Array, Array]:
        """A root of Σ with its negligible directions exactly zero, and whether it is on the boundary."""
        return roots.snap((self.width,), matrix, unit)

    # The map and its derivatives. Only an unstructured term reads a profile's `generators`.

    def matrix(self, theta: Array, generators: Array | None = None) -> Array:
        root = self.root(theta)
        return root @ root.T

    def derivatives(self, theta: Array, generators: Array | None = None) -> Array:
        """∂Σ/∂θ, as (parameters, width, width)."""
        return jnp.moveaxis(jax.jacfwd(self.matrix)(theta), -1, 0)

    def pull_back(self, theta: Array, slope: Array, generators: Array | None = None) -> tuple[Array, Array]:
        """From a function's gradient in Σ: its gradient in θ, and the curvature that Σ(θ) itself adds."""
        gradient = jax.grad(lambda theta: jnp.vdot(slope, self.matrix(theta)))
        bend, found = jax.jacfwd(lambda theta: (gradient(theta),) * 2, has_aux=True)(theta)
        return found, bend

    # The term's part of `Params.theta`, which is in the units of the user's columns.

    def user_root(self, theta: Array) -> Array:
        return self.root(theta)

    def from_user(self, matrix: Array) -> Array:
        """From Σ itself."""
        return self.theta(matrix)

    def with_variance(self, variance: Array) -> Array:
        """The plainest Σ in which each effect has this variance."""
        return variance * jnp.eye(self.width)

    def user_theta(self, root: Array) -> Array:
        """From any root of Σ, which may have more columns than rows."""
        return self.from_user(root @ root.T)
