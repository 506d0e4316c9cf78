"""Every linear predictor's values on some rows, and the family that they make of the first one's."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jglmm.core.families.distribution import Distribution
from jglmm.formula import NewRows
from jglmm.specification.model import Model


def of_predictor(model: Model, rows: NewRows, name: str | None = None) -> NewRows:
    """The rows as one predictor sees them, by default the first: with its offset, and zeros in the others'
    columns of X and Z. Whatever is computed from rows for a single predictor then serves it."""
    if len(model.predictors) == 1:
        return rows
    owner, terms = 0 if name is None else list(model.predictors).index(name), []
    for term in rows.terms:
        places = [model.effect_names[term.factor].index(column) for column in term.columns]
        terms.append(
            dataclasses.replace(term, Z=term.Z * (model.effect_owners[term.factor][places] == owner))
        )
    X, offset = rows.X * (model.column_owners == owner), (rows.offset, *rows.further_offsets)[owner]
    return dataclasses.replace(rows, X=X, terms=tuple(terms), offset=offset, further_offsets=())


def predictor_values(
    model: Model, beta: np.ndarray, modes: Mapping[str, np.ndarray], rows: NewRows
) -> dict[str, np.ndarray]:
    """Each predictor's Xβ + offset + Zb, for the factors in `modes`; a new group's effects are zero."""
    beta, values = np.where(model.frame.aliased, 0.0, beta), {}
    for name in model.predictors:
        own = of_predictor(model, rows, name)
        eta = own.X @ beta
        if own.offset is not None:
            eta += own.offset
        for factor, effects in modes.items():
            parts = [term.Z for term in own.terms if term.factor == factor]
            with_new = np.vstack([effects, np.zeros(effects.shape[1])])
            Z = parts[0] if len(parts) == 1 else np.hstack(parts)
            eta += np.einsum("nk,nk->n", Z, with_new[own.codes[factor]])
        values[name] = np.where(rows.complete, eta, np.nan)
    return values


def bind(
    model: Model, beta: np.ndarray, modes: Mapping[str, np.ndarray], delta: np.ndarray, rows: NewRows
) -> tuple[dict[str, np.ndarray], Distribution]:
    """`predictor_values`, and the family given all but the first of them and the shapes in δ."""
    values = predictor_values(model, beta, modes, rows)
    return values, model.family_given(dict(list(values.items())[1:]), delta)
