"""One Newton step toward the estimates without a row or a cluster, and their derivatives in each response.

The coordinates t are the whitened coefficients, the `Directions` of the covariance that keep its rank,
and the coefficients of the log dispersion. With H the information in t:

    a response:  dt/dy = H⁻¹ ∂(score)/∂y
    a row:       Δt = -H⁻¹ ∇(what the log-likelihood loses without it)
    a cluster:   Δt = -(H less its own information)⁻¹ (its own score), or as a row if clusters share effects

What a row takes with it is its likelihood given all others. The derivative in its weight would miss its
leverage, and for a Gaussian row would only raise its variance.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.estimators.interface import is_plain
from jglmm.core.postfit import deletion
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime import memory
from jglmm.core.runtime.programs import launch, run
from jglmm.core.solvers.planning.ordering import bucket, extend
from jglmm.errors import InputError
from jglmm.inference.clustered.clusters import split_levels
from jglmm.inference.diagnosis import losses
from jglmm.inference.fitted import Fitted
from jglmm.inference.uncertainty.directions import directions, invert
from jglmm.inference.working import effect_information
from jglmm.specification.model import Model

# A step leaves out a cluster's own information on the variances, so where clusters share effects it is
# for those with at most this share of the rows.
_SMALL = 0.01
# Such a step costs as much as a refit once a cluster's squared size is this many times all the rows.
_MOST_PAIRS = 4
# Roughly the bytes that a pair of rows takes for each pair of their effects.
_PAIR_BYTES = 64
# Roughly a refit's evaluations, and its other work for a row in the units of `Complement.operations`.
_EVALUATIONS, _ROW = 8, 5e4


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
    if not is_plain(fit.model.distribution):
        return "they need a family with one linear predictor and no parameter besides its dispersion"
    if fit.model.priors:
        return "they do not reach the range of a spatial term, or the correlation of a long ar1 term"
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


def _operations(structure: Structure) -> float:
    layout = structure.layout
    return 0.0 if layout.complement is None else layout.complement.operations(layout)


def _tied(fit: Fitted, codes: np.ndarray) -> tuple[Structure, np.ndarray] | None:
    """A layout whose selected inverse has every pair of rows within the small clusters, and which those
    are. None if there are none, or if no exact solver has room for it, or if refits are cheaper."""
    model, sizes = fit.model, np.bincount(codes)
    order = np.argsort(sizes, kind="stable")
    small = (sizes <= _SMALL * model.rows) & (sizes**2.0 <= _MOST_PAIRS * model.rows)
    small[order] &= (
        np.cumsum(sizes[order] ** 2.0) * _PAIR_BYTES * sum(model.widths) ** 2 <= memory.host_limit()
    )
    if not small.any():
        return None
    first = np.unique(codes, return_index=True)[1][codes]
    link = np.where(small[codes], first, np.arange(model.rows)).astype(np.int32)
    factors = [f if (f.codes[link] == f.codes).all() else f._replace(series=link) for f in model.factors]
    with contextlib.suppress(InputError):
        structure = build_structure(factors, model.rows, solver="direct", padded=True)
        refits = small.sum() * (_EVALUATIONS * _operations(fit.structure()) + _ROW * model.rows)
        if 2 * (fit.n_params + 1) * _operations(structure) < refits:
            return structure, small
    return None


class _Coordinates:
    """The model at its estimates, and how each coordinate changes the inputs of its rows."""

    def __init__(self, fit: Fitted, structure: Structure, problem: Problem) -> None:
        model, estimates = fit.model, fit.estimates
        frame, family = model.frame, model.distribution
        self.structure, self.problem = structure, problem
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

    def directions(self) -> Iterator[deletion.Inputs]:
        Z = np.asarray(self.problem.Z)
        zeros = np.zeros(Z.shape[1])
        still = deletion.Inputs(zeros, 0 * Z, zeros, zeros)  # type: ignore[arg-type]
        yield from (still._replace(offset=column) for column in self.X)
        yield from (still._replace(Z=change.T @ Z) for change in self.maps)
        yield from (still._replace(log_dispersion=column) for column in self.D)

    def by_row(self, slopes: deletion.Inputs) -> np.ndarray:
        """(coordinates, rows): each row's share of the derivatives in t."""
        of_maps = np.zeros((len(self.maps), len(slopes.offset)))
        for m, i, j in np.argwhere(self.maps):
            of_maps[m] += self.maps[m, i, j] * self.problem.Z[i] * slopes.Z[j]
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
    sound = np.linalg.eigvalsh(0.5 * (left + left.mT)).min(axis=1, initial=1) > 1 - losses.MOST_SHARE
    steps = np.full(scores.shape, np.nan)
    steps[sound] = -np.linalg.solve(left[sound], (scores[sound] @ root)[..., None])[..., 0] @ root.T
    return steps


