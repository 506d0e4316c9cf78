"""One Newton step toward the estimates without a row or a cluster, and their derivatives in each response.

The coordinates t are the whitened coefficients, the `Directions` of the covariance that keep its rank,
and the coefficients of the log dispersion. With H the information in t:

    a response:  dt/dy = H⁻¹ ∂(score)/∂y
    a row:       Δt = -H⁻¹ ∇(what the log-likelihood loses without it)
    a cluster:   Δt = -(H less its own information)⁻¹ (its own score)
"""

from typing import NamedTuple

import numpy as np

from jglmm.core.postfit import deletion
from jglmm.core.problem import Point
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.directions import directions, invert
from jglmm.inference.uncertainty.robust import split_levels
from jglmm.inference.working import effect_information
from jglmm.specification.model import Model

# A step means nothing for a row or cluster that holds more than this share of some information.
_MOST_SHARE = 0.99


class Changes(NamedTuple):
    """Changes of the whitened β, of a root of the user's covariance, and of δ; one along the first axis."""

    beta: np.ndarray
    root: np.ndarray
    delta: np.ndarray


class Steps(NamedTuple):
    """`length` is that of each deletion's step in standard errors; NaN where there is no step."""

    per_response: Changes
    deletion: Changes
    length: np.ndarray


def obstacle(fit: Fitted) -> str | None:
    """Why these derivatives do not exist for a fit, if they do not."""
    if not fit.method.maximises:
        return f"method={fit.method.name!r} maximises no likelihood that could be differentiated"
    if fit.model.series is not None:
        return "correlated residuals tie each row to its neighbours"
    return "the iterative solver only estimates leverages" if fit.estimates.solver == "iterative" else None


def divisors(model: Model) -> np.ndarray:
    """What divides each row's y to give the formula's left side: its trials if that is a share, else 1."""
    found = [(part.frame.trials if part.proportions else None, part.rows) for part in model.parts]
    return np.hstack([np.ones(rows) if trials is None else trials for trials, rows in found])


def left_side(model: Model) -> np.ndarray:
    """The response as the formula gives it, so a share where the trials are weights."""
    assert model.frame.y is not None
    return model.frame.y / divisors(model)


def independent(fit: Fitted, codes: np.ndarray) -> bool:
    """Whether the clusters share no effect, so that the log-likelihood is a sum over them."""
    groups = ((own.codes, fit.model.rows_with(name)) for name, own in fit.model.frame.groups.items())
    return not (fit.model.known or any(len(split_levels(levels[at], codes[at])) for levels, at in groups))


class _Coordinates:
    """The model at its estimates, and how each coordinate changes the inputs of its rows."""

    def __init__(self, fit: Fitted) -> None:
        model, estimates = fit.model, fit.estimates
        frame, family = model.frame, model.distribution
        self.structure, self.problem = structure, problem = fit.laid_out()
        local = directions(structure, estimates.root, effect_information(fit, structure))
        delta = model.working_delta(estimates.delta)
        self.point = Point._make(
            [frame.whitened_coefficients(estimates.beta, len(problem.X)), local.root @ local.root, delta]
        )
        self.maps = local.maps[local.free]
        self.roots = structure.basis @ self.maps @ structure.inverse_basis @ estimates.root
        self.X = np.asarray(problem.X)[: len(frame.basis)]
        own = model.log_dispersion
        self.to_delta = model.delta_basis
        if (
            family.least_dispersion
            and own is None
            and estimates.dispersion <= family.least_dispersion * (1 + 1e-9)
        ):
            self.to_delta = self.to_delta[:, :0]
        columns = np.ones((model.dispersions, model.rows)) if own is None else own.X.T
        self.D = structure.arrange(self.to_delta.T @ columns)

    def directions(self) -> list[deletion.Inputs]:
        Z = np.asarray(self.problem.Z)
        zeros = np.zeros(Z.shape[1])
        still = deletion.Inputs(zeros, 0 * Z, zeros, zeros)  # type: ignore[arg-type]
        return [
            *(still._replace(offset=column) for column in self.X),
            *(still._replace(Z=change.T @ Z) for change in self.maps),
            *(still._replace(log_dispersion=column) for column in self.D),
        ]

    def by_row(self, slopes: deletion.Inputs) -> np.ndarray:
        """(coordinates, rows): each row's share of the derivatives in t."""
        of_maps = np.einsum("mij,jn,in->mn", self.maps, slopes.Z, self.problem.Z, optimize=True)
        return (
            np.vstack([self.X * slopes.offset, of_maps, self.D * slopes.log_dispersion]) * self.structure.real
        )

    def changes(self, steps: np.ndarray) -> Changes:
        beta, maps, delta = np.split(steps, np.cumsum([len(self.X), len(self.maps)]), axis=1)
        return Changes(beta, np.tensordot(maps, self.roots, 1), delta @ self.to_delta.T)


