"""The Gaussian marginal likelihood, which every linear model shares.

With V = R + ZΣZ' and the residual r, minus the log-likelihood of y ~ N(Xβ, σ²V) is half of
    log|V| + f log(2πσ²) + r'V⁻¹r / σ² [+ log|X'V⁻¹X|],
where f is n, or n - p for REML, which also takes the last term.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.base import Conclusion, Likelihood
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear.filtering import decorrelate, log_variances
from jglmm.core.numerics import cholesky
from jglmm.core.numerics.chunks import LONG, accumulate
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Point, Problem
from jglmm.core.solvers.layout import join
from jglmm.core.solvers.rows import pass_up

_ROUNDING = 2e-15


class CrossProducts(NamedTuple):
    """With e = y - offset - X centre: Z'WZ, Z'W[X e] as rows, and [X e]'W[X e]; then log|R|.

    Taking the least-squares fit out first keeps the digits that a large mean would cancel.
    """

    gram: solvers.Gram
    loads: Array
    squares: Array
    centre: Array
    rows: Array
    log_determinant: Array


class Profile(NamedTuple):
    """What is profiled out at given Σ: β, its GLS covariance, σ², and the modes."""

    beta: Array
    vcov: Array
    dispersion: Array
    effects: Array
    error: Array


def _level_products(layout: solvers.Layout, weights: Array, Z: Array, *columns: Array) -> Array:
    """For each level of the first factor, Z'W times the columns: (columns, len(Z), levels).

    A row's products are added to its level side by side, which visits the level once for all of them.
    """
    count, levels = sum(map(len, columns)), layout.shapes[0].levels

    def add(total: Array, level: Array, weights: Array, Z: Array, *columns: Array) -> Array:
        # Without the barriers, the compiler fuses these steps into loops that it cannot vectorise.
        left, right = lax.optimization_barrier((jnp.concatenate(columns), Z * weights))
        products = lax.optimization_barrier((left.T[:, :, None] * right.T[:, None]).reshape(len(level), -1))
        return total.at[level].add(products, mode="promise_in_bounds", wrap_negative_indices=False)

    total = accumulate(add, (levels, count * len(Z)), layout.level, weights, Z, *columns)
    return total.T.reshape(count, len(Z), levels)


def _with_effects(problem: Problem, residual: Array) -> tuple[solvers.Gram, Array]:
    """Z'WZ and Z'W[X e]."""
    layout, X, Z, weights = problem.layout, problem.X, problem.Z, problem.weights
    nested = layout.stages and layout.complement is None and layout.tile == layout.shards == 1
    if not (nested and len(X) and len(weights) >= LONG):
        loads = [solvers.project(layout, Z, columns, weights) for columns in (X, residual[None])]
        return solvers.assemble(layout, Z, weights), jnp.concatenate(loads)
    # A column of Z at a time keeps the sums in cache.
    fixed = jnp.concatenate([_level_products(layout, weights, z[None], X) for z in Z], axis=1)
    own = _level_products(layout, weights, Z, Z, residual[None])
    loads = pass_up(layout, jnp.concatenate([fixed, own[-1:]]))
    return solvers.Gram(own[:-1], None, None), join(loads, len(X) + 1)


def reduce(problem: Problem, log_determinant: Array | None = None) -> CrossProducts:
    """The only pass over the rows, which must be independent. log|R| is that of the weights unless given."""
    X, weights = problem.X, problem.weights
    response = problem.without_offset(problem.y)
    centre, gram = moments.least_squares(problem, response, weights)
    centre = lax.stop_gradient(centre)
    residual = response - centre @ X
    weighted = weights * residual
    mixed = X @ weighted
    squares = jnp.block([[gram, mixed[:, None]], [mixed, weighted @ residual]])
    return CrossProducts(
        *_with_effects(problem, residual),
        squares,
        centre,
        problem.rows,
        log_variances(weights) if log_determinant is None else log_determinant,
    )


def blank_profile(problem: Problem) -> Profile:
    """Zeros in the shapes of a `Profile`."""
    columns, zero = len(problem.X), jnp.zeros(())
    return Profile(
        jnp.zeros(columns), jnp.zeros((columns, columns)), zero, jnp.zeros(problem.layout.size), zero
    )


def _half_deviance(determinants: Array, freedom: Array, dispersion: Any, misfit: Array) -> Array:
    return 0.5 * (determinants + freedom * jnp.log(2 * math.pi * dispersion) + misfit)


class Marginal(NamedTuple):
    """Minus the log-likelihood, its uncertainty, and its gradient in Σ; then what a curvature reuses.

    For the columns C = [X e] of `CrossProducts`: `squares` is C'V⁻¹C, `duals` is Z'V⁻¹C, `effects` is Σ
    times those, and C `residual` is r. `misfit` is r'V⁻¹r / σ². Where V changes by ∂V, the value changes by
    half of tr(V⁻¹∂V) less the sum of `form` times C'V⁻¹(∂V)V⁻¹C. `by_prior` is the gradient in the
    level priors' parameters.
    """

    value: Array
    noise: Array
    slope: Array
    profile: Profile
    factor: solvers.Factor
    selected: solvers.Gram
    squares: Array
    effects: Array
    duals: Array
    residual: Array
    misfit: Array
    form: Array
    by_prior: Array | None = None


def marginal(
    problem: Problem,
    reduced: CrossProducts,
    reml: Any,
    matrix: Array,
    beta: Array | None = None,
    dispersion: Any = 1.0,
) -> Marginal:
    """At Σ = `matrix`. A β or a σ² that is None is profiled out."""
    layout = problem.layout
    factor = solvers.factorise(layout, reduced.gram, matrix)
    inverse = solvers.invert(layout, factor)
    effects, duals = solvers.solve(layout, factor, reduced.loads)
    squares = reduced.squares - reduced.loads @ effects.T
    fixed = cholesky.factor(squares[:-1, :-1])
    vcov = cholesky.inverse(fixed)
    residual = jnp.append(-vcov @ squares[:-1, -1] if beta is None else reduced.centre - beta, 1.0)
    total, freedom = residual @ squares @ residual, reduced.rows - reml * problem.used.sum()
    dispersion = total / freedom if dispersion is None else jnp.asarray(dispersion, float)

    restriction = reml * (cholesky.log_determinant(fixed) - problem.log_volume)
    determinants, misfit = inverse.log_determinant + reduced.log_determinant + restriction, total / dispersion
    value, error = _half_deviance(determinants, freedom, dispersion, misfit), 0.5 * inverse.error
    size = jnp.abs(determinants) + jnp.abs(reduced.log_determinant) + 10 * freedom
    size += residual @ reduced.squares @ residual / dispersion
    form = reml * jnp.pad(vcov, (0, 1)) + jnp.outer(residual, residual) / dispersion
    by_prior = None
    if inverse.by_prior is not None:
        by_prior = 0.5 * (inverse.by_prior - solvers.prior_form(layout, matrix, form @ duals, duals))
    return Marginal(
        value=value,
        noise=_ROUNDING * size + error + layout.rounding,
        slope=0.5 * (inverse.precision - solvers.outer_sum(layout, form @ duals, duals)),
        profile=Profile(
            reduced.centre - residual[:-1], dispersion * vcov, dispersion, residual @ effects, error
        ),
        factor=factor,
        selected=inverse.selected,
        squares=squares,
        effects=effects,
        duals=duals,
        residual=residual,
        misfit=misfit,
        form=form,
        by_prior=by_prior,
    )


def given_predictor(problem: Problem, delta: Array, eta: Array) -> Array:
    """The log-likelihood given the effects, which leave this linear predictor."""
    white, log_determinant = decorrelate(dataclasses.replace(problem, offset=eta), delta)
    return -_half_deviance(log_determinant, problem.rows, 1.0, white.weights @ white.y**2)


class Gaussian(Likelihood):
    """A linear model, whose β is profiled out of x. The `extra` of an evaluation is a `Profile`."""

    @property
    def theta_span(self) -> slice:
        return slice(0, covariance.count(self.problem.terms))

    @property
    def may_crawl(self) -> bool:
        return max(self.problem.widths, default=1) > 1

    def _independent(self, point: Point) -> tuple[Problem, Array, Array | float]:
        """The problem with independent rows, log|R|, and σ²."""
        return *decorrelate(self.problem, point.log_dispersion), 1.0

    def _condition(self, point: Point) -> tuple[Array, Array]:
        """Unlike `marginal` this solves for the residual alone, and is cheap to differentiate."""
        white, log_determinant, dispersion = self._independent(point)
        layout, residual, matrix = white.layout, white.y - point.beta @ white.X, point.covariance / dispersion
        gram = solvers.assemble(layout, white.Z, white.weights)
        load = solvers.project(layout, white.Z, residual[None], white.weights)
        effects = solvers.solve(layout, solvers.factorise(layout, gram, matrix), load)[0]
        determinants = log_determinant + solvers.log_determinant(layout, gram, matrix)
        misfit = (white.weights * residual) @ residual - jnp.vdot(load, effects)
        return -_half_deviance(determinants, self.problem.rows, dispersion, misfit / dispersion), effects[0]

    def value(self, point: Point) -> Array:
        return self._condition(point)[0]

    def effects(self, point: Point) -> Array:
        return self._condition(point)[1]

    def unpack(self, x: Array, extra: Profile) -> tuple[Array, Array]:
        return extra.beta, x[self.theta_span.stop :]

    def conclude(self, result: optimiser.Result, goal: Array) -> Conclusion:
        found = result.evaluation.extra
        return Conclusion(
            result.x + result.move, found.vcov, found.effects, found.error, result.converged, result.decrement
        )

    def tracked(self, units: Units, x: Array, extra: Any) -> tuple[Array, Array, Profile]:
        at = self.evaluate(units, x, extra, jnp.zeros(()))
        return at.value, at.gradient, at.extra

    def begin_joint(self) -> tuple[Units, Any]:
        return self.begin().units, ()
