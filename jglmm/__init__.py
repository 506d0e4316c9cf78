"""Linear and generalised linear mixed models on JAX. Only the names below are public."""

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