def _cluster_steps(
    information: np.ndarray, root: np.ndarray, own: np.ndarray, scores: np.ndarray, columns: int
) -> np.ndarray:
    """`root` is a root of the inverse information, and `own` holds each cluster's part of the information.

    That part counts in full among the coefficients, whose scores are nearly linear. Elsewhere it is mostly
    the cluster's misfit, which the step undoes. It therefore counts by half in the variances' equations, as
    in the trapezoid rule, and not at all in how the variances move the coefficients.
    """
    share = np.full(information.shape, 0.5)
    share[:columns] = np.arange(len(information)) < columns
    left = root.T @ (information - share * 0.5 * (own + own.mT)) @ root
    sound = np.linalg.eigvalsh(0.5 * (left + left.mT)).min(axis=1, initial=1) > 1 - _MOST_SHARE
    steps = np.full(scores.shape, np.nan)
    steps[sound] = -np.linalg.solve(left[sound], (scores[sound] @ root)[..., None])[..., 0] @ root.T
    return steps


def newton_steps(fit: Fitted, codes: np.ndarray | None) -> Steps:
    """For each row, or for each cluster if `codes` gives the rows' clusters. A cluster's `per_response`
    moves all its rows, and its deletion has no step unless the clusters are independent."""
    at, model = _Coordinates(fit), fit.model
    structure, real = at.structure, at.structure.real > 0
    units = structure.arrange(np.asarray(np.arange(model.rows) if codes is None else codes, float)).astype(
        int
    )
    count, separate = units.max() + 1, codes is not None and independent(fit, codes)

    def total(values: np.ndarray) -> np.ndarray:
        return np.reshape([np.bincount(units[real], row[real], count) for row in values], (-1, count)).T

    eta, fixed = structure.arrange(fit.eta), (fit.method.nodes, fit.reml)
    per_unit = structure.arrange(divisors(model))
    information, own, mixed, losses = [], [], [], []
    for direction in at.directions():
        terms, change = run(deletion.row_terms, at.problem, at.point, eta, direction, fixed=fixed)
        shares = -at.by_row(change.slopes)
        information.append(shares.sum(axis=1))
        own += [total(shares)] if separate else []
        mixed.append(change.slopes.y * per_unit)
        losses.append(change.loss)
    if not information:
        nothing = at.changes(np.zeros((count, 0)))
        return Steps(nothing, nothing, np.zeros(count))
    matrix = 0.5 * (np.array(information) + np.transpose(information))
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    scale[len(at.X) :] = 1
    inverse = invert(matrix * np.outer(scale, scale), np.ones(len(scale), bool)).covariance
    inverse = inverse * np.outer(scale, scale)

    steps = np.full((count, len(matrix)), np.nan)
    if codes is None:
        trusted = total(terms.leverage[None]) < _MOST_SHARE
        steps = np.where(trusted, -total(np.array(losses)) @ inverse, np.nan)
    elif separate and np.isfinite(inverse).all():
        values, vectors = np.linalg.eigh(inverse / np.outer(scale, scale))
        kept = values > 1e-12 * values.max(initial=0)
        root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        steps = _cluster_steps(matrix, root, np.stack(own, axis=1), total(at.by_row(terms.slopes)), len(at.X))
    length = np.sqrt(np.abs((steps @ matrix * steps).sum(axis=1)))
    return Steps(at.changes(total(np.array(mixed)) @ inverse), at.changes(steps), length)
