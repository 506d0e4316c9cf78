"""The keywords that the entry points share. Each hands on its own arguments whole, as `locals()`."""

from collections.abc import Mapping
from typing import Any

from jglmm.core.estimators.interface import whole_number
from jglmm.specification.options import is_linearised

_OF_ROWS = ("formula", "data", "weights", "offset", "missing", "env")
_OF_MODEL = (
    *_OF_ROWS,
    "family",
    "link",
    "dispersion",
    "zero_inflation",
    "parameters",
    "correlation",
    "covariance",
    "solver",
)
_OF_SAMPLER = ("chains", "draws", "proposal", "m_step")
_OF_METHOD = ("method", "reml", "nodes", "max_iter", "tol", "optimizer", *_OF_SAMPLER)


def for_model(arguments: Mapping[str, Any], **replaced: Any) -> dict[str, Any]:
    """The keywords of `build_models`, with some of them replaced."""
    given = {name: arguments[name] for name in _OF_MODEL if name in arguments}
    seed = whole_number(arguments.get("seed", 0), "seed", 0)
    return given | {"seed": seed, "linearised": is_linearised(arguments.get("method"))} | replaced


def for_method(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `read_settings`."""
    return {name: arguments[name] for name in _OF_METHOD}
