"""How a fitted model responds to its parameters and to its rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.likelihoods import laplace, modes, structured
from jglmm.core.likelihoods.hessian import gradient_and_hessian
from jglmm.core.likelihoods.laplace_start import first_mode
from jglmm.core.problem import Point, Problem, Residuals, weighted_gram


def _mode(problem: Problem, point: Point, eta: Array) -> modes.Mode:
    """The mode, from a predictor near its own; NaN if it is not reached."""
    found = modes.find(problem, point, first_mode(problem)._replace(eta=eta), jnp.asarray(1e-14))
    return modes.Mode(*(jnp.where(jnp.isfinite(found.penalised), part, jnp.nan) for part in found.mode))


def hessian(nodes: int, problem: Problem, x: Array, eta: Array) -> Array:
    """The exact Hessian of a generalised model's objective at the optimiser's vector x."""
    return gradient_and_hessian(problem, nodes, x, _mode(problem, laplace.unpack(problem, x)[1], eta))[1]


def row_scores(nodes: int, problem: Problem, x: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The derivatives of the marginal log-likelihood in each row's offset, Z and log dispersion.

    Changing β, Σ or the dispersion for one independent cluster is the same as changing these for its
    rows, so the sums over a cluster give its scores in all parameters.
    """
    point = laplace.unpack(problem, x)[1]
    mode, zeros = lax.stop_gradient(_mode(problem, point, eta)), jnp.zeros_like(eta)

    def loglik(offset: Array, Z: Array, log_dispersion: Array) -> Array:
        by_row = dataclasses.replace(
            problem.residuals or Residuals(), D=zeros[None][:0], known=log_dispersion
        )
        return laplace.condition(
            dataclasses.replace(problem, offset=offset, Z=Z, residuals=by_row), point, nodes, mode
        )[0]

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
        return structured.decorrelate(problem, delta)[0]
    return dataclasses.replace(problem, weights=modes.slopes(problem, problem.dispersion(delta), eta)[1])


def smoother(given: Problem, covariance: Array, delta: Array, eta: Array) -> Smoother:
    """For the working linear model at the fitted predictor `eta`."""
    problem, dispersion = working_model(given, delta, eta), given.dispersion(delta)
    layout, weights = problem.layout, problem.weights
    if given.correlation is None:
        loglik = modes.kernel(given, dispersion, eta).sum() + laplace.normaliser(given, dispersion)
    else:
        white, log_determinant = structured.decorrelate(dataclasses.replace(given, offset=eta), delta)
        loglik = -0.5 * (white.y @ white.y + log_determinant + given.rows * jnp.log(2 * jnp.pi))
    factor = solvers.factorise(layout, solvers.assemble(layout, problem.Z, weights), covariance)
    loads = solvers.project(layout, problem.Z, problem.X, weights)
    effects, duals = solvers.solve(layout, factor, loads)
    return Smoother(
        loglik,
        jnp.vdot(solvers.invert(layout, factor).precision, covariance),
        weighted_gram(problem.X, weights) - loads @ effects.T,
        duals @ effects.T,
    )
