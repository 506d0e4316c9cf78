"""The linear model that each linearised method puts in place of a generalised one.

It is z = Xβ + offset + Zb + e, where the working response z and the variance of e depend on the current
estimates. With η₀ = Xβ + offset, s = the variance of a row of Zb, h the inverse link and v the variance:

    pql          z = η + (y - h) / h' at η = η₀ + Zb; variance v / h'² there (Schall 1991)
    engel_keen   the same z; the mean of that variance over the effects (Engel and Keen 1994)
    mql          as pql, at η = η₀ (Breslow and Clayton 1993)
    gar          z = η₀ + (y - h) / Mh' at η* = Mη₀ + C, where h(η*) is the marginal mean (Trottier 1996)
    gumbel       z = log y + Euler's constant; variance π²/6 (Martinez 2006, section 2.5)
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.registry import FAMILIES
from jglmm.core.families.stack import Stack
from jglmm.core.problem import Problem

# The logistic function is close to Φ(cη) for this c.
_LOGIT_AS_PROBIT = 16 * math.sqrt(3) / (15 * math.pi)
_EPSILON = float(np.finfo(float).eps)


class Expansion(NamedTuple):
    """What a method reads of the estimates, for each row: η, η₀ and s. It has None for the rest."""

    conditional: Any = None
    marginal: Any = None
    spread: Any = None

    def read_by(self, method: str) -> "Expansion":
        return Expansion(
            self.conditional if method in ("pql", "engel_keen") else None,
            self.marginal if method in ("engel_keen", "mql", "gar") else None,
            self.spread if method in ("engel_keen", "gar") else None,
        )


def row_variances(problem: Problem, matrix: Array) -> Array:
    """s, for effects of the covariance `matrix`."""
    layout, products = problem.layout, problem.Z * (matrix @ problem.Z)
    if not layout.known:
        return products.sum(0)
    sizes = [
        jnp.broadcast_to(1.0 if known is None else known.variances, (1, *shape))
        for shape, known in zip(layout.shapes, layout.known, strict=True)
    ]
    return solvers.expand(layout, products, solvers.join(sizes, 1))[0]


def expansion(problem: Problem, beta: Array, effects: Array, matrix: Array) -> Expansion:
    """At these estimates."""
    marginal = problem.with_offset(beta @ problem.X)
    conditional = marginal + solvers.expand(problem.layout, problem.Z, effects[None])[0]
    return Expansion(conditional, marginal, row_variances(problem, matrix))


def _by_family(problem: Problem, function: Callable[[Distribution, Array], Array]) -> Array:
    """`function(family, which rows count and are its own)`, taken on those rows; zero on the others."""
    family, present = problem.family, _sizes(problem) > 0
    if not isinstance(family, Stack):
        return jnp.where(present, function(family, present), 0.0)
    rows = {part: present & family.own_rows(part) for part in family.parts}
    return sum(jnp.where(own, function(part, own), 0.0) for part, own in rows.items())  # type: ignore[return-value]


def _sizes(problem: Problem) -> Array:
    """What divides each row's variance."""
    return problem.weights if problem.trials is None else problem.weights * problem.trials


def response_predictor(problem: Problem) -> Array:
    """A first η, from the responses alone."""

    def own_rows(family: Distribution, own: Array) -> Array:
        y = Stack.harmless(family, own, problem.y)
        if (family.support, family.link) == ("positive", "log"):
            return jnp.log(y)
        return family.transform.predictor(family.first_mean(y, problem.trials, problem.weights * own))

    return _by_family(problem, own_rows)


def _mean_and_rate(family: Distribution, eta: Array) -> tuple[Array, Array]:
    """h and h'. A probability is kept off 0 and 1, and an impossible mean is NaN."""
    mean, rate = jax.jvp(family.transform.mean, (eta,), (jnp.ones_like(eta),))
    if family.transform.reach == "unit":
        return jnp.clip(mean, _EPSILON, 1 - _EPSILON), jnp.maximum(rate, _EPSILON)
    return jnp.where(family.possible(mean), mean, jnp.nan), rate


