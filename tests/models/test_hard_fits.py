"""Variances that differ by many orders of magnitude, and problems from `benchmarks.hard_fits`."""

import json
import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import linalg

import jglmm
from benchmarks.hard_fits import referee
from benchmarks.hard_fits.problems import COLUMNS, COUNTS, KINDS, problem
from benchmarks.hard_fits.verdicts import verdicts
from benchmarks.hard_fits.worker import fit_jglmm


def table(seed):
    rng = np.random.default_rng(seed)
    rows, levels = rng.choice([60, 120, 250]), rng.choice([3, 5, 10, 20])
    share = rng.lognormal(0, 1.2, levels)
    g = np.append(np.arange(levels), rng.choice(levels, rows - levels, p=share / share.sum()))
    x, effects = rng.normal(size=rows), rng.normal(size=(levels, 2)) * rng.choice([0, 0.3, 2, 100, 2000], 2)
    y = effects[g, 0] + (0.4 + effects[g, 1]) * x + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "g": g})


def restricted_loglik(data, covariance, dispersion):
    """By least squares on the augmented system, which keeps its digits when the variances are huge."""
    X = np.column_stack([np.ones(len(data)), data["x"]])
    values, vectors = np.linalg.eigh(covariance / dispersion)
    scaled = X @ (vectors * np.sqrt(np.maximum(values, 0)))
    Z = (pd.get_dummies(data["g"]).to_numpy(float)[:, :, None] * scaled[:, None]).reshape(len(data), -1)
    top = np.column_stack([Z, X, data["y"]])
    pivots = np.abs(np.diag(np.linalg.qr(np.vstack([top, np.eye(Z.shape[1], top.shape[1])]), mode="r")))
    constant = (len(data) - 2) * np.log(2 * np.pi * dispersion)
    return -np.log(pivots[:-1]).sum() - 0.5 * (constant + pivots[-1] ** 2 / dispersion)


@pytest.mark.parametrize("seed", range(60))
def test_the_fit_converges_to_a_maximum(seed):
    data = table(seed)
    fit = jglmm.fit("y ~ x + (x | g)", data)
    assert fit.converged
    covariance = fit.varcorr["g"].to_numpy()
    best = restricted_loglik(data, covariance, fit.dispersion)
    assert fit.loglik == pytest.approx(best, abs=1e-4)
    values, vectors = np.linalg.eigh(covariance)
    root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(seed)
    for _ in range(10):
        near = root @ (np.eye(2) + 0.02 * rng.normal(size=(2, 2))) + 0.02 * rng.normal(size=(2, 2))
        assert restricted_loglik(data, near @ near.T, fit.dispersion) < best + 1e-6


def answer_to(task):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The effects of|Separation in|The data do not", jglmm.ConvergenceWarning
        )
        return fit_jglmm(task.data, task.formula, *task.kind[:2], task.reml)


@pytest.mark.parametrize(
    ("number", "best"),
    [
        pytest.param(61, 232.64044, id="a singular covariance must turn"),
        pytest.param(1221, -40.33357, id="two levels for three effects"),
        pytest.param(233, -10.69850, id="effects saturate binary responses"),
        pytest.param(440, -4.39328, id="saturated and separated"),
        pytest.param(467, 907.37317, id="tiny responses under the inverse link"),
        pytest.param(384, -72.13886, id="counts on three levels", marks=pytest.mark.exhaustive),
        pytest.param(588, -499.25690, id="large counts on two levels", marks=pytest.mark.exhaustive),
    ],
)
def test_a_hard_problem_reaches_the_best_known_maximum(number, best):
    """`best` is the log-likelihood that glmm 0.6.2 reports."""
    task = problem(number)
    answer = answer_to(task)
    assert answer["converged"]
    assert answer["loglik"] == pytest.approx(best, abs=1e-3)
    assert answer["loglik"] == pytest.approx(referee.loglik(task, answer), abs=1e-5)


def test_a_model_that_leaves_no_residuals_says_so():
    task = problem(1991)
    with pytest.warns(jglmm.ConvergenceWarning, match="at least as many as the rows"):
        assert not jglmm.fit(task.formula, task.data, reml=task.reml).converged


def dense_model(task):
    data = task.data.assign(**{"1": 1.0})
    groups = {factor: pd.factorize(data[factor])[0] for factor, _ in task.terms}
    terms = {f: [data[list(own)].to_numpy() for other, own in task.terms if other == f] for f in groups}
    y = data["y"].to_numpy()
    trials = y + np.asarray(data.get("failures", 0.0))
    return oracles.Model(y, data[list(COLUMNS)].to_numpy(), groups, terms, *task.kind[:2], trials=trials)


@pytest.mark.parametrize("kind", COUNTS, ids=lambda kind: "-".join(map(str, kind)))
def test_the_referee_agrees_with_the_oracle(kind):
    tasks = (problem(number) for number, other in enumerate(KINDS) if other == kind)
    task = next(
        t for t in tasks if len(t.data) <= 100 and np.abs(t.data[["y", "x", "w"]]).max(axis=None) < 50
    )
    model = dense_model(task)
    widths = {factor: np.hstack(terms).shape[1] for factor, terms in model.terms.items()}
    matrices = {factor: 0.02 * (np.eye(width) + 0.5) for factor, width in widths.items()}
    beta = np.array([3.0 if kind.link in ("identity", "inverse") else 0.3, 0.02, -0.1, 0.01])
    dispersion = 1.0 if kind.family in ("binomial", "poisson", "exponential") else 1.4
    covariance = linalg.block_diag(*matrices.values())
    expected = (
        model.restricted(covariance, dispersion) if task.reml else model.loglik(beta, covariance, dispersion)
    )
    answer = {"beta": beta, "covariances": matrices, "dispersion": dispersion}
    assert referee.loglik(task, answer) == pytest.approx(expected, abs=1e-7)


def test_the_verdicts_follow_the_referee_and_not_the_claims(tmp_path):
    linear, probit = (
        next(n for n, kind in enumerate(KINDS) if kind.link == k) for k in ("identity", "probit")
    )
    answers = {
        "jglmm": [
            {"converged": True, "referee": -10.0009},
            {"error": "InputError: The response is constant"},
        ],
        "lme4": [
            {"converged": True, "referee": -10.002, "loglik": 0.0},
            {"converged": True, "referee": -7.0},
        ],
        "glmmTMB": [{"converged": False, "referee": -10.0}, {"converged": True, "referee": -6.0}],
        "glmm": [{"hang": True}, {"error": "The process died with status -11."}],
    }
    for package, own in answers.items():
        lines = (json.dumps(a | {"number": n}) for n, a in zip((linear, probit), own, strict=True))
        (tmp_path / f"{package}.jsonl").write_text("\n".join(lines))
    found = verdicts(tmp_path, [linear, probit])["verdict"].tolist()
    assert found == ["good", "refused", "short", "unjudged", "flagged", "good", "hang", "crash"]
