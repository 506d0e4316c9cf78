"""How much the effects move the linear predictor."""

from typing import Any

import numpy as np

from jglmm.formula.model import Model
from jglmm.formula.stacked import StackedModel
from jglmm.inference.estimates import covariances


def mean_variance(model: Model, root: np.ndarray, divisors: Any = 1.0) -> Any:
    """The variance that the effects give a row's predictor, over its divisor, as a mean over the rows. The
    leading axes of `root` are kept."""
    matrices, total = covariances(model, root), np.zeros(root.shape[:-2])
    for factor in model.factors:
        Z, sizes = np.hstack(factor.terms), model.level_variances(factor.name, factor.codes) / divisors
        total += np.tensordot(matrices[factor.name], (Z.T * sizes) @ Z, 2)
    return total / model.rows


def roots_by_response(model: Model, root: np.ndarray) -> list[np.ndarray]:
    """The rows of `root` for each of the model's `parts`."""
    if not isinstance(model, StackedModel):
        return [root]
    return [root[..., places, :] for places in model.effect_places]


def runs_away(model: Model, root: np.ndarray, limit: float) -> bool:
    """Whether that mean reaches the limit for some response on a log or logit scale."""
    pairs = zip(model.parts, roots_by_response(model, root), strict=True)
    return any(part.distribution.steep and mean_variance(part, own) >= limit for part, own in pairs)
