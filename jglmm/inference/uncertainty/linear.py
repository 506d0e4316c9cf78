"""How the variance parameters of a linear model are known, and how they move the covariance of β.

The coordinates t are linear: V(t) = σ²(V + Σ tᵢVᵢ). The last Vᵢ is V itself, which stands in for the
residual variance and costs nothing. With Φ = (X'V⁻¹X)⁻¹ and P = V⁻¹ - V⁻¹XΦX'V⁻¹, the expected
information of REML is tr(PVᵢPVⱼ)/2 and the observed one is y'PVᵢPVⱼPy/σ² less that. For ML, V⁻¹ takes
the place of P in the trace.

Where the residuals have a structure, the last coordinates are their own parameters δ, and the derivatives
come from differentiating the likelihood's gradient.
"""

from typing import NamedTuple

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.postfit import curvature
from jglmm.core.postfit.structured_curvature import sensitivities, underestimate
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.prediction.predictors import fitted_rows, linear_predictor, random_matrix
from jglmm.inference.uncertainty.directions import Directions, Inverted, directions, invert
from jglmm.inference.working import effect_information

# The solver's roots have no derivative on the boundary, so it is evaluated this far inside.
_INSIDE = 1e-8
# Roughly the arithmetic that a CPU does in a few seconds.
_QUICK = 3e10


class Sensitivity(NamedTuple):
    """Matrices over β are for the whitened columns, and in the units of the response.

    changes: (m, K, K), the derivatives of the covariance of the user's effects.
    vcov, slopes: σ²Φ, and its derivatives as (m, p, p).
    observed, expected: the inverses of the observed information, with the boundary held, and of the
        expected information of REML.
    adjusted: Kenward and Roger's covariance of β. It and `expected` are None for structured residuals.
    """

    changes: np.ndarray
    vcov: np.ndarray
    slopes: np.ndarray
    observed: Inverted
    expected: Inverted | None
    adjusted: np.ndarray | None


def _inside(local: Directions) -> np.ndarray:
    matrix = local.root @ local.root
    return matrix + _INSIDE * local.null * (local.floor + np.diag(matrix)) @ local.null


def _bend(local: Directions, gradient: np.ndarray) -> np.ndarray:
    """The curvature that the boundary adds: it is curved, and the likelihood still slopes across it."""
    across = np.where(local.free, 0.0, gradient) / (local.of_covariance**2).sum((1, 2))
    slope = np.tensordot(across, local.of_covariance, 1)
    return 2 * np.tensordot(slope @ local.of_root, local.of_root, ([1, 2], [1, 2]))


def _structured_arguments(fit: Fitted) -> tuple[Structure, Directions, Problem, tuple[np.ndarray, ...]]:
    """The last are Σ, δ, and the change of each along every coordinate."""
    delta = fit.model.working_delta(fit.estimates.delta)
    structure, problem = fit.laid_out()
    local = directions(structure, fit.estimates.root, effect_information(fit, structure))
    of_matrix = np.pad(local.of_covariance, ((0, len(delta)), (0, 0), (0, 0)))
    of_delta = np.eye(len(of_matrix))[:, len(local.free) :]
    return structure, local, problem, (_inside(local), delta, of_matrix, of_delta)


def _structured(fit: Fitted) -> Sensitivity:
    structure, local, problem, point = _structured_arguments(fit)
    count, rank = len(local.free), len(fit.model.frame.basis)
    (slope, _, vcov), (in_matrix, in_delta, slopes) = run(
        sensitivities, problem, np.float64(fit.reml), *point
    )
    observed = np.hstack([np.tensordot(in_matrix, local.of_covariance, ([1, 2], [1, 2])), in_delta])
    observed[:count, :count] += _bend(local, np.tensordot(local.of_covariance, slope, 2))
    free = np.append(local.free, np.ones(fit.model.delta_size, bool))
    slopes = np.where(free[:, None, None], slopes[:, :rank, :rank], 0.0)
    changes = structure.basis @ point[2] @ structure.basis.T
    return Sensitivity(changes, vcov[:rank, :rank], slopes, invert(observed, free), None, None)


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
    values, vectors = np.linalg.eigh(spread)
    root, (_, _, problem, point) = (vectors * np.sqrt(np.maximum(values, 0))).T, _structured_arguments(fit)
    added = run(underestimate, problem, *point[:2], *(np.tensordot(root, change, 1) for change in point[2:]))
    return found.vcov + 2 * added[:rank, :rank], spread


