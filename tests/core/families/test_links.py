"""Each link's functions in JAX and in NumPy, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jglmm.core.families.links import LINKS
from jglmm.core.runtime.programs import run

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
# The mean and its slope. Each η below gives a mean between 0 and 1.
EXPECTED = {
    "identity": (np.array([0.1, 0.5, 0.9]), stats.uniform.cdf, stats.uniform.pdf),
    "log": (np.array([-9, -1, -0.1]), lambda eta: stats.expon.sf(-eta), lambda eta: stats.expon.pdf(-eta)),
    "inverse": (np.array([1.1, 3, 50]), stats.pareto(1).sf, lambda eta: -stats.pareto(1).pdf(eta)),
    "sqrt": (np.array([0.1, 0.5, 0.9]), stats.powerlaw(2).cdf, stats.powerlaw(2).pdf),
} | {name: (np.array([-4, 0.3, 2]), error.cdf, error.pdf) for name, error in LATENT.items()}


def in_jax(name, eta):
    link = LINKS[name]
    mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
    return mean, slope, link.predictor(mean), link.log_mean(eta), link.log_complement(eta)


@pytest.mark.parametrize("name", LINKS)
def test_jax_numpy_and_scipy_agree(name):
    link, (eta, mean, slope) = LINKS[name], EXPECTED[name]
    expected = [mean(eta), slope(eta), eta, np.log(mean(eta)), np.log1p(-mean(eta))]
    on_host = link.host_mean(eta), link.host_slope(eta), link.host_predictor(mean(eta))
    assert_allclose(run(in_jax, eta, fixed=(name,)), expected, rtol=1e-9)
    assert_allclose(on_host, expected[:3], rtol=1e-9)
    assert all(type(values) is np.ndarray for values in on_host)


@pytest.mark.parametrize("name", LATENT)
def test_links_keep_their_tails(name):
    eta = np.array([-300.0, -40, -21, -9, 0, 3, 9, 40, 300])
    expected = LATENT[name].logcdf(eta), LATENT[name].logsf(eta)
    assert_allclose(run(in_jax, eta, fixed=(name,))[3:], expected, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("name", LATENT)
def test_the_latent_variance_is_that_of_the_error(name):
    assert LINKS[name].latent_variance == pytest.approx(LATENT[name].var())
