"""The maximum of the likelihood over a flat slice of the parameters: one point of a profile.

Every model's vector x holds β, θ and the log dispersion, with an unstructured term's θ the coordinates of
a root of Σ in `problem.generators`. The generators and the slice are inputs, so one compiled program
serves every parameter of a model.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.covariances.terms.correlated import Correlated
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.optimise import optimiser
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Problem


class Prepared(NamedTuple):
    """What all points of a model share: its units, its likelihood's `reduced`, and a first `extra`."""

    units: Units
    reduced: Any
    extra: Any


@pytree
class Tie:
    """Holds a correlation that is no coordinate, by an augmented Lagrangian: λc + wc²/2 for its distance c
    from the target. `row` picks it among the term's, whose angles begin at `first` in x."""

    row: Any
    target: Any
    multiplier: Any
    stiffness: Any
    term: Correlated = static()
    first: int = static()

    def distance(self, x: Array) -> Array:
        return self.row @ self.term.correlations(x[self.first : self.first + len(self.row)]) - self.target

    def added_to(self, at: Evaluation, x: Array) -> Evaluation:
        def penalty(x: Array) -> Array:
            return (self.multiplier + 0.5 * self.stiffness * (distance := self.distance(x))) * distance

        value, gradient = jax.value_and_grad(penalty)(x)
        curvature = at.curvature + jax.hessian(penalty)(x)
        return at._replace(value=at.value + value, gradient=at.gradient + gradient, curvature=curvature)


class Slice(NamedTuple):
    """The points origin + directions @ p with p ≥ lower. A direction is as long as a large step, or zero."""

    origin: Any
    directions: Any
    lower: Any
    tie: Tie | None = None


class Minimum(NamedTuple):
    """The least negative log-likelihood on a slice. `gradient` and `curvature` are in all of x, and
    without any `Tie`."""

    x: Any
    value: Any
    gradient: Any
    curvature: Any
    noise: Any
    converged: Any
    extra: Any


def prepare(problem: Problem, delta: Array, beta: Array | None = None) -> Prepared:
    """Make the passes over the rows that do not depend on the parameters; δ and β are the fit's."""
    likelihood = dataclasses.replace(likelihood_of(problem), near=beta).reduce()
    (predictor, effects), extra = likelihood.begin_joint()
    return Prepared(Units(predictor, effects * likelihood.effect_scale(delta)), likelihood.reduced, extra)


def minimise_on(
    nodes: int, problem: Problem, prepared: Prepared, on: Slice, goal: Array, max_iter: Array
) -> Minimum:
    """Search a slice from its origin, and for the modes from `prepared.extra`."""
    likelihood = dataclasses.replace(likelihood_of(problem, nodes=nodes), reduced=prepared.reduced)
    directions, size = on.directions, len(on.origin)
    idle = jnp.diag(~directions.any(axis=0))

    def restricted(p: Array, extra: Any, accuracy: Array) -> Evaluation:
        at = likelihood.evaluate_joint(prepared.units, on.origin + directions @ p, extra[0], accuracy)
        extra = at.extra, at.gradient, at.curvature
        at = at if on.tie is None else on.tie.added_to(at, on.origin + directions @ p)
        return at._replace(
            gradient=at.gradient @ directions,
            curvature=directions.T @ at.curvature @ directions + idle,
            scale=jnp.ones(size),
            extra=extra,
        )

    blank = (prepared.extra, jnp.zeros(size), jnp.zeros((size, size)))
    result = optimiser.minimise(restricted, jnp.zeros(size), blank, on.lower, goal, max_iter)
    at, (extra, gradient, curvature) = result.evaluation, result.evaluation.extra
    x = on.origin + directions @ result.x
    return Minimum(x, at.value, gradient, curvature, at.noise, result.converged, extra)
