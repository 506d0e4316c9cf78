"""The level priors of wide `ar1` terms, and their parameters from the covariances that users give."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jglmm.core.covariances.levels.autoregressive import Autoregressive
from jglmm.core.solvers.layout import spans
from jglmm.errors import InputError
from jglmm.formula.coding.wide import Shown
from jglmm.specification.model import Model


def wide_priors(model: Model) -> dict[str, Autoregressive]:
    """One for each wide term."""
    for term in model.wide.values():
        if related := {term.factor, term.key} & (model.known.keys() - model.priors.keys()):
            raise InputError(
                f"covariance= cannot relate the levels of {min(related)} beside {term.key}, which has "
                f"{len(term.columns):,} times. Leave one of them out."
            )
    sizes = {key: (len(term.columns), len(term.levels)) for key, term in model.wide.items()}
    return {key: Autoregressive(times, times * groups) for key, (times, groups) in sizes.items()}


def _autoregression(matrix: np.ndarray, term: Shown) -> tuple[float, float]:
    """The variance and the correlation."""
    variance, steps = matrix[0, 0], np.arange(len(matrix))
    correlation = matrix[0, 1] / variance if variance > 0 else 0.0
    possible = variance >= 0 and abs(correlation) <= 1 + 1e-12
    if not possible or not np.allclose(
        matrix, variance * (correlation**steps)[np.abs(steps - steps[:, None])], 0, 1e-8 * variance
    ):
        raise InputError(
            f"The covariance of {term.factor} does not have the structure of its ar1 term. Give a variance "
            "times correlation ** abs(i - j), for the times i and j."
        )
    return variance, np.clip(correlation, -1, 1)


def folded(terms: list[Shown], matrix: np.ndarray) -> tuple[dict[str, Any], dict[str, float]]:
    """From the covariance of a factor's effects as the user sees them: that of each factor that holds some of
    them, and the wide terms' correlations."""
    matrices, correlations, rest = {}, {}, np.ones(len(matrix), bool)
    for term, at in zip(terms, spans([len(term.columns) for term in terms]), strict=True):
        if term.time is not None:
            matrices[term.key], correlations[term.key] = _autoregression(matrix[at, at], term)
            rest[at] = False
            if np.delete(matrix[at], at, 1).any():
                raise InputError(
                    f"The covariance of {term.factor} correlates effects that the formula makes independent. "
                    "Put zeros there."
                )
    if rest.any():
        matrices[terms[0].factor] = matrix[np.ix_(rest, rest)]
    return matrices, correlations


def prior_values(model: Model, correlations: Mapping[str, float]) -> np.ndarray:
    """The level priors' part of δ; NaN for those that are not given."""
    delta = np.full(model.delta_size, np.nan)
    for key, correlation in correlations.items():
        delta[model.prior_spans[key]] = model.priors[key].unconstrained(np.array([correlation]))
    return delta[model.prior_span]
