"""Fitting one formula to each of many tables: a survey of them all, and then a pass for each shape."""

import collections
import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jglmm.core import estimators
from jglmm.core.arrangement import Structure, groupings_of
from jglmm.core.estimators.interface import Method
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime import batching, devices, memory
from jglmm.core.runtime.batching import Outcome
from jglmm.core.runtime.programs import run
from jglmm.core.solvers.planning.capacity import Outline, outline, shared_capacities
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.tables.table import listing
from jglmm.inference.replicates import Replicates, Status
from jglmm.models import restarts
from jglmm.models.batches import named
from jglmm.models.batches.many_responses import is_separated, may_separate
from jglmm.models.batches.replicates import Results, in_passes
from jglmm.models.batches.tables.coding import Coder
from jglmm.models.batches.tables.meaning import Match, coding_key, common_model, learnt, match
from jglmm.models.batches.tables.source import Pace, Tables, fingerprint, spread
from jglmm.models.estimation import read_start
from jglmm.models.progress import progress_bar
from jglmm.specification.arguments import for_method, for_model
from jglmm.specification.correlations.matrices import is_matrix
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings
from jglmm.specification.responses import is_list

# The survey keeps models of up to so many bytes for the fit, which must code the others again.
_KEPT_BYTES, _MODEL_BYTES = 2**27, 2**13
_MOST_WARNINGS = 3


class _Survey:
    """What one pass over the tables shows. `codings` has the positions of the tables that share each."""

    def __init__(self, coder: Coder, labels: pd.Index, progress: bool | None) -> None:
        self.labels, self._room = labels, _KEPT_BYTES
        self.codings: dict[Hashable, list[int]] = collections.defaultdict(list)
        self.outlines: dict[int, Outline] = {}
        self.fingerprints: dict[int, list[float]] = {}
        self.longest: dict[int, int] = {}
        self.kept: dict[int, Model] = {}
        self.refusal: tuple[int, InputError] | None = None
        self._learnt: dict[str, np.ndarray] = {}
        self._unsteady: dict[str, None] = {}
        doubts: dict[str, list[int]] = collections.defaultdict(list)
        coding, key = None, None
        with (
            progress_bar(progress and None, len(labels), "Reading") as advance,
            warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught,
        ):
            for position, model in enumerate(coder.models(range(len(labels)))):
                if isinstance(model, InputError):
                    self.refusal = self.refusal or (position, model)
                else:
                    # Tables that were coded together share their coding.
                    key = key if model.frame.coding is coding else coding_key(model)
                    coding = model.frame.coding
                    self.codings[key].append(position)
                    self._note(position, model)
                while caught:
                    doubts[str(caught.pop().message)].append(position)
                advance(1)
        for message, positions in list(doubts.items())[:_MOST_WARNINGS]:
            warn(f"In the tables {listing(labels[positions], 3)}: {message}", DataWarning)
        if self._unsteady:
            warn(
                f"Each table has its own centre, scale or knots for {listing(list(self._unsteady))}, as in "
                "jglmm.fit, so the coefficients do not mean just the same in all. To compare them, give "
                "those numbers in the formula, as in I((x - 50) / 10) or poly(x, 2, raw=True).",
                DataWarning,
            )

    def _note(self, position: int, model: Model) -> None:
        for name, own in learnt(model).items():
            first = self._learnt.setdefault(name, own)
            if own.shape != first.shape or not np.allclose(
                own, first, 1e-9, 1e-12 * abs(first).max(initial=0)
            ):
                self._unsteady[name] = None
        self.outlines[position] = outline(groupings_of(model.factors), model.rows)
        self.fingerprints[position] = fingerprint(model)
        self.longest[position] = 0 if model.series is None else model.series.longest
        self._room -= _MODEL_BYTES + 16 * model.rows * (len(model.frame.columns) + sum(model.widths) + 4)
        self._room -= sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(dict(model.known)))
        if self._room > 0:
            self.kept[position] = model

    def examples(self) -> dict[int, int]:
        """A table of each coding with its count, commonest first. It has the shortest series, whose range
        for a compound symmetric correlation holds those of the others."""
        ranked = sorted(self.codings.values(), key=len, reverse=True)
        return {min(positions, key=self.longest.__getitem__): len(positions) for positions in ranked}


def _fit_one(settings: Settings, problem: Problem, start: Point | None) -> Outcome:
    return batching.outcome(estimators.solve(problem, dataclasses.replace(settings, start=start)))