class _Losses:
    """The derivatives of what the log-likelihood loses without each of the `chosen` units."""

    def __init__(self, structure: Structure, units: np.ndarray, chosen: np.ndarray, paired: bool) -> None:
        rows = np.flatnonzero((structure.real > 0) & chosen[units])
        self.units, self.count, self.owners = units, len(chosen), units
        self.sets, self.pairs = losses.by_size(rows, units[rows]) if paired else [rows[:, None]], None
        if paired:
            ends = losses.pairs_within(self.sets).astype(np.int32)
            left, right = (extend(end, bucket(len(end), 256)) for end in ends)
            self.pairs, self.owners = run(deletion.find_pairs, structure.layout, left, right), units[left]

    def linearise(self, terms: deletion.RowTerms, reml: bool) -> None:
        self.slopes, sound = losses.loss_slopes(terms, self.sets, self.pairs is not None, reml)
        self.sound = np.bincount(self.units, sound, self.count) > 0

    def along(self, change: deletion.RowTerms) -> np.ndarray:
        """NaN for a unit that has no step."""
        by_row = sum(slope * part for slope, part in zip(self.slopes[:5], change, strict=False))
        by_row += np.einsum("pn,pn->n", self.slopes.moves, change.moves)
        total = np.bincount(self.owners, self.slopes.given * change.given, self.count)
        return np.where(self.sound, total + np.bincount(self.units, by_row, self.count), np.nan)


def newton_steps(fit: Fitted, codes: np.ndarray | None) -> Steps:
    """For each row, or for each cluster if `codes` gives the rows' clusters. A cluster's `per_response`
    moves all its rows. If the clusters share effects, the deletion of a large one has no step."""
    model, separate = fit.model, codes is not None and independent(fit, codes)
    tied = None if codes is None or separate else _tied(fit, codes)
    structure, problem = fit.laid_out() if tied is None else (tied[0], model.problem(tied[0], padded=True))
    at, real = _Coordinates(fit, structure, problem), structure.real > 0
    labels = np.arange(model.rows) if codes is None else codes
    units, count = structure.arrange(labels.astype(float)).astype(int), labels.max() + 1
    lost = None
    if codes is None or tied is not None:
        lost = _Losses(structure, units, np.ones(count, bool) if tied is None else tied[1], tied is not None)

    def total(values: np.ndarray) -> np.ndarray:
        return np.reshape([np.bincount(units[real], row[real], count) for row in values], (-1, count)).T

    arguments = problem, at.point, structure.arrange(fit.eta), None if lost is None else lost.pairs
    found, linearised = launch(deletion.row_terms, *arguments, fixed=(fit.method.nodes, fit.reml))
    (slopes, terms), per_unit = jax.tree.map(np.asarray, found), structure.arrange(divisors(model))
    if lost is not None:
        lost.linearise(terms, fit.reml)
    information, own, mixed, gradients = [], [], [], []
    for direction in at.directions():
        of_slopes, of_terms = run(deletion.along, linearised, direction)
        shares = -at.by_row(of_slopes)
        information.append(shares.sum(axis=1))
        own += [total(shares)] if separate else []
        mixed.append(of_slopes.y * per_unit)
        gradients += [] if lost is None else [lost.along(of_terms)]
    if not information:
        nothing = at.changes(np.zeros((count, 0)))
        return Steps(nothing, nothing, np.zeros(count))
    matrix = 0.5 * (np.array(information) + np.transpose(information))
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    scale[len(at.X) :] = 1
    inverse = invert(matrix * np.outer(scale, scale), np.ones(len(scale), bool)).covariance
    inverse = inverse * np.outer(scale, scale)

    steps = np.full((count, len(matrix)), np.nan)
    if gradients:
        steps = -np.transpose(gradients) @ inverse
    elif separate and np.isfinite(inverse).all():
        values, vectors = np.linalg.eigh(inverse / np.outer(scale, scale))
        kept = values > 1e-12 * values.max(initial=0)
        root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        steps = _cluster_steps(matrix, root, np.stack(own, axis=1), total(at.by_row(slopes)), len(at.X))
    length = np.sqrt(np.abs((steps @ matrix * steps).sum(axis=1)))
    return Steps(at.changes(total(np.array(mixed)) @ inverse), at.changes(steps), length)
