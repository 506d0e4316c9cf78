"""The starts of a mixture, run in batches by short compiled programs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jglmm.core.mixtures import options, results, sampling, search
from jglmm.core.mixtures.likelihood import COLLAPSED, FAILED
from jglmm.core.mixtures.options import DONE, MEASURE, SAMPLE, Plan, Sampler
from jglmm.core.mixtures.search import State
from jglmm.core.mixtures.task import Task, build_task
from jglmm.core.runtime import targets
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.inference.mixtures.estimates import Estimates, from_solution, messages
from jglmm.inference.mixtures.setting import Setting

# Starts that run side by side wait for the slowest, and should fit a cache together.
_MOST_LANES, _BATCH_BYTES = 5, 2**24
# About the bytes that a program works through in a second, and the fewest Newton steps it is given.
_BURST_BYTES, _LEAST_BURST = 2**33, 15
# Up to this many bytes an evaluation, spare components cost less than a program for each number of them.
_PAD_BELOW = 2**22


def _begin(task: Task, plan: Plan, seed: jax.Array, indices: jax.Array) -> State:
    return jax.vmap(functools.partial(search.begin, task, plan, seed))(indices)


def _advance(task: Task, plan: Plan, burst: jax.Array, states: State) -> State:
    return jax.vmap(functools.partial(search.advance, task, plan, burst))(states)


def _sample(task: Task, plan: Plan, states: State) -> State:
    return jax.vmap(functools.partial(sampling.sample, task, plan))(states)


def _bytes(task: Task, sampler: Sampler | None = None) -> int:
    """A rough size of the arrays that one start holds at a time."""
    problem, (size, parameters) = task.problem, task.source.shape
    rows, width, levels = len(problem.y), len(problem.Z), len(task.counts if task.unit is None else task.unit)
    values = rows * (len(problem.X) + 4 * (width + 2) ** 2) + levels * parameters * (
        4 + 3 * parameters * bool(width)
    )
    if sampler is not None:
        values += sampler.chains * (sampler.draws * levels * (4 * width + 6) + 4 * rows)
    return 8 * (size * values + 8 * len(task.free) ** 2)


def _follow(task: Task, plan: Plan, states: State) -> State:
    """Take a batch through one pass."""
    states, plain = search.resume(plan, states), dataclasses.replace(plan, sampler=None)
    work = len(states.stage) * _bytes(task) * (plan.grid.count + 4)
    burst = np.int64(max(_BURST_BYTES // work, _LEAST_BURST))
    while (states.stage != DONE).any():
        if (states.stage == SAMPLE).any():
            states = run(_sample, task, plan, states)
        else:
            states = run(_advance, task, plain, burst, states)
    return states


def _only(wanted: np.ndarray, states: State) -> State:
    """The other lanes are given up, so that nothing waits for them."""
    return states._replace(
        stage=np.where(wanted, states.stage, DONE), status=np.where(wanted, states.status, FAILED)
    )


def _lanes(task: Task, plan: Plan, starts: int) -> int:
    """How many starts run side by side."""
    if (size := _bytes(task, plan.sampler)) > (limit := targets.current().memory):
        raise InputError(
            f"This mixture would need about {size / 2**30:,.1f} GB, more than the memory here. Use fewer "
            "components, terms or draws."
        )
    return max(min(_MOST_LANES, starts, _BATCH_BYTES // _bytes(task), limit // (4 * size)), 1)


def _search(
    task: Task,
    plans: Sequence[Plan],
    seed: np.ndarray,
    starts: int,
    lanes: int,
    advance: Callable[[int, str], object],
) -> tuple[State, tuple[np.ndarray, ...], int]:
    """The best start's state, each start's outcome, and the best one's number."""
    loglik, status, iterations = np.zeros(starts), np.zeros(starts, np.int64), np.zeros(starts, np.int64)
    kept: Any = None
    for first in range(0, starts, lanes):
        indices, at = first + np.arange(lanes), slice(first, min(first + lanes, starts))
        states = _only(
            indices < starts, run(_begin, task, dataclasses.replace(plans[0], sampler=None), seed, indices)
        )
        for plan in plans:
            states = states if plan.entry == MEASURE else _follow(task, plan, states)
        count = at.stop - first
        status[at], iterations[at] = states.status[:count], search.iterations(plans[0], states)[:count]
        loglik[at] = np.where(status[at] >= COLLAPSED, math.nan, states.seen.loglik[:count])
        best = int(np.lexsort(search.merit(status[: at.stop], loglik[: at.stop]))[0])
        if best >= first:
            kept = _only(indices == best, states)
        advance(count, f"{task.active.sum()} components")
    if plans[-1].entry == MEASURE:
        kept = _follow(task, plans[-1], kept)
    return jax.tree.map(lambda leaf: leaf[best % lanes], kept), (loglik, status, iterations), best


def fit_each(
    setting: Setting,
    plan: Plan,
    numbers: Sequence[int],
    starts: Sequence[int],
    seed: int,
    advance: Callable[[int, str], object],
) -> list[Estimates]:
    """A fit for each number of components, from that many `starts`; `advance` hears of finished starts."""
    structure, problem, unit, counts = setting.lay_out()
    build = functools.partial(build_task, problem, unit, counts, setting.sharing)
    linearised, key = setting.method == "gumbel", np.array(divmod(seed, 2**32), np.uint32)
    size = max(numbers) if _bytes(build(max(numbers))) < _PAD_BELOW else None
    found = []
    for count, tries in zip(numbers, starts, strict=True):
        task = build(count, size=size, linearised=linearised)
        lanes = _lanes(task, plan, max(starts) if size else tries)
        plans = options.passes(plan, tries, linearised)
        state, outcomes, best = _search(task, plans, key, tries, lanes, advance)
        solution = run(results.conclude, task, state)
        if linearised:
            solution = run(
                results.reassess, plan.grid, build(count, size=size), solution, structure.inverse_basis
            )
        estimates = from_solution(setting, count, solution, state, outcomes, best)
        found.append(dataclasses.replace(estimates, messages=tuple(messages(setting, plan, estimates))))
    return found
