"""Likelihoods with a level prior, against dense formulas and their finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jglmm.core.arrangement import RandomFactor, build_structure
from jglmm.core.covariances.levels.autoregressive import Autoregressive
from jglmm.core.families import registry
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.problem import Residuals
from jglmm.core.runtime.programs import run

SERIES, TIMES, ROWS = 3, 7, 40


def among(correlation, series=SERIES, times=TIMES):
    lags = np.abs(np.arange(times) - np.arange(times)[:, None])
    return np.kron(np.eye(series), correlation**lags)


@pytest.mark.parametrize(("times", "correlation"), [(5, 0.0), (39, -0.9)])
def test_the_products_are_those_of_the_dense_matrix(times, correlation):
    levels = 2 * times + 3
    known = Autoregressive(times, levels).on_host(np.arcsin([correlation]))
    matrix = among(correlation, 3, times)[:levels, :levels]
    root = run(type(known).colour, known, np.eye(levels))
    assert known.product(np.eye(levels)) == pytest.approx(matrix, abs=1e-7)
    assert root.T @ root == pytest.approx(matrix, abs=1e-7)
    assert known.sparse_precision() @ matrix == pytest.approx(np.eye(levels), abs=1e-7)


def dense_objective(family, y, X, Z, x):
    """Minus the log-likelihood, or Laplace's. x: β, the SDs of a crossed factor and of the series, δ."""
    G = np.zeros((Z.shape[1],) * 2)
    G[:4, :4], G[4:, 4:] = x[2] ** 2 * np.eye(4), x[3] ** 2 * among(np.sin(x[-1]))
    fixed, V, dispersion = X @ x[:2], Z @ G @ Z.T, np.exp(x[4])
    if family == "gaussian":
        return -stats.multivariate_normal.logpdf(y, fixed, V + dispersion * np.eye(len(y)))
    pull = np.zeros(len(y))
    for _ in range(30):
        eta = fixed + V @ pull
        mean = np.exp(eta)
        score = (y - mean) * dispersion / (dispersion + mean)
        weights = mean * dispersion * (dispersion + y) / (dispersion + mean) ** 2
        matrix = np.eye(len(y)) + weights[:, None] * V
        pull = pull + np.linalg.solve(matrix, score - pull)
    density = stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + mean)).sum()
    return 0.5 * (pull @ V @ pull + np.linalg.slogdet(matrix)[1]) - density


def _derivatives(problem, x):
    likelihood = likelihood_of(problem)
    units, extra = likelihood.begin_joint()
    at = likelihood.evaluate_joint(units, x, extra, jnp.asarray(1e-16))
    if problem.distribution.linear:
        second = jax.hessian(lambda x: -likelihood.value(problem.unpack(x)[1]))(x)
    else:
        second = likelihood.information(x, at.extra)
    return at.value, at.gradient, second


@pytest.mark.exhaustive
@pytest.mark.parametrize(("family", "solver"), [("gaussian", "dense"), ("negbin", "sparse")])
def test_the_value_and_two_derivatives(family, solver):
    generator = np.random.default_rng(1)
    crossed, cells = np.arange(ROWS) % 4, generator.integers(0, SERIES * TIMES, ROWS)
    y, X = generator.poisson(3, ROWS) * 1.0, np.column_stack([np.ones(ROWS), generator.normal(size=ROWS)])
    ones, prior = [np.ones((ROWS, 1))], Autoregressive(TIMES, SERIES * TIMES)
    factors = [
        RandomFactor("h", crossed.astype(np.int32), 4, ones),
        RandomFactor("cell", cells.astype(np.int32), SERIES * TIMES, ones, prior),
    ]
    structure = build_structure(factors, ROWS, solver=solver)
    data = {"y": y, "X": X.T, "weights": np.ones(ROWS)}
    data = {name: structure.arrange(values) for name, values in data.items()}
    problem = structure.problem(registry.resolve(family, None), Residuals(), x_basis=np.eye(2), **data)
    Z, x = (
        np.hstack([np.eye(4)[crossed], np.eye(SERIES * TIMES)[cells]]),
        np.array([1, 0.1, 0.4, 0.6, 1, -0.7]),
    )

    def slope(function, x):
        return np.array([function(x + step) - function(x - step) for step in 1e-4 * np.eye(len(x))]) / 2e-4

    def objective(x):
        return dense_objective(family, y, X, Z, x)

    value, gradient, second = run(_derivatives, problem, x)
    assert problem.layout.complement.name == solver
    assert value == pytest.approx(objective(x), abs=1e-7)
    assert gradient == pytest.approx(slope(objective, x), abs=1e-6)
    assert second == pytest.approx(slope(lambda x: slope(objective, x), x), abs=1e-4)
