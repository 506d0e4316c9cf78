"""Replicates of a linear model with one known covariance, which one eigendecomposition makes diagonal."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jglmm.core.likelihoods.maximum import Settings
from jglmm.core.postfit import replicates
from jglmm.core.problem import Problem
from jglmm.core.rotated.likelihood import ForTests, best_on_grid, fit_rotated, residual_freedom
from jglmm.core.rotated.problem import Rotated, along
from jglmm.core.rotated.rotation import rotation_of
from jglmm.core.runtime import batching, devices, programs
from jglmm.core.solvers.known import DenseKnown
from jglmm.inference.diagnosis.variances import NO_FREEDOM
from jglmm.inference.replicates import Replicates
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.shared import Chunk, SharedDesign
from jglmm.models.batches.varying.arrays import Arrays
from jglmm.models.batches.varying.reading import Reader
from jglmm.specification.model import Model

# A chunk is long enough to make its rotation an efficient product of matrices, though it outgrows the cache.
_CHUNK_BYTES = 2**25
# A fit with a sparse precision takes about as long as this much of the q³ of an eigendecomposition, a level.
_SPARSE_FIT, _MOST_SPARSE = 5e4, 8000
# Replicates that lack rows are padded to this many indicators, or a power of two times it.
_LEAST_GAPS = 16
# Indicators of so few operations are always used. The second number stands for doing without them.
_CHEAP, _GENERAL = 1e7, -1
# The bytes that a batch may keep for its tests.
_MOST_KEPT = 2**28


def can_rotate(model: Model, responses: Responses, mesh: Mesh) -> bool:
    """Whether all replicates have V = W⁻¹ + λZAZ' on the rows that they have, and the rotation pays."""
    linear = len(model.parts) == 1 and model.distribution.linear and not model.structured
    if not (linear and model.known and model.widths == [1] and model.solver == "auto"):
        return False
    (factor,), (arrays,) = model.factors, responses.varying or [Arrays()]
    terms = Reader(model, arrays).terms.get("mean")
    if arrays.weights is not None or (terms is not None and terms.z_columns) or not factor.terms[0].any():
        return False
    levels = len(np.unique(factor.codes))
    sparse_pays = levels <= _MOST_SPARSE and levels**2 <= _SPARSE_FIT * len(responses.labels)
    return (isinstance(factor.known, DenseKnown) or sparse_pays) and (
        64 * levels**2 <= devices.target_of(mesh).memory
    )


