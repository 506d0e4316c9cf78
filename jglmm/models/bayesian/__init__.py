"""Bayesian generalised linear models."""

from jglmm.models.bayesian.entry import bayes
from jglmm.models.bayesian.result import Posterior

__all__ = ["Posterior", "bayes"]
