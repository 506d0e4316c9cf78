"""Linear and generalised linear mixed models on JAX. Only the names below are public."""

from jglmm import core, datasets
from jglmm.cache import enable_cache
from jglmm.core.distribution import Family
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, JglmmWarning
from jglmm.models.fitting import design, fit
from jglmm.models.result import Fit

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Family",
    "Fit",
    "InputError",
    "JglmmWarning",
    "core",
    "datasets",
    "design",
    "enable_cache",
    "fit",
]
