"""EM and its variants for one start, as a state that a program advances and the host may pause.

A start takes an M-step on its partition, then the steps of its method, and then climbs the likelihood
by Newton's method. For `em` the climb is the acceleration and ends at the estimate. A stochastic
method keeps its own estimate, which the climb only judges.

The labels are the missing data. An M-step raises Q with the random effects integrated out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core.likelihoods.first_guess import first_vector
from jglmm.core.likelihoods.modes import first_mode
from jglmm.core.mixtures import likelihood, starts
from jglmm.core.mixtures.centres import first_modes
from jglmm.core.mixtures.likelihood import CONVERGED, DUPLICATE, EMPTY, FAILED, UNFINISHED, Seen
from jglmm.core.mixtures.options import AVERAGE, CLIMB, DONE, MEASURE, PARTITION, RETURN, SAMPLE, STEP, Plan
from jglmm.core.mixtures.task import Task, library
from jglmm.core.numerics.pytree import select
from jglmm.core.optimise import optimiser

# For each stage, the most Newton steps and their goal; the climb has its own. Drawn labels move
# Q further, so a stochastic method takes twice the steps.
_NEWTON_STEPS = (30, 2, 0, 0, 0, 0, 0, 0)
_GOALS = (0.5, 1e-4, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
# A stochastic estimate has converged if the climb gains less log-likelihood than this, per parameter.
_SHORTFALL = 0.1


class Visit(NamedTuple):
    """A point and its log-likelihood."""

    x: Array
    loglik: Array


class State(NamedTuple):
    """One start.

    labels: its partition. steps, climbs: how many of each it has taken.
    trace: the log-likelihood after the first M-step, and after each step that leads to the estimate.
    mean: the sum of SEM's later iterates. best: the stochastic estimate so far.
    summit: where the climb ended, with the observed `information` there.
    """

    key: Array
    spread: Array
    stage: Any
    status: Any
    labels: Array
    x: Array
    seen: Seen
    steps: Array
    climbs: Array
    trace: Any
    mean: Array
    best: Visit
    summit: Visit
    information: Array
    acceptance: Array


def begin(task: Task, plan: Plan, seed: Array, index: Array) -> State:
    """The start of that number, for the data of a threefry key. All components begin as the pooled model."""
    problem, size = task.problem, len(task.active)
    values, units = first_vector(problem)
    residuals = problem.without_offset(first_mode(problem).eta) - values[: len(problem.X)] @ problem.X
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)
    labels = starts.partition(task, starts.features(task, residuals), key, index)
    x = jnp.tile(jnp.append(values, 0.0), size) * task.free
    spread, zero, count = 0.5 * units.predictor, jnp.zeros(()), jnp.zeros((), int)
    seen = Seen(jnp.stack([first_modes(problem)] * size), labels, zero, jnp.zeros(size), count, count)
    nowhere, trace = Visit(x, zero - jnp.inf), jnp.full(plan.trace_length, jnp.nan, float)
    return State(
        key=jax.random.key_data(key),
        spread=spread,
        stage=count + PARTITION,
        status=count + UNFINISHED,
        labels=labels,
        x=x,
        seen=seen,
        steps=count,
        climbs=count,
        trace=trace,
        mean=0 * x,
        best=nowhere,
        summit=nowhere,
        information=jnp.zeros((len(x), len(x))),
        acceptance=zero + jnp.nan,
    )


def step_key(state: State) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.steps + 1)


def minimise(
    task: Task, plan: Plan, state: State, x: Array, goal: Array, most: Array, record: Array, *objective: Any
) -> optimiser.Result:
    """Its extra is what was seen, the trace, and the place there for the next value, if they are recorded."""

    def evaluate(x: Array, extra: tuple[Seen, Array, Array], _: Array) -> optimiser.Evaluation:
        seen, trace, place = extra
        at = likelihood.evaluate(task, plan.grid, state.spread, x, seen.modes, *objective)
        trace = jnp.where(record & (jnp.arange(len(trace)) == place), at.extra.loglik, trace)
        return at._replace(extra=(at.extra, trace, place + 1))

    lower = likelihood.lower_bounds(task)
    place = jnp.maximum(jnp.isfinite(state.trace).sum() - (state.stage == CLIMB), 0)
    return optimiser.minimise(evaluate, x, (state.seen, state.trace, place), lower, goal, most)


def fault_of(result: optimiser.Result) -> Array:
    valid = jnp.isfinite(result.evaluation.value + result.decrement)
    return jnp.where(valid, result.evaluation.extra[0].fault, FAILED)


def _labels(plan: Plan, state: State) -> Array:
    """The weights of an M-step: the posterior probabilities, labels drawn from them, or a blend.

    SAEM draws for the first quarter of its steps, is EM for the last, and cools evenly between them.
    """
    posterior = state.seen.posterior
    chance = jax.random.uniform(step_key(state), posterior.shape[1:])
    reached = jnp.cumsum(posterior, axis=0)
    drawn = (chance * reached[-1] >= reached).sum(0) == jnp.arange(len(posterior))[:, None]
    heat = jnp.where(plan.cooling, jnp.clip(1.5 - 2 * (state.steps + 1) / plan.steps, 0, 1), plan.stochastic)
    return jnp.where(state.stage == PARTITION, state.labels, heat * drawn + (1 - heat) * posterior)


def _after_steps(plan: Plan) -> Array:
    return jnp.where(plan.stochastic & ~plan.cooling, AVERAGE, CLIMB)


def _move(task: Task, plan: Plan, burst: Array, state: State) -> State:
    """One M-step, one evaluation, or up to `burst` steps of the climb."""
    partition, step, average, climb, back = (
        state.stage == stage for stage in (PARTITION, STEP, AVERAGE, CLIMB, RETURN)
    )
    later = plan.steps - plan.steps // 2
    x = jnp.where(average, state.mean / later, state.x)
    x = jnp.where(back | (climb & plan.stochastic & (state.climbs == 0)), state.best.x, x)
    x = jnp.where(state.stage == MEASURE, state.summit.x, x)
    allowed = jnp.minimum(plan.climbs - state.climbs, burst)
    most = jnp.where(climb, allowed, jnp.array(_NEWTON_STEPS)[state.stage] * (1 + plan.stochastic))
    goal = jnp.where(climb, plan.tolerance * task.problem.rows, jnp.array(_GOALS)[state.stage])
    record, labels = climb & ~plan.stochastic, _labels(plan, state)
    result = minimise(task, plan, state, x, goal, most, record, labels, partition | step)
    (seen, trace, _), fault = result.evaluation.extra, fault_of(result)
    small = task.active & (labels @ task.counts / task.counts.sum() < plan.least_share)
    fault = jnp.where(step & small.any(), jnp.maximum(fault, EMPTY), fault)

    # Drawn labels that spoil a component are rejected, unless components may die. So is such a mean.
    rejected = (fault != CONVERGED) & plan.stochastic & ((step & (plan.least_share == 0)) | average)
    x, seen = select(rejected, (state.x, state.seen), (result.x + climb * result.move, seen))
    steps, climbs = state.steps + step, state.climbs + climb * result.iterations
    trace = jnp.where((partition | step) & (jnp.arange(len(trace)) == steps), seen.loglik, trace)
    counted = step & (steps > plan.steps - later)
    better = ((counted | average) & (seen.loglik > state.best.loglik)) | (step & plan.cooling)
    summit, information = select(
        climb, (Visit(x, seen.loglik), result.evaluation.curvature), (state.summit, state.information)
    )

    paused = ~result.converged & (result.iterations == burst) & (climbs < plan.climbs)
    shortfall = summit.loglik - state.best.loglik
    short = plan.stochastic & (shortfall > _SHORTFALL * task.free.sum())
    settled = result.converged & ~short & (~plan.sampling | (state.status == CONVERGED))
    verdict = jnp.maximum(seen.doubt, jnp.where(settled, CONVERGED, UNFINISHED))
    broken = (fault != CONVERGED) & ~rejected
    status = jnp.where(broken, fault, jnp.where(climb & ~paused, verdict, state.status))
    stage = jnp.select(
        [broken | back, partition, step & (steps < plan.steps), step, average | paused, plan.stochastic],
        [DONE, jnp.where(plan.sampling, SAMPLE, STEP), STEP, _after_steps(plan), CLIMB, RETURN],
        DONE,
    )
    moved = state._replace(
        stage=stage,
        status=status,
        x=x,
        seen=seen,
        steps=steps,
        climbs=climbs,
        trace=trace,
        mean=state.mean + counted * x,
        best=select(better, Visit(x, seen.loglik), state.best),
        summit=summit,
        information=information,
    )
    measured = state._replace(stage=jnp.full_like(stage, DONE), information=result.evaluation.curvature)
    return select(state.stage == MEASURE, measured, moved)


def advance(task: Task, plan: Plan, burst: Array, state: State) -> State:
    """Go on until the start is done or needs `sample`, or until about `burst` Newton steps are spent."""

    def going(carry: tuple[State, Array]) -> Array:
        return (carry[0].stage != DONE) & (carry[0].stage != SAMPLE) & (carry[1] < burst)

    def move(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, spent = carry
        return _move(task, plan, burst, state), spent + jnp.where(state.stage == CLIMB, burst // 2, 5)

    return lax.while_loop(going, move, (state, jnp.zeros((), int)))[0]


def resume(plan: Plan, state: State) -> State:
    """Send a start that is done and sound to the plan's entry. A new climb has a new trace, since its grid
    is another. NumPy arrays stay on the host."""
    again = (state.stage == DONE) & (state.status <= DUPLICATE)
    trace = library(state.trace).where((again & (plan.entry == CLIMB))[..., None], math.nan, state.trace)
    return state._replace(stage=state.stage + again * (plan.entry - DONE), trace=trace)


def merit(status: Any, loglik: Any) -> Any:
    """A rank for the starts of one task: sound ones by likelihood, and then the others by their status.
    One that converged beats an unfinished one that is hardly better. Returns the keys of a lexical sort."""
    return -loglik - 0.01 * (status == CONVERGED), status * (status > UNFINISHED)


def iterations(plan: Plan, state: State) -> Any:
    """The steps that led to the estimate."""
    return state.steps + ~plan.stochastic * state.climbs
