"""The estimate as a differentiable function of the data."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jglmm.core import estimators
from jglmm.core.conversion import for_search, kept_columns, to_params, to_point, to_problem
from jglmm.core.design import Design, Params, require_x64
from jglmm.core.estimators import methods
from jglmm.core.families.nonlinear import curve_of
from jglmm.core.likelihoods import maximum
from jglmm.dialects import entry_point
from jglmm.errors import InputError

# Tighter than a fit's, so that finite differences of an estimate are smooth.
_TOLERANCE = 1e-17


class Estimate(NamedTuple):
    """The result of `core.estimate`, a named tuple of arrays.

    params: the maximising `Params`.
    loglik: the maximum, which is that of the restricted likelihood with `reml`.
    converged: whether the search reached a maximum.
    singular: whether a covariance of random effects is on its boundary.
    iterations: the number of steps.
    """

    params: Params
    loglik: Array
    converged: Array
    singular: Array
    iterations: Array


@jax.jit
def _estimate(design: Design, settings: maximum.Settings, start: Params | None) -> Estimate:
    design = for_search(design)
    problem = to_problem(design)
    if start is not None:
        point = to_point(start, design)
        # The columns of the whitened X are orthonormal, so projecting on them changes the basis.
        owned, real = problem.x_owners, design._structure.real
        fixed = design._structure.arrange((owned * point.beta) @ design.X[:, kept_columns(design)].T)
        point = point._replace(beta=(owned * ((fixed * real) @ problem.X.T)).sum(0) / real.sum())
        settings = dataclasses.replace(settings, start=point)
    found = estimators.named(settings.estimator).estimate(problem, settings)
    params = to_params(design, found.beta, found.root, found.delta)
    converged = found.converged & (design.weights >= 0).all()
    return Estimate(params, found.loglik, converged, found.singular, found.iterations)


@entry_point
def estimate(
    design: Design,
    reml: bool = False,
    method: str = "auto",
    *,
    nodes: int | None = None,
    start: Params | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    optimizer: Any = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
) -> Estimate:
    """Maximise `loglik`, or the restricted likelihood, and return an `Estimate`. Check `converged`: nothing
    is raised on values.

    The result is differentiable in the design's y, X, weights and offset, to any order, by the
    implicit function theorem. A variance that is zero stays zero under a small change of the data, so
    its derivative is zero. The options are those of `jglmm.fit`; `seed` may be traced.

    Examples:
        >>> import jax
        >>> design = jglmm.design("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> with jax.enable_x64(True):
        ...     found = jglmm.core.estimate(design)
        >>> round(float(found.loglik), 2)
        -875.97
    """
    require_x64()
    traits = methods.design_traits(design)
    if start is None and curve_of(traits.family) is not None:
        raise InputError("A nonlinear mean needs starting values. Give start=, from core.make_params.")
    sampling = {"chains": chains, "draws": draws, "proposal": proposal, "m_step": m_step}
    chosen = methods.resolve(traits, method, nodes, reml, **sampling)
    return _estimate(design, methods.settings(chosen, tol, max_iter, optimizer, seed, _TOLERANCE), start)
