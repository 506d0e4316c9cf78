"""The M-step of plain Monte Carlo EM (Martinez, 2006): the labels and the effects themselves are missing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import covariance
from jglmm.core.estimators.monte_carlo import complete
from jglmm.core.mixtures import integrals, likelihood
from jglmm.core.mixtures.centres import Centre, Component
from jglmm.core.mixtures.chains import Draws
from jglmm.core.mixtures.task import Task
from jglmm.core.mixtures.tiling import by_level, to_rows
from jglmm.core.optimise import optimiser
from jglmm.core.problem import Problem

_GOAL = 1e-8


def _squares(component: Component, centre: Centre, z: Array, shares: Array) -> Array:
    """The mean of bb' over the draws, summed over the levels by their shares."""
    effects = jnp.einsum("ij,mjl->mil", component.root, jax.vmap(centre.place)(z))
    return jnp.einsum("mil,mjl,l->ij", effects, effects, shares) / len(z)


def _quadratic(
    problem: Problem, old: Component, new: Component, centre: Centre, z: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Minus one component's part of Q, at `new` with the effects as they were drawn at `old`."""
    shift = (new.beta - old.beta) @ problem.X

    def term(index: Array) -> Array:
        eta = integrals.predictor(problem, centre, z[index]) + shift
        return complete.expansion(problem, new.dispersion, eta[None])

    weights = to_rows(problem, shares) / len(z)
    rows = jnp.where(weights > 0, weights * integrals.sum_over(len(z), term), 0.0)
    value, gradient, hessian = complete.quadratic(problem, rows)
    return value, jnp.pad(gradient, (0, 1)), jnp.pad(hessian, (0, 1))


def maximise(task: Task, spread: Array, x: Array, centres: Centre, draws: Draws, most: Array) -> Array:
    """The proportions and covariances in closed form, and the rest by at most `most` Newton steps."""
    problem, old = task.problem, likelihood.components_at(task, x)
    used, ties = by_level(problem, problem.weights) > 0, likelihood.ties(task)
    constants = jax.vmap(lambda component: integrals.constants(problem, component)[0])(old)
    logits = jnp.where(task.active, x[task.source][:, -1], -jnp.inf)[:, None]
    joint = logits + task.to_units(jnp.where(used, draws.loglik + constants, 0.0))
    weights = jax.nn.softmax(joint, axis=0) * task.counts
    shares, sizes = task.to_levels(weights) * used, weights.sum(1)
    thetas = len(problem.X) + np.arange(covariance.count(problem.terms))
    scale = (likelihood.scales(task, spread) * task.free).reshape(task.source.shape)
    scale = scale.at[:, np.append(thetas, -1)].set(0.0).ravel()

    def objective(x: Array, extra: tuple[()], _: Array) -> optimiser.Evaluation:
        new = likelihood.components_at(task, x)
        parts = jax.vmap(functools.partial(_quadratic, problem))(old, new, centres, draws.z, shares)
        value, curvature = parts[0].sum(), ties.T @ likelihood.block_diagonal(parts[2]) @ ties
        noise = 1e-10 + 1e-14 * jnp.abs(value)
        return optimiser.Evaluation(value, parts[1].ravel() @ ties, curvature, scale, noise, extra)

    found = optimiser.minimise(objective, x, (), likelihood.lower_bounds(task), jnp.array(_GOAL), most)
    # Components that share their covariance pool their squares.
    pooled = 1.0 * (task.source[:, thetas[0], None] == task.source[:, thetas[0]])
    squares = jnp.tensordot(pooled, jax.vmap(_squares)(old, centres, draws.z, shares), 1)
    matrices = covariance.same_term(problem.widths) * squares / (pooled @ shares.sum(1))[:, None, None]
    table = found.x.reshape(task.source.shape).at[:, -1].set(jnp.log(sizes / sizes[0]))
    table = table.at[:, thetas].set(jax.vmap(functools.partial(covariance.to_theta, problem.terms))(matrices))
    return jnp.where(task.free, table.ravel(), x)
