"""One large fit on several devices, spread by the levels of its leading factor.

Each device holds a run of those levels and all their rows. The program is that of one device; XLA
partitions it from where its inputs lie, and adds the sums across devices.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jglmm.core.devices import place
from jglmm.core.maximum import Settings, Solution, maximise
from jglmm.core.problem import Problem
from jglmm.core.programs import engine_settings, run


def _by_rows(mesh: Mesh, tree: Any) -> Any:
    """Put host arrays on the devices, split along their last axis."""

    def put(array: np.ndarray) -> jax.Array:
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * (array.ndim - 1), *mesh.axis_names))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    with engine_settings():
        return jax.tree.map(put, tree)


def distribute(mesh: Mesh, problem: Problem) -> Problem:
    """A problem that was laid out in `mesh.size` shards, on the devices."""

    def split(part: Any, *names: str) -> Any:
        return part and dataclasses.replace(
            part, **{name: _by_rows(mesh, getattr(part, name)) for name in names}
        )

    complement = split(problem.layout.complement, "column", "entry", "place")
    layout = dataclasses.replace(split(problem.layout, "level"), complement=complement)
    problem = dataclasses.replace(split(problem, "y", "X", "Z", "weights", "offset", "trials"), layout=layout)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else place(mesh, leaf), problem)


def _maximise_for_all(mesh: Mesh, problem: Problem, settings: Settings) -> Solution:
    return lax.with_sharding_constraint(maximise(problem, settings), NamedSharding(mesh, PartitionSpec()))


def maximise_on(mesh: Mesh, problem: Problem, settings: Settings) -> Solution:
    """`maximise` across the mesh; every process gets the whole solution on its host."""
    return run(_maximise_for_all, distribute(mesh, problem), place(mesh, settings), fixed=(mesh,))
