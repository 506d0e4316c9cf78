"""Linear predictors and means, for the fitted rows and for new ones."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jglmm.core.families.links import LINKS
from jglmm.core.solvers.layout import spans
from jglmm.errors import InputError
from jglmm.formula import NewRows, RandomTerm
from jglmm.formula.tables.table import suggestion
from jglmm.inference.prediction.kriging import new_share
from jglmm.specification.model import Model


def among_responses(model: Model, index: int, rows: NewRows) -> NewRows:
    """Rows of one response, with the columns and effects of all."""
    name, count = model.parts[index].frame.response_name, len(rows.index)
    X = np.zeros((count, len(model.frame.columns)))
    X[:, spans([len(part.frame.columns) for part in model.parts])[index]] = rows.X
    terms = []
    for factor in rows.codes:
        names = model.effect_names[factor]
        Z = np.zeros((count, len(names)))
        Z[:, [names.index(f"{name}:{own}") for own in model.parts[index].effect_names[factor]]] = (
            random_matrix(rows, factor)
        )
        terms.append(RandomTerm(factor, tuple(names), Z, False))
    return dataclasses.replace(rows, X=X, terms=tuple(terms))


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


def effects_variance(model: Model, root: np.ndarray, rows: NewRows, only_new: bool = False) -> np.ndarray:
    """z'Σz, summed over the factors of `rows`; with `only_new`, over those where the group is new."""
    variance, roots = np.zeros(len(rows.index)), np.split(root, np.cumsum(model.widths))
    for factor, own in zip(model.effect_names, roots, strict=False):
        if factor in rows.codes:
            squares = np.square(random_matrix(rows, factor) @ own).sum(axis=1)
            squares *= model.level_variances(factor, rows.codes[factor])
            variance += squares * new_share(rows, factor) if only_new else squares
    return variance


def normal_rule(spread: np.ndarray) -> Iterator[tuple[float, float]]:
    """Points z and weights that average a link's function of η + spread·z over a standard normal z.

    The trapezoid rule converges geometrically once its spacing resolves the link's own scale. The range
    allows for the square of an exponential, which shifts the mass by twice the spread.
    """
    widest = float(np.nanmax(spread, initial=0))
    points = np.linspace(-1, 1, int(np.clip(100 * widest, 60, 8000)) | 1) * (9 + 2 * min(widest, 5))
    weights = np.exp(-0.5 * points**2)
    return zip(points, weights / weights.sum(), strict=True)


def marginal_mean(link: str, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the inverse link over a normal linear predictor."""
    mean, averaged = LINKS[link].host_mean, LINKS[link].averaged
    if LINKS[link].pole and (variance > 0).any():
        raise InputError(
            "Under the inverse link the mean over normal random effects does not exist. Use random=False."
        )
    if averaged is not None:
        return averaged(eta, variance)
    spread = np.sqrt(variance)
    with np.errstate(over="ignore"):
        return sum((weight * mean(eta + spread * z) for z, weight in normal_rule(spread)), 0 * eta)


def is_marginal(random: Any) -> bool:
    """Whether `random` asks to average over the effects. A factor of that name must be given in a list."""
    return isinstance(random, str) and random == "marginal"


def chosen_factors(model: Model, random: Any) -> list[str]:
    """The factors whose columns a prediction needs."""
    if isinstance(random, bool | np.bool_):
        return list(model.effect_names) if random else []
    if is_marginal(random):
        return list(model.effect_names)
    names = [random] if isinstance(random, str) else random
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"random must be True, False, 'marginal', a factor or a list of factors, not {random!r}."
        )
    if unknown := [name for name in names if name not in model.shown]:
        known = [*model.shown, *["marginal"] * isinstance(random, str)]
        raise InputError(f"The model has no grouping factor {unknown[0]!r}.{suggestion(unknown[0], known)}")
    return list(dict.fromkeys(term.key for name in names for term in model.shown[name]))
