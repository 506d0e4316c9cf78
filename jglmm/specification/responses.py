"""One formula or a list of them, with the options that each response may have for itself."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import check_levels, check_plain
from jglmm.errors import InputError
from jglmm.formula.language.dot import expand_dots
from jglmm.formula.language.syntax import names_in
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.levels import Grouping, positions
from jglmm.formula.tables.table import Table, suggestion
from jglmm.specification.building import build_model, check_solvable
from jglmm.specification.correlations.responses import Responses, is_across_responses
from jglmm.specification.model import Model
from jglmm.specification.relations import read_relations, with_groups
from jglmm.specification.stacked import stack

BY_RESPONSE = ("family", "link", "weights", "offset", "dispersion")


def is_list(formula: Any) -> bool:
    return isinstance(formula, list | tuple)


def response_names(formulas: Sequence[Any]) -> list[str]:
    """The left sides, which name the responses."""
    sides = [parse_formula(formula).response for formula in formulas]
    names = [side.value if side.kind == "name" else side.text for side in sides if side is not None]
    if len(names) < max(len(sides), 2) or len(set(names)) < len(names):
        raise InputError(
            "A multivariate model needs two or more formulas, each with its own response to the left of the "
            "'~'. For one response pass the formula itself, not a list."
        )
    return names


def for_each(value: Any, names: Sequence[str], option: str, default: Any = None) -> list[Any]:
    """An option's value for each response, from one for all, a list, or a dict by response."""
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in names]:
            raise InputError(
                f"{option} names {unknown[0]!r}, which is no response.{suggestion(str(unknown[0]), [*names])}"
            )
        return [value.get(name, default) for name in names]
    # A list of numbers is one array of weights or offsets.
    if not is_list(value) or (
        option in ("weights", "offset") and all(np.isscalar(v) and not isinstance(v, str) for v in value)
    ):
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(
            f"{option} has {len(value)} entries for the {len(names)} responses {', '.join(names)}."
        )
    return list(value)


def _all_levels(groupings: Sequence[Grouping]) -> pd.Index:
    levels = max((grouping.levels for grouping in groupings), key=len)
    for grouping in groupings:
        if (positions(levels, grouping.levels) < 0).any():
            levels = levels.union(grouping.levels)
    return levels


def with_shared_levels(part: Model, levels: Mapping[str, pd.Index], known: Mapping[str, Any]) -> Model:
    """One response's model with the levels and the known covariances that all have."""
    groups = {
        name: Grouping(positions(levels[name], own.levels)[own.codes], levels[name])
        for name, own in part.frame.groups.items()
    }
    own_known = {name: matrix for name, matrix in known.items() if name in groups}
    return dataclasses.replace(part, frame=with_groups(part.frame, groups), known=own_known)


def build_models(
    formula: Any, data: Any, family: Any, build: Callable[..., Model] = build_model, **options: Any
) -> Model:
    """`build` for a formula; for a list of them, the stack of their models."""
    correlated = is_across_responses(options.get("correlation"))
    if not is_list(formula):
        if correlated:
            raise InputError(
                "correlation='responses' is for a list of formulas, one for each response. If the responses "
                "stand in one column, write correlation='us(response | row)' with dispersion='~ response'."
            )
        return build(formula, data, family, **options)
    if options.get("parameters") is not None:
        raise InputError("parameters= applies to one response. Fit the responses one at a time.")
    names, covariance = response_names(formula), options.pop("covariance", None)
    if options.pop("correlation", None) is not None and not correlated:
        raise InputError(
            "With a list of formulas, correlation can only be 'responses', which correlates the residuals of "
            "a row. For any other, fit the responses one at a time."
        )
    solver, options = options.get("solver", "auto"), options | {"family": family, "solver": "auto"}
    own = {
        key: for_each(options.pop(key), names, key, "gaussian" if key == "family" else None)
        for key in BY_RESPONSE
        if key in options
    }
    parsed = [parse_formula(text) for text in formula]
    spellings = {bar.factor: frozenset(bar.parts) for tree in parsed for bar in tree.random}
    if len(set(spellings.values())) < len(spellings):
        raise InputError(
            "The formulas spell one interaction of grouping factors in two orders. Use one spelling."
        )
    reserved = [*names_in([tree.response for tree in parsed if tree.response is not None])]
    reserved += [
        value for key in ("weights", "offset") for value in own.get(key, ()) if isinstance(value, str)
    ]
    parts = [
        build(
            expand_dots(text, Table(data).names, reserved),
            data,
            **{key: own[key][k] for key in own},
            **options,
        )
        for k, text in enumerate(formula)
    ]
    for part in parts:
        check_plain(part.distribution, "A list of formulas", "Fit the responses one at a time.")
        check_levels(part.traits, "A list of formulas", "Fit the responses one at a time.")
        if correlated and not part.distribution.linear:
            raise InputError(
                f"correlation='responses' is for Gaussian responses with the identity link, and "
                f"{part.frame.response_name} is {part.distribution.name} with the {part.distribution.link} "
                "link. Leave it out; a random intercept for each row can correlate other responses."
            )
    levels = {
        name: _all_levels([p.frame.groups[name] for p in parts if name in p.frame.groups])
        for name in spellings
    }
    complete = {name: Grouping(np.zeros(0, np.int32), own) for name, own in levels.items()}
    frame, known = read_relations(with_groups(parts[0].frame, complete), covariance)
    levels = {name: grouping.levels for name, grouping in frame.groups.items()}
    parts = [dataclasses.replace(with_shared_levels(part, levels, known), solver=solver) for part in parts]
    model = stack(parts, correlated)
    if isinstance(model.series, Responses):
        model.series.check_overlap()
    check_solvable(model)
    return model
