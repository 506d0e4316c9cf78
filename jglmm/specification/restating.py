"""From a model back to the table and the arguments that build it, so that a changed one can be built."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import DataWarning, InputError
from jglmm.formula import Frame
from jglmm.formula.language.editing import readable, right_side
from jglmm.formula.language.syntax import parse_sides
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.table import listing
from jglmm.specification.building import build_model
from jglmm.specification.correlations.known import Matrix
from jglmm.specification.model import Model
from jglmm.specification.relationships import Relationships
from jglmm.specification.responses import is_list


def _frames(part: Model) -> list[Frame]:
    frames = [own.frame for own in part.predictors.values()]
    return [*frames, part.dispersion] if isinstance(part.dispersion, Frame) else frames


def _one_sided(frame: Frame) -> str:
    return f"~ {right_side(frame.coding.formula)}"


def _named_options(frame: Frame) -> dict[str, Any]:
    """The constants that a structure's rank or kernel was given by."""
    return {
        node.value: term.structure.rank if key == "d" else term.structure.kernel
        for bar, term in zip(parse_formula(frame.coding.formula).random, frame.terms, strict=True)
        for key, node in bar.options
        if node.kind == "name" and term.structure is not None
    }


def stored_env(model: Model, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The constants and functions that the formulas take from `env`, and any others that are `given`."""
    env = dict(given or {})
    needed: list[str] = []
    for part in model.parts:
        for frame in _frames(part):
            env |= (
                frame.coding.vocabulary.constants | frame.coding.vocabulary.functions | _named_options(frame)
            )
            needed += frame.coding.function_names
        if (curve := curve_of(part.distribution)) is not None:
            env |= dict(curve.expression.functions)
            needed += curve.expression.called
    if lacking := [name for name in dict.fromkeys(needed) if not callable(env.get(name))]:
        raise InputError(f"The formula calls your own {listing(lacking)}. Pass env= when loading the fit.")
    return env


def stored_covariance(model: Model) -> dict[str, Relationships]:
    """The known matrices, which need not be inverted again."""
    return {
        name: Relationships(model.frame.groups[name].levels, known)
        for name, known in model.known.items()
        if name not in model.priors
    }


def _weights(part: Model) -> Any:
    """The column that holds them, or else their values."""
    frame = part.frame
    counted = part.proportions and frame.trials is not None and (frame.trials != 1).any()
    if (weights := frame.trials if counted else frame.weights) is None:
        return None
    for name, column in reversed(list(frame.source_columns.items())):
        if column.dtype.kind in "iuf" and np.array_equal(column.to_numpy(float), weights):
            return name
    return weights


def _offset(frame: Frame, env: Mapping[str, Any]) -> Any:
    """An array is kept only as a part of the total."""
    coding = frame.coding
    if coding.offset_argument is not True:
        return coding.offset_argument or None
    vocabulary = dataclasses.replace(coding.vocabulary, functions={n: env[n] for n in coding.function_names})
    return frame.offset - dataclasses.replace(coding, vocabulary=vocabulary).offset(frame.variables, 0.0)


def stored_arguments(part: Model, env: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `build_model` for one response; arrays and matrices are on the fitted rows."""
    family, series, zero = part.named_family, part.series, part.predictors.get("zero")
    curved = curve_of(part.distribution) is not None
    named = part.distribution.named[0 if curved else 1 :]
    return {
        "formula": readable(part.formula) if curved else part.conditional.coding.formula,
        "family": family,
        "link": family.link,
        "weights": _weights(part),
        "offset": _offset(part.conditional, env),
        "dispersion": _one_sided(part.dispersion) if isinstance(part.dispersion, Frame) else part.dispersion,
        "zero_inflation": _one_sided(zero.frame) if zero and zero.separate else None,
        "parameters": {name: _one_sided(part.predictors[name].frame) for name in named} or None,
        "correlation": series.matrix if isinstance(series, Matrix) else series and series.text,
        "covariance": stored_covariance(part),
        "solver": part.solver,
        "seed": part.seed,
        "env": env,
    }


def own_response(part: Model) -> np.ndarray | None:
    """The response, if the left side is a plain name and no stored column holds it, as for a replicate."""
    frame, left = part.frame, parse_sides(part.conditional.coding.formula)[0]
    if left is None or left.kind != "name" or frame.y is None or frame.categories is not None:
        return None
    if (old := frame.source_columns.get(left.value)) is not None:
        if frame.success is not None:
            return None
        values = old.to_numpy() if frame.trials is None else np.rint(old.to_numpy(float) * frame.trials)
        if np.array_equal(values, frame.y):
            return None
    return frame.y if frame.trials is None else frame.y / frame.trials


def stored_table(part: Model) -> pd.DataFrame:
    """The columns that a response's model reads, on its rows. A replicate has a response of its own."""
    table, y = part.frame.variables, own_response(part)
    return table if y is None else table.assign(**{str(part.frame.response_name): y})


def with_used_covariance(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Without the matrices of factors that no formula has any longer."""
    given, parameters = arguments["formula"], arguments["parameters"] or {}
    texts = [("", text) for text in (*(given if is_list(given) else [given]), *parameters.values())]
    texts += [("zero:", arguments["zero_inflation"]), ("dispersion:", arguments["dispersion"])]
    barred = [(prefix, text) for prefix, text in texts if isinstance(text, str) and "|" in text]
    used = {prefix + bar.factor for prefix, text in barred for bar in parse_formula(text).random}
    kept = {name: matrix for name, matrix in arguments["covariance"].items() if name in used}
    return {**arguments, "covariance": kept or None}


def in_table(part: Model, positions: np.ndarray, like: Frame) -> Model:
    """A model that was built on the rows at these positions of the table from which `like` was."""
    if len(positions) == like.table_rows:
        return part
    own = part.frame
    zero = min(like.n_zero_weight, like.table_rows - len(positions)) + own.n_zero_weight
    placed: dict[str, Any] = {
        "rows": positions if own.rows is None else positions[own.rows],
        "n_zero_weight": zero,
        "n_missing": like.table_rows - part.rows - zero,
    }
    return part.with_frames(lambda frame: dataclasses.replace(frame, **placed))


def rebuilt(part: Model, arguments: Mapping[str, Any]) -> Model:
    """The model of these arguments on the rows of one response. The fit has given any warnings of them."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return build_model(data=stored_table(part), **with_used_covariance({**arguments, "solver": "auto"}))


def _numbers(part: Model) -> list[Any]:
    frame = part.frame
    ones = [np.ones(part.rows) if own is None else own for own in (frame.weights, frame.trials)]
    offset = np.zeros(part.rows) if frame.offset is None else frame.offset
    return [frame.y, *ones, offset, frame.X[:, ~frame.aliased], *(term.Z for term in frame.terms)]


def check_restated(part: Model, arguments: Mapping[str, Any], what: str) -> None:
    """Refuse a model that its own formula and columns do not give again."""
    try:
        old, new = _numbers(part), _numbers(rebuilt(part, arguments))
    except InputError as error:
        cause = f" ({str(error).rstrip('.')})"
    else:
        if [*map(np.shape, old)] == [*map(np.shape, new)] and all(
            (np.abs(a - b) <= 1e-7 * np.abs(a).max(axis=0)).all() for a, b in zip(old, new, strict=True)
        ):
            return
        cause = ""
    raise InputError(
        f"{what} builds the model again from its formula and its stored columns, and these do not give the "
        f"model of this fit{cause}. That is so for some replicates of a batch, or if a function in env has "
        "changed. Fit the model with jglmm.fit first."
    )
