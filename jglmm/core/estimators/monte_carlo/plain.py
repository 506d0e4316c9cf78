"""MCEM with the M-step of plain EM, as McCulloch (1997) and Martinez (2006) have it.

The missing data are the effects themselves. Σ becomes the mean of their squares over the draws and the
levels, and β and δ maximise the rows' mean log-density. No draw is stored: where one Newton step does not
reach that maximum, the chains are run again from the same random numbers.

Such a step is short wherever the effects hide much information, so it says nothing of convergence. The
distance to the maximum comes from Louis's information instead, and sets the next sample's size too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.estimators.fixed_points.variance_steps import level_counts
from jglmm.core.estimators.monte_carlo import approximation, complete, iteration, louis, tallies
from jglmm.core.estimators.monte_carlo.approximation import Approximation
from jglmm.core.estimators.monte_carlo.ascent import ascend
from jglmm.core.estimators.monte_carlo.iteration import Batch, Plan, State
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.numerics.pytree import select, zeros_like
from jglmm.core.optimise.newton_step import newton_step
from jglmm.core.problem import Point, Problem

# Below this squared Newton decrement of Q, the last step is taken unchecked.
_GOAL, _MOST_PASSES = 1e-2, 40


class Search(NamedTuple):
    """The M-step under way: the chains where its sample began, the `trial` at which this pass over the
    sample measures Q, and the `best` point so far with its `value` of -Q."""

    z: Array
    trial: Array
    best: Array
    value: Array
    passes: Array


def _search_from(z: Array, x: Array) -> Search:
    return Search(z, x, x, jnp.zeros(()) + jnp.inf, jnp.zeros((), int))


def begin(problem: Problem, plan: Plan, seed: Array, start: Point | None) -> State:
    state = iteration.begin(problem, plan, seed, start)
    sums = complete.no_expansion(problem), jnp.zeros((len(problem.Z),) * 2)
    return state._replace(batch=state.batch._replace(own=sums), own=_search_from(state.batch.z, state.x))


def _measure(at: Approximation, state: State, z: Array, shift: Array) -> tuple[Array, Array]:
    """Over the chains: the rows' mean expansion at the trial, and the mean squares of the effects."""
    problem, layout, trial = at.problem, at.problem.layout, state.own.trial
    eta = at.mode.eta + (trial - state.x)[: len(problem.X)] @ problem.X + shift
    rows = complete.expansion(problem, problem.dispersion(problem.unpack(trial)[1].log_dispersion), eta)
    if not problem.widths:
        return rows, jnp.zeros((0, 0))
    seen = solvers.project(layout, jnp.ones_like(problem.Z), 1.0 * (problem.weights > 0)[None]) > 0
    effects = seen * (at.mode.effects + approximation.scaled(at, z))
    return rows, solvers.outer_sum(layout, effects, effects) / len(z)


def _maximise(problem: Problem, state: State) -> tuple[Search, Array, Array]:
    """After a pass: the search, whether it has ended, and the M-step's result if so."""
    search, likelihood = state.own, Laplace(problem)
    rows, squares = (total / state.batch.size for total in state.batch.own)
    value, gradient, hessian = complete.quadratic(problem, rows)
    lower = likelihood.lower_bounds(len(state.x))
    scale = jnp.where((search.trial <= lower) & (gradient > 0), 0.0, likelihood.scales(state.units, state.x))
    newton = newton_step(scale * gradient, jnp.outer(scale, scale) * hessian, jnp.ones(()))
    better = (value < search.value) & jnp.isfinite(newton.decrement)
    onward = jnp.maximum(search.trial + scale * newton.move, lower)
    trial, best = jnp.where(better, onward, (search.best + search.trial) / 2), search.best
    best, value = select(better, (search.trial, value), (best, search.value))
    reached = better & (newton.decrement <= _GOAL)
    x = jnp.where(reached, trial, best)
    if problem.widths:
        matrix = covariance.same_term(problem.widths) * squares / level_counts(problem)
        x = x.at[likelihood.theta_span].set(covariance.to_theta(problem.terms, matrix))
    return (
        Search(search.z, trial, best, value, search.passes + 1),
        reached | (search.passes >= _MOST_PASSES),
        x,
    )


def _decide(problem: Problem, plan: Plan, state: State, evidence: louis.Evidence) -> State:
    """After a pass: stop, pass over the same sample again, or take the M-step."""
    batch, draws = state.batch, state.batch.size * plan.chains
    ascent = ascend(problem, state.units, state.x, evidence, draws, state.radius)
    # In standard errors, and NaN unless the likelihood curves down: how far the maximum may be.
    distance = jnp.sqrt(ascent.decrement + ascent.error**2)
    first, rate = batch.spent == plan.burn_in + plan.sweeps, batch.tallies.accepted / batch.size
    near = (distance <= plan.tol) & ascent.settled
    converged = near & iteration.is_enough(problem, draws) & ~first
    converged &= tallies.r_hat(batch.tallies) <= iteration.MOST_R_HAT

    search, ended, x = _maximise(problem, state)
    hopeless = iteration.is_stuck(rate, batch.spent * plan.chains) | iteration.runs_off(problem, state.x, x)
    hopeless |= ~jnp.isfinite(evidence.value + evidence.information.sum() + search.value + x.sum())
    done = converged | hopeless | (batch.spent >= plan.most_sweeps) | (state.iterations >= plan.max_iter)

    # The noise of M draws keeps plain EM at a squared distance of up to half the parameters over M.
    parameters = len(x) - (~problem.used).sum()
    growth = jnp.where(near, 2.0, jnp.fmax(parameters / draws, 2 * ascent.error**2) / distance**2)
    growth = jnp.clip(jnp.nan_to_num(growth), 1.0, 2.0 if problem.widths else 1.0)
    sums, counted, own = zeros_like((batch.sums, batch.tallies, batch.own))
    empty = Batch(
        batch.z, zeros_like(batch.sweep) - plan.burn_in, batch.size, batch.spent, sums, counted, own
    )
    levels = tallies.bridge(batch.tallies, state.level)[0]
    state = state._replace(
        pool=evidence,
        pooled=batch.size,
        ascent=ascent._replace(error=distance),
        converged=converged,
        done=done,
    )
    again = empty._replace(z=search.z, spent=batch.spent - batch.size - plan.burn_in)
    moved = state._replace(
        x=x,
        batch=empty._replace(size=jnp.ceil(growth * batch.size).astype(int)),
        level=jnp.where(jnp.isfinite(levels), levels, state.level),
        leaps=iteration.tuned(plan, state.leaps, rate),
        iterations=state.iterations + 1,
        own=_search_from(batch.z, x),
    )
    return select(done, state, select(ended, moved, state._replace(batch=again, own=search)))


def step(problem: Problem, plan: Plan, state: State, sweeps: Array) -> State:
    return iteration.step(problem, plan, state, sweeps, _measure, _decide)
