"""A mixture as the engine sees it: the components' problem, the units, and the shared parameters."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.registry import FAMILIES
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.numerics.pytree import Leaf, pytree
from jglmm.core.problem import Problem
from jglmm.errors import InputError


class Sharing(NamedTuple):
    """What all components have in common: for each column that is not aliased, whether its coefficient;
    the covariance of the effects; the dispersion."""

    columns: tuple[bool, ...]
    varcorr: bool
    dispersion: bool

    @property
    def order(self) -> np.ndarray:
        """The shared columns go last. Whitening is triangular, so they then keep their coefficients to
        themselves, and sharing those is the same in either basis."""
        return np.argsort(np.array(self.columns, bool), kind="stable")

    def flags(self, problem: Problem) -> np.ndarray:
        """For each parameter of a component, in the engine's order, whether it is shared."""
        sizes = covariance.count(problem.terms), int(problem.distribution.has_dispersion)
        return np.array([*sorted(self.columns), *np.repeat([self.varcorr, self.dispersion], sizes)], bool)


@pytree
class Task:
    """All that a compiled mixture reads.

    A component's parameters are a row of a table: β, θ, the log dispersion, and last the logit of its
    proportion. The optimiser's vector x is as long as the table, which is `x[source]`.

    unit: each level's unit; None if the levels are the units.
    counts: how often each unit counts; zero for padding.
    free: the entries of x that move. active: the components that are not padding.
    own_columns: the number of coefficients that a component does not share.
    """

    problem: Problem
    unit: Leaf | None
    counts: Leaf
    source: Leaf
    free: Leaf
    active: Leaf
    own_columns: Leaf

    def to_units(self, values: Array) -> Array:
        """Sum (..., levels) over each unit."""
        return values if self.unit is None else scatter(values, self.unit, len(self.counts))

    def to_levels(self, values: Array) -> Array:
        """Give each level the value of its unit."""
        return values if self.unit is None else gather(values, self.unit)


def is_exact(family: Distribution, width: int) -> bool:
    """Whether that many effects a level integrate out in closed form: there are none, or they are normal."""
    return family.linear or not width


def library(values: Any) -> Any:
    """NumPy for its own arrays, which so stay on the host; else JAX."""
    return np if isinstance(values, np.ndarray) else jnp


def gumbel(problem: Problem) -> Problem:
    """An exponential model's working linear model: log y + γ has the mean η and the variance π²/6."""
    y = library(problem.y).log(problem.y) + np.euler_gamma
    weights = problem.weights * 6 / math.pi**2
    return dataclasses.replace(problem, y=y, weights=weights, distribution=FAMILIES["gaussian"])


def build_task(
    problem: Problem,
    unit: Any,
    counts: Any,
    sharing: Sharing,
    components: int,
    *,
    size: int | None = None,
    linearised: bool = False,
) -> Task:
    """X must have its columns in `sharing.order`. With `counts=None` the units are the rows.

    size: the number of components to pad to. linearised: fit the Gumbel working model.
    """
    shared = sharing.flags(problem)
    if components > 1 and shared.all():
        raise InputError("The components have no parameter of their own to differ in. Share fewer.")
    if counts is None:
        counts = (problem.weights > 0) * 1.0
        # A weight that is no precision repeats its row.
        if not problem.distribution.has_precisions:
            counts, problem = problem.weights, dataclasses.replace(problem, weights=counts)
    if linearised:
        problem, shared = gumbel(problem), np.append(shared, True)
    size, width = size or components, len(shared) + 1
    active, places = np.arange(size) < components, np.arange(size * width, dtype=np.int32).reshape(size, -1)
    source = np.where(np.append(shared, False) | ~active[:, None], places[0], places)
    free = source == places
    # The first logit is the reference, and the working model's dispersion is known.
    free[0, -1 - linearised :] = False
    own = np.float64(len(sharing.columns) - sum(sharing.columns))
    return Task(problem, unit, counts, source, free.ravel(), active, own)
