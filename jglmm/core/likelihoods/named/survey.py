"""What the rows say about each linear predictor at one point, with the random effects held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.nonlinear import Nonlinear, curve_of
from jglmm.core.problem import Problem

# A large change on a logarithmic scale.
_STEEP = 2.0


class Held(NamedTuple):
    """The dispersion, one or one a row, and a δ that has the shapes."""

    dispersion: Array
    delta: Array


class Survey(NamedTuple):
    """For the P predictors.

    density: each row's weighted kernel. score: (P, rows).
    weights: (P, P, rows), the information; Gauss and Newton's for the parameters of a nonlinear mean.
    unit: the change of a predictor that one average row could detect; infinite if it has no effect.
    reach: the change over which its effect stays roughly linear; infinite if that is not known to end.
    """

    density: Array
    score: Array
    weights: Array
    unit: Array
    reach: Array

    @property
    def step(self) -> Array:
        """A large but sensible change of each predictor; zero if it has no effect."""
        return jnp.where(jnp.isfinite(self.unit), jnp.minimum(2 * self.unit, self.reach), 0.0)


def density(problem: Problem, eta: Array, held: Held) -> Array:
    """Each row's weighted kernel."""
    family = problem.bound(eta, held.delta)
    return problem.weights * family.kernel(problem.y, eta[0], held.dispersion, problem.trials)


def _derivatives(function: Callable[[Array], Array], eta: Array, wanted: list[int]) -> tuple[Array, Array]:
    """An elementwise function's first derivatives in the predictors, and the second in the `wanted` ones."""
    first, bend = jax.linearize(jax.grad(lambda eta: function(eta).sum()), eta)
    second = jnp.zeros((len(eta), *eta.shape))
    if not wanted:
        return first, second
    directions = np.eye(len(eta))[wanted][..., None] + jnp.zeros_like(eta)
    return first, second.at[np.array(wanted)].set(jax.vmap(bend)(directions))


def _bound_curve(problem: Problem, eta: Array, held: Held) -> Nonlinear:
    curve = curve_of(problem.bound(eta, held.delta))
    assert curve is not None
    return curve


def _precisions(problem: Problem, base: Distribution, eta: Array, dispersion: Array) -> Array:
    """Each row's information about the base's predictor: Fisher's, or else the observed one's size."""

    def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]

    found = jnp.abs(slope(slope(lambda eta: base.kernel(problem.y, eta, dispersion, problem.trials)))(eta))
    if base.quadratic:
        size = 1.0 if problem.trials is None else problem.trials
        found = slope(base.transform.mean)(eta) ** 2 / base.row_variance(
            base.transform.mean(eta), dispersion, size
        )
    return problem.weights * jnp.where(jnp.isfinite(found), found, 0.0)


def survey(problem: Problem, eta: Array, held: Held) -> Survey:
    """At the (P, rows) values of all predictors."""
    family, curve = problem.distribution, curve_of(problem.distribution)
    own = list(range(0 if curve is None else len(curve.parameters)))
    others = [i for i, name in enumerate(family.predictors) if i not in own and name not in family.covariates]
    score, second = _derivatives(lambda eta: density(problem, eta, held), eta, others)
    weights = -second * np.isin(np.arange(len(eta)), others)[:, None]
    each = jnp.maximum(
        jnp.abs(jnp.diagonal(weights).T), score**2 / jnp.where(problem.weights > 0, problem.weights, 1)
    )
    information = each.sum(1)
    reach = jnp.array([_STEEP if link.steep else np.inf for link in family.predictors.values()])
    if own:

        def value(eta: Array) -> Array:
            return _bound_curve(problem, eta, held).curve(eta[0])

        at = slice(len(own))
        precisions = _precisions(problem, _bound_curve(problem, eta, held).inner, value(eta), held.dispersion)
        slopes, bends = _derivatives(value, eta, own)
        weights = weights.at[at, at].set(precisions * slopes[at, None] * slopes[at])
        information = information.at[at].set(slopes[at] ** 2 @ precisions)
        bending = jnp.diagonal(bends).T[at] ** 2 @ precisions
        reach = reach.at[at].set(jnp.where(bending > 0, jnp.sqrt(information[at] / bending), np.inf))
    return Survey(density(problem, eta, held), score, weights, jnp.sqrt(problem.rows / information), reach)


def in_coefficients(problem: Problem, found: Survey) -> tuple[Array, Array]:
    """The score and the information of β."""
    owners, X = problem.x_owners.argmax(0), problem.X
    parts = [
        (X * own[owners]) @ X.T * mask
        for own, mask in zip(found.weights, problem.x_owners, strict=True)
        if mask.any()
    ]
    return (X * found.score[owners]).sum(1), sum(parts[1:], parts[0])
