"""The starts of a mixture, run in batches by short compiled programs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jglmm.core import covariance
from jglmm.core.mixtures import options, results, search
from jglmm.core.mixtures.likelihood import COLLAPSED
from jglmm.core.mixtures.options import Plan
from jglmm.core.mixtures.search import DONE, SAMPLE, State
from jglmm.core.mixtures.task import Task, build_task
from jglmm.core.programs import run
from jglmm.errors import InputError
from jglmm.formula.memory import memory_bytes
from jglmm.models.mixtures.estimates import Estimates, from_solution
from jglmm.models.mixtures.setting import Setting

# Starts that run side by side wait for the slowest, and should fit a cache together.
_MOST_LANES, _BATCH_BYTES = 5, 2**24
# About the bytes that a program works through in a second, and the fewest Newton steps it is given.
_BURST_BYTES, _LEAST_BURST = 2**32, 15
# Up to this many bytes an evaluation, spare components cost less than a program for each number of them.
_PAD_BELOW = 2**23


def _begin(task: Task, plan: Plan, seed: jax.Array, indices: jax.Array) -> State:
    return jax.vmap(functools.partial(search.begin, task, plan, seed))(indices)


def _advance(task: Task, plan: Plan, burst: jax.Array, states: State) -> State:
    return jax.vmap(functools.partial(search.advance, task, plan, burst))(states)


def _sample(task: Task, plan: Plan, states: State) -> State:
    return jax.vmap(functools.partial(search.sample, task, plan))(states)


def _bytes(task: Task, plan: Plan) -> int:
    """A rough size of the arrays that one start holds at a time."""
    problem, size = task.problem, len(task.active)
    (columns, rows), width = problem.X.shape, len(problem.Z)
    by_node = 2 * (columns + width + covariance.count(problem.widths)) + 8
    values = size * rows * plan.nodes**width * by_node + 8 * len(task.free) ** 2
    if plan.sampler is not None:
        drawn = plan.sampler.draws * problem.layout.shapes[0].levels * (2 * width + 4)
        values += size * plan.sampler.chains * (drawn + rows * by_node)
    return 8 * values


def _finish(task: Task, plan: Plan, seed: np.ndarray, indices: np.ndarray, count: int) -> State:
    """Run a batch, of which the first `count` starts are wanted."""
    plain = dataclasses.replace(plan, sampler=None)
    burst = np.int64(max(_BURST_BYTES // (len(indices) * _bytes(task, plain)), _LEAST_BURST))
    states = run(_begin, task, plain, seed, indices)
    states = states._replace(stage=np.where(np.arange(len(indices)) < count, states.stage, DONE))
    while (states.stage != DONE).any():
        if (states.stage == SAMPLE).any():
            states = run(_sample, task, plan, states)
        else:
            states = run(_advance, task, plain, burst, states)
    return states


def _search(
    task: Task, plan: Plan, seed: np.ndarray, starts: int, most: int, advance: Callable[[int], object]
) -> tuple[State, tuple[np.ndarray, ...], int]:
    """The best start's state, each start's outcome, and the best one's number."""
    if (size := _bytes(task, plan)) > memory_bytes():
        raise InputError(
            f"This mixture would need about {size / 2**30:,.1f} GB, more than the memory here. Use fewer "
            "components, random effects, nodes or draws."
        )
    lanes = max(
        min(_MOST_LANES, most, _BATCH_BYTES // _bytes(task, dataclasses.replace(plan, sampler=None))), 1
    )
    lanes = max(min(lanes, memory_bytes() // (4 * size)), 1)
    loglik, status, iterations = np.zeros(starts), np.zeros(starts, int), np.zeros(starts, int)
    kept: Any = None
    for first in range(0, starts, lanes):
        count = min(lanes, starts - first)
        states, at = _finish(task, plan, seed, first + np.arange(lanes), count), slice(first, first + count)
        status[at], iterations[at] = states.status[:count], search.iterations(plan, states)[:count]
        loglik[at] = np.where(status[at] >= COLLAPSED, math.nan, states.seen.loglik[:count])
        best = int(np.lexsort(search.merit(status[: at.stop], loglik[: at.stop]))[0])
        if best >= first:
            kept = jax.tree.map(functools.partial(np.take, indices=best - first, axis=0), states)
        advance(count)
    return kept, (loglik, status, iterations), best


def fit_each(
    setting: Setting,
    plan: Plan,
    numbers: Sequence[int],
    starts: Sequence[int],
    seed: int,
    advance: Callable[[int], object],
) -> list[Estimates]:
    """A fit for each number of components, from that many `starts`; `advance` hears of finished starts."""
    structure, *parts = setting.lay_out()
    build = functools.partial(build_task, *parts, setting.sharing)  # type: ignore[call-arg]
    linearised, key = setting.method == "gumbel", np.array(divmod(seed, 2**32), np.uint32)
    working = options.for_task(plan, linearised)
    size = max(numbers) if _bytes(build(max(numbers)), working) < _PAD_BELOW else None
    found = []
    for count, tries in zip(numbers, starts, strict=True):
        task = build(count, size=size, linearised=linearised)
        state, outcomes, best = _search(task, working, key, tries, max(starts) if size else tries, advance)
        solution = run(results.conclude, task, state)
        if linearised:
            real = build(count, size=size)
            solution = run(results.reassess, real, solution, structure.inverse_basis, fixed=(plan.nodes,))
        found.append(from_solution(setting, count, solution, state, outcomes, best))
    return found
