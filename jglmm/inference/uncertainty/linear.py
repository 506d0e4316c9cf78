"""The `Sensitivity` of one linear fit."""

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods.linear.patterns import condensed
from jglmm.core.postfit import curvature
from jglmm.core.postfit.structured_curvature import sensitivities, underestimate
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.prediction.predictors import linear_predictor, random_matrix
from jglmm.inference.uncertainty import sensitivity as formulas
from jglmm.inference.uncertainty.directions import Directions, directions
from jglmm.inference.uncertainty.sensitivity import Sensitivity
from jglmm.inference.working import effect_information

# Roughly the arithmetic that a CPU does in a few seconds.
_QUICK = 3e10


def _structured_arguments(fit: Fitted) -> tuple[Structure, Directions, Problem, tuple[np.ndarray, ...]]:
    delta = fit.model.working_delta(fit.estimates.delta)
    structure, problem = fit.laid_out()
    local = directions(structure, fit.estimates.root, effect_information(fit, structure))
    return structure, local, condensed(problem), formulas.structured_point(local, delta)


def _structured(fit: Fitted) -> Sensitivity:
    structure, local, problem, point = _structured_arguments(fit)
    found = run(sensitivities, problem, np.float64(fit.reml), *point)
    rank, held = len(fit.model.frame.basis), fit.model.held(fit.estimates.delta)
    return formulas.from_derivatives(local, structure.basis, found, rank, held)


@once_a_fit
def kenward_roger(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Their covariance of β, and the covariance of the variance parameters that it rests on. For structured
    residuals that comes from the observed information."""
    found = sensitivity(fit)
    if found.adjusted is not None and found.expected is not None:
        return found.adjusted, found.expected.covariance
    spread, rank = found.observed.covariance, len(found.vcov)
    if not np.isfinite(spread).all():
        raise InputError("The variance parameters of this fit have no standard errors. Use ddf='normal'.")
    _, _, problem, point = _structured_arguments(fit)
    added = run(underestimate, problem, *formulas.along_root(point, spread))
    return found.vcov + 2 * added[:rank, :rank], spread


def _moments(fit: Fitted, structure: Structure, local: Directions) -> curvature.Moments:
    """The moments of X and of the GLS residual in units of σ, which comes last."""
    model, frame = fit.model, fit.model.frame
    rows = model.own_rows(model.effect_names)
    residual = (frame.y - linear_predictor(model, fit.estimates.beta, {}, rows)) / fit.sigma
    C, relative = np.vstack([frame.whitened_columns(), residual]), local.root @ local.root
    weights = np.ones(model.rows) if frame.weights is None else frame.weights
    by_entry = bool(local.restricted.any())
    if len(frame.groups) < 2 and not model.known:
        codes, Z = np.zeros(model.rows, int), np.zeros((0, model.rows))
        for factor in frame.groups:
            codes, Z = rows.codes[factor], structure.basis.T @ random_matrix(rows, factor).T
        return curvature.independent_moments(by_entry, codes, Z, C, weights, relative, local.of_covariance)
    spare = np.zeros((model.padded_columns(len(C)) - len(C), model.rows))
    columns, weights = structure.arrange(np.vstack([C, spare])), structure.real * structure.arrange(weights)
    point = formulas.inside(local), local.of_covariance
    found = run(curvature.moments, structure.layout, structure.Z, columns, weights, *point, fixed=(by_entry,))
    return found.of_columns(len(C))


@once_a_fit
def sensitivity(fit: Fitted) -> Sensitivity:
    """All that the tests of a linear fit need, from one pass over the rows."""
    model, root = fit.model, fit.estimates.root
    if model.structured:
        return _structured(fit)
    structure, weights = fit.structure(), model.frame.weights
    local = directions(structure, root / fit.sigma, model.rows if weights is None else weights.sum())
    found, iterative = _moments(fit, structure, local), structure.layout.iterative
    return formulas.from_moments(
        local, structure.basis, found, fit.dispersion, model.rows, fit.reml, iterative
    )


def is_quick(fit: Fitted) -> bool:
    """Whether `sensitivity` is cheap enough to be computed without being asked for."""
    model, solver, dense = fit.model, fit.estimates.solver, 0.0
    if solver == "iterative":
        return False
    if solver in ("crossed", "dense", "sparse") and (layout := fit.structure().layout).complement is not None:
        dense = 2 * layout.complement.operations(layout)
    sizes = [modes.size for modes in fit.estimates.modes.values()]
    count, width, columns = (
        covariance.count(model.term_covariances),
        sum(model.widths),
        len(model.frame.basis) + 1,
    )
    by_direction = dense + (count + width * sum(sizes)) * columns**2
    by_row = columns**2 + 100 * width * (width + columns)
    if model.structured:
        count += model.delta_size
        by_row *= count
    return count * by_direction + model.rows * by_row < _QUICK
