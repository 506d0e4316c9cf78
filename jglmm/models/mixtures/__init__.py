"""Finite mixtures of GLMs, LMMs and GLMMs: `jglmm.mixture` and its result."""

from jglmm.models.mixtures.fitting import mixture
from jglmm.models.mixtures.result import Mixture

__all__ = ["Mixture", "mixture"]
