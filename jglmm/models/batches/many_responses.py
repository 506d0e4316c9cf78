"""Responses that come apart from the table: reading them, and finding those that cannot be fitted."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.alignment import check_rows, is_shuffled, labels_of
from jglmm.core.estimators import methods
from jglmm.core.families import registry
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.coding.rank import DOUBLE_ROUNDING, find_rank
from jglmm.formula.coding.response import response_expressions
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import resolve
from jglmm.formula.tables.table import Table
from jglmm.inference.diagnosis import failures
from jglmm.inference.replicates import Status
from jglmm.models.batches.varying.arrays import Arrays, row_labels
from jglmm.models.batches.varying.whitening import flattest
from jglmm.specification.building import build_model
from jglmm.specification.dispersion import family_with
from jglmm.specification.model import Model
from jglmm.specification.predictors.curves import read_parameters


class Responses(NamedTuple):
    """A source of replicates. `read` turns positions into a (replicates, rows used) array, in the units
    of the formula's left side. With `gaps`, NaN is a missing value; otherwise it is a failed draw.
    `varying` has what else varies, for each response."""

    read: Callable[[np.ndarray], np.ndarray]
    labels: pd.Index
    gaps: bool
    varying: tuple[Arrays, ...] = ()


def frames_of(model: Model) -> list[Frame]:
    """The frame of each formula of one response: those of the linear predictors, and the dispersion's."""
    frames = [own.frame for own in model.predictors.values() if own.fixed]
    return [*frames, model.dispersion] if isinstance(model.dispersion, Frame) else frames


def linear_formulas(formula: str, data: Any, family: Any, options: Mapping[str, Any]) -> list[str]:
    """The formula, or under `parameters=` that of each predictor. The first has the left side."""
    named = read_parameters(formula, family, options.get("parameters"), data, options["env"], options["link"])
    return [formula] if named is None else [named.first, *list(named.formulas.values())[1:]]


def _fractional(table: Table, weights: Any) -> bool:
    if weights is None:
        return False
    values = pd.to_numeric(table.argument(weights, "weights"), errors="coerce")
    return bool(((values - values.round()).abs() > 1e-8).any())


def model_without_response(
    formula: str, data: Any, family: Any, *, seed: int = 0, env: Mapping[str, Any] | None, **options: Any
) -> Model:
    """`build_model`, where the left side only names the response and gives a binomial model's trials."""
    table, distribution = Table(data), registry.resolve(family, options["link"])
    first = linear_formulas(formula, data, family, options | {"env": env})[0]
    options |= {"seed": methods.whole_number(seed, "seed", 0), "response": False}
    if left := response_expressions(parse_formula(first).response, distribution.support, wanted=False):
        name, columns = left[0].value, table.names
        if left[0].kind == "name" and name not in columns and name in resolve(left[1:], columns, env)[0]:
            # The trials of cbind(y, n - y) do not depend on y.
            env = {**(env or {}), name: 0}
    elif distribution.support == "binomial" and _fractional(table, options["weights"]):
        # Such weights are not trials. As in `fit`, they weigh single outcomes.
        distribution = family_with(distribution, options.get("dispersion"), options.get("linearised", False))
        options |= {} if distribution.has_dispersion else {"dispersion": None}
        if first != formula or options.get("zero_inflation") is not None:
            raise InputError("The weights of this binomial model must be whole numbers: its trials.")
        options["link"] = None
        model = build_model(formula, data, "gaussian", env=env, **options)
        frame = dataclasses.replace(model.frame, trials=np.ones(model.rows))
        return dataclasses.replace(model, frame=frame, distribution=distribution)
    return build_model(formula, data, family, env=env, **options)


def with_categories(model: Model, categories: pd.Index) -> Model:
    """An ordinal model without a response, for responses that hold these whole numbers."""
    family: Any = model.distribution
    frame = dataclasses.replace(model.frame, categories=categories)
    return dataclasses.replace(model, frame=frame, distribution=family.with_scores(categories))