def _quadratic(family: Distribution, dispersion: Array) -> tuple[Array, Array, Array]:
    """a, b and c of the variance a + bμ + cμ², which is the form of every built-in family's."""
    below, middle, above = (
        jnp.asarray(family.variance(jnp.asarray(m), dispersion)) for m in (-1.0, 0.0, 1.0)
    )
    return middle, 0.5 * (above - below), 0.5 * (above + below) - middle


def _expected_variance(family: Distribution, dispersion: Array, eta: Array, spread: Array) -> Array:
    """The mean of v / h'² for a normal predictor of mean `eta` and variance `spread`."""
    a, b, c = _quadratic(family, dispersion)
    square = eta**2 + spread
    if family.link == "logit":
        return 2 * b * (1 + jnp.cosh(eta) * jnp.exp(spread / 2))
    if family.link == "log":
        constant = a * jnp.exp(2 * (spread - eta)) if family.support == "real" else 0.0
        return constant + b * jnp.exp(spread / 2 - eta) + c
    if family.link == "inverse":
        return a * (3 * square**2 - 2 * eta**4) + b * eta * (square + 2 * spread) + c * square
    return a + b * eta + c * square if family.link == "identity" else (b + c * square) / 4


def _marginalised(link: str, eta: Array, spread: Array) -> tuple[Any, Any]:
    """M and C. They are exact, except for the logit link and, to second order, the inverse."""
    if link in ("probit", "logit"):
        return (1 + (_LOGIT_AS_PROBIT**2 if link == "logit" else 1.0) * spread) ** -0.5, 0.0
    if link == "inverse":
        return 1 / (1 + spread / eta**2), 0.0
    return 1.0, spread / 2 if link == "log" else 0.0


def _rows(method: str, family: Distribution, y: Array, dispersion: Array, at: Expansion) -> tuple[Any, Any]:
    """z, and its variance for one trial of weight one."""
    if method == "gumbel":
        return jnp.log(y) + np.euler_gamma, jnp.full_like(y, math.pi**2 / 6)
    eta = at.marginal if at.conditional is None else at.conditional
    shrink, shift = _marginalised(family.link, eta, at.spread) if method == "gar" else (1.0, 0.0)
    mean, rate = _mean_and_rate(family, shrink * eta + shift)
    if method == "engel_keen":
        variance = _expected_variance(family, dispersion, at.marginal, at.spread)
    else:
        variance = jnp.asarray(family.variance(mean, dispersion)) / (shrink * rate) ** 2
    if method == "gar":
        variance += _quadratic(family, dispersion)[2] * at.spread
    return eta + (y - mean) / (shrink * rate), variance


def linearise(problem: Problem, method: str, at: Expansion) -> Problem:
    """The working model. A dispersion that is estimated multiplies its variances, and a known one is part
    of them. Where the expansion is outside the family's range, it holds NaN."""
    residuals, dispersion = problem.residuals, jnp.ones(())
    if not problem.dispersions:
        dispersion, residuals = problem.dispersion(jnp.zeros(0)), residuals.held(0.0, len(problem.y))

    def own_rows(family: Distribution, own: Array) -> Array:
        y = problem.y if problem.trials is None else problem.y / jnp.where(own, problem.trials, 1.0)
        # The other rows get values at which every family and link has finite derivatives.
        eta = -0.5 if family.link == "log" else 0.5
        pairs = zip(at, (eta, eta, 0.0), strict=True)
        inside = Expansion(*(None if part is None else jnp.where(own, part, other) for part, other in pairs))
        response, variance = _rows(method, family, jnp.where(own, y, 0.5), dispersion, inside)
        usable = (variance > 0) & (variance < jnp.inf)
        return jnp.stack([response, jnp.where(usable, _sizes(problem) / variance, jnp.nan)])

    response, weights = _by_family(problem, own_rows)
    working = dataclasses.replace(problem, y=response, weights=weights, trials=None)
    residuals = dataclasses.replace(residuals, member=None)
    return dataclasses.replace(working, distribution=FAMILIES["gaussian"], residuals=residuals)
