"""A model with its data, from the tree of a saved file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.wrappers import RandomDispersion, Wrapper, ZeroInflated
from jglmm.core.inputs import check_solver
from jglmm.core.solvers import Known
from jglmm.core.solvers.descent import generations
from jglmm.core.solvers.pedigree import from_parents
from jglmm.errors import InputError
from jglmm.formula import Coding, Frame, Grouping, RandomTerm, TermStructure
from jglmm.formula.coding.structures import IN_TIME, KERNELS
from jglmm.formula.language.structures import shielded
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import Vocabulary
from jglmm.formula.tables.table import listing
from jglmm.specification.building import with_scores
from jglmm.specification.correlations.base import Series
from jglmm.specification.correlations.known import Matrix
from jglmm.specification.correlations.registry import read_series
from jglmm.specification.model import LinearPredictor, Model
from jglmm.specification.places import spatial_priors
from jglmm.specification.predictors.named import join
from jglmm.specification.relations import prepared
from jglmm.specification.relationships import factored
from jglmm.specification.stacked import stack
from jglmm.specification.wide import wide_priors
from jglmm.storage import named_models, writing
from jglmm.storage.columns import Stored, read_column, read_index, read_labels

Levels = dict[str, pd.Index]
_WRAPPERS: dict[str, type[Wrapper]] = {"zero": ZeroInflated, "dispersion": RandomDispersion}


class MismatchError(InputError):
    """The file is sound, but the user's functions or family are not those that it was fitted with."""


def checked_array(values: Any, *shape: int, dtype: Any = np.float64) -> np.ndarray:
    if values.shape != shape:
        raise ValueError(f"an array has the shape {values.shape} in place of {shape}")
    return values.astype(dtype, casting="equiv", copy=False)


def _grouping(stored: Stored, rows: int) -> Grouping:
    codes, levels = checked_array(stored["codes"], rows, dtype=np.int32), read_index(stored["levels"])
    if codes.min() < 0 or codes.max() >= len(levels):
        raise ValueError(f"the rows of {stored['name']} do not match its levels")
    return Grouping(codes, levels)


def read_coding(
    stored: Stored, levels: Levels, group_levels: Levels, env: Mapping[str, Any] | None
) -> Coding:
    """The user's functions in `env` are needed only to code new rows."""
    formula = shielded(stored["formula"], dict.fromkeys(stored["functions"], id))
    parse_formula(formula)
    functions = {name: env[name] for name in stored["functions"] if env and callable(env.get(name))}
    return Coding(
        formula=formula,
        columns=tuple(stored["columns"]),
        term_columns={term: tuple(columns) for term, columns in stored["term_columns"]},
        random_columns=tuple(map(tuple, stored["random_columns"])),
        levels=levels,
        group_levels=group_levels,
        states=dict(stored["states"]),
        offset_argument=stored["offset_argument"],
        vocabulary=Vocabulary(functions, dict(stored["constants"])),
        function_names=tuple(stored["functions"]),
    )


def _structure(stored: Stored, width: int) -> TermStructure:
    kind, rank, kernel = stored["kind"], int(stored["rank"]), stored["kernel"]
    if not {"rr": 1 <= rank <= width, "spatial": kernel in KERNELS}.get(kind, kind in ("cs", *IN_TIME)):
        raise ValueError(f"a term of {width} effects cannot have the structure {dict(stored)}")
    return TermStructure(kind, rank, kernel)


def _term(stored: Stored, names: tuple[str, ...], rows: int) -> RandomTerm:
    Z = checked_array(stored["Z"], rows, len(names))
    structure = _structure(stored["structure"], len(names)) if "structure" in stored else None
    return RandomTerm(stored["factor"], names, Z, bool(stored["independent"]), structure)


