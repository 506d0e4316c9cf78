"""Which estimation method a user's options stand for, and whether they suit the model."""

import numbers
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jglmm.core import estimators
from jglmm.core.design import Design
from jglmm.core.estimators import FIXED_POINTS, LINEARISED, SAMPLED
from jglmm.core.families.distribution import Distribution
from jglmm.core.likelihoods.maximum import Settings
from jglmm.errors import InputError

METHODS = ("auto", "exact", "laplace", "agq", *FIXED_POINTS, "schall", *LINEARISED, *SAMPLED)
_MOST_NODES, _MOST_POINTS, _MOST_EVALUATIONS = 100, 100_000, 5e9


class Method(NamedTuple):
    """`name` is exact, laplace, agq or an estimator's; `nodes` is 1 unless a quadrature is computed.
    `options` are the sampling options that the user gave."""

    name: str
    reml: bool
    nodes: int
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def estimator(self) -> str:
        return "likelihood" if self.name in ("exact", "laplace", "agq") else self.name

    @property
    def maximises(self) -> bool:
        """Whether the estimates maximise the likelihood that the engine evaluates and differentiates."""
        return self.name not in (*LINEARISED, *SAMPLED)


class Traits(NamedTuple):
    """What decides whether a method serves a model.

    widths: the number of effects a level, for each factor.
    dispersion: the family's own (one, or none), a known one, or one that differs by row.
    correlated: whether the residuals are. related: whether a factor's levels have a known covariance.
    """

    family: Distribution
    widths: Sequence[int]
    rows: int
    dispersion: Literal["own", "known", "formula"] = "own"
    correlated: bool = False
    related: bool = False


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _nodes(nodes: int | None, traits: Traits) -> int:
    widths, rows = traits.widths, traits.rows
    if len(widths) != 1:
        raise InputError(
            f"method='agq' needs random effects on exactly one factor, and this model has {len(widths)}. "
            "Leave `method` out."
        )
    if traits.related:
        raise InputError(
            "method='agq' needs independent levels, and covariance= relates them. Leave `method` out."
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


def check_likelihood(traits: Traits) -> None:
    """Refuse a model that has none."""
    family = traits.family
    if family.quasi:
        raise InputError(f"The {family.name} family has no likelihood. Fit it by method='pql'.")
    if traits.correlated and not family.linear:
        raise InputError(
            f"Correlated residuals give no likelihood to the {family.name} family with the {family.link} "
            "link. Fit them by method='pql', or leave correlation out."
        )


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
    """The method for a user's options. `sampling` holds chains, draws and proposal, or None for them."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"The method {method!r} is not available. Choose one of: {', '.join(METHODS)}.")
    if nodes is not None and method != "agq":
        raise InputError("nodes applies to quadrature only. Add method='agq', or leave nodes out.")
    if reml is not None and not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    options = tuple((name, value) for name, value in sorted(sampling.items()) if value is not None)
    if options and method not in SAMPLED:
        raise InputError(f"{options[0][0]} applies to the methods 'mcem' and 'saem'. Leave it out.")
    if method == "schall" or (method == "auto" and traits.family.quasi):
        method = "pql"
    if method == "exact" and traits.widths and not traits.family.linear:
        raise InputError(
            "Only a linear model, or one without random terms, has an exact likelihood. Use 'laplace' or "
            "'agq'."
        )
    if method in ("auto", "exact", "laplace", "agq"):
        return _likelihood(traits, method, nodes, reml)
    # Without random terms, REML gives a quasi family Pearson's dispersion over n - p.
    unbiased = traits.family.linear or (traits.family.quasi and not traits.widths)
    by_default = method == "gar" or (unbiased and method not in SAMPLED)
    chosen = Method(method, by_default if reml is None else bool(reml), 1, options)
    estimators.module(method).check(chosen, traits)
    return chosen


def design_traits(design: Design) -> Traits:
    """The traits of a design, which is checked to be one."""
    if not isinstance(design, Design):
        raise InputError(
            f"Expected a design from jglmm.design or Design.from_arrays, not {type(design).__name__}."
        )
    structure, own = design._structure, design._residuals is None or design._residuals.D is None
    return Traits(
        design._distribution, [sum(factor.widths) for factor in structure.factors], structure.rows,
        "own" if own else "formula" if design._dispersions else "known", design._correlated,
        bool(structure.layout.known),
    )  # fmt: skip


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
    defaults: tuple[Any, ...] = (default_tol,)
    if method.estimator != "likelihood":
        if optimizer is not None:
            raise InputError(f"method={method.name!r} has steps of its own. Leave optimizer out.")
        own = estimators.module(method.name)
        defaults = own.TOLERANCE, own.MAX_ITER
    tol, max_iter = limits(tol, max_iter, optimizer, *defaults)
    return Settings(
        np.float64(method.reml), np.float64(tol), np.int64(max_iter), None, method.nodes, optimizer,
        seed if method.name in SAMPLED else None, method.estimator, method.options,
    )  # fmt: skip
