"""Replicates that share one design."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jglmm.core.arrangement import Structure
from jglmm.core.problem import Problem
from jglmm.core.runtime import batching, devices, targets
from jglmm.core.runtime.programs import run
from jglmm.inference.replicates import Status
from jglmm.models.batches.many_responses import Responses, loses_rank, screen, with_rank_of
from jglmm.specification.model import Model
from jglmm.specification.subsets import on_rows


class Chunk(NamedTuple):
    """Some replicates as they were read.

    present: which rows each has; None if all have all.
    together, alone: which can be fitted by the batch's program, and which alias more columns than it has.
    """

    y: np.ndarray
    present: np.ndarray | None
    status: np.ndarray
    together: np.ndarray
    alone: np.ndarray


class SharedDesign:
    """The `Source` of replicates that have the rows and the groups of one model."""

    def __init__(self, model: Model, responses: Responses, mesh: Mesh) -> None:
        if len(model.parts) > 1:
            model = model.suited_to(responses.read(np.zeros(1, int))[0])
        self.model, self.responses, self.mesh = model, responses, mesh
        self.target = devices.target_of(mesh)
        with targets.using(self.target):
            self.structure = model.lay_out()
        self.problem = model.problem(self.structure)

    @functools.cached_property
    def _placed(self) -> Problem:
        return devices.place(self.mesh, self.problem)

    @functools.cached_property
    def _padded_structure(self) -> Structure:
        return self.model.lay_out(padded=True)

    def read(self, positions: np.ndarray) -> Chunk:
        """Read and check a chunk."""
        y, present, status = screen(self.model, self.responses.read(positions), self.responses.gaps)
        sound, alone = status == Status.CONVERGED, np.zeros(len(y), bool)
        if present is not None:
            alone[sound] = loses_rank(self.model, present[sound])
        return Chunk(y, present, status, sound & ~alone, alone)

    def run(self, function: Callable[..., Any], size: int, chunk: Chunk, shared: Any, own: Any = None) -> Any:
        """The results for the replicates that go `together`, of which `own` has the arrays."""
        at = slice(None) if chunk.together.all() else chunk.together
        fields = {"y": self.structure.arrange(chunk.y[at])}
        if chunk.present is not None and not chunk.present[at].all():
            fields["weights"] = self.problem.weights * self.structure.arrange(chunk.present[at].astype(float))
        on_problem = batching.OnProblem(function)
        return devices.run_chunk(on_problem, self.mesh, size, (self._placed, shared), (fields, own))

    def apart(self, chunk: Chunk, at: int) -> tuple[Model, np.ndarray, Structure, Problem]:
        """A replicate that goes `alone`, laid out as a single fit is, and the columns that it identifies."""
        assert chunk.present is not None
        (model, identified), structure = with_rank_of(self.model, chunk.present[at]), self._padded_structure
        problem = model.problem(structure, padded=True)
        weights = problem.weights * structure.arrange(chunk.present[at].astype(float))
        problem = dataclasses.replace(problem, y=structure.arrange(chunk.y[at]), weights=weights)
        return model, identified, structure, problem

    def _in_all_columns(self, chunk: Chunk, at: int) -> Problem:
        """The problem of a replicate that goes `alone`, with the columns that it lacks as padding."""
        model, _, _, problem = self.apart(chunk, at)
        kept, rank = ~model.frame.aliased[~self.model.frame.aliased], len(model.frame.basis)
        X, basis = np.zeros((len(kept), len(problem.y))), np.zeros((len(kept), len(kept)))
        X[kept], basis[np.ix_(kept, kept)] = problem.X[:rank], model.frame.basis
        return dataclasses.replace(problem, X=X, x_basis=basis)

    def map(
        self,
        function: Callable[[Any, Problem, Any], Any],
        positions: np.ndarray,
        shared: Any,
        own: Any,
        size: Callable[[Problem], int],
    ) -> Any:
        """See `Source`."""
        chunks = batching.plan_chunks(self.mesh, len(positions), size(self.problem))
        placed = devices.place(self.mesh, shared)

        def work(places: np.ndarray) -> list[tuple[np.ndarray, Any]]:
            chunk, found = self.read(positions[places]), []
            if len(together := places[chunk.together]):
                arrays = jax.tree.map(lambda leaf: leaf[together], own)
                found.append((together, self.run(function, chunks.size, chunk, placed, arrays)))
            for at in np.flatnonzero(chunk.alone):
                arrays = jax.tree.map(functools.partial(np.take, indices=places[at], axis=0), own)
                found.append(
                    (places[at], run(function, shared, self._in_all_columns(chunk, int(at)), arrays))
                )
            return found

        with targets.using(self.target):
            done = batching.map_chunks(work, np.arange(len(positions)), chunks)
            return batching.collect(len(positions), (piece for _, pieces in done for piece in pieces))

    def model_of(self, position: int) -> Model:
        """See `Source`."""
        chunk, spans = self.read(np.array([position])), self.model.row_spans
        present = np.ones(self.model.rows, bool) if chunk.present is None else chunk.present[0]
        parts = [
            dataclasses.replace(part, frame=dataclasses.replace(part.frame, y=chunk.y[0, at]))
            for part, at in zip(self.model.parts, spans, strict=True)
        ]
        return on_rows(parts, [present[at] for at in spans])
