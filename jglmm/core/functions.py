"""The pure functions of a design at given parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.conversion import (
    for_evaluation,
    kept_columns,
    to_point,
    to_problem,
    working_root,
)
from jglmm.core.design import Design, Params, require_x64
from jglmm.core.estimators import methods
from jglmm.core.estimators.interface import check_plain
from jglmm.core.families.stack import Stack
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.linear.filtering import decorrelate
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.numerics import cholesky
from jglmm.core.problem import Problem
from jglmm.dialects import entry_point
from jglmm.errors import InputError


class HendersonSolution(NamedTuple):
    """The solution of Henderson's mixed-model equations, a named tuple. Aliased columns hold zeros.

    beta: the fixed effects.
    vcov: their covariance, (X'V⁻¹X)⁻¹.
    modes: the BLUPs, as `{factor: (levels, k) array}`.
    """

    beta: Array
    vcov: Array
    modes: dict[str, Array]


@functools.partial(jax.jit, static_argnums=2)
def _loglik(params: Params, design: Design, nodes: int) -> Array:
    params, design = for_evaluation(params, design, nodes)
    return likelihood_of(to_problem(design, whiten=False), nodes=nodes).value(to_point(params, design))


@entry_point
def loglik(params: Params, design: Design, *, method: str = "auto", nodes: int | None = None) -> Array:
    """The marginal (ML) log-likelihood, with all constants; NaN where it cannot be evaluated.

    It is exact for a Gaussian model with the identity link. Otherwise it is Laplace's approximation,
    or adaptive quadrature with `method="agq"`, which has `nodes` in each dimension.
    """
    require_x64()
    traits = methods.design_traits(design)
    methods.check_likelihood(traits)
    chosen = methods.resolve(traits, method, nodes, reml=False)
    if chosen.estimator != "likelihood":
        raise InputError(f"method={method!r} is a way to estimate, and no likelihood. Use 'auto' or 'agq'.")
    return _loglik(params, design, chosen.nodes)


@jax.jit
def _conditional_modes(params: Params, design: Design) -> dict[str, Array]:
    params, design = for_evaluation(params, design)
    likelihood = likelihood_of(to_problem(design, whiten=False))
    return design._structure.by_factor(likelihood.effects(to_point(params, design)))


def conditional_modes(params: Params, design: Design) -> dict[str, Array]:
    """The BLUPs, as `{factor: (levels, k) array}`: the most probable random effects, given the data and all
    of `params`."""
    require_x64()
    return _conditional_modes(params, design)


@jax.jit
def _henderson(params: Params, design: Design) -> HendersonSolution:
    params, design = for_evaluation(params, design)
    raw, problem, point = to_problem(design, whiten=False), to_problem(design), to_point(params, design)
    if raw.prior_count:
        layout, delta = raw.at(point.log_dispersion).layout.held(), point.log_dispersion
        point = point._replace(log_dispersion=jnp.delete(delta, raw.prior_span))
        raw, problem = (dataclasses.replace(own, layout=layout) for own in (raw, problem))
    if raw.correlation is not None and raw.distribution.linear:
        raw, problem = (decorrelate(own, point.log_dispersion)[0] for own in (raw, problem))
        point = point._replace(log_dispersion=jnp.zeros(1))
    effects = likelihood_of(raw).effects(point)
    score, weights = modes.slopes_at(raw, point, effects)
    at = modes.absorb(problem, point, weights)
    vcov = cholesky.inverse(cholesky.factor(at.information))
    # At the modes X'V⁻¹(working response - Xβ) equals X's, so one Newton step solves the system.
    step = vcov @ (problem.X @ score)
    place = jnp.eye(len(design._aliased))[:, kept_columns(design)]
    basis = place @ problem.x_basis
    by_factor = design._structure.by_factor(effects - step @ at.effects)
    return HendersonSolution(place @ point.beta + basis @ step, basis @ vcov @ basis.T, by_factor)


def henderson(params: Params, design: Design) -> HendersonSolution:
    """Solve the mixed-model equations for β and the effects together, at the variances in `params`.

    For a linear model these are the GLS estimates and the BLUPs, whatever `params.beta` is. For a
    generalised model the equations are those of the working linear model at the conditional modes, so
    repeated calls converge to the joint mode of β and the effects.
    """
    require_x64()
    check_plain(design._distribution, "core.henderson", "Use core.conditional_modes, or core.estimate.")
    return _henderson(params, design)


def _predictors(design: Design, problem: Problem, beta: Array, effects: Array) -> Array:
    """(predictors, the user's rows), for one vector of working effects in a stack."""
    structure, X = design._structure, design.X[:, kept_columns(design)]
    values: list[Array] = []
    _, *further = design._distribution.predictors
    offsets = [design.offset, *(design._offsets.get(name, 0.0) for name in further)]
    for offset, in_x, in_z in zip(offsets, problem.x_owners, problem.z_owners, strict=True):
        random = structure.restore(solvers.expand(structure.layout, structure.Z * in_z[:, None], effects)[0])
        values.append(random + X @ (beta * in_x) + offset)
    return jnp.stack(values)


@jax.jit
def _simulate(key: Array, params: Params, design: Design) -> Array:
    params, design = for_evaluation(params, design)
    structure = design._structure
    layout, root = structure.layout, working_root(params, design)
    *keys, last = jax.random.split(key, len(structure.factors) + 1)
    parts: list[Any] = [None] * len(keys)
    for factor, at, own in zip(structure.factors, structure.user_columns, keys, strict=True):
        standard = jax.random.normal(own, (at.stop - at.start, factor.levels))
        parts[factor.position] = (root[layout.columns[factor.position], at] @ standard)[None]
    point, problem = to_point(params, design), to_problem(design, whiten=False)
    layout = problem.at(point.log_dispersion).layout
    eta = _predictors(design, problem, point.beta, solvers.prior_effects(layout, solvers.join(parts, 1)))
    dispersion = problem.dispersion(point.log_dispersion)
    dispersion = structure.restore(dispersion) if dispersion.ndim else dispersion
    if isinstance(family := problem.bound(eta, point.log_dispersion), Stack):
        family = family.on_rows(structure.restore(family.member))
    mean = family.transform.mean(eta[0])
    proportion = family.support == "binomial" and design.trials is None
    trials = design.weights if proportion else design.trials
    if problem.correlation is not None:
        if not family.linear:
            raise InputError(
                f"Correlated residuals of the {family.name} family have no distribution to draw from. "
                "Simulate a model with random terms only."
            )
        noise = structure.arrange(jax.random.normal(last, mean.shape))
        kappa = problem.correlation.kappa_of(point.log_dispersion)
        noise = problem.correlation.filter(problem.weights > 0, kappa).colour(noise)
        return mean + structure.restore(noise) * jnp.sqrt(
            dispersion / jnp.where(design.weights > 0, design.weights, 1.0)
        )
    y = family.draw(last, mean, dispersion, trials, design.weights).astype(float)
    if family.restricted:
        y = jnp.where(family.possible(mean), y, jnp.nan)
    return y / jnp.where(trials > 0, trials, 1.0) if proportion else y


@entry_point
def simulate(key: Array, params: Params, design: Design) -> Array:
    """A response like `design.y`, with new random effects; NaN in a row whose mean is impossible.

    Gaussian, gamma and beta draws are differentiable in `params`.
    """
    require_x64()
    return _simulate(key, params, design)