def _frame(stored: Stored, env: Mapping[str, Any] | None) -> Frame:
    data, index = stored["data"], read_index(stored["data"]["index"])
    groups = {group["name"]: _grouping(group, len(index)) for group in data["groups"]}
    levels = {name: read_index(own) for name, own in data["predictor_levels"]}
    coding = read_coding(stored["coding"], levels, {name: own.levels for name, own in groups.items()}, env)
    rows, columns = len(index), len(coding.columns)
    terms = tuple(_term(*pair, rows) for pair in zip(data["terms"], coding.random_columns, strict=True))
    if {term.factor for term in terms} != groups.keys():
        raise ValueError("the random terms do not match the factors")
    aliased = checked_array(data["aliased"], columns, dtype=bool)
    rank = columns - int(aliased.sum())
    y, trials, weights, offset = (
        None if data[name] is None else checked_array(data[name], rows)
        for name in ("y", "trials", "weights", "offset")
    )
    return Frame(
        y=y,
        trials=trials,
        weights=weights,
        offset=offset,
        X=checked_array(data["X"], rows, columns),
        columns=coding.columns,
        aliased=aliased,
        basis=checked_array(data["basis"], rank, rank),
        terms=terms,
        groups=groups,
        rows=data["rows"],
        index=index,
        n_missing=int(data["missing_rows"]),
        n_zero_weight=int(data["zero_weight_rows"]),
        response_name=data["response_name"],
        success=read_labels(data["success"])[0],
        categories=read_index(data["categories"]) if "categories" in data else None,
        coding=coding,
        source_columns={name: read_column(column).set_axis(index) for name, column in data["variables"]},
    )


def _distribution(stored: Stored, family: Any) -> Distribution:
    """The built-in family, or the user's own."""
    name = stored["name"]
    if stored["built_in"]:
        return registry.resolve(name, stored["link"])
    if not isinstance(family, Distribution):
        raise MismatchError(
            f"The fit has your own family {name!r}, and a file holds no code. Pass the same jglmm.Family "
            "again: jglmm.load(path, family=...)."
        )
    return dataclasses.replace(family, link=stored["link"])


def _check_family(model: Model, own: Stored) -> None:
    family = model.named_family
    alike = (family.support, family.has_dispersion) == (own["support"], own["has_dispersion"])
    at = checked_array(own["eta"], writing.CHECKED_ROWS), float(own["dispersion"])
    if not alike or not np.allclose(writing.family_check(model, *at), own["log_densities"], equal_nan=True):
        raise MismatchError(
            "The family given is not the one of the saved fit: its support or its log-density differs. Pass "
            "the one that the model was fitted with."
        )


def _other_functions(names: tuple[str, ...]) -> MismatchError:
    return MismatchError(
        f"With the {listing(names)} in env, the fitted rows get other values than when the model was fitted. "
        "Pass the same functions as then."
    )


def _check_functions(frame: Frame) -> None:
    """The user's functions must code the fitted rows as they did before."""
    coding = frame.coding
    if not coding.function_names or len(coding.vocabulary.functions) < len(coding.function_names):
        return
    # An offset that was given as an array is saved only as part of the total.
    unknown_offset = coding.offset_argument is True
    rows = coding.encode(frame.variables, factors=frame.groups, offset=0.0 if unknown_offset else None)
    pairs = [(rows.X, frame.X), *((new.Z, old.Z) for new, old in zip(rows.terms, frame.terms, strict=True))]
    if rows.offset is not None and frame.offset is not None and not unknown_offset:
        pairs.append((rows.offset, frame.offset))
    same = all((np.abs(new - old) <= 1e-6 * np.abs(old).max(axis=0)).all() for new, old in pairs)
    if not same or any((rows.codes[name] != group.codes).any() for name, group in frame.groups.items()):
        raise _other_functions(coding.function_names)


def _series(stored: Stored, frame: Frame) -> Series:
    if stored["kind"] == "known":
        return Matrix.restored(stored, frame)
    kind, step, lag = stored["kind"], float(stored["step"]), float(stored["lag"])
    if 0 < step < np.inf and 0 < lag < np.inf:
        series = read_series(stored["text"], frame, stored | {"step": step, "lag": lag})
        if series.kind == kind:
            return series
    raise ValueError(f"the correlation has no parametrisation {kind!r} with step {step} and lag {lag}")


