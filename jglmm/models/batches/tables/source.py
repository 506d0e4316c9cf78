"""Replicates that each have a table: their problems, padded to a few shapes and stacked."""

import collections
import contextlib
import functools
import math
import operator
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jglmm.core.arrangement import Structure
from jglmm.core.covariances.residuals.exchangeable import Exchangeable
from jglmm.core.problem import Problem
from jglmm.core.runtime import batching, devices, targets
from jglmm.core.runtime.programs import run
from jglmm.core.solvers import Capacity
from jglmm.errors import DataWarning, InputError
from jglmm.formula.coding.frame import Frame
from jglmm.models.batches import named
from jglmm.models.batches.tables.coding import Coder
from jglmm.models.batches.tables.meaning import Match, Places
from jglmm.specification.model import Model

# Up to so many bytes of work on linear models, interpreting may end before compiling would.
_BRIEF = 2**29
# Other models pass over their rows about so many times more, and the interpreter likes longer chunks.
_PASSES, _LONGER = 4, 4


def _totals(values: np.ndarray) -> np.ndarray:
    """For each column, a sum that tells the order and the signs of its values, and in which none cancel."""
    return np.ravel(np.sqrt(np.arange(1.0, len(values) + 1)) @ (2 * np.abs(values) + values))


def fingerprint(model: Model) -> list[float]:
    """A few numbers that change if a table does."""
    frame = model.frame
    given = [frame.y, frame.trials, frame.weights, frame.offset, frame.X, *(term.Z for term in frame.terms)]
    given += model.further_offsets
    ramp = np.sqrt(np.arange(1.0, model.rows + 1))
    given += [np.bincount(own.codes, ramp)[own.codes] for own in frame.groups.values()]
    if isinstance(model.dispersion, Frame):
        given += [model.dispersion.X, model.dispersion.offset]
    if model.series is not None:
        given += model.series.identity
    for name, known in model.known.items():
        given += [frame.groups[name].codes, known.variances]
        if name in model.priors:
            given += [np.ravel(1.0 * leaf) for leaf in jax.tree.leaves(known)]
        else:
            given.append(np.exp(np.ravel(known.log_determinant) / len(known.variances)))
    return [total for values in given if values is not None for total in _totals(values).tolist()]


def spread(values: np.ndarray, places: Places, size: int) -> np.ndarray:
    """The first axis in the batch's order, with zeros for what the table lacks."""
    wider = np.zeros((size, *values.shape[1:]))
    wider[places.place] = values
    return wider


def _spread_square(matrix: np.ndarray, places: Places, size: int, rest: float) -> np.ndarray:
    wider = rest * np.eye(size)
    wider[np.ix_(places.place, places.place)] = matrix
    return wider


def _applied(function: Callable[[Any, Problem, Any], Any], shared: Any, replicate: Any) -> Any:
    return function(shared, *replicate)


@functools.cache
def _of_pair(function: Callable[[Any, Problem, Any], Any]) -> Callable[[Any, Any], Any]:
    """Programs are kept by their function, which must therefore be the same each time."""
    return functools.partial(_applied, function)


class Pace(NamedTuple):
    """The chunks of one shape, and whether they are few enough to be left to the interpreter."""

    chunks: batching.Chunks
    brief: bool


def _restored(coder: Coder, model: Model, *rest: Any) -> "Tables":
    return Tables(coder, model, devices.device_mesh(jax.local_devices()), *rest)


