"""Linear and generalised linear mixed models on JAX. Only the names below are public."""

import importlib
from typing import TYPE_CHECKING, Any

from jglmm import cache as cache
from jglmm import core, datasets
from jglmm.cache import enable_cache
from jglmm.core.families.custom import Family
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, JglmmWarning
from jglmm.models.batches.entry import fit_many
from jglmm.models.batches.fits import Fits
from jglmm.models.batches.power import power
from jglmm.models.comparison import compare
from jglmm.models.fitting import design, fit
from jglmm.models.loading import load
from jglmm.models.result import Fit
from jglmm.models.simulation import simulate
from jglmm.specification.relationships import Relationships, pedigree, precision
from jglmm.version import __version__ as __version__

if TYPE_CHECKING:
    from jglmm.models.bayesian import Posterior, bayes
    from jglmm.models.correlations.entry import (
        CorrelationTest,
        CorrelationTests,
        correlation_test,
        correlation_tests,
    )
    from jglmm.models.mixtures import Mixture, mixture
    from jglmm.models.partial_least_squares import PLS, pls
    from jglmm.models.selection import Selection, select
    from jglmm.models.side_by_side.entry import FitTable, table

# These are imported on first use, which keeps `import jglmm` quick.
_LAZY = {
    "Mixture": "jglmm.models.mixtures",
    "mixture": "jglmm.models.mixtures",
    "Posterior": "jglmm.models.bayesian",
    "bayes": "jglmm.models.bayesian",
    "CorrelationTest": "jglmm.models.correlations.entry",
    "CorrelationTests": "jglmm.models.correlations.entry",
    "correlation_test": "jglmm.models.correlations.entry",
    "correlation_tests": "jglmm.models.correlations.entry",
    "Selection": "jglmm.models.selection",
    "select": "jglmm.models.selection",
    "FitTable": "jglmm.models.side_by_side.entry",
    "table": "jglmm.models.side_by_side.entry",
    "PLS": "jglmm.models.partial_least_squares",
    "pls": "jglmm.models.partial_least_squares",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        from jglmm.dialects.advice import function_advice

        advice = f". {advice}" if (advice := function_advice(name)) else ""
        raise AttributeError(f"module 'jglmm' has no attribute {name!r}{advice}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


__all__ = [
    "PLS",
    "ConvergenceWarning",
    "CorrelationTest",
    "CorrelationTests",
    "DataWarning",
    "Family",
    "Fit",
    "FitTable",
    "Fits",
    "InputError",
    "JglmmWarning",
    "Mixture",
    "Posterior",
    "Relationships",
    "Selection",
    "bayes",
    "compare",
    "core",
    "correlation_test",
    "correlation_tests",
    "datasets",
    "design",
    "enable_cache",
    "fit",
    "fit_many",
    "load",
    "mixture",
    "pedigree",
    "pls",
    "power",
    "precision",
    "select",
    "simulate",
    "table",
]
