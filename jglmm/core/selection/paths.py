"""The lasso and the adaptive ridge along a sequence of λ, each solution starting from the last.

With ℓ the marginal log-likelihood, N the sum of the weights and d_g the columns of term g, the lasso
minimises -cℓ/N + λ Σ √d_g |b_g|, where c is the factor by which the dispersion, at its estimate,
multiplies the variance. The adaptive ridge minimises -2ℓ + λ Σ d_g w_g |b_g|² with w_g = 1/|b_g|², also
at the estimate (Adjakossa 2017, section 4.3).

Each of several responses has its own N and c, and its λ is in units of its √c without penalised terms.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jglmm.core.selection import quadratic
from jglmm.core.selection.descent import Coefficients, Descent, Local

RIDGE_LAMBDAS = np.geomspace(1e2, 1e-2, 100)
_STEPS, _MOST_STEPS = 100, 300

# Each λ with its solution, from the largest λ down.
Path = list[tuple[float, Coefficients]]


def _variance_factors(descent: Descent, at: Local) -> np.ndarray:
    """Each response's c."""
    pairs = zip(itertools.cycle(descent.likelihood.families), at.dispersions.tolist())
    return np.array([family.variance_factor(value) for family, value in pairs])


def _unit_limits(descent: Descent) -> np.ndarray:
    """Each term's multiplier of λ|b_g|, on the scale of -ℓ."""
    candidates = descent.candidates
    scales = candidates.totals / _variance_factors(descent, descent.at)
    if len(scales) > 1:
        scales *= np.sqrt(_variance_factors(descent, descent.null))
    return scales[candidates.responses] * np.sqrt(np.maximum(candidates.sizes, 1))


def _lasso_at(descent: Descent, amount: float) -> Coefficients:
    def limits() -> np.ndarray:
        return amount * _unit_limits(descent)

    return descent.minimise(lambda H, q, b, g, terms: quadratic.lasso(H, q, b, g, limits()[terms]), limits)


def _lasso_lambdas(descent: Descent) -> Iterator[float]:
    """A geometric sequence from the least λ that keeps all terms out.

    Beside a term that explains nearly everything the others need a very small λ. So the sequence goes on
    while terms are left out and the penalty is still worth more than a standard error.
    """
    candidates = descent.candidates
    largest = (descent.pulls() / _unit_limits(descent)).max() or 1.0
    ratio = (1e-3 if candidates.wide else 1e-4) ** (1 / (_STEPS - 1))
    for step in range(_MOST_STEPS):
        amount = largest * ratio**step
        at = descent.at
        if step >= _STEPS and (
            len(candidates.subset(at.b)) >= candidates.eligible.sum()
            or (
                (amount * _unit_limits(descent)[candidates.owner[at.working]]) ** 2 < at.curvature.diagonal()
            ).all()
        ):
            return
        yield float(amount)


def lasso(descent: Descent, lambdas: np.ndarray | None, most: float) -> Path:
    """It ends with the first model of more than `most` columns for a response and, unless `lambdas` are
    given, with the first failure."""
    path, candidates = [], descent.candidates
    for amount in _lasso_lambdas(descent) if lambdas is None else lambdas.tolist():
        found = _lasso_at(descent, amount)
        path.append((amount, found))
        if candidates.counts(candidates.subset(found.b)).max() > most or (
            lambdas is None and not found.converged
        ):
            break
    return path


def _screen(descent: Descent, most: int) -> np.ndarray:
    """All terms, except that a response with more than `most` columns keeps those that the lasso favours."""
    candidates = descent.candidates
    terms, sizes = np.flatnonzero(candidates.eligible), candidates.sizes
    crowded = candidates.counts(terms) > most
    if not crowded.any():
        return terms
    strength = quadratic.norms(candidates.owner, lasso(descent, None, most)[-1][1].b, len(sizes))
    descent.at = descent.null
    kept = [terms[~crowded[candidates.responses[terms]]]]
    for response in np.flatnonzero(crowded):
        own = np.flatnonzero((strength > 0) & (sizes <= most) & (candidates.responses == response))
        own = own[np.argsort(-(strength[own] ** 2) / sizes[own])]
        kept.append(own[np.cumsum(sizes[own]) <= most])
    return np.concatenate(kept)


def _adaptive_ridge_step(
    amount: float, H: np.ndarray, q: np.ndarray, b: np.ndarray, group: np.ndarray, _: np.ndarray
) -> np.ndarray:
    return quadratic.adaptive_ridge(H, q, b, group, amount)


def adaptive_ridge(descent: Descent, lambdas: np.ndarray, most: int) -> Path:
    """A term that has left never returns, so the path is computed from the smallest λ up. It starts from
    at most `most` columns, under a plain ridge that is worth one row of the data."""
    descent.work_on(_screen(descent, most))
    share = 1 / descent.candidates.rows.max()
    descent.minimise(lambda H, q, _, group, __: quadratic.ridge(H, q, group, share))
    path, resume = [], 0.0
    for amount in lambdas[::-1].tolist():
        found = Coefficients(descent.at.solution.beta, descent.at.b, False)
        if amount >= resume:
            found = descent.minimise(functools.partial(_adaptive_ridge_step, amount))
            # A failure is slow, and only a much larger penalty can cure it.
            resume = 0.0 if found.converged else 3 * amount
        path.append((amount, found))
    return path[::-1]
