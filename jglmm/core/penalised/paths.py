"""The lasso and the adaptive ridge along a sequence of λ, each solution starting from the last.

With ℓ the marginal log-likelihood, N the sum of the weights and d_g the columns of term g, the lasso
minimises -cℓ/N + λ Σ √d_g |b_g|, where c is the factor by which the dispersion, at its estimate,
multiplies the variance. The adaptive ridge minimises -2ℓ + λ Σ d_g w_g |b_g|² with w_g = 1/|b_g|², also
at the estimate (Adjakossa 2017, section 4.3).
"""

from collections.abc import Callable, Iterator

import numpy as np

from jglmm.core.penalised import quadratic
from jglmm.core.penalised.descent import Coefficients, Descent

RIDGE_LAMBDAS = np.geomspace(1e2, 1e-2, 100)
_STEPS, _MOST_STEPS = 100, 300
_VARIANCE_FACTORS: dict[str, Callable[[float], float]] = {
    "gaussian": lambda dispersion: dispersion,
    "gamma": lambda dispersion: dispersion,
    "genpoisson": lambda dispersion: dispersion**2,
    "beta": lambda precision: 1 / (1 + precision),
}

# Each λ with its solution, from the largest λ down.
Path = list[tuple[float, Coefficients]]


def _unit_limits(descent: Descent) -> np.ndarray:
    """Each term's multiplier of λ|b_g|, on the scale of -ℓ."""
    candidates, family = descent.candidates, descent.likelihood.problem.distribution
    factor = _VARIANCE_FACTORS.get(family.name, lambda _: 1.0)(float(descent.at.solution.dispersion))
    return candidates.total * np.sqrt(np.maximum(candidates.sizes, 1)) / factor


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
    wide = len(candidates.X) > np.count_nonzero(candidates.weights)
    for step in range(_MOST_STEPS):
        amount = largest * (1e-3 if wide else 1e-4) ** (step / (_STEPS - 1))
        at = descent.at
        if step >= _STEPS and (
            len(candidates.subset(at.b)) >= candidates.eligible.sum()
            or (amount * _unit_limits(descent).min()) ** 2 < at.curvature.diagonal().max(initial=0)
        ):
            return
        yield float(amount)


def lasso(descent: Descent, lambdas: np.ndarray | None, most: float) -> Path:
    """It ends with the first model of more than `most` columns and, unless `lambdas` are given, with the
    first failure."""
    path, candidates = [], descent.candidates
    for amount in _lasso_lambdas(descent) if lambdas is None else lambdas.tolist():
        found = _lasso_at(descent, amount)
        path.append((amount, found))
        if candidates.size(candidates.subset(found.b)) > most or (lambdas is None and not found.converged):
            break
    return path


def _screen(descent: Descent, most: int) -> np.ndarray:
    """The terms that the lasso takes first, with at most `most` columns; all of them if that allows."""
    candidates = descent.candidates
    terms = np.flatnonzero(candidates.eligible)
    if candidates.sizes[terms].sum() <= most:
        return terms
    null = descent.at
    b = lasso(descent, None, most)[-1][1].b
    descent.at = null
    strength = quadratic.norms(candidates.owner, b, len(candidates.terms))
    terms = np.flatnonzero((strength > 0) & (candidates.sizes <= most))
    terms = terms[np.argsort(-(strength[terms] ** 2) / candidates.sizes[terms])]
    return terms[np.cumsum(candidates.sizes[terms]) <= most]


def adaptive_ridge(descent: Descent, lambdas: np.ndarray, most: int) -> Path:
    """A term that has left never returns, so the path is computed from the smallest λ up. It starts from
    at most `most` columns, under a plain ridge that is worth one row of the data."""
    descent.work_on(_screen(descent, most))
    weak = descent.at.curvature.diagonal().max(initial=0) / np.count_nonzero(descent.candidates.weights)
    descent.minimise(lambda H, q, *_: quadratic.ridge(H, q, weak))

    def solve(amount: float) -> Coefficients:
        return descent.minimise(lambda H, q, b, group, _: quadratic.adaptive_ridge(H, q, b, group, amount))

    return [(amount, solve(amount)) for amount in lambdas[::-1].tolist()][::-1]