def _is_doubtful(model: Model, converged: bool, singular: bool) -> bool:
    """Whether a search may have ended at a lesser maximum, by the signs that any batch heeds."""
    if restarts.overlap(model) > restarts.OVERLAP or not converged:
        return True
    return singular and (restarts.has_few_levels(model) or restarts.has_few_rows(model))


def _with_entry(found: Outcome, at: Any, entry: Outcome) -> Outcome:
    found = jax.tree.map(np.array, found)
    for values, value in zip(jax.tree.leaves(found), jax.tree.leaves(entry), strict=True):
        values[at] = value
    return found


class _Batch:
    """Fits the chunks of a batch of tables."""

    def __init__(
        self, source: Tables, survey: _Survey, method: Method, settings: Settings, start: Any
    ) -> None:
        self.source, self.kept, self.start = source, survey.kept, start
        self.method, self.settings = method, settings
        unstarted = start is None or (isinstance(start, dict) and not start)
        newton = settings.estimator == "likelihood" and settings.optimizer is None
        self._may_restart = unstarted and newton and bool(source.model.widths)
        self.results = Results(source.model, survey.labels)
        structure = None if start is None else source.model.lay_out()
        self._common_start: Any = structure and read_start(
            source.model, structure, source.model.problem(structure), start
        )

    def models(self, positions: Sequence[int]) -> list[Model]:
        others = iter(self.source.models([position for position in positions if position not in self.kept]))
        return [
            self.source.on_common_steps(self.kept.get(position) or next(others)) for position in positions
        ]

    def _start(self, position: int, model: Model, structure: Structure, problem: Problem) -> Point | None:
        """A table that `start` does not suit, for lack of some level, begins as usual."""
        if self._common_start is None:
            return None
        if position not in self.source.matches:
            with contextlib.suppress(InputError):
                return read_start(model, structure, problem, self.start)
        usual = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), self._common_start)
        if not model.distribution.named:
            return usual
        # Named parameters have no usual start.
        beta = self.source.model.frame.basis @ self._common_start.beta
        return usual._replace(beta=np.linalg.pinv(np.asarray(problem.x_basis), 0) @ beta)

    def _settle(self, position: int, model: Model, vcov: np.ndarray) -> None:
        """Finish a table's stored fit with what only its own model can tell."""
        results, common = self.results, self.source.model
        outcome, (fixed, dispersion) = results.outcome, self.source.matches.get(position, Match())
        if may_separate(model):
            at = slice(None) if fixed is None else fixed.place
            own, kept = np.zeros((len(model.frame.columns),) * 2), ~model.frame.aliased
            own[np.ix_(kept, kept)] = vcov[at][:, at]
            separated = is_separated(model, own)
            results.status[position] = Status.SEPARATED if separated else Status.CONVERGED
        if fixed is not None:
            lost = np.flatnonzero(~common.frame.aliased)[spread(fixed.same, fixed, len(vcov)) == 0]
            outcome.beta[position, lost] = np.nan
            outcome.vcov[position, lost] = outcome.vcov[position, :, lost] = np.nan
        if dispersion is not None:
            lacking = spread(dispersion.same, dispersion, common.dispersions) == 0
            results.undetermined[position, : common.dispersions] = lacking
        if model.series is not None and common.series is not None and model.series.kind == "cs":
            # Each table's longest series has a say in what its parameter means.
            try:
                outcome.delta[position, -1:] = common.series.converted(
                    model.series, outcome.delta[position, -1:]
                )
            except InputError:
                # It is below the batch's range, and is reported as NaN.
                results.undetermined[position, -1] = True

    def _searched(self, model: Model, problem: Problem) -> Outcome:
        """The highest maximum that a single fit's starts lead to."""
        settings = self.settings.for_one_fit(problem, None)

        def search(restart: Any) -> Solution:
            return run(estimators.solve, problem, dataclasses.replace(settings, restart=restart))

        first = search(settings.restart)
        best, _ = restarts.best_maximum(model, self.method, problem.terms, settings, first, search)
        return batching.outcome(best)

    def fit(self, pace: Pace, cap: int, positions: np.ndarray) -> np.ndarray:
        """Fit a chunk in at most `cap` steps. Returns the positions that were cut short."""
        source, pairs = self.source, []
        models = self.models(chosen := positions.tolist())
        for position, model in zip(chosen, models, strict=True):
            structure, problem = source.lay_out(position, model)
            pairs.append((problem, self._start(position, model, structure, problem)))
        found = source.run(_fit_one, pace, dataclasses.replace(self.settings, max_iter=np.int64(cap)), pairs)
        ended = found.iterations < cap
        cut = ~found.converged & ~ended & (cap < self.settings.max_iter)
        for at in np.flatnonzero((ended | found.converged) & self._may_restart):
            if _is_doubtful(models[at], found.converged[at], found.singular[at]):
                found = _with_entry(found, at, self._searched(models[at], pairs[at][0]))
        self.results.store(source.model, positions, found)
        for at in np.flatnonzero(found.converged):
            self._settle(chosen[at], models[at], found.vcov[at])
        return positions[cut]


