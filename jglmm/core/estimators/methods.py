"""Which estimation method a user's options stand for, and whether they suit the model."""

import numbers
from typing import Any

import numpy as np

from jglmm.core import estimators
from jglmm.core.covariances import covariance
from jglmm.core.design import Design
from jglmm.core.estimators.interface import (
    FIXED_POINTS,
    LINEARISED,
    SAMPLED,
    Method,
    Traits,
    check_levels,
    check_likelihood,
    check_plain,
    check_unstructured,
    whole_number,
)
from jglmm.core.likelihoods.maximum import Settings
from jglmm.errors import InputError

METHODS = ("auto", "exact", "laplace", "agq", *FIXED_POINTS, "schall", *LINEARISED, *SAMPLED)
_MOST_NODES, _MOST_POINTS, _MOST_EVALUATIONS = 100, 100_000, 5e9


def _nodes(nodes: int | None, traits: Traits) -> int:
    widths, rows = traits.widths, traits.rows
    if len(widths) != 1:
        raise InputError(
            f"method='agq' needs random effects on exactly one factor, and this model has {len(widths)}. "
            "Leave `method` out."
        )
    check_levels(traits, "method='agq'")
    if traits.related:
        raise InputError(
            "method='agq' needs independent levels, and covariance= relates them. Leave `method` out."
        )
    # A grid would depend on the rotation of the loadings, which the model leaves open.
    check_unstructured(
        [name for name in traits.structures if name == "rr"], "method='agq'", "Leave `method` out."
    )
    count = {1: 15, 2: 9, 3: 5}.get(widths[0], 3) if nodes is None else whole_number(nodes, "nodes", 1)
    points = count ** widths[0]
    if count > _MOST_NODES or points > _MOST_POINTS or points * rows > _MOST_EVALUATIONS:
        raise InputError(
            f"{count} nodes in each of {widths[0]} dimensions make a grid of {points:,} points for each of "
            f"{rows:,} rows. The limits are {_MOST_NODES} nodes, {_MOST_POINTS:,} points and "
            f"{_MOST_EVALUATIONS:.0e} points times rows. Use fewer nodes, or method='laplace'."
        )
    return count


def _likelihood(traits: Traits, method: str, nodes: int | None, reml: bool | None) -> Method:
    check_likelihood(traits)
    family, count = traits.family, _nodes(nodes, traits) if method == "agq" else 1
    if family.linear:
        if nodes is not None:
            raise InputError(
                "The likelihood of a linear model is exact, so it needs no nodes. Leave them out."
            )
        return Method("exact", reml is None or bool(reml), 1)
    if reml:
        raise InputError(
            f"REML applies to the gaussian family with the identity link, not to {family.name} with the "
            f"{family.link} link. Leave reml out, or use a linearised method such as 'pql'."
        )
    return Method("exact" if not traits.widths else "agq" if method == "agq" else "laplace", False, count)


def resolve(traits: Traits, method: str, nodes: int | None, reml: bool | None, **sampling: Any) -> Method:
    """The method for a user's options. `sampling` holds the samplers' options, or None for them."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"The method {method!r} is not available. Choose one of: {', '.join(METHODS)}.")
    if nodes is not None and method != "agq":
        raise InputError("nodes applies to quadrature only. Add method='agq', or leave nodes out.")
    if reml is not None and not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    options = tuple((name, value) for name, value in sorted(sampling.items()) if value is not None)
    if options and method not in SAMPLED:
        served = "method='mcem'" if options[0][0] == "m_step" else "the methods 'mcem' and 'saem'"
        raise InputError(f"{options[0][0]} applies to {served}. Leave it out.")
    if method not in ("auto", "exact", "laplace", "agq"):
        check_levels(traits, f"method={method!r}")
        check_plain(traits.family, f"method={method!r}", "Leave `method` out, for Laplace's approximation.")
    if reml:
        check_plain(traits.family, "REML", "Leave reml out, for maximum likelihood.")
    if method == "schall" or (method == "auto" and traits.family.quasi):
        check_levels(traits, "A quasi family, which needs method='pql',", "Use a family with a likelihood.")
        method = "pql"
    if method == "exact" and traits.widths and not traits.family.linear:
        raise InputError(
            "Only a linear model, or one without random terms, has an exact likelihood. Use 'laplace' or "
            "'agq'."
        )
    if method in ("auto", "exact", "laplace", "agq"):
        return _likelihood(traits, method, nodes, reml)
    cure = "Use a family with a likelihood" if traits.family.quasi else "Leave `method` out"
    what = f"method={method!r}" + f", which fits the {traits.family.name} family," * traits.family.quasi
    check_unstructured(traits.structures, what, f"{cure}, or write the term as us() or diag().")
    # Without random terms, REML gives a quasi family Pearson's dispersion over n - p.
    unbiased = traits.family.linear or (traits.family.quasi and not traits.widths)
    by_default = method == "gar" or (unbiased and method not in SAMPLED)
    chosen = Method(method, by_default if reml is None else bool(reml), 1, options)
    estimators.named(method).check(chosen, traits)
    return chosen


def design_traits(design: Design) -> Traits:
    """The traits of a design, which is checked to be one."""
    if not isinstance(design, Design):
        raise InputError(
            f"Expected a design from jglmm.design or Design.from_arrays, not {type(design).__name__}."
        )
    structure, own = design._structure, design._residuals.D is None
    widths = [sum(factor.widths) for factor in structure.factors]
    kind: Any = "own" if own else "formula" if design._dispersions else "known"
    return Traits(
        design._distribution,
        widths,
        structure.rows,
        kind,
        design._correlated,
        bool(structure.layout.known),
        structures=covariance.names(structure.terms),
        estimated=bool(structure.layout.priors),
        known_residuals=design._residuals.known_matrix,
    )


def limits(
    tol: float | None, max_iter: int | None, optimizer: Any, default_tol: float, default_steps: int = 200
) -> tuple[float, int]:
    """The tolerance and the most iterations, checked, with their defaults."""
    if tol is not None and (isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < tol < 1):
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}.")
    if optimizer is not None and not all(
        callable(getattr(optimizer, name, None)) for name in ("init", "update")
    ):
        raise InputError(f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}.")
    default = default_steps if optimizer is None else 10_000
    return float(tol or default_tol), default if max_iter is None else whole_number(max_iter, "max_iter", 0)


def settings(
    method: Method, tol: float | None, max_iter: int | None, optimizer: Any, seed: Any, default_tol: float
) -> Settings:
    """The engine's settings for a method. `default_tol` is that of the likelihood's optimiser."""
    if method.estimator != "likelihood" and optimizer is not None:
        raise InputError(f"method={method.name!r} has steps of its own. Leave optimizer out.")
    own = estimators.named(method.estimator)
    tol, max_iter = limits(tol, max_iter, optimizer, own.tolerance or default_tol, own.max_iter)
    inputs = np.float64(method.reml), np.float64(tol), np.int64(max_iter)
    seed = seed if method.name in SAMPLED else None
    return Settings(*inputs, None, method.nodes, optimizer, seed, method.estimator, method.options)
