"""covariance=, against the dense likelihood."""

import numpy as np
import oracles
import pandas as pd
import pytest
from dense_linear import Dense, covariance_of, indicators
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jglmm

NAMES = [f"a{i:02}" for i in range(60)]


def relationships(seed=0):
    """Henderson's tabular method, for 12 founders and the offspring of random earlier parents."""
    generator, A = np.random.default_rng(seed), np.eye(60)
    for child in range(12, 60):
        sire, dam = generator.choice(child, 2, replace=False)
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    return A


A = relationships()
KNOWN = pd.DataFrame(A, NAMES, NAMES)


def records(each, seed=1):
    """The founders have none."""
    generator = np.random.default_rng(seed)
    animal = np.repeat(np.arange(12, 60), each)
    x, pen = generator.normal(size=len(animal)), generator.integers(0, 7, len(animal))
    genes = np.linalg.cholesky(A) @ generator.normal(size=(60, 2))
    eta = (
        0.5 * x + genes[animal, 0] + (each > 1) * (0.7 * x * genes[animal, 1] + generator.normal(size=7)[pen])
    )
    columns = {
        "animal": np.array(NAMES)[animal],
        "x": x,
        "pen": pen,
        "count": generator.poisson(np.exp(eta / 2)),
    }
    return pd.DataFrame(columns | {"y": eta + 0.7 * generator.normal(size=len(animal))})


DATA = records(1)


def dense_for(data, matrix=A):
    return Dense(
        data.y.to_numpy(),
        np.column_stack([np.ones(len(data)), data.x]),
        indicators(data.animal, NAMES),
        lambda values: (values[0] ** 2 * matrix, values[1] ** 2 * np.eye(len(data))),
        True,
    )


def fit_with(matrix, data=DATA):
    return jglmm.fit("y ~ x + (1 | animal)", data, covariance={"animal": matrix})


def values_of(fit):
    return np.array([np.sqrt(fit.varcorr["animal"].iloc[0, 0]), fit.sigma])


@pytest.fixture(scope="module")
def fit():
    return fit_with(KNOWN)


def test_an_animal_model_with_one_record_each(fit):
    dense_for(DATA).check_inference(fit)
    variance = fit.varcorr["animal"].iloc[0, 0] * np.diag(A)[12:].mean()
    assert_allclose(fit.icc(), variance / (variance + fit.dispersion))


def test_levels_without_records_are_predicted(fit):
    dense = dense_for(DATA)
    modes, conditional = dense.effects(values_of(fit))
    assert list(fit.ranef["animal"].index) == NAMES
    assert_allclose(fit.ranef["animal"]["Intercept"], modes, atol=1e-5)
    assert_allclose(fit.ranef_sd["animal"]["Intercept"], np.sqrt(np.diag(conditional)), rtol=1e-6)
    found = fit.predict({"x": [1.0, 0.0], "animal": ["a02", "a40"]}, interval="confidence")
    expected = dense.prediction(values_of(fit), np.array([[1, 1], [1, 0]]), np.eye(60)[[2, 40]])
    assert_allclose(found[["estimate", "se"]].T, expected, rtol=1e-4)


def test_the_matrix_is_matched_by_label(fit, tmp_path):
    order = np.random.default_rng(0).permutation(60)
    shuffled = fit_with(KNOWN.iloc[order, ::-1])
    assert_allclose(shuffled.ranef["animal"].loc[NAMES], fit.ranef["animal"], atol=1e-7)
    # A matrix that comes from a CSV file has numbers on its rows and text on its columns.
    read = pd.DataFrame(A, range(60), map(str, range(60)))
    numbered = fit_with(read, DATA.assign(animal=DATA.animal.str[1:].astype(int)))
    assert_allclose(numbered.loglik, fit.loglik, rtol=1e-12)
    assert_allclose(fit_with(KNOWN.iloc[12:, 12:]).loglik, fit.loglik, rtol=1e-12)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jglmm.load(tmp_path / "fit").ranef_sd["animal"], fit.ranef_sd["animal"])


