"""The uncertainty of the conditional modes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import modes, solvers
from jglmm.core.problem import Point, Problem
from jglmm.core.programs import run
from jglmm.formula.model import Model
from jglmm.inference.estimates import Estimates


def _variances(problem: Problem, covariance: Array, dispersion: Array, eta: Array) -> tuple[Array, ...]:
    point = Point(jnp.zeros(0), covariance, jnp.log(dispersion)[None])
    factor = modes.factorise(problem, point, modes.slopes(problem, dispersion, eta)[1])
    return solvers.invert(problem.layout, factor).variances


def conditional_covariances(model: Model, estimates: Estimates, eta: np.ndarray) -> dict[str, np.ndarray]:
    """For each factor, (levels, k, k): the covariance of a level's effects given the data and the
    parameters. `eta` is the fitted linear predictor."""
    if not model.effect_names:
        return {}
    structure = model.lay_out(padded=True)
    root = structure.inverse_basis @ estimates.root
    problem = model.problem(structure, padded=True)
    working = run(
        _variances, problem, root @ root.T, np.float64(estimates.dispersion), structure.arrange(eta)
    )
    result = {}
    for factor, at in zip(structure.factors, structure.user_columns, strict=True):
        basis = (
            structure.basis[at, structure.layout.columns[factor.position]]
            * estimates.root[at].any(1)[:, None]
        )
        result[factor.name] = basis @ np.moveaxis(working[factor.position], 2, 0)[: factor.levels] @ basis.T
    return result
