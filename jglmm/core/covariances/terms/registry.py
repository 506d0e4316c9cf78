"""The structures by their names in a formula. `diag` is none of them, but a term for each column."""

from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.unstructured import Unstructured

STRUCTURES: dict[str, type[TermCovariance]] = {kind.name: kind for kind in (Unstructured,)}
