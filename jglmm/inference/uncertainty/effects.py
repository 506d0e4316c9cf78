"""The uncertainty of the conditional modes."""

import math

import numpy as np
import pandas as pd
from jax import Array

from jglmm.core import solvers
from jglmm.core.estimators.interface import is_plain
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.core.solvers.layout import spans
from jglmm.inference import wide
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.uncertainty import probes, row_blocks
from jglmm.inference.working import independent, row_weights, working_problem


def factorise(problem: Problem, covariance: Array) -> solvers.Factor:
    layout = problem.layout
    return solvers.factorise(layout, solvers.assemble(layout, problem.Z, problem.weights), covariance)


def _variances(problem: Problem, kappa: Array, covariance: Array) -> tuple[Array, ...]:
    return solvers.invert(problem.layout, factorise(independent(problem, kappa), covariance)).variances


def _block_variances(system: row_blocks.Blocks, covariance: Array) -> tuple[Array, ...]:
    return solvers.invert(system.layout, system.factorise(covariance)).variances


def _covariances(fit: Fitted) -> dict[str, np.ndarray]:
    model, estimates = fit.model, fit.estimates
    if not model.effect_names:
        return {}
    structure = fit.structure()
    root = structure.inverse_basis @ estimates.root
    if is_plain(model.distribution):
        arguments = working_problem(fit, structure, np.zeros((0, model.rows)), row_weights(fit))
        working = run(_variances, *arguments, root @ root.T)
    else:
        working = run(_block_variances, row_blocks.blocks(fit, structure), root @ root.T)
    result = {}
    for factor, at in zip(structure.factors, structure.user_columns, strict=True):
        basis = structure.basis[at, structure.layout.columns[factor.position]] * estimates.root[at].any(
            1, keepdims=True
        )
        result[factor.name] = basis @ np.moveaxis(working[factor.position], 2, 0)[: factor.levels] @ basis.T
    return result


@once_a_fit
def _conditional_variances(fit: Fitted) -> np.ndarray:
    """The variances of all effects given the data and the parameters, as the modes one after another."""

    def compute(fit: Fitted) -> np.ndarray:
        return np.hstack([[], *(np.diagonal(own, 0, 1, 2).ravel() for own in _covariances(fit).values())])

    what = f"some SDs of the effects a Monte Carlo error over {probes.TOLERANCE:.0%}"
    return probes.refined(fit, compute, lambda mean: probes.excess_of_sd(*mean), what)


def modes_sd(fit: Fitted) -> dict[str, np.ndarray]:
    """The conditional SDs of `Estimates.modes`."""
    shapes = {f.name: (f.levels, width) for f, width in zip(fit.model.factors, fit.model.widths, strict=True)}
    sd, places = (
        np.sqrt(np.maximum(_conditional_variances(fit), 0)),
        spans([*map(math.prod, shapes.values())]),
    )
    return {name: sd[at].reshape(shapes[name]) for name, at in zip(shapes, places, strict=True)}


def ranef_sd(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The conditional SDs of the BLUPs in `ranef`, with the parameters taken as known."""
    return wide.by_level(fit.model, modes_sd(fit))
