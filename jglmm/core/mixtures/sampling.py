"""A step of Monte Carlo EM for one start."""

import functools

import jax
import jax.numpy as jnp

from jglmm.core.mixtures import chains, likelihood, plain, search
from jglmm.core.mixtures.centres import find_centre
from jglmm.core.mixtures.likelihood import CONVERGED, UNFINISHED
from jglmm.core.mixtures.options import CLIMB, DONE, SAMPLE, Plan
from jglmm.core.mixtures.search import State, Visit
from jglmm.core.mixtures.task import Task
from jglmm.core.mixtures.tiling import by_level
from jglmm.core.numerics.pytree import select

_NEWTON_STEPS = 12


def sample(task: Task, plan: Plan, state: State) -> State:
    """One step of MCEM, if the start is at that stage: draw the effects, and maximise the bound that
    they give over all parameters. The accelerated M-step sums the labels out exactly."""
    assert plan.sampler is not None
    problem, sampling = task.problem, state.stage == SAMPLE
    components = likelihood.components_at(task, state.x)
    centres = jax.vmap(functools.partial(find_centre, problem))(components, state.seen.modes)
    keys = jax.random.split(search.step_key(state), len(task.active))
    draws = jax.vmap(functools.partial(chains.sample, problem, plan.sampler))(keys, components, centres)
    least, never = plan.least_gain * task.free.sum(), jnp.array(False)
    most, labels = _NEWTON_STEPS * sampling, state.labels
    if plan.sampler.m_step == "plain":
        # A plain step may be short anywhere, so what counts is the gain that is left, by quadrature.
        x = plain.maximise(task, state.spread, state.x, centres, draws, most)
        result = search.minimise(task, plan, state, x, 2 * least, 0 * most, never, labels, never)
        settled = result.converged
    else:
        result = search.minimise(task, plan, state, state.x, 0.1 * least, most, never, labels, never, draws)
        # Half the squared length of the step, in standard errors, is what it gained.
        move = result.x - state.x
        settled = result.converged & (0.5 * move @ result.evaluation.curvature @ move < least)
    seen, fault, steps = result.evaluation.extra[0], search.fault_of(result), state.steps + 1
    shares = task.to_levels(seen.posterior * task.counts) * (by_level(problem, problem.weights) > 0)
    moved = state._replace(
        stage=jnp.select([fault != CONVERGED, settled | (steps >= plan.steps)], [DONE, CLIMB], SAMPLE),
        status=jnp.select([fault != CONVERGED, settled], [fault, CONVERGED], UNFINISHED),
        x=result.x,
        seen=seen,
        steps=steps,
        trace=state.trace.at[steps].set(seen.loglik),
        best=Visit(result.x, seen.loglik),
        acceptance=jnp.vdot(shares, draws.acceptance) / shares.sum(),
    )
    return select(sampling, moved, state)
