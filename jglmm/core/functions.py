"""The pure functions of a design at given parameters."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jglmm.alignment import by_name, check_rows, labels_of
from jglmm.core import solvers
from jglmm.core.conversion import (
    check_params,
    for_evaluation,
    for_search,
    kept_columns,
    to_point,
    to_problem,
    working_root,
)
from jglmm.core.covariances import covariance
from jglmm.core.covariances.correlation import make_filter
from jglmm.core.design import Design, Params, require_x64
from jglmm.core.estimators import methods
from jglmm.core.families.stack import Stack
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.filtering import decorrelate
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.numerics import blocks, cholesky
from jglmm.core.solvers.layout import spans
from jglmm.dialects import entry_point
from jglmm.errors import InputError


class HendersonSolution(NamedTuple):
    """β, its covariance (X'V⁻¹X)⁻¹, and `{factor: (levels, k) effects}`. Aliased columns hold zeros."""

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
    or adaptive quadrature with `method="agq"`.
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
    """`{factor: (levels, k) array}`: the most probable effects, given the data and all of `params`."""
    require_x64()
    return _conditional_modes(params, design)


@jax.jit
def _henderson(params: Params, design: Design) -> HendersonSolution:
    params, design = for_evaluation(params, design)
    raw, problem, point = to_problem(design, whiten=False), to_problem(design), to_point(params, design)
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
    return _henderson(params, design)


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
    eta = structure.restore(
        solvers.expand(layout, structure.Z, solvers.prior_effects(layout, solvers.join(parts, 1)))[0]
    )
    point, problem = to_point(params, design), to_problem(design, whiten=False)
    dispersion = problem.dispersion(point.log_dispersion)
    dispersion = structure.restore(dispersion) if dispersion.ndim else dispersion
    if isinstance(family := problem.family, Stack):
        family = family.on_rows(structure.restore(family.member))
    mean = family.transform.mean(eta + design.X[:, kept_columns(design)] @ point.beta + design.offset)
    proportion = family.support == "binomial" and design.trials is None
    trials = design.weights if proportion else design.trials
    if problem.correlation is not None:
        if not family.linear:
            raise InputError(
                f"Correlated residuals of the {family.name} family have no distribution to draw from. "
                "Simulate a model with random terms only."
            )
        noise = structure.arrange(jax.random.normal(last, mean.shape))
        noise = make_filter(problem.correlation, problem.weights > 0, point.log_dispersion[-1]).colour(noise)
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


def varcorr(params: Params, design: Design) -> dict[str, Array]:
    """`{factor: (k, k) covariance of its effects}`."""
    require_x64()
    structure = design._structure
    root = covariance.from_cholesky(structure.user_widths, params.theta)
    return {
        f.name: root[at] @ root[at].T for f, at in zip(structure.factors, structure.user_columns, strict=True)
    }


@entry_point
def make_params(
    design: Design,
    beta: ArrayLike,
    varcorr: Mapping[str, ArrayLike] | None = None,
    dispersion: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
) -> Params:
    """Parameters from coefficients, `{factor: covariance}` and a dispersion; the inverse of `varcorr`.

    A number stands for that variance for each effect, which is 1 for a factor that is left out. The
    matrices must be positive semi-definite, and their entries between independent terms are not read.
    The dispersion is 1 unless given; where the design lets it differ by row, give one for each row, as
    `fit.dispersion` does. The residuals' correlation is 0 unless given.
    """
    require_x64()
    structure, labels, varcorr = design._structure, design._labels, varcorr or {}
    if unknown := set(varcorr) - {factor.name for factor in structure.factors}:
        raise InputError(
            f"The design has no factor {unknown.pop()!r}; it has {[f.name for f in structure.factors]}."
        )
    theta = [jnp.zeros(0)]
    for factor in structure.factors:
        given = varcorr.get(factor.name, 1.0)
        given = by_name(given, labels.effects.get(factor.name), f"The covariance of {factor.name!r}")
        matrix, size = jnp.asarray(given, float), sum(factor.widths)
        if matrix.shape not in ((), (size, size)):
            raise InputError(
                f"The covariance of {factor.name!r} must be a number or a {size} x {size} matrix."
            )
        matrix = matrix * jnp.eye(size) if matrix.ndim == 0 else matrix
        for at, width in zip(spans(factor.widths), factor.widths, strict=True):
            theta.append(blocks.semidefinite_root(matrix[at, at])[np.tril_indices(width)])
    problem = to_problem(for_search(design), whiten=False) if design._residuals.structured else None
    if dispersion is not None and not design._dispersions:
        raise InputError(
            f"The {design._distribution.name} family of this design has no dispersion to set. Leave it out."
        )
    logs = jnp.log(jnp.asarray(1.0 if dispersion is None else dispersion, float))
    if logs.shape not in ((), (structure.rows,) if problem is not None else (1,)):
        raise InputError("dispersion must be a number or, under a dispersion formula, one for each row.")
    if problem is not None:
        check_rows(labels_of(dispersion), labels.rows, "dispersion")
    if problem is None:
        log_dispersion = jnp.full(design._dispersions, logs)
    else:
        logs = structure.arrange(logs) if logs.ndim else logs
        logs -= jnp.log(problem.dispersion(jnp.zeros(design._dispersions)))
        log_dispersion = problem.user_delta(
            problem.dispersion_columns @ (structure.real * logs) / structure.rows
        )
    if problem is not None and problem.correlation is not None:
        theta.append(
            problem.correlation.kappa(jnp.asarray(0.0 if correlation is None else correlation, float))[None]
        )
    elif correlation is not None:
        raise InputError("The residuals of this design are independent. Leave correlation out.")
    beta = by_name(beta, labels.columns, "beta")
    params = Params(jnp.asarray(beta, float), jnp.concatenate(theta), log_dispersion)
    check_params(params, design)
    return params
