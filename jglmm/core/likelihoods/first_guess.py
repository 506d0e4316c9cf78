"""Starting values for a generalised model, and the units in which its parameters move."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.families.stack import Stack
from jglmm.core.likelihoods import modes, moments
from jglmm.core.problem import Problem, Residuals


class Units(NamedTuple):
    """The size of a large change of η, and each effect's smallest meaningful SD."""

    predictor: Array
    effects: Array


class Guess(NamedTuple):
    """β, each effect's variance, and the dispersion: one, or one a row."""

    beta: Array
    variances: Array
    dispersion: Array
    units: Units


def _one_family(problem: Problem) -> Guess:
    """From the linear model for the responses on the link's scale."""
    family, mode = problem.distribution, modes.first_mode(problem)
    prior = problem.weights if problem.trials is None else problem.weights * problem.trials

    def information(eta: Array, dispersion: Array) -> Array:
        mean, rate = jax.jvp(family.transform.mean, (eta,), (jnp.ones_like(eta),))
        variance = family.variance(mean, dispersion)
        if variance is None:
            return jnp.abs(modes.slopes(problem, dispersion, eta)[1])
        return prior * rate**2 / variance

    response, weights = mode.eta, information(mode.eta, jnp.ones(()))
    if family.support in ("binomial", "count"):
        mean, rate = jax.jvp(family.transform.mean, (response,), (jnp.ones_like(response),))
        observed = problem.y if problem.trials is None else problem.y / jnp.maximum(problem.trials, 1e-300)
        response += (observed - mean) / rate
    if family.support != "binomial":
        # Random effects, not the rows' own precision, limit what large responses say about β.
        own = weights / jnp.where(prior > 0, prior, 1.0)
        weights = weights / (1 + own / jnp.average(own, weights=prior))
    beta = moments.least_squares(problem, problem.without_offset(response), weights)[0]
    if family.restricted:
        level = family.transform.predictor(jnp.average(family.transform.mean(mode.eta), weights=prior))
        constant = moments.least_squares(
            problem, problem.without_offset(jnp.full_like(response, level)), weights
        )[0]
        possible = jnp.isfinite(
            modes.kernel(problem, jnp.ones(()), problem.with_offset(beta @ problem.X)).sum()
        )
        beta = jnp.where(possible, beta, constant)
    eta = problem.with_offset(beta @ problem.X)
    residual = response - eta
    squares, found = weights @ residual**2, moments.of_residuals(problem, residual, weights)
    dispersion, unit = jnp.ones(()), found.unit
    if family.has_dispersion:
        # The dispersion is judged on residuals shrunk to the share that the effects leave unexplained.
        share = jnp.sqrt(found.residual * problem.rows / squares)
        dispersion = family.first_dispersion(problem.y, mode.eta + share * (eta - mode.eta), problem.weights)
        unit *= jnp.sqrt(weights.sum() / information(mode.eta, dispersion).sum())
    spread = jnp.sqrt(jnp.maximum(squares, 0.0 if family.has_dispersion else problem.rows) / weights.sum())
    return Guess(beta, found.variances, dispersion, Units(2 * spread, unit))


def _by_response(problem: Problem, stack: Stack) -> Guess:
    """Each response guesses for its own rows, columns of X and effects."""
    guesses = []
    for index, part in enumerate(stack.parts):
        own = stack.member == index
        weights, trials = problem.weights * own, problem.trials if part.support == "binomial" else None
        columns, effects = problem.X**2 @ weights > 0, problem.Z**2 @ weights > 0
        alone = dataclasses.replace(
            problem,
            y=stack.harmless(part, own, problem.y),
            weights=weights,
            trials=trials,
            distribution=part,
            offset=jnp.where(own, problem.with_offset(jnp.zeros(())), 0.5),
            x_basis=problem.x_basis * columns,
            residuals=Residuals(),
        )
        places = Guess(columns, effects, own, Units(columns, effects))
        guesses.append(
            jax.tree.map(lambda at, values: jnp.where(at, values, 0.0), places, _one_family(alone))
        )
    total = jax.tree.map(lambda *values: sum(values), *guesses)
    return total._replace(units=jax.tree.map(lambda unit: jnp.where(unit > 0, unit, 1.0), total.units))


def first_vector(problem: Problem) -> tuple[Array, Units]:
    """β, θ and δ from moments, at the cost of no factorisation."""
    family = problem.family
    found = _by_response(problem, family) if isinstance(family, Stack) else _one_family(problem)
    known = problem.dispersion(jnp.zeros(problem.dispersions))
    delta = problem.on_dispersion_columns(jnp.log(found.dispersion / known))
    theta = moments.first_theta(problem, found.variances, found.units.effects)
    return jnp.concatenate([found.beta, theta, delta]), found.units
