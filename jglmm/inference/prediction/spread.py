"""How much the effects move the linear predictor."""

from typing import Any

import numpy as np

from jglmm.inference.estimates import covariances
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel


def factor_variances(model: Model, root: np.ndarray, divisors: Any = 1.0) -> dict[str, Any]:
    """The variance that each factor gives a row's predictor, over its divisor, as a mean over the rows. The
    leading axes of `root` are kept."""
    matrices, variances = covariances(model, root), {}
    for factor in model.factors:
        Z = np.hstack(factor.terms) if len(factor.terms) > 1 else factor.terms[0]
        sizes = model.level_variances(factor.name, factor.codes) / divisors
        variances[factor.name] = np.tensordot(matrices[factor.name], (Z.T * sizes) @ Z, 2) / model.rows
    return variances


def mean_variance(model: Model, root: np.ndarray, divisors: Any = 1.0) -> Any:
    """The sum of `factor_variances`."""
    return sum(factor_variances(model, root, divisors).values(), np.zeros(root.shape[:-2]))


def roots_by_response(model: Model, root: np.ndarray) -> list[np.ndarray]:
    """The rows of `root` for each of the model's `parts`."""
    if not isinstance(model, StackedModel):
        return [root]
    return [root[..., places, :] for places in model.effect_places]


def runs_away(model: Model, root: np.ndarray, limit: float) -> bool:
    """Whether that mean reaches the limit for some response on a log or logit scale."""
    pairs = zip(model.parts, roots_by_response(model, root), strict=True)
    return any(part.distribution.steep and mean_variance(part, own) >= limit for part, own in pairs)
