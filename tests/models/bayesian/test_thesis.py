"""The figures of Vachon (1998), Approche bayésienne de la régression poissonienne."""

import numpy as np
import pytest
from scipy import special

import jglmm
from tests.models.bayesian.brute_force import Grid, columns, poisson

TRIPLETS = "triplets ~ period", jglmm.datasets.load("triplets")
FISH = "species ~ log_area", jglmm.datasets.load("fish")


@pytest.mark.parametrize(
    ("model", "normal", "mean", "variance"),
    [
        (TRIPLETS, [4.25559, -0.20599], [4.24651, -0.20547], ["1.9082e-02", "1.7024e-03"]),
        (FISH, [2.30160, 0.21698], [2.13876, 0.20542], ["3.6188e-03", "4.3513e-05"]),
    ],
)
def test_the_flat_posterior_has_the_values_recomputed_with_scipy(model, normal, mean, variance):
    assert jglmm.bayes(*model, method="normal").mean.round(5).tolist() == normal
    found = jglmm.bayes(*model)
    assert found.mean.round(5).tolist() == mean
    assert [f"{value:.4e}" for value in found.sd**2] == variance


@pytest.mark.parametrize("method", ["quadrature", "laplace"])
def test_tables_3_1_1_and_3_1_2(method):
    found = jglmm.bayes(*TRIPLETS, method=method)
    assert found.pseudo_bayes["estimate"].tolist() == pytest.approx([4.247, -0.206], abs=6e-4)
    assert found.pseudo_bayes["loss"].tolist() == pytest.approx([1.910e-2, 1.702e-3], rel=3e-4)
    assert found.fitted.tolist() == pytest.approx([57.194, 46.459, 37.803, 30.812, 25.157, 20.574], abs=1e-3)
    assert found.pseudo_fitted.tolist() == pytest.approx(
        [56.884, 46.318, 37.715, 30.71, 25.006, 20.361], abs=1e-3
    )


def test_table_3_2_1():
    found = jglmm.bayes(*TRIPLETS, prior="conjugate", method="laplace")
    assert "delta = 40.439 and f = 0.5676" in found.summary()
    assert found.pseudo_bayes["estimate"].round(3).tolist() == [4.261, -0.210]
    assert found.fitted.tolist() == pytest.approx([57.607, 46.653, 37.813, 30.673, 24.901, 20.232], rel=1e-4)


def test_the_conjugate_bayes_factor_is_a_ratio_of_normalised_integrals():
    data = TRIPLETS[1]
    slope, intercept = np.polyfit(data.period, np.log(data.triplets), 1)
    delta = -2 * intercept / slope
    f, loglik = delta / np.exp(intercept), poisson(data.triplets, columns(data, "period"))

    def density(x):
        a, b = x.T
        return loglik(x) + (delta + 1) * a + delta / 2 * b - np.exp(a + delta / 2 * b) - f * np.exp(a)

    full = Grid(density, [4.2, -0.2]).log_integral - (
        special.gammaln(delta) - delta * np.log(f) - np.log(delta / 2)
    )
    null = Grid(lambda a: density(np.pad(a, ((0, 0), (0, 1)))), [3.6]).log_integral
    null -= special.gammaln(delta + 1) - (delta + 1) * np.log(1 + f)
    found = jglmm.bayes(*TRIPLETS, prior="conjugate")
    assert found.log_marginal_likelihood == pytest.approx(full, abs=1e-6)
    assert found.bayes_factor("period") == pytest.approx(full - null, abs=1e-6)


def test_the_recipe_is_no_distribution_for_the_fish():
    with pytest.raises(jglmm.InputError, match=r"delta = -32.586 and f = -3.142"):
        jglmm.bayes(*FISH, prior="conjugate")
    assert jglmm.bayes(*FISH, prior={"kind": "conjugate", "size": 2}).bayes_factor("log_area") > 500


def test_the_hierarchical_estimate_with_the_stated_power():
    assert jglmm.bayes(*TRIPLETS, method="hierarchical").mean.round(4).tolist() == [4.2553, -0.2059]
