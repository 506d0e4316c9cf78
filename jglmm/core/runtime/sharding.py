"""One large fit on several devices, spread by the levels of its leading factor.

Each device holds a run of those levels and all their rows. The program is that of one device; XLA
partitions it from where its inputs lie, and adds the sums across devices.
"""

import dataclasses
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jglmm.core.estimators import solve
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Problem
from jglmm.core.runtime.devices import check_agreement, put


def distribute(mesh: Mesh, problem: Problem) -> Problem:
    """A problem that was laid out in `mesh.size` shards, on the devices."""
    check_agreement(mesh, problem)

    def split(part: Any, *names: str) -> Any:
        return part and dataclasses.replace(
            part, **{name: put(mesh, getattr(part, name), axis=-1) for name in names}
        )

    complement = split(problem.layout.complement, "column", "entry", "place")
    layout = dataclasses.replace(split(problem.layout, "level"), complement=complement)
    problem = dataclasses.replace(split(problem, "y", "X", "Z", "weights", "offset", "trials"), layout=layout)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else put(mesh, leaf), problem)


def maximise_on(mesh: Mesh, problem: Problem, settings: Settings) -> Solution:
    """A fit across the mesh; every process gets the whole solution."""
    return lax.with_sharding_constraint(solve(problem, settings), NamedSharding(mesh, PartitionSpec()))
