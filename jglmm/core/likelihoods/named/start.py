"""Starting values and units for named parameters, at the cost of no factorisation."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.families.nonlinear import curve_of
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.named.survey import Held, Survey, density, survey
from jglmm.core.problem import Problem

# A value that nearly every parameter may have, and that is no centre of symmetry as zero often is.
USUAL = 0.5
# What another order of magnitude must gain a row, to be taken in place of that.
_WORTH = 0.1
_MAGNITUDES = np.exp(np.linspace(-23.0, 23.0, 47))


def _of_family(problem: Problem, held: Held, usual: Array, levels: Array) -> Array:
    """Levels for the parameters of a user's family. The first begins as if it were the mean. Each is then
    moved by orders of magnitude if that gains much, since any of them may carry the response's units."""
    family, weights = problem.distribution, problem.weights
    first = jnp.average(family.first_mean(problem.y, problem.trials, weights), weights=weights)
    links = [family.predictors[name] for name in family.named]
    further = (usual if link.reach == "real" else link.predictor(jnp.asarray(USUAL)) for link in links[1:])
    levels = levels.at[: len(links)].set(jnp.stack([links[0].predictor(first), *further]))
    grids = jnp.stack([jnp.nan_to_num(link.predictor(jnp.asarray(_MAGNITUDES))) for link in links])

    def value(levels: Array) -> Array:
        total = density(problem, levels[:, None] + jnp.zeros_like(weights), held).sum() / weights.sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def move(turn: Array, levels: Array) -> Array:
        index = (turn + 1) % len(links)
        candidates = jnp.append(levels[index], grids[index])
        values = lax.map(lambda level: value(levels.at[index].set(level)), candidates)
        # The responses themselves have placed a location.
        kept = (index == 0) & (links[0].reach == "real") & jnp.isfinite(values[0])
        return levels.at[index].set(candidates[jnp.argmax(values.at[0].add(jnp.where(kept, np.inf, _WORTH)))])

    return lax.fori_loop(0, 2 * len(links), move, levels)


def _first_delta(problem: Problem, values: dict[str, Array]) -> Array:
    shapes = [values[shape.name] for shape in problem.distribution.shapes]
    return jnp.concatenate([jnp.zeros(problem.dispersions), jnp.array(shapes, float)])


def first_coefficients(problem: Problem, given: Array, usual: Array | float = USUAL) -> Array:
    """β with each NaN replaced, so that those predictors are as near to a constant as their columns allow.

    usual: where a family's parameters of either sign begin.
    """
    family = problem.distribution
    values = family.first_values(problem.y, problem.trials, problem.weights)
    levels = jnp.array([values.get(name, 0.0) for name in family.predictors], float)
    if curve_of(family) is None:
        held = Held(jnp.ones(()), _first_delta(problem, values))
        found = functools.partial(_of_family, problem, held, jnp.asarray(usual))
        levels = lax.cond(jnp.isnan(given).any(), found, lambda levels: levels, levels)
    return jnp.where(jnp.isnan(given), moments.constant(problem, levels), given)


def first_held(problem: Problem, eta: Array) -> Held:
    """The shapes at their starts, and one dispersion that suits these predictors."""
    family = problem.distribution
    delta = _first_delta(problem, family.first_values(problem.y, problem.trials, problem.weights))
    if not family.has_dispersion:
        return Held(jnp.ones(()), delta)
    dispersion = problem.bound(eta, delta).first_dispersion(problem.y, eta[0], problem.weights)
    return Held(jnp.where(dispersion > 0, dispersion, 1.0), delta)


def _effects(problem: Problem, found: Survey) -> tuple[Array, Array]:
    """Each effect's first variance and its unit, from a one-way analysis of the scores.

    The effects of one factor would each explain the same differences between its levels, so they share them.
    """
    if not problem.widths:
        return jnp.zeros(0), jnp.zeros(0)
    layout, owners = problem.layout, problem.z_owners.argmax(0)
    weights = jnp.abs(jnp.diagonal(found.weights).T)
    ones = jnp.ones((1, len(problem.y)))
    information = solvers.project(layout, problem.Z**2 * weights[owners], ones)[0]
    load = solvers.project(layout, problem.Z * found.score[owners], ones)[0]
    seen = information > 0
    terms = jnp.stack([seen, information, jnp.where(seen, load**2 / jnp.where(seen, information, 1.0), 0.0)])
    parts = solvers.split(layout.shapes, terms)
    levels, total, between = jnp.concatenate([part.sum(-1) for part in parts], axis=1)
    sharing = np.concatenate([np.full(part.shape[1], part.shape[1]) for part in parts])
    # Z is whitened, but may be in units of its own.
    size = jnp.sqrt(problem.Z**2 @ (problem.weights > 0) / problem.rows)
    most = 0.5 * found.reach[owners] / jnp.where(size > 0, size, 1.0)
    unit = jnp.where(total > 0, jnp.minimum(jnp.sqrt(levels / total), most), 1.0)
    variances = jnp.where(total > 0, jnp.minimum((between - levels) / (total * sharing), most**2), 0.0)
    return jnp.maximum(variances, 0.1 * unit**2), unit


def first_vector(problem: Problem, near: Array | None) -> tuple[Array, Array, Array]:
    """β, θ and δ; a large change of each of β; and each effect's smallest meaningful SD. Units can be told
    only near the estimates, so they are taken at the β that is `near`."""
    beta = first_coefficients(problem, jnp.full(len(problem.X), np.nan) if near is None else near)
    eta = problem.fixed_predictors(beta)
    held = first_held(problem, eta)
    known = problem.dispersion(jnp.zeros_like(held.delta))
    gamma = problem.on_dispersion_columns(jnp.log(held.dispersion / known))
    delta = held.delta.at[: problem.dispersions].set(gamma)
    found = survey(problem, eta, Held(problem.dispersion(delta), delta))
    variances, unit = _effects(problem, found)
    theta = covariance.first(problem.terms, variances)
    steps = jnp.where(found.step > 0, found.step, 1.0)[problem.x_owners.argmax(0)]
    return jnp.concatenate([beta, theta, delta]), steps, unit
