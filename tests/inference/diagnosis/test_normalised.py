"""Normalised residuals, against nlme and against dense Cholesky factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jglmm
from jglmm.specification.correlations.registry import read_series

SLEEP = jglmm.datasets.load("sleepstudy")
GAPS = SLEEP[SLEEP.index % 7 != 3]
SHUFFLED = GAPS.sample(frac=1, random_state=0)
SLOW = pytest.mark.exhaustive

# resid(type = "normalized")[1:8] of lme with corAR1, and of gls with corCompSymm, corExp(nugget = TRUE) and
# corSymm, on the rows in the order of GAPS.
NLME = {
    "ar1(Days | Subject)": [-1.0346, -0.6224, -1.2379, 1.3453, 2.0465, -0.3325, -3.0629, 3.3368],
    "cs(Subject)": [1.1021, -0.0447, -0.5275, 1.9745, 2.8809, 1.0659, -2.1866, 2.0175],
    "ar1(Days | Subject, nugget=True)": [-0.066, -0.078, -0.6637, 2.1606, 2.422, -0.2329, -3.3337, 2.9427],
    "us(Days | Subject)": [-0.1249, -0.0494, -0.8348, -1.7345, -1.231, -0.8734, -1.6493, -1.2824],
}
AR1, CS, NUGGET, US = NLME


def whitened(matrix, values):
    return np.linalg.solve(np.linalg.cholesky(matrix), values)


@pytest.mark.parametrize(
    ("terms", "correlation", "data"),
    [
        ("+ (1 | Subject)", AR1, SHUFFLED),
        pytest.param("", CS, GAPS.sort_values("Days", kind="stable"), marks=SLOW),
        pytest.param("", NUGGET, SHUFFLED, marks=SLOW),
        pytest.param("", US, SHUFFLED[SHUFFLED.Days < 4], marks=SLOW),
    ],
)
def test_against_nlme(terms, correlation, data):
    fit = jglmm.fit(f"Reaction ~ Days {terms}", data, correlation=correlation)
    assert_allclose(fit.residuals("normalized").sort_index()[:8], NLME[correlation], atol=1e-4)


@pytest.mark.parametrize(
    ("text", "value", "jitter"),
    [
        (AR1, -0.6, 0),
        (AR1, 0.7, 0.4),
        (NUGGET, (-0.7, 0.3), 0),
        (NUGGET, (0.8, 1.0), 0),
        (NUGGET, (0.8, 0.2), 0.4),
        (US, 0.4, 0),
        (CS, -0.1, 0),
        ("known", None, 0),
    ],
)
def test_against_dense_matrices(text, value, jitter):
    generator = np.random.default_rng(1)
    data = GAPS.assign(
        Days=GAPS.Days + jitter * generator.random(len(GAPS)), e=generator.normal(size=len(GAPS))
    )
    time, subject = data.Days.to_numpy(), data.Subject.to_numpy()
    same, lags, eye = subject == subject[:, None], np.abs(time - time[:, None]), np.eye(len(data))
    rho, nugget = value if text == NUGGET else (0.5 if value is None else value, 0)
    matrix = same * ((1 - nugget) * rho ** (np.sign(lags) if text in (US, CS) else lags) + nugget * eye)
    order = generator.permutation(len(data))
    frame = jglmm.formula.build_frame("e ~ Days + (1 | Subject)", data.iloc[order], support="real")
    mixed = matrix[np.ix_(order, order)]
    series = read_series(mixed if value is None else text, frame)
    kappa = series.kappa(np.nan if value is None else value)
    if text == CS:
        factor = np.column_stack([series.decorrelate(kappa, column) for column in eye])
        assert_allclose(factor @ mixed @ factor.T, eye, atol=1e-12)
        return
    expected = whitened(mixed, frame.y) if value is None else whitened(matrix, data.e)[order]
    assert_allclose(series.decorrelate(kappa, frame.y), expected, atol=1e-10)


@SLOW
def test_known_matrix_with_variances_and_weights():
    generator = np.random.default_rng(2)
    matrix = block_diag(*(np.cov(generator.normal(size=(10, 30))) for _ in range(18)))
    order, weights = generator.permutation(180), generator.uniform(0.5, 2, 180)
    matrix, data = matrix[np.ix_(order, order)], SLEEP.iloc[order]
    fit = jglmm.fit("Reaction ~ Days", data, correlation=matrix, weights=weights)
    covariance = fit.dispersion * matrix / np.sqrt(np.outer(weights, weights))
    assert_allclose(fit.residuals("normalised"), whitened(covariance, data.Reaction - fit.fitted), atol=1e-9)


@SLOW
def test_correlated_responses():
    noise = np.random.default_rng(3).normal(size=len(SHUFFLED))
    data = SHUFFLED.assign(other=SHUFFLED.Reaction / 50 + noise)
    data.loc[[0, 50], "Reaction"] = np.nan
    formulas = ["Reaction ~ Days + (1 | Subject)", "other ~ Days"]
    fit = jglmm.fit(formulas, data, correlation="responses")
    raw = fit.residuals()
    response, row = (raw.index.get_level_values(level).to_numpy() for level in (0, 1))
    sd = fit.sigma[response].to_numpy()
    covariance = (row == row[:, None]) * fit.correlation.loc[response, response].to_numpy() * np.outer(sd, sd)
    assert_allclose(fit.residuals("normalised"), whitened(covariance, raw), atol=1e-9)

    errors = fit.simulate(2000, random=False) - fit.fitted.to_numpy()
    standard = whitened(covariance, errors.T)
    assert np.abs(standard @ standard.T / 2000 - np.eye(len(raw))).max() < 6 / np.sqrt(2000)

    panels = fit.plot("effect", x="Days")
    for axes, name in zip(panels, ["Reaction", "other"], strict=True):
        x, y = axes.lines[0].get_data()
        assert_allclose(y, fit.coef[f"{name}:Intercept"] + x * fit.coef[f"{name}:Days"])
