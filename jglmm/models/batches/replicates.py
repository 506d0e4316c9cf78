"""Fitting one model to each of many responses, a chunk at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jglmm.core import estimators
from jglmm.core.estimators.interface import Method
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.runtime import batching, devices, memory, targets
from jglmm.core.runtime.batching import Outcome
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula.tables.table import listing
from jglmm.inference.estimates import over_all_columns, solver_name
from jglmm.inference.fitted import Fitted
from jglmm.inference.replicates import Replicates, Source, Status
from jglmm.models.batches import named, ratings
from jglmm.models.batches.many_responses import Responses, is_separated, may_separate
from jglmm.models.batches.restarts import Restarts, are_likely
from jglmm.models.batches.rotated import RotatedDesign, can_rotate
from jglmm.models.batches.shared import Chunk, SharedDesign
from jglmm.models.batches.varying.fields import own_start
from jglmm.models.estimation import read_start
from jglmm.models.progress import progress_bar
from jglmm.models.restarts import best_maximum
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like
from jglmm.specification.predictors.named import NamedModel

# The cap on the first chunk's steps, and the factor by which each later pass raises the cap.
_FIRST_CAP, _GROWTH = 12, 4
# What starting and finishing a fit cost, in steps.
_OVERHEAD = 4
# Separation needs a standard error of the linear predictor far above this.
_SUSPECT = 10.0
# So many replicates may refuse the starting values of named parameters before the batch does.
_PILOTS = 8


def best_cap(steps: np.ndarray, cap: int) -> int:
    """The cap that would have been cheapest for replicates that took these steps under `cap`.

    A chunk runs as long as its slowest replicate. A lower cap shortens every chunk, but sends more
    replicates to the next pass, where they start again.
    """
    caps = np.arange(1, cap + 1)
    beyond = 1 - np.cumsum(np.bincount(steps, minlength=cap + 1))[1 : cap + 1] / len(steps)
    if beyond[-1] > 0.1:
        return 2 * cap
    return int(caps[np.argmin(caps + beyond * (steps.max() + _OVERHEAD))])


class OwnColumns(NamedTuple):
    """For fits whose X differ: a bound on the size of each column, and the model at a place among them."""

    reach: np.ndarray
    model: Callable[[int], Model]


class Results:
    """What a batch has found so far. Chunks write to rows of their own."""

    def __init__(self, model: Model, labels: pd.Index) -> None:
        self.model, self.labels = model, labels
        count, columns, effects = len(labels), len(model.frame.columns), sum(model.widths)
        shapes = (columns,), (columns, columns), (effects, effects), (), ()
        if (size := 8 * count * (columns**2 + columns + effects**2 + 8)) > memory.host_limit():
            raise InputError(
                f"The results of {count:,} replicates with {columns:,} coefficients would take "
                f"{size / 2**30:,.1f} GB, more than the memory here. Fit fewer at a time."
            )
        estimates = [np.full((count, *shape), np.nan) for shape in shapes]
        flags = [np.zeros(count, kind) for kind in (bool, bool, int)]
        delta = np.full((count, model.delta_size), np.nan)
        self.outcome = Outcome._make([*estimates, *flags, delta, {}])
        self.status, self.nobs = np.zeros(count, np.int8), np.full(count, model.rows)
        self.undetermined = np.zeros((count, model.delta_size), bool)

    def store(
        self, model: Model, positions: np.ndarray, found: Outcome, own: OwnColumns | None = None
    ) -> None:
        """Keep fits that have the columns which `model` does not alias."""
        good = found.converged
        self.outcome.iterations[positions] = found.iterations
        self.status[positions] = np.where(good, Status.CONVERGED, Status.NOT_CONVERGED)
        vcov = over_all_columns(model, 0.5 * (found.vcov + found.vcov.mT), 2)
        found = found._replace(beta=over_all_columns(model, found.beta), vcov=vcov)
        for name in found.details.keys() - self.outcome.details.keys():
            self.outcome.details.setdefault(name, np.full(len(self.status), np.nan))
        kept = self.outcome._replace(details={name: self.outcome.details[name] for name in found.details})
        for results, values in zip(jax.tree.leaves(kept), jax.tree.leaves(found), strict=True):
            results[positions[good]] = values[good]
        if may_separate(model):
            errors = np.sqrt(np.abs(np.nan_to_num(np.diagonal(vcov, 0, 1, 2))))
            bound = np.vecdot(errors, self._reach if own is None else own.reach)
            for at in np.flatnonzero(good & (bound > _SUSPECT)):
                if is_separated(model if own is None else own.model(int(at)), vcov[at]):
                    self.status[positions[at]] = Status.SEPARATED

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        return np.abs(self.model.frame.X).max(axis=0)

    def record(self, method: Method, source: Source) -> Replicates:
        """The finished batch."""
        self.outcome.delta[self.undetermined] = np.nan
        model = self.model.reporting(self.outcome.delta)
        return Replicates(model, method, self.labels, self.outcome, self.status, self.nobs, source)


class _Batch:
    """Fits the chunks of a shared design."""

    def __init__(self, source: SharedDesign, method: Method, settings: Settings, start: Any) -> None:
        self.source, self.start, count = source, start, len(source.responses.labels)
        point = read_start(source.model, source.structure, source.problem, start)
        unstarted = (start is None or (isinstance(start, dict) and not start)) and settings.optimizer is None
        # A rotated scan of one response starts from the best point of a whole grid.
        scanned = isinstance(source, RotatedDesign) and source.one_response
        suited = solver_name(source.structure) != "iterative" and not scanned
        settings = settings.for_one_fit(source.problem, point)
        self.may_restart = unstarted and suited and settings.restart is not None
        # Where further searches are to be expected, the first one's program serves them too.
        shared = self.may_restart and are_likely(source.model)
        self.settings = settings if shared else dataclasses.replace(settings, restart=None)
        devices.check_agreement(source.mesh, count)
        self.placed = devices.place(source.mesh, self.settings)
        self.chunks = source.chunks(count, lambda problem: batching.fit_bytes(problem, settings))
        self.results = Results(source.model, source.responses.labels)
        self.other_categories = np.zeros(count, bool)
        self.restarts = Restarts(source.model, method, self.results.outcome)

    def _fit_alone(self, position: int, chunk: Chunk, at: int) -> None:
        """Fit a replicate whose rows alias more columns, with the program that single fits share."""
        model, identified, structure, problem = self.source.apart(chunk, at)
        start = read_start(model, structure, problem, self.start)
        settings = self.settings.for_one_fit(problem, start)

        def search(restart: Any) -> Solution:
            return run(estimators.solve, problem, dataclasses.replace(settings, restart=restart))

        solution = search(settings.restart)
        if self.may_restart:
            solution = best_maximum(model, self.restarts.method, problem.terms, settings, solution, search)[0]
        found = jax.tree.map(lambda leaf: leaf[None], batching.outcome(solution))
        own = OwnColumns(np.abs(model.frame.X).max(axis=0), lambda _: model)
        self.results.store(model, np.array([position]), found, own)
        beta, vcov = self.results.outcome.beta[position], self.results.outcome.vcov[position]
        beta[~identified] = vcov[~identified] = vcov[:, ~identified] = np.nan

    def _starts(self, chunk: Chunk) -> dict[str, Any] | None:
        """The user's start in each replicate's own units, where these differ."""
        if self.settings.start is None or self.source.columns is None:
            return None
        bases = {name: own[chunk.together] for name, own in chunk.fields.items() if name.endswith("basis")}
        return {"start": own_start(self.settings.start, self.source.problem, bases, chunk.together.sum())}

    def _own_columns(self, chunk: Chunk, chosen: np.ndarray) -> OwnColumns | None:
        model, places = self.source.model, np.flatnonzero(chosen).tolist()
        if "X" not in chunk.fields or not may_separate(model):
            return None
        reach = np.zeros((len(places), len(model.frame.columns)))
        sizes = np.abs(chunk.fields["X"]).max(axis=2)[places, None]
        reach[:, ~model.frame.aliased] = (sizes @ np.abs(np.linalg.inv(chunk.fields["x_basis"][places])))[
            :, 0
        ]
        return OwnColumns(reach, lambda at: self.source.whole(chunk.values, places[at]))

    def fit(self, cap: int, positions: np.ndarray) -> np.ndarray:
        """Fit a chunk in at most `cap` steps. Returns the positions that were cut short."""
        model, results, chunk = self.source.model, self.results, self.source.read(positions)
        results.status[positions] = chunk.status
        self.other_categories[positions] = (chunk.status == Status.CONVERGED) & ~(
            chunk.together | chunk.alone
        )
        if chunk.present is not None:
            results.nobs[positions] = chunk.present.sum(axis=1)
            if (own := model.log_dispersion) is not None and own.names:
                for at in np.flatnonzero(~chunk.present.all(axis=1)) if "D" not in chunk.fields else ():
                    results.undetermined[positions[at], : model.dispersions] = own.undetermined(
                        chunk.present[at]
                    )
        for at in np.flatnonzero(chunk.alone):
            self._fit_alone(positions[at], chunk, int(at))
        if not len(positions := positions[chunk.together]):
            return positions
        settings = dataclasses.replace(self.placed, max_iter=np.int64(cap))
        found = self.source.fit(positions, self.chunks.size, chunk, settings, self._starts(chunk))
        results.store(model, positions, found, self._own_columns(chunk, chunk.together))
        self.restarts.note(positions, found, int(self.settings.max_iter))
        return positions[~found.converged & (found.iterations >= cap) & (cap < self.settings.max_iter)]

    def _search_again(self, restart: np.ndarray, positions: np.ndarray) -> None:
        source, settings = self.source, dataclasses.replace(self.placed, max_iter=self.settings.max_iter)
        chunk, settings = source.read(positions), dataclasses.replace(settings, restart=restart)
        found = source.fit(positions, self.chunks.size, chunk, settings, None)
        better = self.restarts.better(positions, found, functools.partial(source.whole, chunk.values))
        if better.any():
            found = jax.tree.map(lambda leaf: leaf[better], found)
            self.results.store(source.model, positions[better], found, self._own_columns(chunk, better))

    def restart(self, progress: bool | None) -> tuple[str, ...]:
        """Look for higher maxima where they are likely. Returns any warning."""
        terms = self.source.problem.terms
        for start, chosen in self.restarts.passes(terms) if self.may_restart else ():
            if len(positions := np.flatnonzero(chosen)):
                search = functools.partial(self._search_again, start)
                with progress_bar(progress, len(positions), "Searching again") as advance:
                    for part, _ in batching.map_chunks(search, positions, self.chunks):
                        advance(len(part))
        if not len(labels := self.results.labels[self.restarts.missed()]):
            return ()
        doubt = (
            f"In {len(labels):,} replicates ({listing(labels, 3)}) the likelihood has a higher maximum, "
            "toward which a search from another start could not converge. Centre the variables of random "
            "slopes, or simplify the random terms."
        )
        return (doubt,)


def in_passes(
    fit: Callable[[int, np.ndarray], np.ndarray],
    pending: np.ndarray,
    iterations: np.ndarray,
    settings: Settings,
    chunks: batching.Chunks,
    mesh: Mesh,
    advance: Callable[[int], Any],
) -> None:
    """Call `fit(cap, positions)` on chunks. It notes their `iterations`, and returns those it cut short.

    The first pass caps the steps, and the replicates that it cuts short are fitted again together under
    a higher cap. They retrace their steps, so the caps change the time taken and never the results.
    """
    size, most = chunks.size, int(settings.max_iter)

    def sweep(positions: np.ndarray, cap: int) -> np.ndarray:
        slow = [positions[:0]]
        for part, cut in batching.map_chunks(functools.partial(fit, cap), positions, chunks):
            advance(len(part) - len(cut))
            slow.append(cut)
        return np.concatenate(slow)

    # Other methods than Newton's take too many steps for a cap to tell the slow replicates from the rest.
    newton = settings.optimizer is None and settings.estimator == "likelihood"
    cap = most if not newton or not mesh.size < size < len(pending) else _FIRST_CAP
    if cap < most:
        first = sweep(pending[:size], cap)
        # Those that were cut short need at least one more step.
        iterations[first] += 1
        cap = min(best_cap(iterations[pending[:size]], cap), most)
        pending = np.concatenate([first, sweep(pending[size:], cap)])
    while len(pending):
        cap = min(_GROWTH * cap, most) if len(pending) > size else most
        pending = sweep(pending, cap)


def _kind_of_source(
    model: Model, settings: Settings, responses: Responses, mesh: Mesh, start: Any
) -> type[SharedDesign]:
    """The rotation has only the default search."""
    usual = settings.estimator == "likelihood" and settings.optimizer is None and start is None
    return RotatedDesign if usual and can_rotate(model, responses, mesh) else SharedDesign


def _named_start(model: NamedModel, responses: Responses, mesh: Mesh, start: Any) -> tuple[Model, Any]:
    """That of a fit which is being refitted, or else from the first replicates that can be fitted."""
    if start is None and model.anchor:
        return model, {"coef": dict(model.anchor)}
    source = SharedDesign(model, responses, mesh)
    sound = (at for at in range(len(responses.labels)) if source.read(np.array([at])).together[0])
    return named.started(model, map(source.model_of, itertools.islice(sound, _PILOTS)), start)


@memory.explained()
def fit_responses(
    model: Model,
    method: Method,
    settings: Settings,
    responses: Responses,
    mesh: Mesh,
    *,
    start: Any = None,
    progress: bool | None = None,
) -> Replicates:
    """Fit every response, without warning of anything."""
    given = start
    if isinstance(model, NamedModel):
        model, start = _named_start(model, responses, mesh, start)
    kind = _kind_of_source(model, settings, responses, mesh, start)
    source, pending = kind(model, responses, mesh), np.arange(len(responses.labels))
    with targets.using(source.target):
        batch = _Batch(source, method, settings, start)
        iterations = batch.results.outcome.iterations
        with progress_bar(progress, len(pending), "Fitting") as advance:
            in_passes(batch.fit, pending, iterations, settings, batch.chunks, mesh, advance)
        doubts = batch.restart(progress)
    fits = batch.results.record(method, source)._replace(doubts=doubts)
    if isinstance(model, NamedModel):
        named.settle(fits, settings, given)
    if batch.other_categories.any():
        ratings.settle(fits, np.flatnonzero(batch.other_categories), settings)
    return fits


def refit(
    fit: Fitted, responses: Responses, on: Any = None, *, progress: bool | None = None, **limits: Any
) -> Replicates:
    """The model of `fit`, by its method, for other responses and on the user's choice of devices."""
    options = settings_like(fit.model, fit.method, **limits)
    return fit_responses(fit.model, *options, responses, devices.device_mesh(on), progress=progress)
