"""The state and the step that MCEM and SAEM share.

Draws come in batches, and the evidence of a batch is pooled with that of the earlier ones. If the pool
shows with confidence that the M-step ascends (the rule of Caffo, Jank and Jones, 2005), the step is
taken and the pool is emptied. If not, MCEM stays and doubles its sample, while SAEM takes the step and
keeps the pool, in which the k-th batch thus has the weight 1/k.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.estimators.linearised.working_model import row_variances
from jglmm.core.estimators.monte_carlo import approximation, chains, louis, tallies
from jglmm.core.estimators.monte_carlo.approximation import Approximation
from jglmm.core.estimators.monte_carlo.ascent import Ascent, ascend
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.numerics.pytree import pytree, select, static, zeros_like
from jglmm.core.problem import Point, Problem

MOST_R_HAT, LEAST_ACCEPTANCE = 1.1, 0.01
# On a log or logit scale, effects with a larger SD are on their way to infinity.
MOST_SD = 50.0
# Fewer draws would not tell their own error, nor give standard errors to a few percent.
_LEAST_DRAWS = 512
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.5, 1e-8, 2.0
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

    @property
    def burn_in(self) -> int:
        """The sweeps that are discarded after a step. The chains go on from where they were."""
        return 10 if self.proposal == "prior" else 3


class Batch(NamedTuple):
    """The chains, and their sums. `sweep` runs from minus the burn-in to `size`; `spent` counts all."""

    z: Array
    sweep: Array
    size: Array
    spent: Array
    sums: louis.Sums
    tallies: tallies.Tallies


class Origin(NamedTuple):
    """Where the last full step began, with the log-likelihood there, its error, and the score."""

    x: Array
    loglik: Array
    error: Array
    score: Array


class State(NamedTuple):
    """x: β, θ and δ. pool: the evidence of `pooled` sweeps, seen from x; `ascent` is its last verdict.
    level: the bridge's. leaps: of a trajectory."""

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


def _sample(at: Approximation, drifts: louis.Drift, plan: Plan, state: State, sweeps: Array) -> Batch:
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
        )
        totals = jax.tree.map(
            lambda total, part: total + jnp.where(batch.sweep < 0, 0.0, part),
            (batch.sums, batch.tallies),
            new,
        )
        # A step of the parameters may have left a chain outside the family's support.
        z = jnp.where(blocks.spread(jnp.isfinite(own)), z, 0.0)
        return Batch(z, batch.sweep + 1, batch.size, batch.spent + 1, *totals)

    return lax.while_loop(lambda batch: batch.sweep < jnp.minimum(stop, batch.size), sweep, state.batch)


def _overshot(state: State, score: Array, loglik: Array, error: Array) -> Array:
    """Whether the last full step went downhill: by the log-likelihoods, or failing them by the scores."""
    origin, way = state.origin, state.x - state.origin.x
    margin = 4 * jnp.hypot(error, origin.error) + 1e-10 * (1 + jnp.abs(loglik))
    fell = jnp.where(jnp.isfinite(margin), loglik < origin.loglik - margin, (origin.score + score) @ way < -1)
    return fell & (score @ way < 0) & (state.pooled == 0)


def _steep_variance(problem: Problem, x: Array) -> Array:
    """The mean variance that the effects give the predictors, of which those on other scales count as 0."""
    variances = row_variances(problem, problem.unpack(x)[1].covariance)
    return (problem.weights > 0) @ (variances * problem.family.steep) / problem.rows


