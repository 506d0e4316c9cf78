"""Starting values for a generalised model, and the units in which its parameters move."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.stack import Stack
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.named import start as named_start
from jglmm.core.likelihoods.rows.interface import near_responses
from jglmm.core.likelihoods.rows.plain import along
from jglmm.core.problem import Problem, Residuals

# What a row typically tells about a further predictor on a link's scale: as much as a toss about its logit.
_LINK_INFORMATION = 0.25
# A large change of such a predictor.
_LINK_STEP = 2.0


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


def _one_family(problem: Problem, family: Distribution) -> Guess:
    """From the linear model for the responses on the link's scale."""
    first = near_responses(problem, family)
    prior = problem.weights if problem.trials is None else problem.weights * problem.trials

    def kernel(eta: Array, dispersion: Array) -> Array:
        return problem.weights * family.kernel(problem.y, eta, dispersion, problem.trials)

    def information(eta: Array, dispersion: Array) -> Array:
        mean, rate = jax.jvp(family.transform.mean, (eta,), (jnp.ones_like(eta),))
        # An ordinal family's variance is that of a score, and says nothing of its latent mean.
        variance = None if family.support == "ordinal" else family.variance(mean, dispersion)
        if variance is None:
            return jnp.abs(along(lambda eta: along(lambda eta: kernel(eta, dispersion), eta), eta))
        return prior * rate**2 / variance

    response, weights = first, information(first, jnp.ones(()))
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
        level = family.transform.predictor(jnp.average(family.transform.mean(first), weights=prior))
        constant = moments.least_squares(
            problem, problem.without_offset(jnp.full_like(response, level)), weights
        )[0]
        possible = jnp.isfinite(kernel(problem.with_offset(beta @ problem.X), jnp.ones(())).sum())
        beta = jnp.where(possible, beta, constant)
    eta = problem.with_offset(beta @ problem.X)
    residual = response - eta
    squares, found = weights @ residual**2, moments.of_residuals(problem, residual, weights)
    dispersion, unit = jnp.ones(()), found.unit
    if family.has_dispersion:
        # The dispersion is judged on residuals shrunk to the share that the effects leave unexplained.
        share = jnp.sqrt(found.residual * problem.rows / squares)
        dispersion = family.first_dispersion(problem.y, first + share * (eta - first), problem.weights)
        unit *= jnp.sqrt(weights.sum() / information(first, dispersion).sum())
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
            jax.tree.map(lambda at, values: jnp.where(at, values, 0.0), places, _one_family(alone, part))
        )
    total = jax.tree.map(lambda *values: sum(values), *guesses)
    return total._replace(units=jax.tree.map(lambda unit: jnp.where(unit > 0, unit, 1.0), total.units))


def _further(problem: Problem, beta: Array) -> Guess:
    """For predictors on a link's scale, of which the responses tell little before a fit. Their effects begin
    as large as one level alone could show, within reason."""
    weights = problem.weights
    unit = moments.of_residuals(problem, jnp.ones_like(weights), _LINK_INFORMATION * weights).unit
    units = Units(jnp.array(_LINK_STEP), unit)
    return Guess(beta, jnp.minimum(unit, _LINK_STEP / 4) ** 2, jnp.ones(()), units)


def _several(problem: Problem) -> tuple[Guess, Array]:
    """The guess and the shapes. Further predictors begin as constants, and the first as it would alone."""
    family, names = problem.distribution, list(problem.distribution.predictors)
    values = family.given(**(problem.covariates or {})).first_values(
        problem.y, problem.trials, problem.weights
    )
    shapes = jnp.array([values[shape.name] for shape in family.shapes], float)
    delta = jnp.concatenate([jnp.zeros(problem.dispersions), shapes])
    beta = moments.constant(problem, jnp.array([values.get(name, 0.0) for name in names], float))
    columns, effects = problem.x_owners[0], problem.z_owners[0]
    alone = dataclasses.replace(
        problem,
        X=problem.X * columns[:, None],
        Z=problem.Z * effects[:, None],
        x_basis=problem.x_basis * columns,
    )
    own = _one_family(alone, problem.bound(problem.fixed_predictors(beta), delta))
    places = Guess(columns, effects, jnp.array(True), Units(columns, effects))
    return jax.tree.map(jnp.where, places, own, _further(problem, beta)), shapes


def first_vector(problem: Problem, near: Array | None = None) -> tuple[Array, Units]:
    """β, θ and δ from moments, at the cost of no factorisation; `near` is that of `Likelihood`."""
    family = problem.family
    if family.named:
        x, *units = named_start.first_vector(problem, near)
        return x, Units(*units)
    shapes: list[Array] = []
    if not problem.plain:
        found, *shapes = _several(problem)
    else:
        found = _by_response(problem, family) if isinstance(family, Stack) else _one_family(problem, family)
    known = problem.dispersion(jnp.zeros(problem.dispersions))
    delta = problem.on_dispersion_columns(jnp.log(found.dispersion / known))
    theta = moments.first_theta(problem, found.variances, found.units.effects)
    return jnp.concatenate([found.beta, theta, delta, *shapes]), found.units
