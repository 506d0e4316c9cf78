"""The linearised methods under `fit_many` and under differentiation."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm import core
from tests.core.estimators.working_models import table

FORMULA = "count ~ x + (1 | g)"


def test_replicates_are_the_single_fits_with_their_criteria():
    data, options = table(), {"method": "engel_keen", "weights": "w", "offset": "o"}
    responses = np.array([data["count"], data.large, 0 * data.x], float)
    with pytest.warns(jglmm.ConvergenceWarning, match="1 of 3"):
        fits = jglmm.fit_many(FORMULA, data, responses, "poisson", **options)
    for index, y in enumerate(responses[:2]):
        fit = jglmm.fit(FORMULA, data.assign(count=y), "poisson", **options)
        assert_allclose(fits.coef.iloc[index], fit.coef, atol=1e-6)
        assert_allclose(fits.varcorr["g"][index], fit.varcorr["g"], atol=1e-6)
        assert fits.criterion("bic", "linearised")[index] == pytest.approx(fit.criterion("bic", "linearised"))
    assert np.isnan(fits.criterion("aic", "linearised")[2])
    with pytest.raises(jglmm.InputError, match="scale='linearised'"):
        fits.criterion()


@pytest.mark.exhaustive
def test_a_batch_counts_the_replicates_outside_the_range_of_gar():
    data, rng = table(), np.random.default_rng(0)
    responses = rng.binomial(20, stats.norm.cdf(np.outer([0.5, 2, 0.3], np.linspace(-1, 1, 15)[data.g]))) / 20
    fit_many = functools.partial(
        jglmm.fit_many, FORMULA, data, family="binomial", link="probit", weights=20, method="gar"
    )
    with pytest.warns(jglmm.ConvergenceWarning, match=r"In 1 of 3 replicates \(1\).*range of validity"):
        fits = fit_many(responses)
    assert fits.converged.all()
    assert (fits.varcorr["g"].ravel() >= 1).tolist() == [False, True, False]
    assert fit_many(responses[::2]).converged.all()


@pytest.mark.parametrize(
    ("method", "family"),
    [("pql", "poisson"), pytest.param("gar", "quasipoisson", marks=pytest.mark.exhaustive)],
)
def test_the_gradient_of_an_estimate_is_that_of_finite_differences(method, family):
    design, rng = jglmm.design(FORMULA, table(), family), np.random.default_rng(0)

    def summary(values):
        found = core.estimate(design.replace(**values), method=method)
        return sum(part.sum() for part in found.params), found.converged

    values = {"y": design.y, "X": design.X, "weights": design.weights, "offset": design.offset}
    with jax.enable_x64(True):
        function = jax.jit(jax.value_and_grad(summary, has_aux=True))
        (_, converged), gradient = function(values)
        assert converged
        for name, value in values.items():
            move = 1e-4 * rng.normal(size=value.shape)
            above, below = (float(function(values | {name: value + sign * move})[0][0]) for sign in (1, -1))
            assert np.vdot(gradient[name], move) == pytest.approx((above - below) / 2, rel=1e-4)
