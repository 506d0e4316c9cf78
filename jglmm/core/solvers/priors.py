"""Derivatives in the parameters of the level priors, at the values to which a layout is bound.

With G = Σ ⊗ A the covariance of a factor's effects, all but the log-determinant's need only products with A.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.solvers.layout import Layout, split
from jglmm.core.solvers.solver import mix


def prior_moves(layout: Layout, covariance: Array, duals: Array) -> Array:
    """(∂G) duals, a row for each parameter."""
    return jax.jacfwd(lambda values: mix(layout.at(values), covariance[None], duals)[0])(layout.values).T


def prior_form(layout: Layout, covariance: Array, left: Array, right: Array) -> Array:
    """For each parameter, the sum of left' (∂G) right over the rows of these two."""

    def form(values: Array) -> Array:
        bound = layout.at(values)
        return jnp.vdot(left, jax.vmap(lambda row: mix(bound, covariance[None], row)[0])(right))

    return jax.jacfwd(form)(layout.values)


def _joined(layout: Layout, function: Callable[..., Array], *vectors: Any) -> Array:
    parts = [function(prior, *(own[at] for own in vectors)) for _, prior, at in layout.prior_places]
    return jnp.concatenate(parts)


def first_priors(layout: Layout, scores: Array) -> Array:
    """The start, from the gradient of the rows' log-density in the effects where those are zero."""
    parts = split(layout.shapes, scores)
    return jnp.concatenate([prior.first(parts[index][0]) for index, prior, _ in layout.prior_places])


def priors_elsewhere(layout: Layout, share: Array) -> Array:
    """Another start, with NaN for the parameters that keep theirs."""
    return _joined(layout, lambda prior: prior.elsewhere(share))


def prior_steps(layout: Layout) -> Array:
    """A large change of each parameter."""
    return jnp.array([prior.step for _, prior, _ in layout.prior_places for _ in range(prior.count)], float)


def prior_bounds(layout: Layout) -> Array:
    """The least value of each parameter."""
    return _joined(layout, lambda prior: prior.lower())


def prior_damping(layout: Layout, gradient: Array) -> Array:
    """What each prior adds to the diagonal of the average information."""
    return _joined(layout, lambda prior, *own: prior.damping(*own), layout.values, gradient)


def priors_on_boundary(layout: Layout, values: Array) -> Array:
    """Whether each parameter is at an end of its range."""
    return _joined(layout, lambda prior, own: prior.on_boundary(own), values)
