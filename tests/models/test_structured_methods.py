"""Structured terms in simulation, batches and `jglmm.core`; and the methods that refuse them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jglmm
from jglmm import core

SD, LAGS = np.array([1.0, 1.5, 0.8, 1.2]), np.abs(np.subtract.outer(range(4), range(4)))
LOADINGS = np.array([[1.0, 0.3], [-0.8, 0.9], [0.5, -1.0], [1.2, 0.2]])
TRUTHS = {
    "diag": np.diag(SD**2),
    "cs": np.outer(SD, SD) * np.where(LAGS, 0.4, 1),
    "ar1": 1.5 * (-0.6) ** LAGS,
    "toep": np.outer(SD, SD) * np.array([1, 0.5, 0.1, -0.2])[LAGS],
    "rr": LOADINGS @ LOADINGS.T,
}
RESTRICTED = list(TRUTHS)[1:]
ROWS = np.arange(240)
DATA = pd.DataFrame({"g": ROWS // 8, "f": [f"t{i}" for i in ROWS % 4], "x": np.cos(ROWS), "y": ROWS % 3})


def formula(kind):
    return f"y ~ x + {kind}(0 + f | g)"


def marginal(kind):
    """The covariance of a group's eight rows."""
    return np.tile(TRUTHS[kind], (2, 2)) + 0.5 * np.eye(8)


def drawn(kind, count):
    noise = np.random.default_rng(0).multivariate_normal(
        np.zeros(8), marginal(kind), (count, 30), method="cholesky"
    )
    return noise.reshape(count, -1) + DATA["x"].to_numpy()


@pytest.mark.parametrize("kind", RESTRICTED)
def test_methods_that_cannot_keep_a_structure_name_it(kind):
    methods = [("gaussian", "em"), ("gaussian", "henderson"), ("quasipoisson", "auto")]
    methods += [("poisson", name) for name in ("pql", "engel_keen", "mql", "gar", "mcem", "saem")]
    for family, method in methods + [("poisson", "agq")] * (kind == "rr"):
        with pytest.raises(jglmm.InputError, match=rf"does not serve .* {kind}\(\)"):
            jglmm.fit(formula(kind), DATA, family, method=method)
    with pytest.raises(jglmm.InputError, match=rf"jglmm.mixture does not serve .* {kind}\(\)"):
        jglmm.mixture(formula(kind), DATA, components=2)


@pytest.mark.parametrize("kind", RESTRICTED)
def test_a_truth_must_have_the_structure(kind):
    other = TRUTHS[kind] + 0.05 * np.outer(*[[1, 2, -1, 0]] * 2)
    with pytest.raises(jglmm.InputError, match=rf"structure of its {kind}\(\) term"):
        jglmm.simulate(formula(kind), DATA, coef=[0, 1], varcorr={"g": other}, dispersion=0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", TRUTHS)
def test_draws_have_the_given_covariance(kind):
    Y = jglmm.simulate(formula(kind), DATA, coef=[0, 0], varcorr={"g": TRUTHS[kind]}, dispersion=0.5, n=1000)
    np.testing.assert_allclose(np.cov(np.reshape(Y, (-1, 8)).T), marginal(kind), atol=0.09)


@pytest.mark.exhaustive
def test_a_replicate_is_its_single_fit():
    Y = drawn(kind := "rr", 2)
    fits, single = jglmm.fit_many(formula(kind), DATA, Y), jglmm.fit(formula(kind), DATA.assign(y=Y[1]))
    assert fits.loglik.iloc[1] == pytest.approx(single.loglik, abs=1e-6)
    np.testing.assert_allclose(fits.coef_table().loc[1], single.coef_table(), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(fits[1].varcorr_se(), single.varcorr_se(), atol=1e-4)


@pytest.mark.exhaustive
def test_core_has_the_dense_likelihood_and_the_estimates_derivative():
    y, move = drawn(kind := "rr", 2)
    with jax.enable_x64(True):
        design = jglmm.design(formula(kind), DATA.assign(y=y))
        params = core.make_params(design, [0.0, 1.0], {"g": TRUTHS[kind]}, 0.5)
        dense = stats.multivariate_normal(cov=marginal(kind)).logpdf(
            (y - DATA["x"].to_numpy()).reshape(-1, 8)
        )
        assert core.loglik(params, design) == pytest.approx(dense.sum(), abs=1e-8)
        with pytest.raises(jglmm.InputError, match="structure"):
            core.make_params(design, [0.0, 1.0], {"g": TRUTHS["cs"]})

        @jax.jit
        def along(step):
            def theta(step):
                return core.estimate(design.replace(y=y + step * move), tol=1e-16).params.theta

            return jax.jvp(theta, (step,), (jnp.ones(()),))

        low, middle, high = (along(jnp.array(step, float)) for step in (-1e-3, 0, 1e-3))
        np.testing.assert_allclose(middle[1], (high[0] - low[0]) / 2e-3, atol=1e-4)
