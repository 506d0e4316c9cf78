"""Standard errors of the variance parameters, against numerical Hessians of dense likelihoods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.oracles import hessian
from tests.records import altered
from tests.small_samples import FORMULAS, Dense, cbpp, fitted, table


def numerical_se(dense, to_phi, estimates):
    curvature = hessian(lambda values: dense.loglik(np.array(to_phi(*values))), estimates, step=2e-3)
    return np.sqrt(np.diag(np.linalg.inv(-curvature)))


LINEAR_PARAMETERS = {
    "one factor": lambda a, x, r, s: [a * a, r * a * x, x * x, s * s],
    "nested": lambda c, a, s: [c * c, a * a, s * s],
    "crossed": lambda a, b, x, r, s: [a * a, b * b, r * b * x, x * x, s * s],
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("design", FORMULAS)
def test_linear_errors_invert_the_hessian(design, reml):
    fit = fitted(design, reml)
    found = fit.varcorr_se()
    expected = numerical_se(Dense(fit, table()), LINEAR_PARAMETERS[design], found["estimate"].to_numpy())
    assert_allclose(found["se"], expected, rtol=1e-4)


def test_rows_are_sds_then_correlations_then_sigma():
    labels = ["sd(Intercept | a)", "sd(Intercept | b)", "sd(x | b)", "cor(Intercept, x | b)", "sigma"]
    assert list(fitted("crossed").varcorr_se().index) == labels


def test_a_perfect_correlation_is_held():
    fit = fitted("crossed", seed=2, spread=0.0)
    found = fit.varcorr_se()
    held = found.index.str.startswith("cor")
    assert found["estimate"][held].item() == pytest.approx(-1)
    assert found["se"][held].isna().all()
    expected = numerical_se(
        Dense(fit, table(2, 0.0)),
        lambda a, b, x, s: LINEAR_PARAMETERS["crossed"](a, b, x, -1, s),
        found["estimate"][~held].to_numpy(),
    )
    assert_allclose(found["se"][~held], expected, rtol=1e-4)


def test_a_zero_variance_is_held():
    fit = fitted("crossed", seed=5, spread=0.0)
    found = fit.varcorr_se()
    assert found["se"].isna().tolist() == [False, True, True, True, False]
    free = found.dropna()
    expected = numerical_se(
        Dense(fit, table(5, 0.0)), lambda a, s: [a * a, 0, 0, 0, s * s], free["estimate"].to_numpy()
    )
    assert_allclose(free["se"], expected, rtol=1e-4)


def test_a_correlation_that_no_group_shows_has_no_error():
    data = table().assign(half=lambda d: np.where(d["a"] % 2, "odd", "even"))
    with pytest.warns(jglmm.ConvergenceWarning, match=r"do not determine 'cor\(half"):
        fit = jglmm.fit("y ~ f + x + (0 + half | a)", data, weights="w")
    assert fit.varcorr_se()["se"].isna().tolist() == [False, False, True, False]
    assert np.isfinite(fit.coef_table()["df"]).all()


def test_errors_follow_the_units():
    data = table().assign(y=lambda d: 1e6 * d["y"], x=lambda d: 1e-4 * d["x"])
    scaled = jglmm.fit(FORMULAS["one factor"], data, weights="w")
    plain = fitted("one factor")
    assert_allclose(scaled.varcorr_se()["se"], plain.varcorr_se()["se"] * [1e6, 1e10, 1, 1e6], rtol=1e-5)


def test_binomial_error_agrees_with_glmmtmb():
    # glmmTMB 1.1.5 gives the log of the SD, -0.442759469, with an error of 0.278021040.
    assert_allclose(cbpp().varcorr_se(), np.exp(-0.442759469) * np.array([[1, 0.278021040]]), rtol=1e-4)


def test_a_fit_that_did_not_converge_has_no_errors():
    fit = fitted("one factor")
    failed = altered(fit, converged=False)
    assert failed.varcorr_se()["se"].isna().all()
