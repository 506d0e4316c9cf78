"""The structures by their names in a formula. `diag` is none of them, but a term for each column."""

from jglmm.core.covariances.terms.autoregressive import Autoregressive
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.compound import CompoundSymmetry
from jglmm.core.covariances.terms.reduced_rank import ReducedRank
from jglmm.core.covariances.terms.toeplitz import Toeplitz
from jglmm.core.covariances.terms.unstructured import Unstructured

_KINDS = (Unstructured, CompoundSymmetry, Toeplitz, Autoregressive, ReducedRank)
STRUCTURES: dict[str, type[TermCovariance]] = {kind.name: kind for kind in _KINDS}
