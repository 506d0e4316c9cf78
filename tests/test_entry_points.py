"""What must hold for every entry point: the form of the table does not matter, and a call leaves no trace."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jglmm

pytestmark = pytest.mark.exhaustive


def table():
    generator = np.random.default_rng(0)
    g, x, z = np.repeat(np.arange(20), 6), generator.normal(size=120), generator.normal(size=120)
    effects = generator.normal(size=(2, 20)) + np.where(np.arange(20) % 2, 3, -3)
    y, other = x + effects[:, g] + generator.normal(size=(2, 120))
    count = generator.poisson(np.exp(1 + 0.3 * x + 0.2 * effects[0, g]))
    return pd.DataFrame(
        {"y": y, "yield": other, "count": count, "x": x, "z": z, "g": g, "t": np.arange(120) % 6}
    )


def statistic(coef, se):
    return coef["x"] / se["x"]


def of_fit(formula, *family, **options):
    def call(data):
        fit = jglmm.fit(formula, data, *family, **options)
        return statistic(fit.coef, fit.se)

    return call


def of_bayes(data):
    posterior = jglmm.bayes("count ~ x", data)
    return statistic(posterior.mean, posterior.sd)


PAIR, COUNTS = ["y ~ x + (1 | g)", "yield ~ x + (1 | g)"], "count ~ x + (1 | g)"
# Each gives a figure that depends on no unit or origin of x, with the accuracy of its method.
CALLS = {
    "em": (of_fit(PAIR[0], method="em"), 1e-5),
    "pql": (of_fit(COUNTS, "quasipoisson"), 1e-5),
    "mcem": (of_fit(COUNTS, "poisson", method="mcem"), 0.02),
    "structures": (of_fit(PAIR[0], dispersion="~ x", correlation="ar1(t | g)"), 1e-5),
    "correlation_test": (lambda data: jglmm.correlation_test(PAIR, data).statistic, 1e-6),
    "influence": (lambda data: jglmm.fit(PAIR[0], data).influence("g").cooks_distance.max(), 1e-4),
    "select": (lambda data: jglmm.select("y ~ x + z + (1 | g)", data).fit.loglik, 1e-8),
    "pls": (lambda data: jglmm.pls("y ~ x + z", data, components=1).fitted.std(), 1e-8),
    "mixture": (lambda data: jglmm.mixture(PAIR[0], data).loglik, 1e-8),
    "bayes": (of_bayes, 1e-5),
}


@pytest.mark.parametrize("name", CALLS)
def test_order_labels_units_and_gaps_change_nothing(name):
    (call, tolerance), data = CALLS[name], table()
    other = data.assign(x=1e6 * data.x + 2e9, g=[f"niveau é{20 - level}" for level in data.g])
    other = pd.concat([other, other.head(1).assign(x=np.nan, t=9)]).sample(frac=1, random_state=0)
    assert_allclose(call(pl.from_pandas(other)), call(data), rtol=tolerance)


@pytest.mark.parametrize("name", CALLS)
def test_two_threads_get_the_same_result_and_leave_no_trace(name):
    call, data, settings = CALLS[name][0], table(), dict(jax.config.values)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, [data, data])) == [call(data)] * 2
    pd.testing.assert_frame_equal(data, table())
    assert dict(jax.config.values) == settings
    assert jax.numpy.ones(1).dtype == np.float32
