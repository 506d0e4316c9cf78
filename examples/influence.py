"""Finds the observations that move a coefficient most, from one gradient and without refitting."""

import jax

import jglmm
from jglmm import core

jax.config.update("jax_enable_x64", True)

data = jglmm.datasets.load("sleepstudy")
design = jglmm.design("Reaction ~ Days + (Days | Subject)", data)


def slope(y: jax.Array, weights: jax.Array) -> jax.Array:
    """The estimated effect of a day without sleep, with the variances estimated too."""
    return core.estimate(design.replace(y=y, weights=weights), reml=True).params.beta[1]


by_response, by_weight = jax.jit(jax.grad(slope, argnums=(0, 1)))(design.y, design.weights)

# Deleting a row takes its weight from 1 to 0; the derivative gives the first-order effect of that.
influence = data.assign(per_millisecond=by_response, if_deleted=-by_weight)
print(influence.sort_values("if_deleted", key=abs, ascending=False).head())
