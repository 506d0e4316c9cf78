"""The observed information of a generalised fit, and the influence of each row on its coefficients."""

from typing import Any, NamedTuple

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.postfit import influence, scores
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.uncertainty.directions import Directions, Inverted, directions, invert
from jglmm.inference.working import engine_predictors


class Information(NamedTuple):
    """The coordinates t are the `Directions`, then the engine's δ; β is whitened.

    changes: (m, K, K), the derivatives in t of the covariance of the user's effects.
    inverted: the inverse information of t, with β profiled out and the boundary held.
    fixed, regression: the Hessian's block of β, and its inverse times the block of β and t.
    """

    changes: np.ndarray
    inverted: Inverted
    fixed: np.ndarray
    regression: np.ndarray


def _at_estimates(fit: Fitted, program: Any) -> tuple[Structure, Directions, np.ndarray, Any]:
    """Run a program of `core.postfit`. Also gives the whitened X, with its rows in working order."""
    model, frame = fit.model, fit.model.frame
    structure, problem = fit.laid_out()
    local = directions(structure, fit.estimates.root, model.rows)
    x = [
        frame.whitened_coefficients(fit.estimates.beta, len(problem.X)),
        local.theta,
        model.working_delta(fit.estimates.delta),
    ]
    result = run(
        program, problem, np.concatenate(x), engine_predictors(fit, structure), fixed=(fit.method.nodes,)
    )
    return structure, local, np.asarray(problem.X), result


@once_a_fit
def observed_information(fit: Fitted) -> Information:
    """From the exact Hessian of the likelihood that was maximised."""
    family = fit.model.distribution
    structure, local, X, hessian = _at_estimates(fit, influence.hessian)
    extra, columns = fit.model.delta_size, len(fit.model.frame.basis)
    moves = np.eye(len(local.free) + extra)
    moves[: len(local.free), : len(local.free)] = local.of_theta
    fixed, mixed = hessian[:columns, :columns], hessian[:columns, len(X) :] @ moves.T
    regression = np.linalg.solve(fixed, mixed)
    profiled = moves @ hessian[len(X) :, len(X) :] @ moves.T - mixed.T @ regression
    inside = fit.model.structured or fit.estimates.dispersion > family.least_dispersion * (1 + 1e-9)
    moving = ((np.arange(extra) >= fit.model.dispersions) | inside) & ~fit.model.held(fit.estimates.delta)
    free = np.append(local.free, moving)
    changes = np.pad(structure.basis @ local.of_covariance @ structure.basis.T, [(0, extra), (0, 0), (0, 0)])
    return Information(changes, invert(profiled, free), fixed, regression)


def cluster_influence(fit: Fitted, codes: np.ndarray) -> np.ndarray:
    """(whitened columns, clusters): the rows of β in the inverse Hessian times each cluster's scores."""
    found = observed_information(fit)
    structure, local, X, (by_offset, by_effect, by_dispersion, by_shape) = _at_estimates(
        fit, scores.row_scores
    )
    clusters, count = structure.arrange(codes.astype(float)).astype(int), codes.max() + 1

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(clusters, values * structure.real, count)

    columns = zip(fit.laid_out()[1].x_owners.argmax(0), X[: len(found.fixed)], strict=False)
    of_beta = np.reshape([total(by_offset[owner] * column) for owner, column in columns], (-1, count))
    of_rest = [total((change @ by_effect * structure.Z).sum(0)) for change in local.maps]
    residuals = fit.model.residuals(structure)
    D = np.ones((fit.model.dispersions, 1)) if residuals.D is None else residuals.D
    of_rest += [total(by_dispersion * column) for column in D] + [total(own) for own in by_shape]
    efficient = np.reshape(of_rest, (-1, count)) - found.regression.T @ of_beta
    return np.linalg.solve(found.fixed, of_beta) - found.regression @ found.inverted.covariance @ efficient
