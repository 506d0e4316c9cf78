"""`correlation="us(visit | id)"`, against the dense Gaussian likelihood and nlme."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jglmm

US = "us(visit | id)"
VISITS = ["w1", "w2", "w4", "w8"]
TRUE = np.array([[1, 0.7, 0.3, -0.1], [0.7, 1, 0.5, 0.2], [0.3, 0.5, 1, 0.6], [-0.1, 0.2, 0.6, 1]])


def trial(subjects, seed=0, lost=0.15):
    """Shuffled rows with any visits missing, in centres, and scored by raters who change between visits."""
    rng = np.random.default_rng(seed)
    who, when = np.repeat(np.arange(subjects), 4), np.tile(np.arange(4), subjects)
    data = pd.DataFrame({"id": who, "visit": np.array(VISITS)[when], "week": 2**when, "arm": who % 2})
    data["base"], data["centre"] = rng.normal(size=subjects)[who], who % 3
    data["rater"], data["w"] = (who // 6 + when) % 4, rng.uniform(0.5, 2, len(who))
    noise = (rng.normal(size=(subjects, 4)) @ np.linalg.cholesky(TRUE).T * [1, 1.5, 2, 3]).ravel()
    data["y"] = 10 + data.base + 0.5 * data.arm * when + noise
    data["z"] = data.y + np.array([-1.5, 0.3, 1])[data.centre] + np.array([1, -1, 0.5, 0])[data.rater]
    return data[rng.random(len(data)) > lost].sample(frac=1, random_state=seed)


def covariance(data, correlation, variances, effects=()):
    place, sd = data.visit.map(VISITS.index).to_numpy(), np.sqrt(np.asarray(variances))

    def same(name):
        return np.equal.outer(*[data[name].to_numpy()] * 2)

    residual = same("id") * np.asarray(correlation)[np.ix_(place, place)] * np.outer(sd, sd)
    return residual + sum(variance * same(name) for name, variance in dict(effects).items())


def columns(data):
    visit = pd.get_dummies(data.visit).to_numpy(float)
    return np.column_stack([visit[:, 1:], np.ones(len(data)), data.arm, data.base])


def dense_loglik(y, X, V, reml):
    factor = linalg.cho_factor(V)
    solved = linalg.cho_solve(factor, X)
    residual = y - X @ np.linalg.solve(X.T @ solved, solved.T @ y)
    deviance = 2 * np.log(np.diag(factor[0])).sum() + residual @ linalg.cho_solve(factor, residual)
    deviance += reml * np.linalg.slogdet(X.T @ solved)[1] + (len(y) - reml * X.shape[1]) * np.log(2 * np.pi)
    return -deviance / 2


def assert_dense_maximum(fit, data, response, weights=1.0):
    """The fit's likelihood is the dense one, whose slope along random changes of all parameters is zero."""
    effects = {name: own.iloc[0, 0] for name, own in fit.varcorr.items()}
    rng, place = np.random.default_rng(1), data.visit.map(VISITS.index).to_numpy()

    def at(step, turn=0, stretch=0):
        variances = fit.dispersion / weights * np.exp(step * stretch) * np.ones(len(data))
        own = {name: value * np.exp(step) for name, value in effects.items()}
        V = covariance(data, fit.correlation + step * turn, variances, own)
        return dense_loglik(data[response].to_numpy(), columns(data), V, fit.reml)

    assert (fit.converged, fit.singular) == (True, False)
    assert fit.loglik == pytest.approx(at(0), abs=1e-7)
    turn = np.triu(rng.normal(size=(4, 4)), 1)
    change = turn + turn.T, rng.normal(size=4)[place] if len(fit.dispersion_coef) > 1 else 1
    assert (at(1e-5, *change) - at(-1e-5, *change)) / 2e-5 == pytest.approx(0, abs=2e-3)


SMALL, LARGE = trial(40), trial(300, lost=0.03)


@pytest.fixture(scope="module")
def mmrm():
    return jglmm.fit("y ~ visit + arm + base", SMALL, correlation=US, dispersion="~ visit")


def test_the_mmrm_is_the_dense_maximum(mmrm):
    assert_dense_maximum(mmrm, SMALL, "y")
