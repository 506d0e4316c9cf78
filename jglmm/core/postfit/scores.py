"""Each row's share of the scores of a generalised model, for the sandwich."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.likelihoods import laplace, modes
from jglmm.core.problem import Problem


class Scores(NamedTuple):
    """Derivatives in the rows' own inputs; `offsets` is (predictors, rows), and `shapes` likewise."""

    offsets: Array
    Z: Array
    log_dispersion: Array
    shapes: Array


def row_scores(nodes: int, problem: Problem, x: Array, eta: Array) -> Scores:
    """The derivatives of the marginal log-likelihood at the vector x of β, θ and δ.

    Changing β, Σ or δ for one independent cluster is the same as changing these for its rows, so the sums
    over a cluster give its scores in all parameters.
    """
    family, point, zeros = problem.distribution, problem.unpack(x)[1], jnp.zeros_like(problem.y)
    mode, shapes = modes.locate(problem, point, eta), point.log_dispersion[problem.dispersions :]
    held = point._replace(log_dispersion=shapes)

    def loglik(inputs: Scores) -> Array:
        by_row = {shape.name: values for shape, values in zip(family.shapes, inputs.shapes, strict=True)}
        moved = dataclasses.replace(
            problem,
            offset=inputs.offsets[0],
            offsets=dict(zip(list(family.predictors)[1:], inputs.offsets[1:], strict=True)),
            covariates=by_row | (problem.covariates or {}),
            Z=inputs.Z,
            residuals=problem.residuals.held(inputs.log_dispersion, len(zeros)),
        )
        return laplace.value(moved, held, nodes, modes.track(moved, held, mode))

    offsets, logs = (
        problem.fixed_predictors(0 * point.beta),
        jnp.log(problem.dispersion(point.log_dispersion)),
    )
    return jax.grad(loglik)(Scores(offsets, problem.Z, zeros + logs, zeros + shapes[:, None]))
