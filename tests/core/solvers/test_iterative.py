"""The iterative solver against dense algebra, and against the direct solver's fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jglmm
from jglmm.core import solvers
from jglmm.core.numerics import krylov


def crossed(rows=3000, seed=5):
    rng = np.random.default_rng(seed)
    g, h, k = (rng.integers(0, levels, rows) for levels in (300, 90, 12))
    x = rng.normal(size=rows)
    eta = 0.2 + 0.4 * x + 0.7 * rng.normal(size=300)[g] + 0.3 * rng.normal(size=12)[k]
    eta += 0.5 * rng.normal(size=90)[h] + 0.3 * rng.normal(size=90)[h] * x
    columns = {"g": g, "h": h, "k": k, "x": x, "y": eta + rng.normal(size=rows)}
    return pd.DataFrame(columns | {"count": rng.poisson(np.exp(eta - 0.5))})


def test_conjugate_gradients_solve_and_take_logarithms():
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    values, probes = np.geomspace(1e-3, 3, 60), rng.choice([-1.0, 1.0], (4, 60))
    matrix = vectors * values @ vectors.T
    with jax.enable_x64(True):
        solution, logarithm = krylov.solve_with_logarithm(lambda v: v @ matrix, jnp.asarray(probes))
        indefinite = krylov.solve(lambda v: v @ (matrix - np.eye(60)), jnp.asarray(probes))
    np.testing.assert_allclose(np.asarray(solution) @ matrix, probes, atol=1e-3)
    np.testing.assert_allclose(logarithm, (probes @ vectors) ** 2 @ np.log(values), rtol=1e-6)
    assert np.isnan(np.asarray(indefinite)).all()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (1 | g) + (x | h) + (1 | k)", "gaussian"),
        pytest.param("count ~ x + (1 | g) + (x | h)", "poisson", marks=pytest.mark.exhaustive),
    ],
)
def test_estimates_are_within_a_tenth_of_a_standard_error(formula, family):
    data = crossed()
    direct = jglmm.fit(formula, data, family, solver="direct")
    fit = jglmm.fit(formula, data, family, solver="iterative")
    assert fit.converged
    assert (direct.diagnostics["solver"], fit.diagnostics["solver"]) == ("crossed", "iterative")
    assert (abs(fit.coef - direct.coef) < 0.1 * direct.se).all()
    np.testing.assert_allclose(fit.se, direct.se, rtol=0.01)
    spread, exact = fit.varcorr_se(), direct.varcorr_se()
    assert (abs(spread["estimate"] - exact["estimate"]) < 0.1 * exact["se"]).all()
    np.testing.assert_allclose(spread["se"], exact["se"], rtol=0.03)
    np.testing.assert_allclose(
        fit.predict(data.head(50)), direct.predict(data.head(50)), atol=0.01, rtol=0.01
    )

    error = fit.diagnostics["loglik_error"]
    assert direct.diagnostics["loglik_error"] == 0 < error < 1
    assert abs(fit.loglik - direct.loglik) < 4 * error
    assert f"Monte Carlo error of {error:.2g}" in str(fit.summary())


def test_the_seed_fixes_the_probes():
    formula, data = "y ~ x + (1 | g) + (x | h) + (1 | k)", crossed()
    first, again, other = (
        jglmm.fit(formula, data, solver="iterative", seed=seed, tol=0.1).loglik for seed in (0, 0, 1)
    )
    assert first == again != other


def layout(levels, rows, solver="auto"):
    rng = np.random.default_rng(1)
    groupings = [
        solvers.Grouping(rng.integers(0, count, rows).astype(np.int32), count, 1) for count in levels
    ]
    return solvers.plan(groupings, rows, solver=solver).layout


def test_the_solver_is_chosen_by_cost():
    assert not layout((3000, 1000), 70_000).iterative
    assert layout((20_000, 8000), 100_000).iterative


def test_one_factor_has_no_iterative_solver():
    with pytest.raises(jglmm.InputError, match="two or more grouping factors"):
        jglmm.fit("y ~ x + (1 | g)", crossed(), solver="iterative")
