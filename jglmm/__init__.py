"""Linear and generalised linear mixed models on JAX. Only the names below are public."""

import importlib
from typing import Any

from jglmm import core, datasets
from jglmm.cache import enable_cache
from jglmm.core.distribution import Family
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, JglmmWarning
from jglmm.models.batches import fit_many
from jglmm.models.comparison import compare
from jglmm.models.fits import Fits
from jglmm.models.fitting import design, fit
from jglmm.models.loading import load
from jglmm.models.power import power
from jglmm.models.result import Fit
from jglmm.models.simulation import simulate

__version__ = "0.1.0"

# These are imported on first use, which keeps `import jglmm` quick.
_LAZY = {
    "Mixture": "jglmm.models.mixtures",
    "mixture": "jglmm.models.mixtures",
    "Posterior": "jglmm.models.bayesian",
    "bayes": "jglmm.models.bayesian",
    "CorrelationTest": "jglmm.models.correlations",
    "CorrelationTests": "jglmm.models.correlations",
    "correlation_test": "jglmm.models.correlations",
    "correlation_tests": "jglmm.models.correlations",
    "Selection": "jglmm.models.selection",
    "select": "jglmm.models.selection",
    "PLS": "jglmm.models.partial_least_squares",
    "pls": "jglmm.models.partial_least_squares",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jglmm' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Family",
    "Fit",
    "Fits",
    "InputError",
    "JglmmWarning",
    "compare",
    "core",
    "datasets",
    "design",
    "enable_cache",
    "fit",
    "fit_many",
    "load",
    "power",
    "simulate",
]
