"""The information of a fitted model, and the trace of its hat matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.likelihoods import laplace, modes
from jglmm.core.likelihoods.linear import gaussian
from jglmm.core.likelihoods.linear.filtering import decorrelate
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.problem import Point, Problem


def hessian(nodes: int, problem: Problem, x: Array, eta: Array) -> Array:
    """The exact Hessian of a generalised model's objective at the optimiser's vector x."""
    likelihood = likelihood_of(problem, nodes=nodes)
    return likelihood.information(x, likelihood.resume(x, eta))


class Smoother(NamedTuple):
    """The log-likelihood given the modes, and the parts of the trace of the hat matrix.

    With U = Z'V⁻¹X that trace is p + tr(Z'V⁻¹ZΣ) - tr((X'V⁻¹X)⁻¹ U'ΣU), and the parts are `effects`,
    `information` and `shared` in that order.
    """

    loglik: Array
    effects: Array
    information: Array
    shared: Array


def smoother(problem: Problem, covariance: Array, delta: Array, eta: Array) -> Smoother:
    """For the working linear model at the fitted predictor `eta`."""
    if problem.correlation is None:
        dispersion = problem.dispersion(delta)
        loglik = modes.kernel(problem, dispersion, eta).sum() + laplace.normaliser(problem, dispersion)
        weights = modes.slopes(problem, dispersion, eta)[1]
    else:
        loglik, problem = gaussian.given_predictor(problem, delta, eta), decorrelate(problem, delta)[0]
        weights = problem.weights
    at = modes.absorb(problem, Point(jnp.zeros(0), covariance, delta), weights)
    trace = jnp.vdot(solvers.invert(problem.layout, at.factor).precision, covariance)
    return Smoother(loglik, trace, at.information, at.duals @ at.effects.T)
