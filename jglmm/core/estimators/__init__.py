"""The methods of estimation, each an `Estimator`."""

from jglmm.core.estimators.interface import FIXED_POINTS, LINEARISED, SAMPLED, Estimator, check_likelihood
from jglmm.core.likelihoods.differentiable import maximiser
from jglmm.core.likelihoods.maximum import Settings, Solution, maximise
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.problem import Problem

_MAXIMUM = Estimator(
    lambda _, traits: check_likelihood(traits),
    lambda problem, settings: maximise(likelihood_of(problem, settings.reml, settings.nodes), settings),
    lambda problem, settings: maximiser(likelihood_of(problem, settings.reml, settings.nodes), settings),
)


def named(name: str) -> Estimator:
    """The estimator of `Settings.estimator`. Most are imported on first use, which keeps start-up quick."""
    if name in FIXED_POINTS:
        from jglmm.core.estimators.fixed_points.iteration import ESTIMATOR
    elif name in LINEARISED:
        from jglmm.core.estimators.linearised.solution import ESTIMATOR
    elif name in SAMPLED:
        from jglmm.core.estimators.monte_carlo.sampler import ESTIMATOR
    else:
        return _MAXIMUM
    return ESTIMATOR


def solve(problem: Problem, settings: Settings) -> Solution:
    """Fit by the method of `settings`."""
    return named(settings.estimator).solve(problem, settings)
