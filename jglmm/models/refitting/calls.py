"""What `fit` and `update` do once they have a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jglmm.errors import ConvergenceWarning, warn
from jglmm.inference.fitted import Fitted
from jglmm.models.estimation import fit_model
from jglmm.models.off_grid import missed_correlation
from jglmm.specification.arguments import for_method
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings
from jglmm.specification.origin import Origin


def fit_as_called(model: Model, arguments: Mapping[str, Any], origin: Origin) -> Fitted:
    """Fit by the arguments of `fit`, and give the warnings that the result deserves."""
    start, devices, progress = (arguments[name] for name in ("start", "devices", "progress"))
    found = fit_model(model, *read_settings(model, **for_method(arguments)), start, devices, progress)
    result = dataclasses.replace(found, origin=origin)
    result.memo.update(found.memo)
    for message in [*result.messages, *missed_correlation(result, devices)]:
        warn(message, ConvergenceWarning)
    return result
