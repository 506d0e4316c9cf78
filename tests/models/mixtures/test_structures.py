"""More families and layouts, each of which costs a compilation."""

import jax.scipy.stats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from tests.models.mixtures.reference import Reference, exponential_growth, lines, on_a_grid

pytestmark = pytest.mark.exhaustive


def test_a_factor_of_uneven_levels_within_the_groups():
    """Negative binomial counts with an offset; one pupil has as many rows as fifty others."""
    rng = np.random.default_rng(0)
    pupil = np.repeat(np.arange(90), [150, *np.resize([2, 3, 4], 89)])
    school, x, exposure = pupil // 3, rng.normal(size=len(pupil)), rng.uniform(size=len(pupil))
    mean = np.exp(np.where(school % 3 == 1, 3.5, 1 + 0.5 * x) + 0.5 * rng.normal(size=90)[pupil] + exposure)
    y = rng.negative_binomial(4, 4 / (4 + mean))
    data = pd.DataFrame({"y": y, "x": x, "pupil": pupil, "school": school, "exposure": exposure})
    found = jglmm.mixture("y ~ x + (1 | pupil)", data, "negbin", group="school", offset="exposure")

    def log_density(eta, size):
        return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta + exposure)))

    density = on_a_grid(log_density, lines(data), lines(data)[:, :1], pupil, 161)
    reference = Reference(found, density, units=np.arange(90) // 3)
    reference.check_values(1e-5)
    reference.check_maximum(1e-3)
    assert_allclose(found.classify(data).posterior, found.posterior, atol=1e-5)


def test_random_slopes_by_quadrature_and_by_proposals_from_the_prior(curves):
    exact = jglmm.mixture("time ~ x + (x | g)", curves, "exponential", nodes=15, starts=1)
    Reference(exact, exponential_growth(curves, 2)).check_values(1e-4)
    drawn = jglmm.mixture(
        "time ~ x + (x | g)", curves, "exponential", method="mcem", proposal="prior", starts=1
    )
    assert_allclose(drawn.loglik, exact.loglik, atol=0.05, rtol=0)
    assert_allclose(drawn.se, exact.se, rtol=0.01)
    assert drawn.diagnostics["acceptance"] < 0.4


def test_mcem_agrees_with_em_on_linear_components(linear, curves):
    drawn = jglmm.mixture("y ~ x + (x | g)", curves, method="mcem")
    gaps = (drawn.parameters["estimate"] - linear.parameters["estimate"]).abs() / linear.parameters["se"]
    assert gaps.max() < 0.03
    assert drawn.diagnostics["iterations"] < 5


def test_rows_of_ones_own_family_and_spikes_on_chance_clusters(tmp_path):
    family = jglmm.Family(lambda y, mean, variance: jax.scipy.stats.norm.logpdf(y, mean, variance**0.5))
    rng = np.random.default_rng(0)
    x, noise, kind = rng.normal(size=200), rng.normal(size=200), rng.random(200) < 0.4
    for y in (np.where(kind, 2, -2) * x + 0.5 * noise, x + np.where(kind, 0.02, 1) * noise):
        found = jglmm.mixture("y ~ x", {"x": x, "y": y}, family)
        reference = Reference(found, lambda b, _, v, y=y: stats.norm.logpdf(y, b[0] + b[1] * x, v**0.5))
        reference.check_values(1e-4)
        reference.check_maximum(1e-3)
        assert_allclose(found.proportions.min(), kind.mean(), atol=0.05)
    found.save(tmp_path / "own.jglmm")
    assert jglmm.load(tmp_path / "own.jglmm", family=family).loglik == found.loglik

    # A component on these four rows, which lie on a line to within 1e-4, would give the highest maximum.
    noise[:4] = 40 + 1e-4 * noise[:4]
    found = jglmm.mixture("y ~ x", {"x": x, "y": x + noise}, family, components=[1, 2])
    assert found.converged
    assert "collapsed" in set(found.candidates[2].starts["status"])
    assert found.dispersion.min() > 0.01
