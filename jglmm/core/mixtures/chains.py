"""The Monte Carlo E-step for one component: Metropolis-Hastings chains for all levels at once.

The draws are kept as z, with u = m + R'z, and m and R follow the parameters in the M-step. Little
information is missing in z, so EM needs few steps however many rows a level has.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jglmm.core.likelihoods import modes
from jglmm.core.mixtures import integrals
from jglmm.core.mixtures.centres import Centre, Component
from jglmm.core.mixtures.integrals import Means
from jglmm.core.mixtures.options import Sampler
from jglmm.core.mixtures.tiling import by_level
from jglmm.core.numerics import blocks
from jglmm.core.problem import Problem

# A logistic distribution of this scale is near to the standard normal, with tails heavier than any
# posterior's, so the importance ratios are bounded.
_SCALE = 0.58


class Draws(NamedTuple):
    """z (draws of all chains, effects, levels). For each level: what the mean of h + log |R| lacks of the
    estimated log-likelihood, the share of proposals that were accepted, and that estimate."""

    z: Array
    entropy: Array
    acceptance: Array
    loglik: Array


def _propose(sampler: Sampler, centre: Centre, uniform: Array) -> tuple[Array, Array]:
    """z, and the log-density of its u times (2π)^(effects/2)."""
    if sampler.proposal == "prior":
        u = ndtri(uniform)
        return blocks.dot(centre.inverse_root, (u - centre.location)[:, None]), -0.5 * blocks.dot(u, u)
    lower, upper = jnp.log(uniform), jnp.log(1 - uniform)
    density = (lower + upper + math.log(math.sqrt(2 * math.pi) / _SCALE)).sum(0)
    return _SCALE * (lower - upper), density - centre.log_determinant


def sample(problem: Problem, sampler: Sampler, key: Array, component: Component, centre: Centre) -> Draws:
    """Run independence chains, a fifth longer than `draws` for the burn-in. The mean of the proposals'
    importance ratios estimates each level's likelihood, and with it the posterior probabilities."""
    width, levels = centre.location.shape
    burn_in = 1 + sampler.draws // 5
    shape = (sampler.chains, burn_in + sampler.draws, width + 1, levels)

    def step(chain: tuple[Array, ...], uniform: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        z, density = _propose(sampler, centre, uniform[1:])
        u, rows = (
            centre.place(z),
            modes.kernel(problem, component.dispersion, integrals.predictor(problem, centre, z)),
        )
        joint = by_level(problem, rows) - 0.5 * blocks.dot(u, u)
        ratio = jnp.where(jnp.isfinite(joint), joint - density, -jnp.inf)
        accept = uniform[0] < jnp.exp(ratio - chain[2])
        chain = tuple(jnp.where(accept, new, old) for new, old in zip((z, joint, ratio), chain, strict=True))
        return chain, (*chain[:2], ratio, accept)

    # A chain waits at the mode for its first possible proposal.
    first: tuple[Array, ...] = (jnp.zeros((width, levels)), centre.height, jnp.full(levels, -jnp.inf, float))
    # The midpoints of a grid keep clear of 0 and 1.
    uniforms = (jax.random.bits(key, shape, jnp.uint32).astype(float) + 0.5) / 2**32
    paths = jax.vmap(lambda own: lax.scan(step, first, own)[1], out_axes=1)(uniforms)
    z, joint, ratio, accept = (values[burn_in:].reshape(-1, *values.shape[2:]) for values in paths)
    loglik = jax.nn.logsumexp(ratio, 0) - math.log(len(z))
    return Draws(z, loglik - joint.mean(0) - centre.log_determinant, accept.mean(0, dtype=float), loglik)


def average(problem: Problem, component: Component, centre: Centre, draws: Draws) -> Means:
    """EM's lower bound on each level's log-likelihood, which touches it where the draws were made, and
    the means that its gradient needs. A level without rows keeps its exact value of zero."""

    def term(index: Array) -> Means:
        joint = integrals.at_node(problem, component, centre, draws.z[index])
        return Means(joint.value, joint.score, joint.slope, draws.z[index][:, None] * joint.slope)

    means = jax.tree.map(lambda total: total / len(draws.z), integrals.sum_over(len(draws.z), term))
    means = means._replace(loglik=means.loglik + draws.entropy + centre.log_determinant)
    return jax.tree.map(lambda values: jnp.where(by_level(problem, problem.weights) > 0, values, 0.0), means)
