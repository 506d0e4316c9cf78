"""The one place where a model's kind decides its likelihood."""

from typing import Any

from jglmm.core.likelihoods.base import Likelihood
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.likelihoods.latent.likelihood import LatentLaplace
from jglmm.core.likelihoods.linear.patterns import Patterned
from jglmm.core.likelihoods.linear.profiled import Profiled
from jglmm.core.likelihoods.linear.structured import Structured
from jglmm.core.problem import Problem

# The first that serves a problem is its likelihood.
LIKELIHOODS: list[type[Likelihood]] = [Profiled, Patterned, Structured, LatentLaplace, Laplace]


def likelihood_of(problem: Problem, reml: Any = 0.0, nodes: int = 1) -> Likelihood:
    """The likelihood of a problem."""
    return next(kind for kind in LIKELIHOODS if kind.serves(problem))(problem, reml, nodes)
