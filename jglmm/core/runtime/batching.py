"""Many replicates of one problem: what is computed for each, and how they are cut into chunks."""

import collections
import dataclasses
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jglmm.core import estimators, functions
from jglmm.core.covariances import covariance
from jglmm.core.design import Design, Params
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Problem
from jglmm.core.runtime import devices, steps

# Bytes of working memory for one chunk on one device. A CPU is fastest when they fit its cache.
_CPU_BYTES = 2**23
# The most that one chunk, and all that run at once, may plan to take of a device's memory.
_CHUNK_SHARE, _TOTAL_SHARE = 1 / 16, 1 / 4
_CPU_REPLICATES, _ACCELERATOR_REPLICATES = 256, 2**14
# Bytes for all the chunks that a CPU works on at once.
_CPU_TOTAL_BYTES = 2**30


class Outcome(NamedTuple):
    """The part of a `Solution` that is kept of a replicate."""

    beta: Any
    vcov: Any
    root: Any
    dispersion: Any
    loglik: Any
    converged: Any
    singular: Any
    iterations: Any
    delta: Any
    details: Any


def outcome(solution: Solution) -> Outcome:
    """Of the details, single numbers are kept."""
    details = {name: value for name, value in solution.details.items() if not value.ndim}
    return Outcome(*(getattr(solution, name) for name in Outcome._fields))._replace(details=details)


@dataclasses.dataclass(frozen=True)
class OnProblem:
    """`function(shared, problem, own)` for a replicate that replaces some fields of a common problem.

    Those of its residuals are a dict under that name. Its `offsets` replace only those that they name.
    """

    function: Callable[[Any, Problem, Any], Any]

    def __call__(self, common: tuple[Problem, Any], replicate: tuple[dict[str, Any], Any]) -> Any:
        (problem, shared), (fields, own) = common, replicate
        if "residuals" in fields:
            fields = fields | {"residuals": dataclasses.replace(problem.residuals, **fields["residuals"])}
        if "offsets" in fields:
            fields = fields | {"offsets": problem.offsets | fields["offsets"]}
        return self.function(shared, dataclasses.replace(problem, **fields), own)


def fit_problem(settings: Settings, problem: Problem, own: dict[str, Any] | None) -> Outcome:
    """Fit one replicate, which may have some settings of its own."""
    return outcome(estimators.solve(problem, dataclasses.replace(settings, **(own or {}))))


def draw_replicate(shared: tuple[Array, Params, Design], index: Array) -> Array:
    """The response of `core.simulate` for the key `fold_in(key(seed), index)`."""
    seed, params, design = shared
    with jax.threefry_partitionable(True):
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)
        return functions.simulate(key, params, design)


def fit_bytes(problem: Problem, settings: Settings) -> int:
    """A rough size of the arrays that one replicate's fit holds at a time."""
    layout, (columns, rows), effects = problem.layout, problem.X.shape, len(problem.Z)
    nodes = settings.nodes
    sides = columns + covariance.count(problem.terms) + 1
    by_row = columns + effects**2 + (4 if problem.distribution.linear else 24 + 8 * min(nodes**effects, 64))
    # The factor has about an entry for each index of the layout and each pair of effects.
    factor = effects * sum(np.size(leaf) for leaf in jax.tree.leaves((layout.stages, layout.complement)))
    factor += 0 if layout.complement is None else layout.complement.numbers(layout)
    factor *= 5 if any(prior.dense for _, prior, _ in layout.prior_places) else 1
    by_row += 6 * (columns + effects + problem.dispersions) * problem.structured
    by_row += estimators.named(settings.estimator).numbers_a_row(settings)
    return 8 * (rows * by_row + 6 * (layout.size * (sides + effects) + factor + sides**2))


class Chunks(NamedTuple):
    """How many replicates a chunk has on all devices together, and how many chunks run at once."""

    size: int
    workers: int


def plan_chunks(mesh: Mesh, count: int, replicate_bytes: int, on_cpu: int = _CPU_BYTES) -> Chunks:
    """Chunks for `count` replicates.

    On a CPU they take about `on_cpu` bytes, so one program serves batches of any length. The
    large chunks of an accelerator shrink by factors of four to suit a short batch.
    """
    target = devices.target_of(mesh)
    fitting = int(_CHUNK_SHARE * target.memory) // replicate_bytes
    if target.is_cpu:
        most = min(fitting, on_cpu // replicate_bytes, _CPU_REPLICATES)
    else:
        needed = 4 ** math.ceil(math.log(max(count / mesh.size, 64), 4))
        most = min(fitting, _ACCELERATOR_REPLICATES, needed)
    size = 2 ** (max(most, 1).bit_length() - 1)
    if mesh.is_multi_process:
        # Every process must start the same programs in the same order.
        return Chunks(size * mesh.size, 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    total, each = int(_TOTAL_SHARE * target.memory), size * replicate_bytes
    if target.is_cpu:
        workers = min(cores, min(total, _CPU_TOTAL_BYTES) // each) // mesh.size
    else:
        workers = min(2, total // each)
    return Chunks(size * mesh.size, max(workers, 1))


def map_chunks(
    work: Callable[[np.ndarray], Any], indices: np.ndarray, chunks: Chunks
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each chunk of `indices` with its `work`, in order.

    The first chunk runs alone, since it compiles. After an interrupt or an error no new chunk starts,
    and a long one stops at its next pause.
    """
    parts = [indices[start : start + chunks.size] for start in range(0, len(indices), chunks.size)]
    alone = len(parts) if chunks.workers == 1 else 1
    for part in parts[:alone]:
        yield part, work(part)
    pool, abandoned = ThreadPoolExecutor(chunks.workers, "jglmm"), threading.Event()

    def at_pause(_: object) -> None:
        if abandoned.is_set():
            raise CancelledError

    def watched(part: np.ndarray) -> Any:
        with steps.watching(at_pause):
            return work(part)

    waiting: collections.deque[tuple[np.ndarray, Future[Any]]] = collections.deque()
    try:
        for part in parts[alone:]:
            waiting.append((part, pool.submit(watched, part)))
            if len(waiting) > 2 * chunks.workers:
                done, future = waiting.popleft()
                yield done, future.result()
        for done, future in waiting:
            yield done, future.result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def collect(count: int, pieces: Iterable[tuple[Any, Any]]) -> Any:
    """One pytree for `count` replicates, from pairs of some places and the results that belong there."""
    whole = None
    for places, found in pieces:
        if whole is None:
            lead = np.ndim(places)
            whole = jax.tree.map(
                lambda leaf, lead=lead: np.zeros((count, *leaf.shape[lead:]), leaf.dtype), found
            )
        for results, values in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            results[places] = values
    return whole
