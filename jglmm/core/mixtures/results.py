"""From a finished start to estimates in the user's units, with their covariance."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.mixtures import likelihood
from jglmm.core.mixtures.centres import Component, first_modes, unpack
from jglmm.core.mixtures.integrals import Grid
from jglmm.core.mixtures.likelihood import COLLAPSED, UNFINISHED
from jglmm.core.mixtures.search import State
from jglmm.core.mixtures.task import Task
from jglmm.core.mixtures.tiling import by_level, to_rows
from jglmm.core.numerics import blocks
from jglmm.core.problem import Problem

# A parameter with less information than this, in its own scale, is held: its estimate is infinite.
_FLAT = 1e-13
# One that the others determine up to this share of its information is not identified.
_DEPENDENT = 1e-8


class Solution(NamedTuple):
    """By component, in order of mean linear predictor, with any padding last.

    beta: in the task's order of columns; working_beta is for the whitened ones.
    root: of the covariance of the user's effects.
    effects: (components, effects, levels), the conditional modes.
    vcov: (components, parameters, components, parameters). A component's parameters are β, the lower
        triangles of its covariance, its dispersion if it has one, and its proportion.
    """

    proportions: Any
    beta: Any
    working_beta: Any
    root: Any
    log_dispersion: Any
    singular: Any
    effects: Any
    posterior: Any
    loglik: Any
    vcov: Any


def _natural(task: Task, x: Array) -> Array:
    """The parameters that users see, a row a component."""
    problem, table = task.problem, x[task.source]

    def own(values: Array) -> Array:
        beta, root, log_dispersion = unpack(problem, values)
        root = problem.z_basis @ root
        entries = (root @ root.T)[covariance.triangle(problem.widths)]
        return jnp.concatenate([problem.x_basis @ beta, entries, jnp.exp(log_dispersion)])

    proportions = jax.nn.softmax(jnp.where(task.active, table[:, -1], -jnp.inf))
    return jnp.concatenate([jax.vmap(own)(table[:, :-1]), proportions[:, None]], axis=1)


def _covariance(task: Task, state: State) -> Array:
    """The inverse of the observed information at the summit, by the delta method; NaN if it is singular."""
    size, diagonal = len(state.x), jnp.diagonal(state.information)
    columns = np.arange(size) % task.source.shape[1] < len(task.problem.X)
    free = task.free & (columns | (jnp.abs(diagonal) * likelihood.scales(task, state.spread) ** 2 > _FLAT))
    scale = free / jnp.sqrt(jnp.where(free, diagonal, 1.0))
    rates = jax.jacfwd(_natural, 1)(task, state.summit.x)
    matrix = state.information * jnp.outer(scale, scale) + jnp.diag(~free)
    _, half, pivots = blocks.eliminate(matrix, (rates * scale).reshape(-1, size).T)
    usable = (pivots**2 > _DEPENDENT).all() & (state.status <= UNFINISHED)
    return jnp.where(usable, half.T @ half, jnp.nan).reshape(rates.shape[:2] * 2)


def _snap(problem: Problem, root: Array, precision: Array) -> tuple[Array, Array]:
    if not problem.widths:
        return root, jnp.array(False)
    levels = (by_level(problem, problem.weights) > 0).sum()
    unit = jnp.sqrt(levels / (precision * problem.weights.sum() + 1e-300))
    return covariance.snap(problem.terms, root @ root.T, jnp.full(len(root), unit))


def conclude(task: Task, state: State) -> Solution:
    """A collapsed start has no log-likelihood, since it was on its way to infinity."""
    problem, seen = task.problem, state.seen
    beta, root, log_dispersion = likelihood.components_at(task, state.x)
    natural = _natural(task, state.x)
    snapped, singular = jax.vmap(functools.partial(_snap, problem))(root, seen.precision)
    effects = problem.z_basis @ root @ seen.modes
    # Components with the same mean are ordered by dispersion, and then by the variance of their effects.
    level = beta @ (problem.X @ (to_rows(problem, task.to_levels(task.counts)) * (problem.weights > 0)))
    keys = ((root**2).sum((1, 2)), log_dispersion.sum(1), jnp.where(task.active, level, jnp.inf))
    order = jnp.lexsort(keys)
    return Solution(
        proportions=natural[order, -1],
        beta=natural[order, : len(problem.X)],
        working_beta=beta[order],
        root=(problem.z_basis @ snapped)[order],
        log_dispersion=log_dispersion[order],
        singular=singular[order],
        effects=jnp.where((snapped == 0).all((1, 2))[:, None, None], 0.0, effects)[order],
        posterior=seen.posterior[order],
        loglik=jnp.where(state.status >= COLLAPSED, jnp.nan, seen.loglik),
        vcov=_covariance(task, state)[order][:, :, order],
    )


def densities(grid: Grid, problem: Problem, components: Component) -> tuple[Array, Array]:
    """For given components: each level's log-likelihood, and its modes in the user's units."""

    def one(component: Component) -> tuple[Array, Array]:
        centre, moments, normaliser = likelihood.integrate(problem, grid, component, first_modes(problem))
        return moments.means.loglik + normaliser[0], problem.z_basis @ component.root @ centre.location

    return jax.vmap(one)(components)


def reassess(grid: Grid, task: Task, solution: Solution, inverse_basis: Array) -> Solution:
    """Give the solution of a working model the likelihood, posterior and modes of the real `task`."""
    components = Component(
        solution.working_beta, inverse_basis @ solution.root, solution.log_dispersion[:, :0]
    )
    loglik, effects = densities(grid, task.problem, components)
    joint = jnp.log(solution.proportions)[:, None] + task.to_units(loglik)
    kept = np.delete(np.arange(solution.vcov.shape[1]), -2)
    return solution._replace(
        log_dispersion=solution.log_dispersion[:, :0],
        effects=effects,
        posterior=jax.nn.softmax(joint, axis=0),
        loglik=jax.nn.logsumexp(joint, axis=0) @ task.counts + 0 * solution.loglik,
        vcov=solution.vcov[:, kept][..., kept],
    )
