"""Conditional AIC, against dense hat matrices."""

import numpy as np
import pytest
from scipy import linalg, stats

import jglmm
from tests.small_samples import Dense, cbpp, fitted, table


def test_conditional_aic_of_a_linear_model():
    fit, data = fitted("crossed"), table()
    dense, variances = Dense(fit, data), fit.dispersion / data["w"].to_numpy()
    hat = np.eye(len(data)) - variances[:, None] * dense.projection
    loglik = stats.norm.logpdf(dense.y, hat @ dense.y, np.sqrt(variances)).sum()
    assert fit.criterion(scale="conditional") == pytest.approx(2 * (np.trace(hat) + 1 - loglik), abs=1e-4)


def test_conditional_aic_of_a_binomial_model():
    fit, data = cbpp(), jglmm.datasets.load("cbpp")
    herds, mean = data["herd"].astype(int) - 1, fit.fitted.to_numpy()
    columns = np.hstack([fit.design.X, np.eye(15)[herds]])
    gram = columns.T * (data["size"].to_numpy() * mean * (1 - mean)) @ columns
    penalty = linalg.block_diag(np.zeros((4, 4)), np.eye(15) / fit.varcorr["herd"].iloc[0, 0])
    loglik = stats.binom.logpmf(data["incidence"], data["size"], mean).sum()
    expected = 2 * (np.trace(np.linalg.solve(gram + penalty, gram)) - loglik)
    assert fit.criterion(scale="conditional") == pytest.approx(expected)


def test_without_random_terms_the_scales_agree():
    fit = jglmm.fit("y ~ f + x", table(), reml=False)
    assert fit.criterion(scale="conditional") == pytest.approx(fit.aic)
    assert (fit.criterion(), fit.criterion("bic")) == (fit.aic, fit.bic)


@pytest.mark.parametrize(
    ("name", "scale", "message"),
    [
        ("dic", "marginal", "Unknown criterion"),
        ("aic", "linearised", "not available"),
        ("aic", "monte_carlo", "not available"),
        ("bic", "conditional", "no conditional form"),
    ],
)
def test_other_criteria_are_refused(name, scale, message):
    with pytest.raises(jglmm.InputError, match=message):
        cbpp().criterion(name, scale)
