"""The state and the sampling that MCEM and SAEM share, whatever their M-step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.estimators.linearised.working_model import row_variances
from jglmm.core.estimators.monte_carlo import approximation, chains, louis, tallies
from jglmm.core.estimators.monte_carlo.approximation import Approximation
from jglmm.core.estimators.monte_carlo.ascent import Ascent
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.numerics.pytree import pytree, select, static
from jglmm.core.problem import Point, Problem

MOST_R_HAT, LEAST_ACCEPTANCE = 1.1, 0.01
# On a log or logit scale, effects with a larger SD are on their way to infinity.
MOST_SD = 50.0
# Fewer draws would not tell their own error, nor give standard errors to a few percent.
_LEAST_DRAWS = 512
_FIRST_RADIUS = 0.5
_MOST_LEAPS = 48


@pytree
class Plan:
    """How to sample. `sweeps` is the first batch's number of draws a chain; `averaging` selects SAEM."""

    tol: Any
    max_iter: Any
    sweeps: Any
    most_sweeps: Any
    averaging: Any
    chains: int = static()
    proposal: str = static()
    m_step: str = static()

    @property
    def burn_in(self) -> int:
        """The sweeps that are discarded after a step. The chains go on from where they were."""
        return 10 if self.proposal == "prior" else 3


class Batch(NamedTuple):
    """The chains, and their sums. `sweep` runs from minus the burn-in to `size`; `spent` counts all.
    own: the sums that another M-step needs."""

    z: Array
    sweep: Array
    size: Array
    spent: Array
    sums: louis.Sums
    tallies: tallies.Tallies
    own: Any = ()


class Origin(NamedTuple):
    """Where the last full step began, with the log-likelihood there, its error, and the score."""

    x: Array
    loglik: Array
    error: Array
    score: Array


class State(NamedTuple):
    """x: β, θ and δ. pool: the evidence of `pooled` sweeps, seen from x; `ascent` is its last verdict.
    level: the bridge's. leaps: of a trajectory. own: the state of another M-step."""

    key: Array
    units: Units
    x: Array
    mode: Mode
    batch: Batch
    pool: louis.Evidence
    pooled: Array
    ascent: Ascent
    origin: Origin
    radius: Array
    level: Array
    leaps: Array
    iterations: Array
    converged: Array
    done: Array
    own: Any = ()


# From z and its shift of η, what one draw of each chain adds to `Batch.own`.
Measure = Callable[[Approximation, State, Array, Array], Any]


def _key(problem: Problem, seed: Array) -> Array:
    """A key for the seed and the response, so that replicates do not share their draws."""
    key = jax.random.key(seed, impl="threefry2x32")
    words = lax.bitcast_convert_type((problem.y * (problem.weights > 0)).astype(jnp.float32), jnp.uint32)
    digest = (jax.random.bits(key, words.shape, jnp.uint64) * words.astype(jnp.uint64)).sum() >> 32
    return jax.random.key_data(jax.random.fold_in(key, digest.astype(jnp.uint32)))


def begin(problem: Problem, plan: Plan, seed: Array, start: Point | None) -> State:
    """Start from moments, or from what `start` gives."""
    (x, units, extra), size, count = Laplace(problem).start(start), problem.layout.size, plan.chains
    zero, none, no, matrix = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool), jnp.zeros((len(x),) * 2)
    blocks = chains.block_count(problem.layout)
    sums = louis.no_sums(problem, count), tallies.no_tallies(count, size, blocks)
    batch = Batch(jnp.zeros((count, size)), none - plan.burn_in, none + plan.sweeps, none, *sums)
    with jax.threefry_partitionable(True):
        key = _key(problem, seed)
    return State(
        key=key,
        units=units,
        x=x,
        mode=extra.mode,
        batch=batch,
        pool=louis.Evidence(zero, zero, batch.sums.scores, matrix, matrix),
        pooled=none,
        ascent=Ascent(x, zero, zero, zero, zero, zero, matrix, matrix, zero + jnp.nan, no),
        origin=Origin(x, zero - jnp.inf, zero, jnp.zeros_like(x)),
        radius=zero + _FIRST_RADIUS,
        level=jnp.zeros(blocks),
        leaps=none + (1 if problem.distribution.linear else 2),
        iterations=none,
        converged=no,
        done=no,
    )


