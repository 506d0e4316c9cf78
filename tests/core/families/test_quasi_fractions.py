"""Quasi families take fractions. The oracle is Fisher scoring on dense arrays, with Pearson's dispersion."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jglmm

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(1, 9, 60), "w": rng.uniform(0.5, 2, 60)})
DATA["y"] = np.r_[0, 1, rng.beta(2 * np.exp(0.4 * DATA["x"][2:]), 3)]
MEANS = {
    "quasipoisson": (np.exp, lambda mean: mean),
    "quasibinomial": (expit, lambda mean: mean * (1 - mean)),
}


def scoring(family, weights):
    (inverse, variance), X, y = MEANS[family], np.c_[np.ones(60), DATA["x"]], DATA["y"].to_numpy()
    beta = np.zeros(2)
    for _ in range(30):
        mean = inverse(X @ beta)
        covariance = np.linalg.inv(X.T * (weights * variance(mean)) @ X)
        beta = beta + covariance @ X.T @ (weights * (y - mean))
    dispersion = np.sum(weights * (y - mean) ** 2 / variance(mean)) / 58
    return beta, np.sqrt(dispersion * np.diag(covariance))


@pytest.mark.parametrize("weights", [None, "n", "w"])
@pytest.mark.parametrize("family", MEANS)
def test_fractions_are_fitted(family, weights):
    fit = jglmm.fit("y ~ x", DATA, family, weights=weights)
    assert_allclose(
        [fit.coef, fit.se], scoring(family, DATA[weights].to_numpy() if weights else 1), rtol=1e-5
    )
    assert np.isfinite(fit.residuals("deviance")).all()
    assert family in fit.summary()


def test_cbind_takes_fractions():
    fit = jglmm.fit("cbind(y * w, (1 - y) * w) ~ x", DATA, "quasibinomial")
    assert_allclose([fit.coef, fit.se], scoring("quasibinomial", DATA["w"].to_numpy()), rtol=1e-5)


def test_a_batch_takes_fractions():
    responses = DATA[["y"]].assign(flat=0.3, large=1.5 * DATA["y"])
    with pytest.warns(jglmm.JglmmWarning):
        fits = jglmm.fit_many("y ~ x", DATA, responses, "quasibinomial", weights="n")
    assert list(fits.converged) == [True, False, False]
    assert_allclose(fits.coef.loc["y"], scoring("quasibinomial", DATA["n"].to_numpy())[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("quasipoisson", DATA["y"] - 0.1, "from zero up"),
        ("quasibinomial", DATA["y"] + 0.1, r"in \[0, 1\]"),
        ("quasibinomial", 0.3, "constant"),
        ("poisson", DATA["y"], "A quasi family takes fractions"),
    ],
)
def test_the_range_is_still_checked(family, y, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.design("y ~ x", DATA.assign(y=y), family)
