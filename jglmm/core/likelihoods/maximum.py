"""From a problem to its maximum likelihood: the one compiled program behind a fit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.covariances.levels.ridges import along_ridges
from jglmm.core.covariances.residuals.base import best_search
from jglmm.core.covariances.terms.reduced_rank import reduced
from jglmm.core.likelihoods.base import Likelihood
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.latent.start import principal_start
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Point, Problem


@pytree
class Settings:
    """How to fit. Only the static fields and whether there is a start change the program.

    tol: the goal for the squared Newton decrement, per row.
    start: a point in the problem's units, whose NaN entries are found as usual.
    restart: a θ to start from, in units of `covariance.scales` at the usual start, which NaN keeps. With
        level priors, a share for `LevelPrior.elsewhere` follows.
    seed: of a random method.
    estimator: "likelihood", or the name of another method; `options` are that method's own.
    """

    reml: Any
    tol: Any
    max_iter: Any
    start: Point | None = None
    nodes: int = static(default=1)
    optimizer: Any = static(default=None)
    seed: Any = None
    estimator: str = static(default="likelihood")
    options: tuple[tuple[str, Any], ...] = static(default=())
    restart: Any = None

    def for_one_fit(self, problem: Problem, start: Point | None) -> "Settings":
        """With this start, and in the form of the one program that serves further starts too."""
        searches = self.estimator == "likelihood" and problem.widths
        usual = (
            np.full(covariance.count(problem.terms) + bool(problem.prior_count), np.nan) if searches else None
        )
        return dataclasses.replace(self, start=start, restart=usual)


class Solution(NamedTuple):
    """A fit in the user's units, except that `effects` are still whitened and in working order.

    root: a root of the effects' covariance, with exact zeros on the boundary.
    dispersion: the geometric mean, if it differs by row.
    error: the Monte Carlo error of `loglik`.
    delta: the coefficients of the log dispersion, then the correlation's unconstrained parameter.
    details: what an estimator has to add, by name.
    curvature: the optimiser's last, in its scales, if it made the fit.
    """

    beta: Array
    vcov: Array
    root: Array
    dispersion: Array
    effects: Array
    loglik: Array
    error: Array
    converged: Array
    singular: Array
    iterations: Array
    decrement: Array
    delta: Array
    details: dict[str, Array]
    curvature: Array | None = None


class Ending(NamedTuple):
    """How a search ended."""

    converged: Array
    iterations: Array
    decrement: Array


class Search(NamedTuple):
    """The optimiser's result, and the units in which it moved."""

    result: optimiser.Result
    units: Units


def search(likelihood: Likelihood, settings: Settings) -> Search:
    """Run the optimiser on a reduced likelihood."""
    problem, at, (x, units, extra) = (
        likelihood.problem,
        likelihood.theta_span,
        likelihood.start(settings.start),
    )
    usual, theta = x[at], None
    if settings.restart is not None:
        scales = covariance.scales(problem.terms, covariance.from_theta(problem.terms, x[at]), units.effects)
        theta = settings.restart[:-1] if problem.prior_count else settings.restart
        x = x.at[at].set(jnp.where(jnp.isnan(theta), x[at], theta * scales))
        if problem.prior_count:
            own = at.stop + np.r_[problem.prior_span]
            other = solvers.priors_elsewhere(problem.layout, settings.restart[-1])
            x = x.at[own].set(jnp.where(jnp.isnan(other), x[own], other))
    if reduced(problem.terms):
        x = x.at[at].set(principal_start(problem, x[at], usual, settings.start, theta))
    objective, lower = functools.partial(likelihood.evaluate, units), likelihood.lower_bounds(len(x))
    goal, spent = settings.tol * problem.rows, jnp.array(0)
    if settings.optimizer is not None and len(x):
        x, extra, spent = optimiser.descend(
            settings.optimizer, objective, x, extra, lower, problem.rows, settings.max_iter
        )

    def curve(x: Array, move: Array) -> Array:
        if not covariance.curved(problem.terms):
            return x + move
        return (x + move).at[at].set(covariance.turned(problem.terms, x[at], units.effects, move[at]))

    frame, detour = likelihood.frame(units.effects), curve if likelihood.may_crawl else None
    detour = None if problem.layout.bounded else detour
    most = settings.max_iter - spent

    def minimise(objective: optimiser.Objective, x: Array) -> optimiser.Result:
        return optimiser.minimise(objective, x, extra, lower, goal, most, frame, detour)

    descend = functools.partial(along_ridges, problem, at, minimise, objective)
    result = best_search(problem.correlation, problem.weights, descend, x, most)
    converged = result.converged & likelihood.is_real(result.x, result.evaluation.extra)
    return Search(result._replace(converged=converged, iterations=result.iterations + spent), units)


