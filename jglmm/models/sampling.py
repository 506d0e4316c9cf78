"""A single fit by MCEM or SAEM: a loop on the host over short programs, which Ctrl-C can stop."""

from typing import Any

import jax
import numpy as np

from jglmm.core.estimators.monte_carlo import iteration, result, sampler
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import launch, run
from jglmm.models.progress import counter

# The rows that one program passes over, in all its chains and leaps together: about a second's work.
_WORK = 3e7
# A row costs about as much as this many entries of a dense complement.
_ENTRIES = 40


def _begin(problem: Problem, plan: iteration.Plan, seed: Any, start: Any) -> tuple[iteration.State, Any]:
    state = sampler.M_STEPS[plan.m_step].begin(problem, plan, seed, start)
    return state, result.user_parameters(problem, state.x)


def _step(problem: Problem, plan: iteration.Plan, state: iteration.State, sweeps: Any) -> tuple[Any, Any]:
    state = sampler.M_STEPS[plan.m_step].step(problem, plan, state, sweeps)
    return state, result.user_parameters(problem, state.x)


def _sweep_work(problem: Problem, plan: iteration.Plan, leaps: int) -> float:
    layout, rows = problem.layout, len(problem.weights)
    entries = 0 if layout.complement is None else layout.complement.numbers(layout)
    passed = 20 * rows if layout.iterative else rows + entries / _ENTRIES
    return plan.chains * (leaps + 2 + len(problem.Z)) * passed


def sample(problem: Problem, settings: Settings, progress: bool | None) -> Solution:
    """What `sampled.solve` finds, as NumPy arrays. The details also hold the trace: the parameters at the
    start and after each iteration, and the draws that had been made by then."""
    plan, used = sampler.make_plan(problem, settings), np.diagonal(problem.x_basis) != 0
    with counter(progress, "Sampling", "draws") as advance:
        state, parameters = launch(_begin, problem, plan, settings.seed, settings.start)
        trace, draws = [(*jax.device_get(parameters), 0)], 0
        while not state.done:
            sweeps = np.int64(max(_WORK / _sweep_work(problem, plan, int(state.leaps)), 1))
            state, parameters = launch(_step, problem, plan, state, sweeps)
            # A plain M-step may pass over its draws again.
            before, draws = draws, max(draws, int(state.batch.spent) * plan.chains * bool(problem.widths))
            if int(state.iterations) == len(trace):
                trace.append((*jax.device_get(parameters), draws))
            advance(draws - before, f"iteration {len(trace) - 1}, error {float(state.ascent.error):.3f} SE")
        solution = run(result.finish, problem, plan, state)
    trace[-1] = (solution.beta, solution.root, solution.delta, draws)
    coef, root, delta, spent = map(np.array, zip(*trace, strict=True))
    details = {"trace_coef": coef[:, used], "trace_root": root, "trace_delta": delta, "trace_draws": spent}
    return solution._replace(details=solution.details | details)
