"""How a fitted model responds to its parameters and to its rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.likelihoods import gaussian, laplace, modes
from jglmm.core.likelihoods.filtering import decorrelate
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.problem import Problem, weighted_gram


def hessian(nodes: int, problem: Problem, x: Array, eta: Array) -> Array:
    """The exact Hessian of a generalised model's objective at the optimiser's vector x."""
    likelihood = likelihood_of(problem, nodes=nodes)
    return likelihood.information(x, likelihood.resume(x, eta))


def row_scores(nodes: int, problem: Problem, x: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The derivatives of the marginal log-likelihood in each row's offset, Z and log dispersion.

    Changing β, Σ or the dispersion for one independent cluster is the same as changing these for its
    rows, so the sums over a cluster give its scores in all parameters.
    """
    point = problem.unpack(x)[1]
    mode, zeros = modes.locate(problem, point, eta), jnp.zeros_like(eta)

    def loglik(offset: Array, Z: Array, log_dispersion: Array) -> Array:
        by_row = problem.residuals.held(log_dispersion, len(eta))
        moved = dataclasses.replace(problem, offset=offset, Z=Z, residuals=by_row)
        return laplace.value(moved, point, nodes, modes.track(moved, point, mode))

    return jax.grad(loglik, (0, 1, 2))(
        problem.with_offset(zeros), problem.Z, zeros + jnp.log(problem.dispersion(point.log_dispersion))
    )


class Smoother(NamedTuple):
    """The log-likelihood given the modes, and the parts of the trace of the hat matrix.

    With U = Z'V⁻¹X that trace is p + tr(Z'V⁻¹ZΣ) - tr((X'V⁻¹X)⁻¹ U'ΣU), and the parts are `effects`,
    `information` and `shared` in that order.
    """

    loglik: Array
    effects: Array
    information: Array
    shared: Array


def working_model(problem: Problem, delta: Array, eta: Array) -> Problem:
    """X, Z, the layout and the weights of the linear model at the predictor `eta`, with independent rows."""
    if problem.correlation is not None:
        return decorrelate(problem, delta)[0]
    return dataclasses.replace(problem, weights=modes.slopes(problem, problem.dispersion(delta), eta)[1])


def smoother(given: Problem, covariance: Array, delta: Array, eta: Array) -> Smoother:
    """For the working linear model at the fitted predictor `eta`."""
    problem, dispersion = working_model(given, delta, eta), given.dispersion(delta)
    layout, weights = problem.layout, problem.weights
    if given.correlation is None:
        loglik = modes.kernel(given, dispersion, eta).sum() + laplace.normaliser(given, dispersion)
    else:
        loglik = gaussian.given_predictor(given, delta, eta)
    factor = solvers.factorise(layout, solvers.assemble(layout, problem.Z, weights), covariance)
    loads = solvers.project(layout, problem.Z, problem.X, weights)
    effects, duals = solvers.solve(layout, factor, loads)
    return Smoother(
        loglik,
        jnp.vdot(solvers.invert(layout, factor).precision, covariance),
        weighted_gram(problem.X, weights) - loads @ effects.T,
        duals @ effects.T,
    )