def _sample(
    at: Approximation, drifts: louis.Drift, plan: Plan, state: State, sweeps: Array, measure: Measure
) -> Batch:
    """Go on with the batch, for at most so many sweeps."""
    blocks, rows, size = chains.independent_blocks(at.problem), len(at.weights), at.problem.layout.size
    key, stop = jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.batch.sweep + sweeps
    extra = size if plan.proposal == "prior" else len(blocks.sizes)

    def sweep(batch: Batch) -> Batch:
        shape = plan.chains, rows + size + 2 * extra
        with jax.threefry_partitionable(True):
            normals = jax.random.normal(jax.random.fold_in(key, batch.spent), shape, jnp.float32)
        by_row, by_effect, rest = jnp.split(normals.astype(float), [rows, rows + size], axis=1)
        rest, pulled = rest.reshape(plan.chains, 2, extra), approximation.pull(at, batch.z)
        gaussian = approximation.draw(at, by_row, by_effect)
        if not size:
            z, rate = batch.z, jnp.ones(())
        elif plan.proposal == "prior":
            z, rate = chains.from_prior(at, batch.z, rest)
        else:
            z, rate = chains.from_laplace(at, blocks, batch.z, pulled, gaussian, rest, state.leaps)
        # The chain moves to about `gaussian`, so in the bridge its mirror image cancels the skewness.
        mirrored = approximation.remainder(at, approximation.shifted(at, -gaussian))
        mirrored, own = (blocks.add(values, blocks.of_row) for values in (mirrored, pulled.remainder))
        new = (
            louis.measure(at, drifts, batch.z, pulled),
            tallies.tally(batch.z, rate, mirrored, own, state.level),
            measure(at, state, batch.z, pulled.shift),
        )
        totals = jax.tree.map(
            lambda total, part: total + jnp.where(batch.sweep < 0, 0.0, part),
            (batch.sums, batch.tallies, batch.own),
            new,
        )
        # A step of the parameters may have left a chain outside the family's support.
        z = jnp.where(blocks.spread(jnp.isfinite(own)), z, 0.0)
        return Batch(z, batch.sweep + 1, batch.size, batch.spent + 1, *totals)

    return lax.while_loop(lambda batch: batch.sweep < jnp.minimum(stop, batch.size), sweep, state.batch)


def _steep_variance(problem: Problem, x: Array) -> Array:
    """The mean variance that the effects give the predictors, of which those on other scales count as 0."""
    variances = row_variances(problem, problem.unpack(x)[1].covariance)
    return (problem.weights > 0) @ (variances * problem.family.steep) / problem.rows


def runs_off(problem: Problem, x: Array, ahead: Array) -> Array:
    here = _steep_variance(problem, x)
    return (here > MOST_SD**2) & (_steep_variance(problem, ahead) > here)


def is_enough(problem: Problem, draws: Array) -> Array:
    return draws >= (_LEAST_DRAWS if problem.widths else 0)


def is_stuck(rate: Array, draws: Array) -> Array:
    return (rate < LEAST_ACCEPTANCE) & (draws >= 4 * _LEAST_DRAWS)


def tuned(plan: Plan, leaps: Array, rate: Array) -> Array:
    if plan.proposal == "prior":
        return leaps
    more = jnp.where(rate < 0.3, leaps, jnp.where(rate < 0.7, (leaps + 1) // 2, 0))
    return jnp.minimum(leaps + more - ((rate > 0.95) & (leaps > 2)), _MOST_LEAPS)


def step(
    problem: Problem,
    plan: Plan,
    state: State,
    sweeps: Array,
    measure: Measure,
    decide: Callable[[Problem, Plan, State, louis.Evidence], State],
) -> State:
    """At most `sweeps` draws of each chain, and a decision if they complete the batch."""
    at = approximation.approximate(problem, state.x, state.mode)
    drifts = louis.drift(at)
    batch = _sample(at, drifts, plan, state, sweeps, measure)
    state = state._replace(batch=batch, mode=select(jnp.isfinite(at.penalised), at.mode, state.mode))
    return lax.cond(
        batch.sweep < batch.size,
        lambda: state,
        lambda: decide(problem, plan, state, louis.evidence(at, drifts, batch.sums, batch.size)),
    )
