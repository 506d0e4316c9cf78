"""EM and Harville's iteration, against their equations in dense matrices and against lme4."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import dense_z
from scipy import linalg, optimize

import jglmm
from jglmm import core

METHODS = pytest.mark.parametrize("method", ["em", "henderson"])
REML = pytest.mark.parametrize("reml", [False, True])
SLOPES = "Reaction ~ Days + (Days | Subject)"
START = {"varcorr": {"Subject": np.array([[300.0, -20.0], [-20.0, 60.0]])}, "dispersion": 900.0}
# lme4 1.1-31, by ML and by REML: the log-likelihood, the two SDs and σ.
LME4 = {False: (-875.96967, [23.7805, 5.7168], 25.5918), True: (-871.81414, [24.7405, 5.9221], 25.5918)}


class Term(NamedTuple):
    """A term's part of Z, the covariance of a level's effects, and that among the levels."""

    Z: np.ndarray
    covariance: np.ndarray
    relation: np.ndarray


def term(groups, columns, covariance, relation=None):
    codes, levels = pd.factorize(np.asarray(groups), sort=True)
    Z = dense_z(codes, len(levels), np.column_stack(columns))
    return Term(Z, np.atleast_2d(covariance), np.eye(len(levels)) if relation is None else relation)


def with_ones(*columns):
    return [np.ones(len(columns[0])), *map(np.asarray, columns)]


def covariance_step(method, own, modes, conditional):
    levels, width = len(own.relation), len(own.covariance)
    modes, inverse = modes.reshape(width, levels), linalg.inv(own.relation)
    squares = modes @ inverse @ modes.T
    traces = np.einsum("lm,ambl->ab", inverse, conditional.reshape(width, levels, width, levels))
    if method == "em":
        return (squares + traces) / levels
    # For one effect this is squares / (levels - traces / σ²).
    root = linalg.cholesky(own.covariance, lower=True)
    white = linalg.inv(root)
    side = root @ linalg.inv(linalg.sqrtm(levels * np.eye(width) - white @ traces @ white.T)) @ white
    return side @ squares @ side.T


def dense_step(method, reml, y, X, terms, variances):
    """Martinez's section 1.2.2 and equations 1.8 and 1.9, and Adjakossa's 2.18 and 2.19 as averages.

    Returns each term's next covariance; and each row's share of the numerator and of the denominator of the
    factor by which its residual variance changes.
    """
    W, fixed = np.hstack([X, *(own.Z for own in terms)]), X.shape[1]
    priors = [linalg.inv(np.kron(own.covariance, own.relation)) for own in terms]
    system = W.T @ (W / variances[:, None]) + linalg.block_diag(np.zeros((fixed, fixed)), *priors)
    solution = linalg.solve(system, W.T @ (y / variances))
    C = linalg.inv(system)
    if not reml:
        C = linalg.block_diag(np.zeros((fixed, fixed)), linalg.inv(system[fixed:, fixed:]))
    ends = fixed + np.cumsum([len(prior) for prior in priors])
    places = [slice(end - len(prior), end) for end, prior in zip(ends, priors, strict=True)]
    matrices = [
        covariance_step(method, t, solution[at], C[at, at]) for t, at in zip(terms, places, strict=True)
    ]
    squares, leverages = (y - W @ solution) ** 2 / variances, (W @ C * W).sum(axis=1) / variances
    return matrices, *((squares + leverages, np.ones(len(y))) if method == "em" else (squares, 1 - leverages))


def cut_short(formula, data, steps=1, **options):
    with pytest.warns(jglmm.ConvergenceWarning, match=f"max_iter={steps}"):
        fit = jglmm.fit(formula, data, max_iter=steps, **options)
    assert (fit.converged, fit.diagnostics["iterations"]) == (False, steps)
    return fit


def assert_reaches_the_maximum(formula, data, method, **options):
    fit = jglmm.fit(formula, data, method=method, **options)
    options.pop("start", None)
    newton = jglmm.fit(formula, data, **options)
    assert fit.converged
    assert fit.singular == newton.singular
    assert fit.loglik == pytest.approx(newton.loglik, abs=1e-7)
    np.testing.assert_allclose((fit.coef - newton.coef).dropna() / newton.se.dropna(), 0, atol=1e-4)
    np.testing.assert_allclose(fit.se, newton.se, rtol=1e-4)
    return fit


@pytest.fixture(scope="module")
def sleep():
    """Unbalanced, so that GLS differs from least squares."""
    return jglmm.datasets.load("sleepstudy").sample(150, random_state=0)


def slopes_model(data):
    columns = with_ones(data["Days"])
    terms = [term(data["Subject"], columns, START["varcorr"]["Subject"])]
    return data["Reaction"].to_numpy(), np.column_stack(columns), terms


@METHODS
@REML
def test_a_step_is_that_of_the_papers(sleep, method, reml):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(sleep))
    fit = cut_short(SLOPES, sleep, method=method, reml=reml, start=START, weights=weights)
    (matrix,), above, below = dense_step(method, reml, *slopes_model(sleep), 900 / weights)
    np.testing.assert_allclose(fit.varcorr["Subject"], matrix, rtol=1e-8)
    assert fit.dispersion == pytest.approx(900 * above.sum() / below.sum(), rel=1e-9)


@METHODS
@REML
def test_the_iteration_alone_reaches_the_fit_of_lme4(method, reml):
    fit = jglmm.fit(SLOPES, jglmm.datasets.load("sleepstudy"), method=method, reml=reml, start=START)
    loglik, sds, sigma = LME4[reml]
    assert (fit.converged, fit.singular, fit.diagnostics["newton_steps"]) == (True, False, 0)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose([*np.diag(fit.varcorr["Subject"]) ** 0.5, fit.sigma], [*sds, sigma], rtol=1e-4)
    # In a balanced design, REML gives the tests of the subjects' own regressions.
    assert not reml or fit.coef_table()["df"].to_numpy() == pytest.approx(17, abs=1e-2)


@METHODS
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e5])
def test_no_step_lowers_the_likelihood(sleep, method, size):
    options = {"method": method, "start": {"varcorr": {"Subject": size * np.eye(2)}, "dispersion": 1 / size}}
    fit = assert_reaches_the_maximum(SLOPES, sleep, **options)
    path = [cut_short(SLOPES, sleep, steps, **options).loglik for steps in range(8)]
    assert (np.diff([*path, fit.loglik]) > 0).all()
    assert fit.diagnostics["iterations"] < 100


@METHODS
def test_the_boundary_is_reached_exactly_and_left_if_it_is_no_maximum(sleep, method):
    noise = pd.Series(np.random.default_rng(1).normal(size=len(sleep)), sleep.index)
    flat = sleep.assign(Reaction=noise - noise.groupby(sleep["Subject"], observed=True).transform("mean"))
    for _, rows in flat.groupby("Subject", observed=True):
        days = rows["Days"] - rows["Days"].mean()
        flat.loc[rows.index, "Reaction"] -= 0.5 * days * (days @ rows["Reaction"]) / (days @ days)
    fit = assert_reaches_the_maximum(SLOPES, flat, method, start=START)
    assert fit.singular
    assert (fit.varcorr["Subject"].to_numpy() == 0).all()
    assert fit.diagnostics["iterations"] < 100
    # Zero is a fixed point of both iterations, whatever the data.
    assert not assert_reaches_the_maximum(SLOPES, sleep, method, start={"varcorr": {"Subject": 0}}).singular


@METHODS
def test_models_without_such_steps_are_refused(sleep, method):
    with pytest.raises(jglmm.InputError, match="gaussian family with the identity link"):
        jglmm.fit(SLOPES, sleep, "gamma", method=method)
    with pytest.raises(jglmm.InputError, match="no step for the correlation"):
        jglmm.fit(SLOPES, sleep, method=method, correlation="ar1(Days | Subject)")


@pytest.mark.exhaustive
def test_two_responses_with_their_own_rows(sleep):
    rng, method = np.random.default_rng(2), "em"
    data = sleep.assign(Errors=0.02 * sleep["Reaction"] + rng.normal(size=len(sleep))).iloc[:120]
    data.loc[data.index[:15], "Errors"] = np.nan
    formulas, second = [SLOPES, "Errors ~ 1 + (1 | Subject)"], data.dropna()
    matrix = np.array([[300, -20, 5], [-20, 60, 1], [5, 1, 0.8]])
    start = {"varcorr": {"Subject": matrix}, "dispersion": [900.0, 2.0]}
    X = linalg.block_diag(np.column_stack(with_ones(data["Days"])), np.ones((len(second), 1)))
    y, later = np.append(data["Reaction"], second["Errors"]), X[:, 2] == 1
    terms = [term(np.append(data["Subject"], second["Subject"]), list(X.T), matrix)]
    for reml in (False, True):
        fit = cut_short(formulas, data, method=method, reml=reml, start=start)
        (expected,), above, below = dense_step(method, reml, y, X, terms, np.where(later, 2.0, 900.0))
        np.testing.assert_allclose(fit.varcorr["Subject"], expected, rtol=1e-8)
        factors = np.bincount(later, above) / np.bincount(later, below)
        np.testing.assert_allclose(fit.dispersion, factors * [900, 2], rtol=1e-9)


@pytest.fixture(scope="module")
def grouped():
    rng, rows = np.random.default_rng(3), np.arange(200)
    data = pd.DataFrame({"a": rows % 24, "b": rng.integers(0, 9, 200), "x": rng.normal(size=200)})
    data["top"] = data["a"] % 6
    effects = sum(rng.normal(size=24)[data[name]] for name in ("a", "b", "top"))
    return data.assign(y=effects + data["x"] * rng.normal(1, 1, 24)[data["a"]] + rng.normal(size=200))


def design_of(data):
    return data["y"].to_numpy(), np.column_stack(with_ones(data["x"]))


@pytest.mark.exhaustive
def test_nested_crossed_and_independent_terms(grouped):
    method = "henderson"
    formula, ones = "y ~ x + (x || a) + (1 | top) + (1 | b)", np.ones(200)
    start = {"varcorr": {"a": [0.5, 2.0], "top": 0.3, "b": 1.5}, "dispersion": 2.0}
    parts = [("a", ones, 0.5), ("a", grouped["x"], 2.0), ("top", ones, 0.3), ("b", ones, 1.5)]
    terms = [term(grouped[name], [column], variance) for name, column, variance in parts]
    for reml in (False, True):
        fit = cut_short(formula, grouped, method=method, reml=reml, start=start)
        matrices, above, below = dense_step(method, reml, *design_of(grouped), terms, 2 * ones)
        found = linalg.block_diag(*(fit.varcorr[name] for name in ("a", "top", "b")))
        np.testing.assert_allclose(found, linalg.block_diag(*matrices), rtol=1e-8)
        assert fit.dispersion == pytest.approx(2 * above.sum() / below.sum(), rel=1e-9)
    fit = jglmm.fit(formula, grouped, method=method, start=start)
    assert (fit.converged, fit.diagnostics["newton_steps"]) == (True, 0)


@pytest.mark.exhaustive
def test_related_levels_and_a_dispersion_formula(grouped):
    method = "em"
    relation = 0.6 ** np.abs(np.subtract.outer(np.arange(26), np.arange(26)))
    options = {"covariance": {"a": pd.DataFrame(relation)}, "dispersion": "~ x", "method": method}
    start = {"varcorr": {"a": 0.5}, "dispersion": 2.0}
    y, X = design_of(grouped)
    # The two levels without rows are integrated out.
    terms = [term(grouped["a"], [X[:, 0]], 0.5, relation[:24, :24])]
    for reml in (False, True):
        fit = cut_short("y ~ x + (1 | a)", grouped, reml=reml, start=start, **options)
        (matrix,), above, below = dense_step(method, reml, y, X, terms, np.full(200, 2.0))
        change = optimize.root(lambda g, a=above, b=below: (b - a * np.exp(-X @ g)) @ X, [0, 0], tol=1e-12).x
        np.testing.assert_allclose(fit.varcorr["a"], matrix, rtol=1e-8)
        np.testing.assert_allclose(fit.dispersion, 2 * np.exp(X @ change), rtol=1e-8)
    fit = jglmm.fit("y ~ x + (1 | a)", grouped, start=start, **options)
    assert (fit.converged, fit.diagnostics["newton_steps"]) == (True, 0)


@pytest.mark.exhaustive
def test_a_known_residual_variance_and_no_random_term(grouped):
    y, X = design_of(grouped)
    start = {"varcorr": {"a": 0.5}}
    fit = cut_short("y ~ x + (1 | a)", grouped, method="henderson", dispersion=2.0, start=start)
    matrices = dense_step("henderson", True, y, X, [term(grouped["a"], [X[:, 0]], 0.5)], np.full(200, 2.0))[0]
    np.testing.assert_allclose(fit.varcorr["a"], matrices[0], rtol=1e-8)
    plain = jglmm.fit("y ~ x", grouped, method="em")
    assert plain.dispersion == pytest.approx(linalg.lstsq(X, y)[1] / 198, rel=1e-6)


@pytest.mark.exhaustive
def test_a_batch_equals_single_fits(sleep):
    y = sleep["Reaction"].to_numpy()
    responses = np.stack([y, np.random.default_rng(4).normal(size=len(y)), np.where(y > 380, np.nan, y)])
    fits = jglmm.fit_many(SLOPES, sleep, responses, method="em")
    singles = [jglmm.fit(SLOPES, sleep.assign(Reaction=y)) for y in responses]
    np.testing.assert_allclose(fits.loglik, [fit.loglik for fit in singles], atol=1e-7, rtol=0)
    assert list(fits.singular) == [fit.singular for fit in singles] == [False, True, False]


@pytest.mark.exhaustive
def test_the_estimate_has_the_derivative_of_the_analysis_of_variance():
    data = jglmm.datasets.load("sleepstudy")
    with jax.enable_x64(True):
        design = jglmm.design("Reaction ~ 1 + (1 | Subject)", data)

        def log_variance(y):
            return core.estimate(design.replace(y=y), True, "henderson").params.log_dispersion[0]

        gradient = jax.grad(log_variance)(design.y)
    within = data["Reaction"] - data.groupby("Subject", observed=True)["Reaction"].transform("mean")
    np.testing.assert_allclose(gradient, 2 * within / (within @ within), atol=1e-8)
