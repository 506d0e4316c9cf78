"""Checking the arrays and labels that a design is made of."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.alignment import by_name, check_rows, is_numbered, labels_of
from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.families.distribution import Distribution
from jglmm.errors import InputError

SOLVERS = ("auto", "direct", "sparse", "iterative")
FOR_A_BATCH = "For a batch use jax.vmap."


def check_solver(solver: object) -> None:
    """Refuse anything but the name of a solver."""
    if solver not in SOLVERS:
        raise InputError(f"Unknown solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(values: Any) -> Any:
    """A device array that is not traced as NumPy's, whose operations do not compile for each new shape."""
    return np.asarray(values) if isinstance(values, Array) and not is_traced(values) else values


def floats(values: Any, name: str, shape: tuple[int | None, ...], cure: str = FOR_A_BATCH) -> Any:
    """Traced and device arrays stay as they are; anything else is copied into NumPy."""
    try:
        array = values.astype(float) if isinstance(values, Array) else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.ndim != len(shape) or any(
        want not in (None, got) for got, want in zip(array.shape, shape, strict=True)
    ):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{name} has shape {array.shape}, but this design needs {wanted}. {cure}")
    return array


def common_rows(given: Mapping[str, Any], index: Any = None) -> Any:
    """The index that all labelled arguments share, if there is one."""
    for name, values in given.items():
        for own in values.values() if isinstance(values, Mapping) else [values]:
            listed = name == "Z" and isinstance(own, list | tuple)
            for labels in map(labels_of, own if listed else [own]):
                if index is None:
                    index = labels
                else:
                    check_rows(labels, index, name)
    return index


def by_predictor(offset: Any, family: Distribution) -> list[Any]:
    """An offset or None for each linear predictor. A single one is the first predictor's."""
    names = list(family.predictors)
    if not isinstance(offset, Mapping):
        return [offset, *[None] * (len(names) - 1)]
    if unknown := set(offset) - set(names):
        raise InputError(f"offset names {unknown.pop()!r}, but the linear predictors are {names}.")
    return [offset.get(name) for name in names]


def with_categories(family: Any, categories: Any, y: Any, X: Any) -> Distribution:
    """An ordinal family with the categories that are given, or else with those of y."""
    if family.support != "ordinal":
        if categories is not None:
            raise InputError(f"categories belong to the ordinal family, not to {family.name}.")
        return family
    if categories is None and is_traced(y):
        raise InputError("The categories cannot be read from a traced y. List them in categories=.")
    scores = np.unique(np.asarray(y if categories is None else categories, float))
    if len(scores) < 2 or not np.isfinite(scores).all() or (scores != np.rint(scores)).any():
        raise InputError("An ordinal response needs two or more categories, which are whole numbers.")
    if not is_traced(y) and not np.isin(y, scores).all():
        raise InputError(f"y holds {np.setdiff1d(y, scores)[0]:g}, which is not among the categories.")
    if not X.shape[1] or (not is_traced(X) and (np.asarray(X)[:, 0] != 1).any()):
        raise InputError("The X of an ordinal model must begin with a column of ones. Add one.")
    return family.with_scores(scores)


def column_names(*matrices: Any) -> list[Any] | None:
    columns = [labels_of(matrix, 1) for matrix in matrices]
    if any(own is None or is_numbered(own) for own in columns):
        return None
    return [name for own in columns for name in own]


def effect_names(groups: Any, Z: Any) -> dict[str, list[Any]]:
    if not isinstance(Z, Mapping):
        Z = dict.fromkeys(groups if isinstance(groups, Mapping) else ["group"], Z)
    names = {key: column_names(*(own if isinstance(own, list | tuple) else [own])) for key, own in Z.items()}
    return {key: own for key, own in names.items() if own}


def _by_factor(Z: Any, factors: Collection[str]) -> Mapping[str, Any]:
    if Z is not None and not isinstance(Z, Mapping):
        if len(factors) != 1:
            raise InputError(
                "Say which factor each matrix belongs to: Z={factor: matrix}, with the keys of groups."
            )
        Z = dict.fromkeys(factors, Z)
    if unknown := set(Z or ()) - set(factors):
        raise InputError(
            f"Z has a matrix for {unknown.pop()!r}, which is not among the groups {list(factors)}."
        )
    return Z or {}


def _terms(given: Any) -> Sequence[Any]:
    return given if isinstance(given, Sequence) and len(given) and np.ndim(given[0]) == 2 else [given]


def random_factors(groups: Any, Z: Any, rows: int) -> tuple[list[RandomFactor], dict[str, Any]]:
    """The factors, which hold ones in place of traced columns; and the terms that `Z` gives."""
    if not isinstance(groups, Mapping):
        groups = {} if groups is None else {"group": groups}
    Z = _by_factor(Z, groups)
    if is_traced(dict(groups)):
        raise InputError(
            "groups cannot be traced. Build the design outside jit and pass it as an argument; max_rows and "
            "max_levels give designs with other groups one shape."
        )
    factors, columns = [], {}
    for name, labels in groups.items():
        labels = np.asarray(labels)
        if labels.shape != (rows,) or (labels != labels).any():
            raise InputError(f"The groups of {name!r} must be {rows} labels, one a row, with none missing.")
        levels, codes = np.unique(labels, return_inverse=True)
        given = _terms(Z.get(name, np.ones((rows, 1))))
        terms = [floats(on_host(matrix), f"Z of {name!r}", (rows, None)) for matrix in given]
        if name in Z:
            columns[name] = terms
        if is_traced(terms):
            terms = [np.ones(term.shape) for term in terms]
        if not all(term.size and np.isfinite(term).all() for term in terms):
            raise InputError(f"Z of {name!r} must have at least one column, and finite values only.")
        factors.append(RandomFactor(name, codes.astype(np.int32), len(levels), terms))
    return factors, columns


def new_columns(
    Z: Any, structure: Structure, names: Mapping[str, Sequence[Any]], cure: str
) -> dict[str, Any]:
    """One (rows, k) matrix for each factor that `Z` names. `names` are those of the factors' effects."""
    widths, columns = {factor.name: sum(factor.widths) for factor in structure.factors}, {}
    for name, given in _by_factor(Z, widths).items():
        what, terms = f"Z of {name!r}", _terms(given)
        if len(terms) == 1:
            matrix = by_name(terms[0], names.get(name), what, 1)
        else:
            terms = [floats(term, what, (structure.rows, None), cure) for term in terms]
            matrix = jnp.hstack(terms) if any(isinstance(term, Array) for term in terms) else np.hstack(terms)
        columns[name] = floats(matrix, what, (structure.rows, widths[name]), cure)
    return columns