def _check_arguments(arguments: Mapping[str, Any]) -> None:
    if is_list(arguments["formula"]):
        raise InputError("A list of tables takes one formula. For several responses, loop over jglmm.fit.")
    if isinstance(responses := arguments["responses"], str):
        raise InputError(f"With a list of tables, name the family: family={responses!r}.")
    if responses is not None or arguments.get("columns") is not None:
        raise InputError(
            "In a list of tables each has its own response and predictors. Leave out responses and columns."
        )
    for name in ("weights", "offset"):
        if np.ndim(arguments[name]):
            raise InputError(f"With a list of tables, {name} must be the name of a column in each.")


def _source(coder: Coder, survey: _Survey, mesh: Mesh) -> Tables:
    """It has a capacity for each table that has a place in the batch."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        common, matches, outlines = common_model(coder, survey.examples()), {}, {}
        for key, positions in survey.codings.items():
            odd = key != coding_key(common)
            for position in positions:
                if odd and (found := match(coder.model(coder.tables[position]), common)) is None:
                    continue
                outlines[position] = survey.outlines[position]
                if odd and found is not None:
                    matches[position] = found
    # The solvers that a user may ask for have shapes that follow the codes.
    rooms = shared_capacities(list(outlines.values())) if common.solver == "auto" else [None] * len(outlines)
    return Tables(coder, common, mesh, dict(zip(outlines, rooms, strict=True)), matches, survey.fingerprints)


@memory.explained()
def fit_tables(
    tables: Sequence[Any], labels: pd.Index, arguments: Mapping[str, Any]
) -> tuple[Replicates, str]:
    """Fit every table, given the arguments of `fit_many`. Also says why the first refused table was."""
    _check_arguments(arguments)
    if is_matrix(arguments["correlation"]):
        raise InputError(
            "A matrix in correlation= belongs to the rows of one table. Give fit_many that table with "
            "responses=, or fit the tables one at a time."
        )
    options, mesh, progress = (
        for_model(arguments),
        devices.device_mesh(arguments["devices"]),
        arguments["progress"],
    )
    del options["data"]
    coder = Coder(tables, options)
    survey = _Survey(coder, labels, progress)
    if survey.refusal is not None and not survey.codings:
        raise survey.refusal[1]
    source = _source(coder, survey, mesh)
    method, settings = read_settings(source.model, **for_method(arguments))
    pending, start = np.array(sorted(source.capacities)), arguments["start"]
    if source.model.distribution.named:
        source.model, start = named.started(source.model, [source.model], start)
    devices.check_agreement(mesh, (len(labels), pending))
    with source.working(), progress_bar(progress, len(labels), "Fitting") as advance:
        batch = _Batch(source, survey, method, settings, start)
        results, size = batch.results, functools.partial(batching.fit_bytes, settings=settings)
        results.status[:], results.nobs[:] = Status.REFUSED, 0
        for position, own in survey.outlines.items():
            results.status[position], results.nobs[position] = Status.OTHER_COLUMNS, own.rows
        advance(len(labels) - len(pending))
        for positions in (pending[places] for places in source.by_shape(pending)):
            pace = source.pace(positions, batch.models(positions[:1].tolist())[0], size)
            fit = functools.partial(batch.fit, pace)
            in_passes(fit, positions, results.outcome.iterations, settings, pace.chunks, mesh, advance)
    reason = ""
    if survey.refusal is not None:
        position, error = survey.refusal
        reason = f"Of the table {listing(labels[position : position + 1])}: {error}"
    fits = results.record(method, source)
    if source.model.distribution.named:
        named.settle(fits, settings, arguments["start"])
    return fits, reason
