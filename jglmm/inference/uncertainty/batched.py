"""The `Sensitivity` of many linear fits at once. Each is in its own working units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.likelihoods.maximum import Settings
from jglmm.core.postfit import replicates as programs
from jglmm.core.postfit.replicates import Units
from jglmm.core.problem import Problem
from jglmm.core.runtime import batching
from jglmm.inference.replicates import Replicates
from jglmm.inference.uncertainty import sensitivity as formulas
from jglmm.inference.uncertainty.directions import Directions, working_directions


class SmallSample(NamedTuple):
    """β, the covariance for its errors, and the last fields of a `Reference`."""

    beta: np.ndarray
    vcov: np.ndarray
    plain: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray


def _bytes(problem: Problem) -> int:
    """With structured residuals, a derivative doubles all that a fit holds."""
    results = programs.result_bytes(problem.terms, len(problem.X), problem.dispersions)
    return (1 + problem.structured) * batching.fit_bytes(problem, Settings(None, None, None)) + results


def _map(fits: Replicates, function: Callable[..., Any], at: np.ndarray, own: Any, shared: Any = None) -> Any:
    return fits.source.map(function, at, shared, own, _bytes)


def _coefficients(fits: Replicates, at: np.ndarray) -> np.ndarray:
    return fits.outcome.beta[at][:, ~fits.model.frame.aliased]


def units_of(fits: Replicates, at: np.ndarray) -> Units:
    """The working units of the replicates at these positions."""
    return _map(fits, programs.units, at, (_coefficients(fits, at), fits.outcome.delta[at]))


def _directions(fits: Replicates, units: Units, root: np.ndarray) -> Directions:
    """Replicates may eliminate their factors in different orders."""
    # An effect that depends on others has a row and a column of zeros, in the basis and in the root.
    rows, columns = ~units.z_basis.any(axis=2)[:, :, None], ~units.z_basis.any(axis=1)[:, None]
    paired = rows & columns & (rows.cumsum(axis=1) == columns.cumsum(axis=2))
    working = np.linalg.solve(units.z_basis + paired, root)
    pieces, left, kinds = [], np.ones(len(root), bool), programs.kinds(fits.model.term_covariances)
    while left.any():
        order = units.terms[left.argmax()]
        left[at := np.flatnonzero((units.terms == order).all(axis=1))] = False
        pieces.append(
            (at, working_directions(tuple(kinds[index] for index in order), working[at], units.floor[at]))
        )
    return batching.collect(len(root), pieces)


def _structured(
    fits: Replicates, at: np.ndarray, units: Units, beta: np.ndarray, adjust: bool
) -> SmallSample:
    local = _directions(fits, units, fits.outcome.root[at])
    point = formulas.structured_point(local, units.delta)
    derivatives = _map(fits, programs.sensitivities, at, (beta, point), np.float64(fits.method.reml))
    found = formulas.from_derivatives(local, units.z_basis, derivatives, beta.shape[1], units.held)
    vcov, spread = found.vcov, found.observed.covariance
    if adjust:
        known = np.isfinite(spread).all(axis=(1, 2), keepdims=True)
        point = formulas.along_root(point, np.where(known, spread, 0.0))
        vcov = np.where(known, vcov + 2 * _map(fits, programs.underestimate, at, (beta, point)), np.nan)
    return SmallSample(beta, vcov, found.vcov, found.slopes, spread)


def small_sample(fits: Replicates, at: np.ndarray, units: Units, adjust: bool) -> SmallSample:
    """For replicates that estimate all the batch's parameters. adjust: whether for Kenward and Roger."""
    beta = np.linalg.solve(units.x_basis, _coefficients(fits, at)[..., None])[..., 0]
    if fits.model.structured:
        return _structured(fits, at, units, beta, adjust)
    dispersion = fits.outcome.dispersion[at]
    sigma = np.sqrt(dispersion)
    local = _directions(fits, units, fits.outcome.root[at] / sigma[:, None, None])
    moments = _map(fits, programs.moments, at, (beta, sigma, formulas.inside(local), local.of_covariance))
    sizes = dispersion, fits.nobs[at]
    found = formulas.from_moments(local, units.z_basis, moments, *sizes, fits.method.reml, units.iterative)
    if adjust and found.adjusted is not None and found.expected is not None:
        return SmallSample(beta, found.adjusted, found.vcov, found.slopes, found.expected.covariance)
    return SmallSample(beta, found.vcov, found.vcov, found.slopes, found.observed.covariance)
