"""Linear predictors and means, for the fitted rows and for new ones."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.links import HOST_MEANS
from jglmm.errors import InputError
from jglmm.formula import NewRows
from jglmm.formula.model import Model
from jglmm.inference.estimates import Estimates, covariances


def fitted_rows(model: Model, factors: Collection[str]) -> NewRows:
    """The model's own rows, in the form of new ones."""
    frame = model.frame
    terms = tuple(term for term in frame.terms if term.factor in factors)
    codes = {name: frame.groups[name].codes for name in factors}
    return NewRows(frame.X, terms, codes, frame.offset, np.ones(model.rows, bool), frame.index)


def random_matrix(rows: NewRows, factor: str) -> np.ndarray:
    """A factor's columns of Z, as (rows, effects)."""
    parts = [term.Z for term in rows.terms if term.factor == factor]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def linear_predictor(
    model: Model, beta: np.ndarray, modes: Mapping[str, np.ndarray], rows: NewRows
) -> np.ndarray:
    """Xβ + offset + Zb for the factors in `modes`; a new group's effects are zero."""
    eta = rows.X @ np.where(model.frame.aliased, 0.0, beta)
    if rows.offset is not None:
        eta += rows.offset
    for factor, values in modes.items():
        with_new = np.vstack([values, np.zeros(values.shape[1])])
        eta += np.einsum("nk,nk->n", random_matrix(rows, factor), with_new[rows.codes[factor]])
    return np.where(rows.complete, eta, np.nan)


def marginal_mean(link: str, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the inverse link over a normal linear predictor."""
    mean = HOST_MEANS[link]
    if link == "inverse":
        raise InputError(
            "Under the inverse link the mean over normal random effects does not exist. Use random=False."
        )
    if link in ("identity", "log", "sqrt", "probit"):
        shifted = {"log": eta + variance / 2, "probit": eta / np.sqrt(1 + variance)}.get(link, eta)
        return mean(shifted) + (variance if link == "sqrt" else 0)
    # The trapezoid rule converges geometrically once its spacing resolves the link's own scale.
    spread = np.sqrt(variance)
    points = np.linspace(-9, 9, int(min(60 * max(1.0, np.nanmax(spread, initial=0)), 6000)) | 1)
    weights = np.exp(-0.5 * points**2)
    with np.errstate(over="ignore"):
        return sum(w * mean(eta + spread * z) for z, w in zip(points, weights / weights.sum(), strict=True))


def chosen_factors(model: Model, random: Any) -> list[str]:
    """The factors whose columns a prediction needs."""
    if isinstance(random, bool | np.bool_):
        return list(model.effect_names) if random else []
    if isinstance(random, str) and random == "marginal":
        return list(model.effect_names)
    if not isinstance(random, list | tuple | set) or not all(isinstance(name, str) for name in random):
        raise InputError(f"random must be True, False, 'marginal' or a list of factors, not {random!r}.")
    if unknown := [name for name in random if name not in model.effect_names]:
        raise InputError(
            f"The model has no grouping factor {unknown[0]!r}; it has {list(model.effect_names)}."
        )
    return list(dict.fromkeys(random))


def predict(model: Model, estimates: Estimates, data: Any, random: Any, scale: str, offset: Any) -> pd.Series:
    """Point predictions; see `Fit.predict`."""
    if scale not in ("response", "link"):
        raise InputError(f"scale must be 'response' or 'link', not {scale!r}.")
    factors, coding = chosen_factors(model, random), model.frame.coding
    marginal = isinstance(random, str)
    if data is None and offset is not None:
        raise InputError("offset= belongs to new rows. Pass data too, or leave it out.")
    rows = (
        fitted_rows(model, factors) if data is None else coding.encode(data, factors=factors, offset=offset)
    )
    values = linear_predictor(
        model, estimates.beta, {} if marginal else {f: estimates.modes[f] for f in factors}, rows
    )
    if scale == "response" and marginal:
        variance = np.zeros(len(values))
        for factor, matrix in covariances(model, estimates.root).items():
            Z = random_matrix(rows, factor)
            variance += np.maximum(np.einsum("nk,nk->n", Z @ matrix, Z), 0)
        values = marginal_mean(model.distribution.link, values, variance)
    elif scale == "response":
        values = HOST_MEANS[model.distribution.link](values)
    return pd.Series(values, rows.index, name=model.frame.response_name)
