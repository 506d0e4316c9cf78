"""MCEM and SAEM with the Newton step of `ascent`.

Draws come in batches, and the evidence of a batch is pooled with that of the earlier ones. If the pool
shows with confidence that the M-step ascends (the rule of Caffo, Jank and Jones, 2005), the step is
taken and the pool is emptied. If not, MCEM stays and doubles its sample, while SAEM takes the step and
keeps the pool, in which the k-th batch thus has the weight 1/k.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.estimators.monte_carlo import iteration, louis, tallies
from jglmm.core.estimators.monte_carlo.ascent import ascend
from jglmm.core.estimators.monte_carlo.iteration import MOST_R_HAT, Batch, Origin, Plan, State
from jglmm.core.numerics.pytree import select, zeros_like
from jglmm.core.problem import Problem

_LEAST_RADIUS, _MOST_RADIUS = 1e-8, 2.0

begin = iteration.begin


def _overshot(state: State, score: Array, loglik: Array, error: Array) -> Array:
    """Whether the last full step went downhill: by the log-likelihoods, or failing them by the scores."""
    origin, way = state.origin, state.x - state.origin.x
    margin = 4 * jnp.hypot(error, origin.error) + 1e-10 * (1 + jnp.abs(loglik))
    fell = jnp.where(jnp.isfinite(margin), loglik < origin.loglik - margin, (origin.score + score) @ way < -1)
    return fell & (score @ way < 0) & (state.pooled == 0)


def _decide(problem: Problem, plan: Plan, state: State, fresh: louis.Evidence) -> State:
    """After a batch: stop, step, step back, or sample further."""
    batch, origin, pooled = state.batch, state.origin, state.pooled + state.batch.size
    pool = jax.tree.map(lambda old, new: old + (new - old) * batch.size / pooled, state.pool, fresh)
    pool, draws = select(state.pooled > 0, pool, fresh), pooled * plan.chains
    ascent, score = ascend(problem, state.units, state.x, pool, draws, state.radius), pool.scores.mean(0)
    levels, error = tallies.bridge(batch.tallies, state.level)
    loglik, rate = pool.value + levels.sum(), batch.tallies.accepted / pooled
    leaps = iteration.tuned(plan, state.leaps, rate)

    broken = ~jnp.isfinite(pool.value + score.sum() + pool.information.sum())
    back = broken | _overshot(state, score, loglik, error)
    enough = iteration.is_enough(problem, draws)
    definite, precise = jnp.isfinite(ascent.error), ascent.error <= plan.tol
    goal = jnp.minimum(4 * plan.tol**2, 1e-9 + 100 * ascent.noise) + 4 * ascent.noise
    near = (ascent.decrement <= goal) & ascent.settled
    converged = ~back & near & precise & enough & (tallies.r_hat(batch.tallies) <= MOST_R_HAT)
    # Negative curvature that promises little may be noise, so it is followed only on a fair sample.
    believed = (ascent.least_gain > 0) & (definite | enough | (ascent.gain > 0.5))
    full = ~back & ~near & (believed | (precise & (ascent.decrement > goal)) | (definite & ~ascent.settled))
    short = ~back & ~full & (converged | (plan.averaging & definite & (ascent.size < state.radius)))

    stuck, runaway = (
        iteration.is_stuck(rate, draws),
        full & iteration.runs_off(problem, state.x, state.x + ascent.move),
    )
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
    return iteration.step(problem, plan, state, sweeps, lambda *_: (), _decide)