def _tuned(plan: Plan, leaps: Array, rate: Array) -> Array:
    if plan.proposal == "prior":
        return leaps
    more = jnp.where(rate < 0.3, leaps, jnp.where(rate < 0.7, (leaps + 1) // 2, 0))
    return jnp.minimum(leaps + more - ((rate > 0.95) & (leaps > 2)), _MOST_LEAPS)


def _decide(problem: Problem, plan: Plan, state: State, fresh: louis.Evidence) -> State:
    """After a batch: stop, step, step back, or sample further."""
    batch, origin, pooled = state.batch, state.origin, state.pooled + state.batch.size
    pool = jax.tree.map(lambda old, new: old + (new - old) * batch.size / pooled, state.pool, fresh)
    pool, draws = select(state.pooled > 0, pool, fresh), pooled * plan.chains
    ascent, score = ascend(problem, state.units, state.x, pool, draws, state.radius), pool.scores.mean(0)
    levels, error = tallies.bridge(batch.tallies, state.level)
    loglik, rate = pool.value + levels.sum(), batch.tallies.accepted / pooled
    leaps = _tuned(plan, state.leaps, rate)

    broken = ~jnp.isfinite(pool.value + score.sum() + pool.information.sum())
    back = broken | _overshot(state, score, loglik, error)
    enough = draws >= (_LEAST_DRAWS if problem.widths else 0)
    definite, precise = jnp.isfinite(ascent.error), ascent.error <= plan.tol
    goal = jnp.minimum(4 * plan.tol**2, 1e-9 + 100 * ascent.noise) + 4 * ascent.noise
    near = (ascent.decrement <= goal) & ascent.settled
    converged = ~back & near & precise & enough & (tallies.r_hat(batch.tallies) <= MOST_R_HAT)
    # Negative curvature that promises little may be noise, so it is followed only on a fair sample.
    believed = (ascent.least_gain > 0) & (definite | enough | (ascent.gain > 0.5))
    full = ~back & ~near & (believed | (precise & (ascent.decrement > goal)) | (definite & ~ascent.settled))
    short = ~back & ~full & (converged | (plan.averaging & definite & (ascent.size < state.radius)))

    stuck = (rate < LEAST_ACCEPTANCE) & (draws >= 4 * _LEAST_DRAWS)
    here, ahead = (_steep_variance(problem, x) for x in (state.x, state.x + ascent.move))
    runaway = full & (here > MOST_SD**2) & (ahead > here)
    hopeless = stuck | runaway | (broken & (state.iterations == 0)) | (state.radius < _LEAST_RADIUS)
    spent = state.iterations >= plan.max_iter
    done = converged | hopeless | (batch.spent >= plan.most_sweeps) | (spent & (back | full | short))
    back, full, short = back & ~done, full & ~done, short & ~spent & (converged | ~done)
    move = jnp.where(back, (origin.x - state.x) * 2 / 3, jnp.where(full | short, ascent.move, 0.0))
    # A sample is also dropped if its chains hardly moved, or if it was the first: its bridge had no level.
    untuned = ((rate < 0.3) & (leaps > state.leaps)) | (batch.spent == plan.burn_in + plan.sweeps)
    anew = back | full | (untuned & ~done)

    # The last enlargement aims a little past the goal, where doubling would waste most of it.
    wanted = jnp.where(near & enough & ~precise & ~anew, 1.2 * (ascent.error / plan.tol) ** 2 - 1, 1.0)
    size = jnp.where(plan.averaging, plan.sweeps, jnp.ceil(pooled * jnp.fmin(wanted, 1.0)).astype(int))
    size = jnp.maximum(size, plan.sweeps)
    burn_in = jnp.where(anew, plan.burn_in, short.astype(int))
    kept = select(anew, zeros_like(batch.tallies), batch.tallies)
    longer = jnp.clip(2 * ascent.size, state.radius, _MOST_RADIUS)
    # A log-likelihood that was high by chance must not turn back every step.
    origin = select(back, origin._replace(error=2 * origin.error), origin)
    return state._replace(
        x=state.x + move,
        batch=Batch(batch.z, -burn_in, size, batch.spent, zeros_like(batch.sums), kept),
        pool=pool.moved(move),
        pooled=jnp.where(anew, 0, pooled),
        ascent=ascent,
        origin=select(full, Origin(state.x, loglik, error, score), origin),
        radius=jnp.where(back, state.radius / 2, jnp.where(full, longer, state.radius)),
        level=jnp.where(anew & ~broken & jnp.isfinite(levels), levels, state.level),
        leaps=jnp.where(broken, state.leaps, leaps),
        iterations=state.iterations + (back | full | short),
        converged=converged,
        done=done,
    )


def step(problem: Problem, plan: Plan, state: State, sweeps: Array) -> State:
    """At most `sweeps` draws of each chain, and a decision if they complete the batch."""
    at = approximation.approximate(problem, state.x, state.mode)
    drifts = louis.drift(at)
    batch = _sample(at, drifts, plan, state, sweeps)
    state = state._replace(batch=batch, mode=select(jnp.isfinite(at.penalised), at.mode, state.mode))
    return lax.cond(
        batch.sweep < batch.size,
        lambda: state,
        lambda: _decide(problem, plan, state, louis.evidence(at, drifts, batch.sums, batch.size)),
    )
