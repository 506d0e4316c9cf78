"""The methods of estimation, behind one interface.

Each is a module with
    check(method, traits): refuses a model or an option that the method does not serve;
    solve(problem, settings) -> Solution: a pure function, which may be vmapped;
    estimate(problem, settings) -> Solution: the same estimate, differentiable in the data if it can be;
    TOLERANCE, MAX_ITER: the defaults of `tol` and `max_iter`.
"""

import importlib
from types import ModuleType

from jglmm.core.likelihoods.maximum import Settings, Solution, maximise
from jglmm.core.problem import Problem

FIXED_POINTS = ("henderson", "em")
LINEARISED = ("pql", "engel_keen", "mql", "gar", "gumbel")
SAMPLED = ("mcem", "saem")


def module(name: str) -> ModuleType:
    """The module of a method that does not run the optimiser on the likelihood."""
    kind = "fixed_points.iteration" if name in FIXED_POINTS else "linearised.solution"
    kind = "monte_carlo.sampler" if name in SAMPLED else kind
    return importlib.import_module(f"{__name__}.{kind}")


def solve(problem: Problem, settings: Settings) -> Solution:
    """Fit by the method of `settings`."""
    if settings.estimator == "likelihood":
        return maximise(problem, settings)
    return module(settings.estimator).solve(problem, settings)
