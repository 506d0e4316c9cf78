"""A short search without the random effects, which brings rough starting values near the estimates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.likelihoods.named.start import first_coefficients, first_held
from jglmm.core.likelihoods.named.survey import in_coefficients, survey
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Problem

_GOAL = 1e-8


class Outlook(NamedTuple):
    """The fixed effects' model at β: its log-likelihood, which rows have a finite density and score, the
    information of β, and `Survey`'s units and reaches."""

    beta: Any
    loglik: Any
    finite: Any
    information: Any
    unit: Any
    reach: Any


def pilot(problem: Problem, given: Array, usual: Array, steps: Array) -> Outlook:
    """The outlook after at most `steps` from `given`, in which a NaN is `first_coefficients`'s to fill.

    The dispersion and the shapes stay at the values that suit the start.
    """
    beta, owners = first_coefficients(problem, given, usual), problem.x_owners.argmax(0)
    held = first_held(problem, problem.fixed_predictors(beta))

    def objective(beta: Array, _: Any, __: Array) -> optimiser.Evaluation:
        eta = problem.fixed_predictors(beta)
        found = survey(problem, eta, held)
        score, information = in_coefficients(problem, found)
        rest = problem.bound(eta, held.delta).normaliser(
            problem.y, held.dispersion, problem.trials, problem.weights
        )
        value, finite = found.density.sum() + rest.sum(), jnp.isfinite(found.density + found.score.sum(0))
        outlook = Outlook(beta, value, finite, information, found.unit, found.reach)
        scale, noise = problem.used * found.step[owners], 1e-14 * (jnp.abs(value) + problem.rows)
        return optimiser.Evaluation(-value, -score, information, scale, noise, outlook)

    count, size = len(problem.distribution.predictors), len(beta)
    blank = Outlook(beta, jnp.zeros(()), problem.y != 0, jnp.zeros((size, size)), *jnp.zeros((2, count)))
    lower = jnp.full(size, -np.inf)
    return optimiser.minimise(objective, beta, blank, lower, _GOAL * problem.rows, steps).evaluation.extra