def check_labels(responses: Any, model: Model, data: Any) -> None:
    """Refuse labelled responses whose rows are not in the order of the data's."""
    if isinstance(responses, np.ndarray):
        return
    table, parts = Table(data), model.parts

    def check(labels: pd.Index, parts: Sequence[Model], what: str) -> None:
        whole = len(labels) == len(parts) * len(table.index)
        first, *others = (table.index if whole else part.frame.index for part in parts)
        index = first.append(others) if others else first
        if others and labels.nlevels == index.nlevels + 1:
            names = [part.frame.response_name for part in parts]
            index = pd.concat([pd.Series(0, own) for own in (first, *others)], keys=names).index
        strict = whole and not others and all(isinstance(own, pd.DataFrame) for own in (responses, data))
        check_rows(labels, None if table.labels is None else index, what, strict=strict)

    names = [part.frame.response_name for part in parts]
    if len(parts) > 1 and isinstance(responses, Mapping) and set(responses) == set(names):
        for name, part in zip(names, parts, strict=True):
            for labels in row_labels(responses[name], axis=1):
                check(labels, [part], f"responses[{name!r}]")
    else:
        for labels in row_labels(responses, axis=0):
            check(labels, parts, "A response")


def as_stacked(responses: Any, names: list[str]) -> Any:
    """Replicates of several responses, given side by side, with one response after another."""
    if isinstance(responses, Mapping) and set(responses) == set(names):
        arrays = [np.asarray(responses[name]) for name in names]
        replicates = [labels_of(responses[name]) for name in names]
        if any(is_shuffled(a, b) for a, b in pairwise(own for own in replicates if own is not None)):
            raise InputError("The responses' frames list their replicates in different orders. Sort them.")
        if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 2:
            raise InputError("Each response must have an array (replicates, rows), all of one shape.")
        return np.hstack(arrays)
    shape: tuple[int, ...] = getattr(responses, "shape", ())
    if len(shape) != 3:
        return responses
    if shape[1] != len(names):
        raise InputError(
            f"responses has the shape {shape}, and must be (replicates, {len(names)} responses, rows)."
        )
    return responses.reshape(shape[0], -1)


class Screened(NamedTuple):
    """y as the engine reads it; which rows each replicate has (None if all have all); each one's status,
    which is CONVERGED where nothing speaks against a fit."""

    y: np.ndarray
    present: np.ndarray | None
    status: np.ndarray