class Tables:
    """The `Source` of a batch of tables. It keeps the user's, and codes them again when it is asked.

    model: the batch's. capacities: each table's; with None it has the layout of a single fit.
    matches: of those whose columns are not just the batch's.
    """

    def __init__(
        self,
        coder: Coder,
        model: Model,
        mesh: Mesh,
        capacities: Mapping[int, Capacity | None],
        matches: Mapping[int, Match],
        fingerprints: Mapping[int, list[float]],
    ) -> None:
        self.coder, self.model, self.mesh, self.target = coder, model, mesh, devices.target_of(mesh)
        self.capacities, self.matches, self._fingerprints = capacities, matches, fingerprints

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.coder, self.model, self.capacities, self.matches, self._fingerprints)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """On the batch's devices, and without the warnings that the tables have given once already."""
        with targets.using(self.target), warnings.catch_warnings(action="ignore", category=DataWarning):
            yield

    def _checked(self, position: int, model: Model | InputError) -> Model:
        before = self._fingerprints[position]
        now = fingerprint(model) if isinstance(model, Model) else []
        if isinstance(model, Model) and len(now) == len(before) and np.allclose(now, before, 1e-11, 0):
            return model
        raise InputError(
            f"The table at position {position} has changed since it was fitted. A batch keeps no copies: "
            "leave the tables as they are, or fit them again."
        )

    def model_of(self, position: int) -> Model:
        """The model that `fit` makes of the table."""
        with self.working():
            model = self.coder.model(self.coder.tables[position])
        return self.on_common_steps(self._checked(position, model))

    def models(self, positions: Sequence[int]) -> list[Model]:
        """Their models as far as the engine needs them."""
        return [self._checked(*pair) for pair in zip(positions, self.coder.models(positions), strict=True)]

    def on_common_steps(self, model: Model) -> Model:
        """With named parameters, and times that lie on no grid, in the batch's units."""
        model, own, common = named.like(model, self.model), model.series, self.model.series
        return model if own is None or common is None else replace(model, series=own.in_batch(common))

    def lay_out(self, position: int, model: Model) -> tuple[Structure, Problem]:
        """A table's structure, and its problem with the batch's columns."""
        structure = model.lay_out(capacity=self.capacities[position], padded=True, complete=True)
        problem, (fixed, dispersion) = model.problem(structure), self.matches.get(position, Match())
        if fixed is not None:
            size = len(self.model.frame.basis)
            basis = _spread_square(np.asarray(problem.x_basis), fixed, size, 0.0)
            problem = replace(problem, X=spread(np.asarray(problem.X), fixed, size), x_basis=basis)
            if problem.owners is not None:
                owners = self.model.column_owners[~self.model.frame.aliased]
                problem = replace(problem, owners=problem.owners._replace(X=tuple(owners.tolist())))
        if dispersion is not None:
            size, own = self.model.dispersions, problem.residuals
            basis = _spread_square(np.asarray(own.basis), dispersion, size, 1.0)
            D = spread(np.asarray(own.D), dispersion, size)
            residuals = replace(own, D=D, basis=basis, inverse_basis=np.linalg.inv(basis))
            problem = replace(problem, residuals=residuals)
        return structure, problem

    def by_shape(self, positions: np.ndarray) -> list[np.ndarray]:
        """For each capacity, the places among `positions` of the tables that have it."""
        found = collections.defaultdict(list)
        for at, position in enumerate(positions.tolist()):
            found[self.capacities[position]].append(at)
        return [np.array(places) for places in found.values()]

    def pace(self, positions: np.ndarray, model: Model, size: Callable[[Problem], int]) -> Pace:
        """For tables of one capacity, given the model of the first."""
        mesh, count = self.mesh, len(positions)
        each = size(self.lay_out(positions[0], model)[1])
        usual = mesh.size == 1 and self.target.is_cpu and jax.default_device.value is None
        work = count * each * (1 if model.distribution.linear else _PASSES)
        brief = usual and mesh.devices.item() == jax.devices()[0] and work <= _BRIEF
        chunks = batching.plan_chunks(mesh, count, max(each // _LONGER, 1) if brief else each)
        # Few tables get a short chunk, but of one of few lengths, so that other calls may share the program.
        needed = 4 ** math.ceil(math.log(max(count / mesh.size, 16), 4))
        most = mesh.size * (1 if self.capacities[positions[0]] is None else needed)
        return Pace(batching.Chunks(min(chunks.size, most), 1 if brief else chunks.workers), brief)

    def run(
        self, function: Callable[[Any, Problem, Any], Any], pace: Pace, shared: Any, pairs: Sequence[Any]
    ) -> Any:
        """`function(shared, problem, own)` for a chunk's pairs of these. Those of one form are stacked."""
        forms: dict[Hashable, list[tuple[int, list[Any]]]] = collections.defaultdict(list)
        for at, pair in enumerate(pairs):
            leaves, tree = jax.tree.flatten(pair)
            forms[tree, *map(np.shape, leaves)].append((at, leaves))
        pieces, size, paired = [], pace.chunks.size, _of_pair(function)
        for members in forms.values():
            places, rows = zip(*members, strict=True)
            columns = zip(*rows, *rows[:1] * (size - len(rows)), strict=True)
            batch = jax.tree.unflatten(jax.tree.structure(pairs[places[0]]), map(np.stack, columns))
            if pace.brief:
                found = run(devices.spread, shared, batch, fixed=(paired, self.mesh))
            else:
                found = devices.run_chunk(paired, self.mesh, size, devices.put(self.mesh, shared), batch)
            pieces.append((np.array(places), jax.tree.map(operator.itemgetter(slice(len(rows))), found)))
        return batching.collect(len(pairs), pieces)

    def _problem(self, position: int, model: Model) -> Problem:
        """As the batch's estimates refer to it."""
        problem = self.lay_out(position, self.on_common_steps(model))[1]
        if not isinstance(own := problem.correlation, Exchangeable) or self.model.series is None:
            return problem
        own = replace(own, longest=np.float64(self.model.series.longest))
        return replace(problem, residuals=replace(problem.residuals, correlation=own))

    def map(
        self,
        function: Callable[[Any, Problem, Any], Any],
        positions: np.ndarray,
        shared: Any,
        own: Any,
        size: Callable[[Problem], int],
    ) -> Any:
        """See `Source.map`."""

        def work(pace: Pace, places: np.ndarray) -> Any:
            chosen = positions[places].tolist()
            problems = map(self._problem, chosen, self.models(chosen))
            owns = (jax.tree.map(operator.itemgetter(at), own) for at in places)
            return self.run(function, pace, shared, list(zip(problems, owns, strict=True)))

        pieces: list[tuple[np.ndarray, Any]] = []
        with self.working():
            for places in self.by_shape(positions):
                pace = self.pace(positions[places], self.model_of(positions[places[0]]), size)
                pieces += batching.map_chunks(functools.partial(work, pace), places, pace.chunks)
        return batching.collect(len(positions), pieces)
