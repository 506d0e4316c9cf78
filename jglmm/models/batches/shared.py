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
from jglmm.models.batches.many_responses import Responses, loses_rank, with_rank_of
from jglmm.models.batches.ratings import lack_a_category, with_used_categories
from jglmm.models.batches.varying.arrays import Arrays
from jglmm.models.batches.varying.fields import Columns
from jglmm.models.batches.varying.reading import Reader, Values
from jglmm.models.batches.varying.whitening import flattest
from jglmm.specification.model import Model
from jglmm.specification.subsets import on_rows

_BY_ROW = ("y", "weights", "trials", "offset", "X", "Z", "D", "known", "offsets")
_OF_RESIDUALS = ("D", "basis", "inverse_basis", "known")


class Chunk(NamedTuple):
    """Some replicates as they were read.

    values: for each response.
    fields: those of `Problem` and of its residuals that vary, with the rows in the user's order. The
        weights multiply the model's.
    present: which rows each has; None if all have all.
    together, alone: which can be fitted by the batch's program, and which alias more columns than it has.
        A sound replicate that is neither lacks an ordinal category.
    """

    values: list[Values]
    fields: dict[str, Any]
    present: np.ndarray | None
    status: np.ndarray
    together: np.ndarray
    alone: np.ndarray


def _restored(kind: type["SharedDesign"], model: Model, responses: Responses) -> "SharedDesign":
    return kind(model, responses, devices.device_mesh(jax.local_devices()))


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
        varying = responses.varying or [Arrays()] * len(model.parts)
        self.readers = [Reader(part, own) for part, own in zip(model.parts, varying, strict=True)]
        self.columns = (
            Columns(model, self.structure, self.readers) if any(v.columns for v in varying) else None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.model, self.responses)

    @functools.cached_property
    def _placed(self) -> Problem:
        return devices.place(self.mesh, self.problem)

    @functools.cached_property
    def _padded_structure(self) -> Structure:
        return self.model.lay_out(padded=True)

    def chunks(self, count: int, size: Callable[[Problem], int]) -> batching.Chunks:
        """For `count` replicates, and a function that needs `size` bytes for a problem."""
        return batching.plan_chunks(self.mesh, count, size(self.problem))

    def values(self, positions: np.ndarray) -> list[Values]:
        """What the replicates have of their own, checked, for each response."""
        left, pairs = self.responses.read(positions), zip(self.readers, self.model.row_spans, strict=True)
        return [reader.read(left[:, at], self.responses.gaps, positions) for reader, at in pairs]

    def _joined(self, values: list[Values], name: str, default: Any = None) -> Any:
        """One array for all responses' rows, or None if none has its own. The others have their frames'."""
        own = [getattr(part, name) for part in values]
        if len(own) == 1 or all(array is None for array in own):
            return own[0]
        for k, part in enumerate(self.model.parts):
            common = getattr(part.frame, name) if name in ("trials", "offset") else None
            if own[k] is None:
                own[k] = np.broadcast_to(default if common is None else common, values[k].y.shape)
        return np.hstack(own)

    def read(self, positions: np.ndarray) -> Chunk:
        """Read and check a chunk."""
        values = self.values(positions)
        present, status = (
            self._joined(values, "present", True),
            np.max([own.status for own in values], axis=0),
        )
        defaults = {"y": 0.0, "weights": 1.0, "trials": 1.0, "offset": 0.0}
        fields = {
            k: own for k, fill in defaults.items() if (own := self._joined(values, k, fill)) is not None
        }
        if values[0].offsets:
            fields["offsets"] = dict(values[0].offsets)
        if self.columns is not None:
            own, aliased = self.columns.fields(values, present)
            status[aliased & (status == Status.CONVERGED)], fields = Status.ALIASED, fields | own
        sound, alone = status == Status.CONVERGED, np.zeros(len(positions), bool)
        sound &= ~lack_a_category(self.model, fields["y"])
        if present is not None and not present[sound].all():
            fields["weights"] = present * fields.get("weights", 1.0)
            if self.columns is None or "X" not in fields:
                alone[sound] = loses_rank(self.model, present[sound])
            else:
                owners = self.model.column_owners[~self.model.frame.aliased]
                alone[sound] = flattest(fields["X"][sound], present[sound], owners) < 1e-8
                for at in np.flatnonzero(alone).tolist():
                    identified = with_rank_of(self.whole(values, at), present[at])[1]
                    if not identified[self.columns.fixed.places].all():
                        status[at], sound[at], alone[at] = Status.ALIASED, False, False
        return Chunk(values, fields, present, status, sound & ~alone, alone)

    def run(self, function: Callable[..., Any], size: int, chunk: Chunk, shared: Any, own: Any = None) -> Any:
        """The results for the replicates that go `together`, of which `own` has the arrays."""
        at, arrange = slice(None) if chunk.together.all() else chunk.together, self.structure.arrange
        taken = jax.tree.map(lambda array: array[at], chunk.fields)
        fields = {k: jax.tree.map(arrange, own) if k in _BY_ROW else own for k, own in taken.items()}
        if "weights" in fields:
            fields["weights"] *= self.problem.weights
        if residuals := {name: fields.pop(name) for name in _OF_RESIDUALS if name in fields}:
            fields["residuals"] = residuals
        on_problem = batching.OnProblem(function)
        return devices.run_chunk(on_problem, self.mesh, size, (self._placed, shared), (fields, own))

    def fit(
        self, positions: np.ndarray, size: int, chunk: Chunk, settings: Any, own: Any
    ) -> batching.Outcome:
        """Fit the replicates that go `together`, which are those at `positions`."""
        return self.run(batching.fit_problem, size, chunk, settings, own)

    def _parts(self, values: list[Values], at: int) -> list[Model]:
        return [reader.model_at(own, at) for reader, own in zip(self.readers, values, strict=True)]

    def whole(self, values: list[Values], at: int) -> Model:
        """One replicate's model, still with the rows that it lacks."""
        return self.model.with_parts(self._parts(values, at))

    def apart(self, chunk: Chunk, at: int) -> tuple[Model, np.ndarray, Structure, Problem]:
        """A replicate that goes `alone`, laid out as a single fit is, and the columns that it identifies."""
        assert chunk.present is not None
        model, identified = with_rank_of(self.whole(chunk.values, at), chunk.present[at])
        structure = model.lay_out(padded=True) if "Z" in chunk.fields else self._padded_structure
        problem = model.problem(structure, padded=True)
        weights = problem.weights * structure.arrange(chunk.present[at].astype(float))
        return model, identified, structure, dataclasses.replace(problem, weights=weights)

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
        chunks = self.chunks(len(positions), size)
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
        values = self.values(np.array([position]))
        keep = [np.ones(own.y.shape[1], bool) if own.present is None else own.present[0] for own in values]
        parts = self._parts(values, 0)
        for k, (part, own) in enumerate(zip(parts, values, strict=True)):
            if own.unweighted is not None and (zeros := int(own.unweighted[0])):
                # `on_rows` counts them as missing.
                counts: Any = {
                    "n_missing": part.frame.n_missing - zeros,
                    "n_zero_weight": part.frame.n_zero_weight + zeros,
                }
                parts[k] = dataclasses.replace(part, frame=dataclasses.replace(part.frame, **counts))
        return with_used_categories(self.model.with_parts(on_rows(parts, keep)))
