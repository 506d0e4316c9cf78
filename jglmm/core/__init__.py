"""Pure JAX functions for research code. They compose with jit, vmap, grad, jacfwd and hessian.

They need 64-bit numbers, never raise on values and never call back to the host. Only the names
below are public; the modules of this package are not.
"""

from jglmm.core.design import Design, Params
from jglmm.core.estimation import Estimate, estimate
from jglmm.core.functions import HendersonSolution, conditional_modes, henderson, loglik, simulate
from jglmm.core.mixtures.estimation import MixtureEstimate, estimate_mixture
from jglmm.core.parameters import make_params, varcorr
from jglmm.core.runtime.compilation import compiler_options

__all__ = [
    "Design",
    "Estimate",
    "HendersonSolution",
    "MixtureEstimate",
    "Params",
    "compiler_options",
    "conditional_modes",
    "estimate",
    "estimate_mixture",
    "henderson",
    "loglik",
    "make_params",
    "simulate",
    "varcorr",
]