def _known(factor: str, stored: Any) -> Known:
    """The inverse of `Known.definition`."""
    if not isinstance(stored, dict):
        return prepared(factor, checked_array(stored, len(stored), len(stored)))
    if "precision" in stored:
        matrix = sparse.csr_array((stored["precision"], (stored["rows"], stored["columns"])))
        return factored(matrix, pd.RangeIndex(matrix.shape[0]))
    count = len(stored["inbreeding"])
    parents = checked_array(stored["parents"], 2, count, dtype=np.int32)
    if parents.min() < -1 or parents.max() >= count or (generation := generations(parents)).min() < 0:
        raise ValueError(f"the parents of {factor} are no pedigree")
    return from_parents(parents, generation, checked_array(stored["inbreeding"], count))


def _predictors(stored: Stored, first: Frame, dispersion: Any, env: Any) -> dict[str, LinearPredictor]:
    linear: dict[str, LinearPredictor] = {}
    for own in stored.get("predictors", ()):
        frame = first if not linear else _frame(own, env) if own["fixed"] else dispersion
        if len(frame.index) != len(first.index):
            raise ValueError("the predictors have different rows")
        linear[own["name"]] = LinearPredictor(frame, own["prefix"], bool(own["separate"]), bool(own["fixed"]))
    return linear or {"mean": LinearPredictor(first)}


def _response(stored: Stored, tree: Stored, known: Mapping[str, Any], env: Any, family: Any) -> Model:
    frame, dispersion, options = _frame(stored, env), stored["dispersion"], tree["options"]
    if frame.y is None:
        raise ValueError("the response is missing")
    dispersion = _frame(dispersion, env) if isinstance(dispersion, dict) else dispersion and float(dispersion)
    series = None if stored["correlation"] is None else _series(stored["correlation"], frame)
    linear, distribution = (
        _predictors(stored, frame, dispersion, env),
        with_scores(_distribution(stored["family"], family), frame),
    )
    distribution = named_models.with_curve(distribution, stored.get("named"), env)
    for name in (name for name, part in linear.items() if part.separate):
        distribution = _WRAPPERS[name].of(distribution)
    if list(linear) != list(distribution.predictors):
        raise MismatchError(
            f"The saved fit has the predictors {listing(list(linear))}, and the family has "
            f"{listing(list(distribution.predictors))}. Pass the one that the model was fitted with."
        )
    fields = {"solver": options["solver"], "seed": int(options["seed"]), "dispersion": dispersion}
    model = named_models.read_named(join(linear, distribution, **fields, series=series), stored.get("named"))
    if changed := named_models.changed_functions(model, stored.get("named")):
        raise _other_functions(changed)
    own = {name: matrix for name, matrix in known.items() if name in model.frame.groups}
    if any(len(matrix.variances) != len(model.frame.groups[name].levels) for name, matrix in own.items()):
        raise ValueError("a known covariance does not match its factor")
    model = dataclasses.replace(model, known=own | wide_priors(model) | spatial_priors(model.frame))
    if not stored["family"]["built_in"]:
        _check_family(model, stored["family"]["own"])
    for coded in (dispersion, *(part.frame for part in linear.values() if part.fixed)):
        if isinstance(coded, Frame):
            _check_functions(coded)
    return model


def read_model(tree: Stored, env: Mapping[str, Any] | None, family: Any) -> Model:
    """The inverse of `writing.model_tree`. `family` is the user's own, or a list with one a response."""
    stored = tree["responses"]
    if family is not None and all(own["family"]["built_in"] for own in stored):
        raise MismatchError(
            f"The fit has the built-in family {stored[0]['family']['name']}. Leave family= out."
        )
    given = family if isinstance(family, list | tuple) else [family] * len(stored)
    if len(given) != len(stored):
        raise MismatchError(f"family has {len(given)} entries for {len(stored)} responses.")
    check_solver(tree["options"]["solver"])
    known = {factor: _known(factor, own) for factor, own in tree["covariance"]}
    parts = [_response(own, tree, known, env, each) for own, each in zip(stored, given, strict=True)]
    if len(parts) == 1:
        return parts[0]
    return stack(parts, bool(tree.get("correlated_responses")), bool(tree.get("independent_effects")))
