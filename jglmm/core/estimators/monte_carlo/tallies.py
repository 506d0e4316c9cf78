"""Running sums that judge the chains, and that estimate the log-likelihood.

What the Gaussian approximation lacks of a block's likelihood is Z = E exp r. Plain importance sampling
of that mean can have an infinite variance. The bridge of Meng and Wong (1996) also uses the chains:
Z = exp(c) E s(r - c) / E s(c - r), for the logistic function s and any `level` c, with the first mean
under the Gaussian and the second under the posterior. It is best for c near log Z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The effective number of draws on each side of a bridge that can be trusted.
_LEAST_EFFECTIVE = 20


class Tallies(NamedTuple):
    """Over the sweeps: their number; the acceptance rates; the shares of Gaussian draws that the family
    rules out; z by chain, and z²; the bridge's two weights by chain and block, and their squares."""

    sweeps: Array
    accepted: Array
    impossible: Array
    z: Array
    squares: Array
    weights: Array
    weight_squares: Array


def no_tallies(chains: int, size: int, blocks: int) -> Tallies:
    return Tallies(*map(jnp.zeros, ((), (), (), (chains, size), size, (2, chains, blocks), (2, blocks))))


def tally(z: Array, rate: Array, gaussian: Array, posterior: Array, level: Array) -> Tallies:
    """One sweep's part, given the blocks' remainders at the two kinds of draws."""
    possible = jnp.isfinite(gaussian)
    weights = jax.nn.sigmoid(jnp.stack([jnp.where(possible, gaussian, -jnp.inf) - level, level - posterior]))
    impossible = 1 - possible.all(1).mean(dtype=float)
    return Tallies(jnp.ones(()), rate, impossible, z, (z * z).sum(0), weights, (weights * weights).sum(1))


def bridge(tallies: Tallies, level: Array) -> tuple[Array, Array]:
    """Each block's log Z, and the standard error of their sum: infinite if it cannot be trusted."""
    chains, totals = tallies.weights.shape[1], tallies.weights.sum(1)
    shares = tallies.weights / totals[:, None]
    variance = ((shares[0] - shares[1]) ** 2).sum() * chains / (chains - 1)
    least = jnp.minimum(_LEAST_EFFECTIVE, chains * tallies.sweeps / 4)
    trusted = (totals**2 > least * tallies.weight_squares).all()
    return level + jnp.log(totals[0] / totals[1]), jnp.where(trusted, jnp.sqrt(variance), jnp.inf)


def r_hat(tallies: Tallies) -> Array:
    """The largest of the effects' potential scale reductions (Gelman and Rubin, 1992)."""
    means, sweeps = tallies.z / tallies.sweeps, tallies.sweeps
    within = (tallies.squares / (len(means) * sweeps) - (means**2).mean(0)) * sweeps / (sweeps - 1)
    ratios = jnp.where(within > 0, (sweeps - 1) / sweeps + means.var(0, ddof=1) / within, jnp.inf)
    return jnp.sqrt(ratios.max(initial=1.0))
