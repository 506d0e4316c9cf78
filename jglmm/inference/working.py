"""The linear model that stands behind a fit: each row's weight, and the residuals' correlation."""

import dataclasses

import numpy as np
from jax import Array

from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.families.registry import FAMILIES
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.linear.filtering import decorrelate, precision_times
from jglmm.core.problem import Problem, Residuals
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Fitted


def engine_predictors(fit: Fitted, structure: Structure) -> np.ndarray:
    """η in working order, with an axis for the predictors if there are several."""
    return structure.arrange(np.stack([*fit.etas.values()]) if len(fit.etas) > 1 else fit.eta)


def _curvatures(problem: Problem, delta: Array, eta: Array) -> Array:
    return modes.slopes(problem, problem.dispersion(delta), eta)[1]


def row_weights(fit: Fitted) -> np.ndarray:
    """W at the modes, or a linearised method's own, in the order of the fitted rows."""
    model, frame = fit.model, fit.model.frame
    if "row_weights" in fit.estimates.details:
        return fit.estimates.details["row_weights"]
    if model.distribution.linear:
        return (np.ones(model.rows) if frame.weights is None else frame.weights) / fit.row_dispersion
    structure = build_structure([], model.rows, padded=True)
    arguments = model.working_delta(fit.estimates.delta), structure.arrange(fit.eta)
    return run(_curvatures, model.problem(structure, padded=True), *arguments)[: model.rows]


def effect_information(fit: Fitted, structure: Structure) -> np.ndarray:
    """What all rows together tell of each working effect; 1 if nothing."""
    variances = fit.model.series and fit.model.series.variances
    weights = row_weights(fit) / (1.0 if variances is None else variances)
    information = structure.Z**2 @ (structure.real * structure.arrange(weights))
    return np.where(information > 0, information, 1.0)


def working_problem(
    fit: Fitted, structure: Structure, X: np.ndarray, weights: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The arguments of `independent`, for the fitted rows and any that `structure` has after them.

    X is (columns, rows of the structure), and `weights` are those of `row_weights`.
    """
    model, added = fit.model, structure.rows - fit.model.rows
    residuals = Residuals()
    if model.series is not None:
        series = model.series.extended(added)
        correlation = series.arranged(structure, any(factor.changes for factor in model.factors))
        residuals = Residuals(correlation=correlation).held(np.float64(0), len(structure.real))
    weights = structure.real * structure.arrange(np.pad(weights, (0, added)))
    data = {"y": 0 * structure.real, "X": structure.arrange(X), "weights": weights}
    problem = structure.problem(FAMILIES["gaussian"], residuals, x_basis=None, **data)
    # Its δ is κ alone, so the level priors must stay as the structure has bound them.
    return dataclasses.replace(problem, layout=problem.layout.held()), fit.estimates.delta[model.kappa_span]


def independent(problem: Problem, kappa: Array) -> Problem:
    """A working problem with its rows decorrelated, if they are correlated."""
    return problem if problem.correlation is None else decorrelate(problem, kappa)[0]


def row_scores(fit: Fitted) -> np.ndarray:
    """V⁻¹ times the marginal residuals of a linear or linearised fit: R⁻¹ times the conditional ones."""
    model, weights, details = fit.model, row_weights(fit), fit.estimates.details
    residuals = details["row_residuals"] if "row_residuals" in details else model.frame.y - fit.eta
    if model.series is None:
        return weights * residuals
    problem, kappa = working_problem(
        fit, build_structure([], model.rows, padded=True), residuals[None], weights
    )
    return run(precision_times, problem, kappa, problem.X[0])[: model.rows]