def read_admitted(model: Model, values: np.ndarray, trials: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The responses with counts rounded, and which of them the family admits; by the rules of `fit`."""
    family: Any = model.distribution
    support, trials = family.support, model.frame.trials if trials is None else trials
    if support == "ordinal":
        return values, np.isin(values, family.scores)
    if not family.discrete:
        return values, family.in_range(values)
    slack: Any = 1e-8
    if model.proportions and trials is not None:
        values, slack = values * trials, np.where(trials > 1, 1.001e-3 + 2e-7 * trials, 0.0)
    whole = np.maximum(values, 0) if model.distribution.quasi else np.rint(values)
    with np.errstate(invalid="ignore"):
        admitted = (values >= 0) & (np.abs(values - whole) <= slack) & family.in_range(whole)
    return whole, admitted if trials is None else admitted & (whole <= trials)


def _constant(y: np.ndarray, trials: Any) -> np.ndarray:
    """Whether there is nothing to explain; NaN entries are passed over."""
    shares = y if trials is None else y / trials
    low, high = np.fmin.reduce(shares, axis=1), np.fmax.reduce(shares, axis=1)
    if trials is None:
        return low == high
    return (high == 0) | (low == 1) | ((high - low < 1e-15) & (y % 1 > 1e-8).any(axis=1))


def _too_few_rows(model: Model, present: np.ndarray) -> np.ndarray:
    """Whether `fit` would refuse the rows that are left, for their number or that of their levels."""
    frame, family, rows = model.frame, model.distribution, present.sum(axis=1)
    few = rows <= (len(frame.basis) if model.dispersions else 0)
    replicate, row = np.nonzero(present)
    for name, grouping in frame.groups.items():
        seen = np.zeros((len(present), len(grouping.levels)), bool)
        seen[replicate, grouping.codes[row]] = True
        levels = seen.sum(axis=1)
        confounded = family.linear and model.dispersions and name not in model.known
        few |= (levels < 2) | (
            (levels == rows) & bool(confounded and "Intercept" in model.effect_names[name])
        )
    return few


def screen(model: Model, values: np.ndarray, gaps: bool, trials: Any = None) -> Screened:
    """Check a chunk of one response, whose `trials` may be each replicate's own. A missing value is replaced
    by a harmless one, for its weight of zero."""
    trials = model.frame.trials if trials is None else trials
    y, admitted = read_admitted(model, values, trials)
    status = np.where(_constant(y, trials), Status.CONSTANT, Status.CONVERGED).astype(np.int8)
    if admitted.all():
        return Screened(y, None, status)
    present = ~np.isnan(values) if gaps else np.ones(values.shape, bool)
    if not present.all():
        status[_too_few_rows(model, present)] = Status.TOO_FEW_ROWS
        first = y[np.arange(len(y)), present.argmax(axis=1), None]
        y = np.where(present, y, first if model.frame.trials is None else 0.0)
    status[(present & ~admitted).any(axis=1)] = Status.INVALID
    return Screened(y, None if present.all() else present, status)


def loses_rank(model: Model, present: np.ndarray) -> np.ndarray:
    """For each replicate, whether its rows may leave a column of X (nearly) aliased."""
    whitened, owners = model.frame.whitened_columns(), model.column_owners[~model.frame.aliased]
    return flattest(np.broadcast_to(whitened, (len(present), *whitened.shape)), present, owners) < 1e-8


def _ranked(frame: Frame, present: np.ndarray) -> tuple[Frame, np.ndarray]:
    kept = np.flatnonzero(~frame.aliased)
    X = frame.X[present][:, kept]
    lost, basis = find_rank(X, np.zeros(len(kept), bool), np.full(len(kept), DOUBLE_ROUNDING))
    loadings = basis @ (X[:, ~lost] @ basis).T @ X[:, lost] / len(X)
    size = np.linalg.norm(X, axis=0)
    involved = (np.abs(loadings) * size[~lost, None] > 1e-7 * size[lost]).any(axis=1)
    aliased, identified = frame.aliased.copy(), np.zeros(len(frame.aliased), bool)
    aliased[kept[lost]], identified[kept[~lost][~involved]] = True, True
    return dataclasses.replace(frame, aliased=aliased, basis=basis), identified


def with_rank_of(model: Model, present: np.ndarray) -> tuple[Model, np.ndarray]:
    """The model with the aliased columns of these rows alone, and the columns that they still identify.

    A column that an aliased one is a combination of would change its meaning, so it is not identified.
    """
    frames = [own.frame for own in model.predictors.values() if own.fixed]
    found = {id(frame.coding): _ranked(frame, present) for frame in frames}

    def changed(frame: Frame) -> Frame:
        if id(frame.coding) not in found:
            return frame
        own = found[id(frame.coding)][0]
        return dataclasses.replace(frame, aliased=own.aliased, basis=own.basis)

    return model.with_frames(changed), np.concatenate([identified for _, identified in found.values()])


def may_separate(model: Model) -> bool:
    """Whether the family puts mass on single values, which some rows may then be certain of."""
    family = model.distribution
    return family.discrete or family.has_zeros or family.support == "ordinal"


def is_separated(model: Model, vcov: np.ndarray) -> bool:
    """Whether `coef` is. An inflation that runs to zero leaves that sound."""
    shown = np.isin(np.arange(len(vcov)), model.shown_columns)
    return bool(failures.separated_terms(model, np.where(np.outer(shown, shown), vcov, 0.0)))
