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

from jglmm.core import blocks, modes
from jglmm.core.mixtures import integrals
from jglmm.core.mixtures.integrals import IMPOSSIBLE, Centre, Component, Means
from jglmm.core.mixtures.options import Sampler
from jglmm.core.problem import Problem

# A logistic distribution of this scale is near to the standard normal, with tails heavier than any
# posterior's, so the importance ratios are bounded.
_SCALE = 0.58


class Draws(NamedTuple):
    """z (draws, effects, chains, levels). For each level: what the mean of h + log |R| lacks of the
    estimated log-likelihood, and the share of proposals that were accepted."""

    z: Array
    entropy: Array
    acceptance: Array


def _joint(problem: Problem, component: Component, u: Array) -> Array:
    eta = integrals.predictor(problem, component, u)
    rows = jax.vmap(lambda eta: modes.kernel(problem, component.dispersion, eta))(eta)
    rows = jnp.where(jnp.abs(rows) < 1e100, rows, IMPOSSIBLE * (problem.weights > 0))
    return integrals.by_level(problem, rows) - 0.5 * blocks.dot(u, u)


def _propose(sampler: Sampler, centre: Centre, uniform: Array) -> tuple[Array, Array]:
    """z, and the log-density of its u times (2π)^(effects/2)."""
    if sampler.proposal == "prior":
        u = ndtri(uniform)
        z = blocks.matmul(blocks.transposed(centre.inverse_root), u - centre.location[:, None])
        return z, -0.5 * blocks.dot(u, u)
    lower, upper = jnp.log(uniform), jnp.log(1 - uniform)
    density = (lower + upper + math.log(math.sqrt(2 * math.pi) / _SCALE)).sum(0)
    return _SCALE * (lower - upper), density - centre.log_determinant


def sample(problem: Problem, sampler: Sampler, key: Array, component: Component, centre: Centre) -> Draws:
    """Run independence chains, a fifth longer than `draws` for the burn-in. The mean of the proposals'
    importance ratios estimates each level's likelihood, and with it the posterior probabilities."""
    width, levels = centre.location.shape
    burn_in, shape = 1 + sampler.draws // 5, (sampler.chains, levels)
    uniforms = jax.random.uniform(key, (burn_in + sampler.draws, width + 1, *shape), minval=1e-300)

    def step(chain: tuple[Array, ...], uniform: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        z, density = _propose(sampler, centre, uniform[1:])
        joint = _joint(problem, component, centre.place(z))
        ratio = joint - density
        accept = uniform[0] < jnp.exp(ratio - chain[2])
        chain = tuple(jnp.where(accept, new, old) for new, old in zip((z, joint, ratio), chain, strict=True))
        return chain, (*chain[:2], ratio, accept)

    first = (jnp.zeros((width, *shape)), jnp.zeros(shape), jnp.full(shape, -jnp.inf))
    z, joint, ratio, accept = (values[burn_in:] for values in lax.scan(step, first, uniforms)[1])
    loglik = jax.nn.logsumexp(ratio, (0, 1)) - math.log(sampler.draws * sampler.chains)
    return Draws(z, loglik - joint.mean((0, 1)) - centre.log_determinant, accept.mean((0, 1), dtype=float))


def average(problem: Problem, component: Component, centre: Centre, draws: Draws) -> Means:
    """EM's lower bound on each level's log-likelihood, which touches it where the draws were made, and
    the means that its gradient needs. A level without rows keeps its exact value of zero."""
    count, _, chains, _ = draws.z.shape
    weight = (integrals.by_level(problem, problem.weights) > 0) / (count * chains)

    def part(z: Array) -> Means:
        joint = integrals.at_nodes(problem, component, centre.place(z))
        return integrals.weighted_means(joint, z, weight, weight * joint.value.sum(0))

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(part, draws.z[0]))
    blank = blank._replace(loglik=jnp.where(weight > 0, draws.entropy + centre.log_determinant, 0.0))
    return lax.scan(lambda total, z: (jax.tree.map(jnp.add, total, part(z)), None), blank, draws.z)[0]