class RotatedDesign(SharedDesign):
    """A shared design that `can_rotate`. Its problems are `Rotated`, and its rows are in the user's order."""

    def __init__(self, model: Model, responses: Responses, mesh: Mesh) -> None:
        super().__init__(model, responses, mesh)
        problem, (factor,) = self.problem, model.factors
        assert factor.known is not None
        assert self.structure.source is None
        X, varying = problem.X, np.zeros(0, int)
        if self.columns is not None and self.columns.fixed.varies:
            whitener = self.columns.fixed.whitener
            varying = np.sort(whitener.varying)
            X = np.delete(whitener(np.zeros_like(X[None, varying])).columns[0], varying, axis=0)
        rotation = rotation_of(factor.known, factor.codes, problem.Z[0], problem.weights)
        first, last = self.responses.read(np.array([0, len(self.responses.labels) - 1]))
        self.one_response = np.array_equal(first, last) and np.isfinite(first).all()
        null = Rotated(**vars(problem), rotation=rotation)
        null = dataclasses.replace(null, y=np.nan_to_num(first), X=X, x_basis=np.eye(len(X)))
        shared, best = programs.run(best_on_grid, null)
        self._rotated = dataclasses.replace(
            null,
            X=problem.X,
            x_basis=problem.x_basis,
            shared=shared,
            first=best if self.one_response else np.ones(()),
            varying=tuple(varying.tolist()),
        )
        count = len(responses.labels)
        self._keeps = 8 * count * (5 * (len(problem.X) + 1) ** 2 + 8) <= _MOST_KEPT
        self._kept: ForTests | None = None
        self._is_kept, self._lock = np.zeros(count, bool), threading.Lock()

    @functools.cached_property
    def _placed(self) -> Rotated:
        return devices.place(self.mesh, self._rotated)

    def _bytes(self, gaps: int) -> int:
        (columns, rows), rotated = self.problem.X.shape, self._rotated
        own = len(rotated.varying) + 1 + gaps
        by_row = (columns + 2) * rows + (5 * own + 6) * len(rotated.rotation.values)
        return 8 * (by_row + 20 * (columns + own) ** 2)

    def chunks(self, count: int, size: Callable[[Problem], int]) -> batching.Chunks:
        """`size` is that of the general solver, which fits and tests do not use here."""
        return batching.plan_chunks(self.mesh, count, self._bytes(0), _CHUNK_BYTES)

    def _with_gaps(self, gaps: int, size: int) -> tuple[Problem, int]:
        """The common problem of the replicates with so many indicators, and how many of them run at once."""
        if gaps == _GENERAL:
            problem = Problem(**{name: getattr(self._placed, name) for name in vars(self.problem)})
            needed = 2 * batching.fit_bytes(self.problem, Settings(None, None, None))
        else:
            problem, needed = dataclasses.replace(self._placed, gaps=gaps), self._bytes(gaps)
        shorter = batching.plan_chunks(self.mesh, size, needed, _CHUNK_BYTES // 2).size
        return problem, min(size, shorter) if gaps else size

    def _fields(self, fields: dict[str, np.ndarray], gaps: int) -> dict[str, np.ndarray]:
        """Those of a `Rotated`, from a chunk's. On a CPU, NumPy rotates about twice as fast as a program."""
        rotated, rotation = self._rotated, self._rotated.rotation
        if gaps:
            fields["weights"] = fields["weights"] * rotated.weights
        else:
            fields.pop("weights", None)
            if self.one_response and (fields["y"] == rotated.y).all():
                del fields["y"]
        on_host = self.target.is_cpu and not self.mesh.is_multi_process
        if on_host and not rotation.has_rest and gaps != _GENERAL:

            def turned(columns: np.ndarray) -> np.ndarray:
                flat = (columns * rotation.scale).reshape(-1, len(rotation.scale))
                return (flat @ rotation.vectors).reshape(columns.shape)

            if rotated.varying:
                fields["turned_columns"] = turned(fields["X"][:, list(rotated.varying)])
            if "y" in fields and not gaps:
                offset = fields.get("offset", 0.0 if rotated.offset is None else rotated.offset)
                fields["turned_response"] = turned((fields["y"] - offset)[:, None])
        return fields

    def run(self, function: Callable[..., Any], size: int, chunk: Chunk, shared: Any, own: Any = None) -> Any:
        """Replicates run together with those that lack about as many rows."""
        places, rows = np.flatnonzero(chunk.together), len(self.problem.y)
        lacking = np.zeros(len(places)) if chunk.present is None else rows - chunk.present[places].sum(axis=1)
        padded = _LEAST_GAPS * 2 ** np.ceil(np.log2(np.maximum(lacking / _LEAST_GAPS, 1)))
        slots, pieces = np.minimum(padded * (lacking > 0), rows).astype(int), []
        mapped = batching.OnProblem(function)
        rotation = self._rotated.rotation
        # The indicators of very many rows cost more than the general solver does.
        slots[3.0 * slots**2 * len(rotation.values) > max(len(rotation.vectors) ** 3, _CHEAP)] = _GENERAL
        for gaps in np.unique(slots).tolist():
            members = np.flatnonzero(slots == gaps)
            problem, step = self._with_gaps(gaps, size)
            for part in np.split(members, range(step, len(members), step)):
                at = slice(None) if len(part) == len(chunk.together) else places[part]
                fields = self._fields({name: array[at] for name, array in chunk.fields.items()}, gaps)
                batch = fields, jax.tree.map(functools.partial(np.take, indices=part, axis=0), own)
                pieces.append((part, devices.run_chunk(mapped, self.mesh, step, (problem, shared), batch)))
        return batching.collect(len(places), pieces)

    def fit(
        self, positions: np.ndarray, size: int, chunk: Chunk, settings: Any, own: Any
    ) -> batching.Outcome:
        """See `SharedDesign`."""
        outcome, found = self.run(fit_rotated, size, chunk, settings)
        if self._keeps:
            with self._lock:
                self._kept = self._kept or batching.collect(len(self._is_kept), [(positions, found)])
            for kept, values in zip(jax.tree.leaves(self._kept), jax.tree.leaves(found), strict=True):
                kept[positions] = values
            self._is_kept[positions] = True
        return outcome

    def map(
        self, function: Callable[..., Any], positions: np.ndarray, shared: Any, own: Any, size: Any
    ) -> Any:
        """See `Source`. What the fits have left for their tests is not computed again."""
        if function not in (replicates.units, replicates.moments) or not self._is_kept[positions].all():
            return super().map(function, positions, shared, own, size)
        kept = jax.tree.map(lambda leaf: leaf[positions], self._kept)
        if function is replicates.units:
            return kept.units
        # Tests take the residual off X again, so it may be that of any β.
        _, sigma, relative, directions = own
        found, asked = along(kept.moments, sigma, directions), relative[:, 0, 0]
        if (far := ~(np.abs(kept.relative - asked) <= 1e-4 * (asked + 0.1 * kept.units.floor[:, 0]))).any():
            again = super().map(function, positions[far], shared, tuple(part[far] for part in own), size)
            for whole, values in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                whole[far] = values
        return found

    def vanished(self, fits: Replicates) -> np.ndarray:
        """The replicates whose residual variance has run to zero, by the rule for a single fit."""
        outcome = fits.outcome
        relative = (outcome.root[:, 0, 0] / self.problem.z_basis[0, 0]) ** 2 / outcome.dispersion
        if not len(at := np.flatnonzero(NO_FREEDOM * relative * self._rotated.rotation.values.max() > 1)):
            return at
        own = relative[at], outcome.dispersion[at]
        return at[self.map(residual_freedom, at, None, own, lambda _: 0) < NO_FREEDOM]