def user_triangle(problem: Problem) -> tuple[Array, Array]:
    """The rows and columns of the terms' triangles in the user's covariance, whose factors may be in
    another order. Each factor's block of `z_basis` is upper triangular, which shows where it lies."""
    count = len(problem.Z)
    last = jnp.where(problem.z_basis != 0, jnp.arange(count)[:, None], -count).max(0, initial=-count)
    shifts = [
        jnp.full(at.stop - at.start, (last - np.arange(count))[at].max()) for at in problem.layout.columns
    ]
    place = jnp.concatenate([jnp.zeros(0, int), *shifts]) + np.arange(count)
    rows, columns = (place[index] for index in covariance.triangle(problem.widths))
    order = jnp.argsort(rows * count + columns)
    return rows[order], columns[order]


def solution(
    likelihood: Likelihood, units: Units, x: Array, extra: Any, ended: optimiser.Result | Ending
) -> Solution:
    """`in_user_units` for the parameters at x."""
    return in_user_units(likelihood, units, x[likelihood.theta_span], *likelihood.unpack(x, extra), ended)


def in_user_units(
    likelihood: Likelihood,
    units: Units,
    theta: Array,
    beta: Array,
    delta: Array,
    ended: optimiser.Result | Ending,
) -> Solution:
    """The likelihood is NaN, and the covariance of β, the effects and the details are empty."""
    problem = likelihood.problem
    matrix = covariance.from_theta(problem.terms, theta)
    root, singular = covariance.snap(problem.terms, matrix, units.effects)
    if problem.prior_count:
        singular |= solvers.priors_on_boundary(problem.layout, delta[problem.prior_span]).any()
    if (own := problem.correlation) is not None and (settled := own.settled(own.kappa_of(delta))):
        delta, singular = delta.at[len(delta) - own.count :].set(settled[0]), singular | settled[1]
    dispersion = problem.dispersion(delta)
    if dispersion.ndim:
        dispersion = jnp.exp((problem.weights > 0) @ jnp.log(dispersion) / problem.rows)
    return Solution(
        beta=problem.x_basis @ beta,
        vcov=jnp.zeros(0),
        root=problem.z_basis @ root * likelihood.effect_scale(delta),
        dispersion=dispersion,
        effects=jnp.zeros(0),
        loglik=jnp.full((), np.nan, float),
        error=jnp.zeros(()),
        converged=ended.converged,
        singular=singular,
        iterations=ended.iterations,
        decrement=ended.decrement,
        delta=problem.user_delta(delta),
        details={},
    )


def maximise(likelihood: Likelihood, settings: Settings) -> Solution:
    """Fit, with the covariance of the coefficients."""
    likelihood, basis = likelihood.reduce(), likelihood.problem.x_basis
    result, units = search(likelihood, settings)
    at, end = result.evaluation, likelihood.conclude(result, settings.tol * likelihood.problem.rows)
    return solution(likelihood, units, end.x, at.extra, result)._replace(
        vcov=basis @ end.vcov @ basis.T,
        effects=end.effects,
        loglik=-at.value,
        error=end.error,
        converged=end.converged & jnp.isfinite(end.vcov.sum() + at.value),
        decrement=end.decrement,
        curvature=at.curvature * jnp.outer(at.scale, at.scale),
    )
