"""The profiled likelihood of rotated rows. It has one parameter, and its exact curvature is cheap."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.likelihoods import maximum
from jglmm.core.likelihoods.base import Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear import gaussian
from jglmm.core.likelihoods.linear.filtering import log_variances
from jglmm.core.likelihoods.linear.profiled import Profiled
from jglmm.core.numerics import cholesky
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.postfit import replicates
from jglmm.core.postfit.curvature import Moments
from jglmm.core.problem import Problem
from jglmm.core.rotated.problem import Rotated, Rows
from jglmm.core.runtime import batching


class _Reduced(NamedTuple):
    """The rows with the residual at `centre`, which is near the least-squares fit; and log|R|."""

    rows: Rows
    centre: Array
    log_determinant: Array


def _no_moments(problem: Problem) -> Any:
    square, zero = jnp.zeros((len(problem.X) + 1,) * 2), jnp.zeros(())
    return zero + jnp.nan, Moments(square, square, square, zero, zero)


@dataclasses.dataclass(frozen=True, eq=False)
class Diagonal(Profiled):
    """x is θ alone, with λ = θ². It serves only the search for a maximum, and finds no modes: in their
    place a `Profile` has λ and the moments there."""

    problem: Rotated

    def reduce(self) -> "Diagonal":
        problem = self.problem
        centre = problem.X @ problem.response / len(problem.y)
        reduced = _Reduced(problem.rotated(centre), centre, log_variances(problem.weights))
        return dataclasses.replace(self, reduced=reduced)

    def begin(self) -> Start:
        rotation = self.problem.rotation
        unit = jnp.sqrt(len(rotation.vectors) / rotation.values.sum())[None]
        blank = gaussian.blank_profile(self.problem)._replace(effects=_no_moments(self.problem))
        return Start(self.problem.first * unit, Units(jnp.ones(()), unit), blank)

    def evaluate(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        problem, reml, relative = self.problem, self.reml, x[0] ** 2
        found, determinants = self.reduced.rows.moments(relative)
        squares, first, second, trace, product, _ = found
        fixed = cholesky.factor(squares[:-1, :-1])
        vcov = cholesky.inverse(fixed)
        residual = jnp.append(-vcov @ squares[:-1, -1], 1.0)
        freedom = problem.rows - reml * len(vcov)
        dispersion = residual @ squares[-1] / freedom
        determinants += self.reduced.log_determinant
        determinants += reml * (cholesky.log_determinant(fixed) - problem.log_volume)
        value = 0.5 * (determinants + freedom * (jnp.log(2 * math.pi * dispersion) + 1))

        # Twice the first and second derivatives in λ.
        moved, turned = first @ residual, vcov @ first[:-1, :-1]
        fall = moved @ residual / dispersion
        slope = trace - reml * jnp.trace(turned) - fall
        bend = 2 * (residual @ second @ residual - moved[:-1] @ vcov @ moved[:-1]) / dispersion
        bend += reml * (2 * jnp.vdot(vcov, second[:-1, :-1]) - jnp.vdot(turned, turned.T))
        bend -= product + fall**2 / freedom

        noise = 2e-15 * (jnp.abs(determinants) + (10 + squares[-1, -1] / (dispersion * freedom)) * freedom)
        profile = extra._replace(beta=self.reduced.centre - residual[:-1], vcov=dispersion * vcov)
        profile = profile._replace(dispersion=dispersion, effects=(relative, found))
        curvature, scale = (
            jnp.full((1, 1), 2 * relative * bend + slope),
            jnp.maximum(jnp.abs(x), units.effects),
        )
        return Evaluation(value, slope * x, curvature, scale, noise, profile)

    def is_real(self, x: Array, extra: gaussian.Profile) -> Array:
        problem, rows = self.problem, self.reduced.rows
        residual = rows.own[len(problem.varying)]
        floor = 1e-28 * (problem.weights * problem.y) @ problem.y + 1e-12 * residual @ residual
        return extra.dispersion * problem.rows > floor


def best_on_grid(problem: Rotated) -> tuple[Array, Array]:
    """For the model without the varying columns: X rotated, and the `first` with the highest REML likelihood.

    The grid stops well short of either boundary, where the likelihood is too flat to start a search.
    """
    shared, grid = problem.rotation(problem.X), jnp.geomspace(0.1, 10, 200)
    likelihood = Diagonal(dataclasses.replace(problem, shared=shared, first=1.0), 1.0).reduce()
    x, units, extra = likelihood.begin()
    values = jax.vmap(lambda size: likelihood.evaluate(units, size * x, extra, None).value)(grid)
    return shared, jnp.where(jnp.isfinite(values).all(), grid[values.argmin()], 1.0)


class ForTests(NamedTuple):
    """What a fit has at hand, and its tests would otherwise rotate it again for: moments, at this λ."""

    relative: Any
    moments: Moments
    units: replicates.Units


def fit_rotated(settings: maximum.Settings, problem: Problem, _: None) -> tuple[batching.Outcome, ForTests]:
    """Fit one replicate. One that is not `Rotated` has the general likelihood, and leaves no moments."""
    rotated = isinstance(problem, Rotated)
    kind: Any = Diagonal if rotated else Profiled
    found: Any = maximum.maximise(kind(problem, settings.reml), settings)
    relative, moments = found.effects if rotated else _no_moments(problem)
    units = replicates.units(None, problem, (found.beta, found.delta))
    return batching.outcome(found), ForTests(relative, moments, units)


def residual_freedom(_: None, problem: Problem, own: tuple[Array, Array]) -> Array:
    """The sum of the squared conditional residuals over their variances, at λ and σ²."""
    relative, dispersion = own
    if not isinstance(problem, Rotated):
        return jnp.full((), jnp.nan)
    squares, first = Diagonal(problem).reduce().reduced.rows.moments(relative)[0][:2]
    residual = jnp.append(-cholesky.solve(cholesky.factor(squares[:-1, :-1]), squares[-1, :-1]), 1.0)
    return residual @ (squares - relative * first) @ residual / dispersion