@pytest.mark.parametrize("decimals", [16, 7])
def test_a_singular_matrix(decimals):
    markers = np.linalg.cholesky(A)[:, :25]
    singular = (markers @ markers.T).round(decimals)
    fit = fit_with(pd.DataFrame(singular, NAMES, NAMES))
    dense = dense_for(DATA, singular)
    assert fit.converged
    assert_allclose(fit.loglik, dense.loglik(oracles.maximise(dense.loglik, values_of(fit))), atol=1e-5)


@pytest.mark.exhaustive
def test_draws_have_the_fitted_covariance(fit):
    assert dense_for(DATA).draws_error(fit, values_of(fit)) < 0.09


@pytest.mark.exhaustive
def test_related_slopes_beside_an_independent_factor():
    data = records(3)
    fit = jglmm.fit("y ~ x + (x | animal) + (1 | pen)", data, covariance={"animal": KNOWN})
    own = indicators(data.animal, NAMES)

    def parts(values):
        genetic = np.kron(covariance_of(values[:2], values[3]), A)
        return block_diag(genetic, values[2] ** 2 * np.eye(7)), values[4] ** 2 * np.eye(len(data))

    Z = np.hstack([own, own * data.x.to_numpy()[:, None], indicators(data.pen)])
    Dense(data.y.to_numpy(), dense_for(data).X, Z, parts, True).check_inference(fit)


@pytest.mark.exhaustive
def test_counts_maximise_a_dense_laplace_approximation():
    data = records(3)
    fit = jglmm.fit("count ~ x + (1 | animal)", data, "poisson", covariance={"animal": KNOWN})
    y, dense = data["count"].to_numpy(), dense_for(data)

    def laplace(p):
        Z, u = p[2] * dense.Z @ np.linalg.cholesky(A), np.zeros(60)
        for _ in range(25):
            mean = np.exp(dense.X @ p[:2] + Z @ u)
            curvature = Z.T * mean @ Z + np.eye(60)
            u += np.linalg.solve(curvature, Z.T @ (y - mean) - u)
        return oracles.log_density("poisson", y, mean).sum() - 0.5 * (u @ u + np.linalg.slogdet(curvature)[1])

    found = np.append(fit.coef, np.sqrt(fit.varcorr["animal"].iloc[0, 0]))
    curvature = oracles.hessian(laplace, found)
    assert_allclose(fit.loglik, laplace(found), rtol=1e-10)
    assert_allclose(found, oracles.polish(laplace, found, curvature, steps=1), atol=1e-6)
    assert_allclose(fit.se, np.sqrt(np.diag(np.linalg.inv(-curvature)))[:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (KNOWN, "must be a dict"),
        ({"animl": KNOWN}, "Did you mean 'animal'"),
        ({"animal": A}, "labelled by the levels"),
        ({"animal": KNOWN.iloc[:50, :50]}, "no row for 10 of the levels.*a50"),
        ({"animal": KNOWN.iloc[:, :50]}, "same labels"),
        ({"animal": KNOWN.mask(KNOWN == 0)}, "missing"),
        ({"animal": KNOWN * np.tri(60)}, "not symmetric"),
        ({"animal": 1 - KNOWN}, "not positive semi-definite"),
        ({"animal": KNOWN - 0.2 * np.eye(60)}, "not positive semi-definite"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit("y ~ x + (1 | animal)", DATA, covariance=given)


def test_what_needs_independent_levels_is_refused(fit):
    with pytest.raises(jglmm.InputError, match="independent levels"):
        jglmm.fit("count ~ x + (1 | animal)", DATA, "poisson", method="agq", covariance={"animal": KNOWN})
    with pytest.raises(jglmm.InputError, match="whole families"):
        fit.robust_vcov("animal")