def _moments(fit: Fitted, structure: Structure, local: Directions) -> curvature.Moments:
    """The moments of X and of the GLS residual in units of σ, which comes last."""
    model, frame = fit.model, fit.model.frame
    rows = fitted_rows(model, model.effect_names)
    residual = (frame.y - linear_predictor(model, fit.estimates.beta, {}, rows)) / fit.sigma
    C, relative = np.vstack([frame.whitened_columns(), residual]), local.root @ local.root
    weights = np.ones(model.rows) if frame.weights is None else frame.weights
    if len(frame.groups) < 2 and not model.known:
        codes, Z = np.zeros(model.rows, int), np.zeros((0, model.rows))
        for factor in frame.groups:
            codes, Z = rows.codes[factor], structure.basis.T @ random_matrix(rows, factor).T
        return curvature.independent_moments(codes, Z, C, weights, relative, local.of_covariance)
    spare = np.zeros((model.padded_columns(len(C)) - len(C), model.rows))
    columns, weights = structure.arrange(np.vstack([C, spare])), structure.real * structure.arrange(weights)
    point = _inside(local), local.of_covariance
    found = run(curvature.moments, structure.layout, structure.Z, columns, weights, *point)
    return curvature.Moments(*(part[..., : len(C), : len(C)] for part in found[:3]), *found[3:])


def _with_scale(found: curvature.Moments, rows: int) -> curvature.Moments:
    """Append the direction V."""
    first, traces = np.concatenate([found.first, found.squares[None]]), np.append(found.traces, rows)
    second = np.pad(found.second, [(0, 1), (0, 1), (0, 0), (0, 0)])
    products = np.pad(found.trace_products, (0, 1))
    second[-1], second[:, -1], products[-1], products[:, -1] = first, first, traces, traces
    return curvature.Moments(found.squares, first, second, traces, products)


@once_a_fit
def sensitivity(fit: Fitted) -> Sensitivity:
    """All that the tests of a linear fit need, from one pass over the rows."""
    model, root = fit.model, fit.estimates.root
    if model.structured:
        return _structured(fit)
    structure, weights = fit.structure(), model.frame.weights
    local = directions(structure, root / fit.sigma, model.rows if weights is None else weights.sum())
    squares, first, second, traces, products = _with_scale(_moments(fit, structure, local), model.rows)
    # Each pair has two estimates; the one that differentiates along the boundary is the more accurate.
    free = np.append(local.free, True)
    products = np.where(free[None] & ~free[:, None], products.T, products)

    vcov = np.linalg.inv(squares[:-1, :-1])
    # The fit's β is the GLS estimate at its variances only to the optimiser's tolerance.
    residual = np.append(-vcov @ squares[:-1, -1], 1.0)
    relative, mixed = vcov @ first[:, :-1, :-1], first[:, :-1] @ residual
    restriction = 0.5 * np.einsum("iab,jba->ij", relative, relative, optimize=True)
    restriction -= np.tensordot(second[..., :-1, :-1], vcov, 2)
    observed = second @ residual @ residual - mixed @ vcov @ mixed.T
    observed -= 0.5 * products + fit.reml * restriction

    gradient = 0.5 * (traces - fit.reml * np.trace(relative, 0, 1, 2) - first @ residual @ residual)[:-1]
    observed[:-1, :-1] += _bend(local, gradient)

    # Probes cannot estimate a trace across the boundary, so the iterative solver holds it here too.
    expected = invert(0.5 * products + restriction, free | (not structure.layout.iterative))
    bias = np.tensordot(expected.covariance, second[..., :-1, :-1], 2)
    bias -= (first[:, :-1, :-1] @ np.tensordot(expected.covariance, relative, 1)).sum(0)
    changes = fit.dispersion * structure.basis @ local.of_covariance @ structure.basis.T
    return Sensitivity(
        np.concatenate([changes, [root @ root.T]]),
        fit.dispersion * vcov,
        fit.dispersion * relative @ vcov,
        invert(observed, free),
        expected,
        fit.dispersion * (vcov + vcov @ (bias + bias.T) @ vcov),
    )


def is_quick(fit: Fitted) -> bool:
    """Whether `sensitivity` is cheap enough to be computed without being asked for."""
    model, solver, dense = fit.model, fit.estimates.solver, 0.0
    if solver == "iterative":
        return False
    if solver in ("crossed", "dense", "sparse") and (layout := fit.structure().layout).complement is not None:
        dense = 2 * layout.complement.operations(layout)
    sizes = [modes.size for modes in fit.estimates.modes.values()]
    count, width, columns = covariance.count(model.term_widths), sum(model.widths), len(model.frame.basis) + 1
    by_direction = dense + (count + width * sum(sizes)) * columns**2
    by_row = columns**2 + 100 * width * (width + columns)
    if model.structured:
        count += model.delta_size
        by_row *= count
    return count * by_direction + model.rows * by_row < _QUICK
