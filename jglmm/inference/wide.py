"""Results by factor as users see them: a wide `ar1` term has an effect a time on its grouping factor."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jglmm.core.solvers.layout import spans
from jglmm.formula.coding.wide import Shown
from jglmm.formula.tables.memory import check_size
from jglmm.inference.estimates import covariances
from jglmm.specification.model import Model


def effect_names(model: Model) -> dict[str, list[str]]:
    """Each factor's effects."""
    return {factor: [name for term in own for name in term.columns] for factor, own in model.shown.items()}


def by_level(model: Model, values: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
    """A table a factor, from a (levels, effects) array for each of the model's own."""
    tables = {}
    for (factor, terms), names in zip(model.shown.items(), effect_names(model).values(), strict=True):
        levels = min(terms, key=lambda term: term.time is not None).levels
        parts = [values[term.key][:, term.place].reshape(len(levels), -1) for term in terms]
        tables[factor] = pd.DataFrame(np.hstack(parts), levels.copy(), names)
    return tables


def matrices(model: Model, root: np.ndarray, delta: np.ndarray) -> dict[str, np.ndarray]:
    """Each factor's covariance matrix; leading axes are kept."""
    held, lead = covariances(model, root), root.shape[:-2]

    def block(term: Shown) -> np.ndarray:
        own = held[term.key][..., term.place, term.place]
        if term.time is None:
            return own
        steps = np.arange(len(term.columns))
        correlation = model.priors[term.key].natural(delta[..., model.prior_spans[term.key]])
        return own * (correlation**steps)[..., np.abs(steps - steps[:, None])]

    found = {}
    for factor, terms in model.shown.items():
        if all(term.time is None for term in terms):
            found[factor] = held[factor]
            continue
        places = spans([len(term.columns) for term in terms])
        size, cure = places[-1].stop, "Its standard deviation and correlation are in the summary."
        check_size(int(np.prod(lead)) * size, size, f"The covariance of the effects of {factor}", cure)
        found[factor] = np.zeros((*lead, size, size))
        for term, at in zip(terms, places, strict=True):
            found[factor][..., at, at] = block(term)
    return found
