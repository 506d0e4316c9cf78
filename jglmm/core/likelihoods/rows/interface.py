"""What the modes, the gradient, the Hessian and the quadrature ask of the rows.

They see only the predictors that have random effects. For a plain problem η, the score s, the weights W and
the leverages L are all (rows,). Otherwise η and s are (R, rows), and W and L are (R, R, rows).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.families.distribution import Distribution
from jglmm.core.problem import Point, Problem


class Gradient(NamedTuple):
    """The rows' part of the gradient and of the optimiser's curvature, with the modes held.

    pull: the derivative of half the log-determinant in η.
    of_score: () to the derivatives of s in each entry of β and δ, followed by `pull`.
    gradient: from ZCZ'`pull` to the objective's derivatives in β and in δ.
    curvature: from `of_score()` to minus the second derivatives of the log-density in all of x.
    spreads: whether δ sets the spread of η's errors, as θ does, rather than a position, as β does.
    """

    pull: Array
    of_score: Callable[[], Array]
    gradient: Callable[[Array], list[Array]]
    curvature: Callable[[Array], Array]
    spreads: np.ndarray


class Hessian(NamedTuple):
    """The rows' part of the Hessian, before it is symmetrised.

    change: from an index of x to the derivative of W in that entry, with the modes moving.
    column: from that index and the derivative of L to what they add to its column.
    add_rest: adds to a matrix what needs no derivative of L.
    """

    weights: Array
    change: Callable[[Array], Array]
    column: Callable[[Array, Array], Array]
    add_rest: Callable[[Array], Array]


class Rows:
    """The rows at one β and δ. Leading axes of `project` and `expand` count right-hand sides."""

    # The predictor of each row of Z, among those with random effects; None if η has no axis for them.
    owners: tuple[int, ...] | None = None
    # Whether the density may be so far from log-concave that a search must not lose its way.
    cautious = False

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.dispersion = problem.dispersion(point.log_dispersion)
        # The level priors' parameters count as θ here: see `laplace.inner_order`.
        self.thetas = problem.prior_count + covariance.count(problem.terms)

    def kernel(self, eta: Array) -> Array:
        """The part of each row's weighted log-density that changes with η."""
        raise NotImplementedError

    def normaliser(self) -> Array:
        """The sum of the rest."""
        raise NotImplementedError

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """s and W."""
        raise NotImplementedError

    def predictor(self, effects: Array) -> Array:
        raise NotImplementedError

    def first_predictor(self, near: Array | None = None) -> Array:
        """An η from which to seek the modes; `near` has all of a model's predictors."""
        raise NotImplementedError

    @property
    def steep(self) -> Any:
        """Where η is on a logarithmic scale; False if nowhere."""
        raise NotImplementedError

    def times(self, weights: Array, vector: Array) -> Array:
        """Wv."""
        raise NotImplementedError

    def safe(self, weights: Array, wanted: Array) -> Array:
        """If it is wanted, a semidefinite stand-in for W."""
        raise NotImplementedError

    def length(self, weights: Array, vector: Array) -> Array:
        """At least |v'Wv| for each row, summed."""
        raise NotImplementedError

    def expansion(self, score: Array, weights: Array, shift: Array) -> Array:
        """Each row's second-order expansion of the change of its kernel."""
        raise NotImplementedError

    def gradient(self, eta: Array, leverage: Array) -> Gradient:
        raise NotImplementedError

    def hessian(self, eta: Array, leverage: Array, effects: Array) -> Hessian:
        """`effects` are those of `laplace.Sensitivity`."""
        raise NotImplementedError

    def reach(self, root: Array) -> Array:
        """(k, *η): how far the k columns of each level's root move η, for one factor."""
        raise NotImplementedError

    def project(self, values: Array) -> Array:
        return solvers.project(self.problem.layout, self.problem.Z, values, owners=self.owners)

    def expand(self, effects: Array) -> Array:
        return solvers.expand(self.problem.layout, self.problem.Z, effects, self.owners)

    def assemble(self, weights: Array) -> solvers.Gram:
        return solvers.assemble(self.problem.layout, self.problem.Z, weights, self.owners)

    def leverage(self, selected: solvers.Gram) -> Array:
        return solvers.leverage(self.problem.layout, self.problem.Z, selected, self.owners)

    def factorise(self, weights: Array, covariance: Array | None = None) -> solvers.Factor:
        """Henderson's system for these weights; by default at the point's Σ."""
        matrix = self.point.covariance if covariance is None else covariance
        return solvers.factorise(self.problem.layout, self.assemble(weights), matrix)


def near_responses(problem: Problem, family: Distribution) -> Array:
    """A first predictor that depends on the responses alone."""
    return family.transform.predictor(family.first_mean(problem.y, problem.trials, problem.weights))


def around_theta(values: Array, before: int, count: int) -> Array:
    """Put rows of zeros where θ belongs."""
    return jnp.concatenate([values[:before], jnp.zeros((count, values.shape[1])), values[before:]])
