"""A fit that shows a sign of trouble looks for a higher maximum, and a healthy one does not."""

import warnings

import numpy as np
import pytest

import jglmm
from benchmarks.hard_fits import referee
from benchmarks.hard_fits.problems import problem
from benchmarks.hard_fits.worker import fit_jglmm
from jglmm.core.runtime import programs
from jglmm.datasets import load
from jglmm.models import estimation


@pytest.fixture
def searches(monkeypatch):
    """The programs that fits run, one entry a run."""
    found, program = [], programs._program

    def recorded(function, *key):
        if function is estimation.estimators.solve:
            found.append(program(function, *key))
        return program(function, *key)

    monkeypatch.setattr(programs, "_program", recorded)
    return found


@pytest.mark.parametrize(
    ("number", "best"),
    [
        pytest.param(1302, -130.524, id="an independent slope far from its origin"),
        pytest.param(1812, -163.106, id="the other of two variances is zero"),
        pytest.param(332, 459.216, id="a correlated slope"),
        pytest.param(1750, -7.674, id="rare counts"),
    ],
)
def test_the_higher_maximum_is_found_by_the_same_program(number, best, searches):
    task = problem(number)
    answer = fit_jglmm(task.data, task.formula, *task.kind[:2], task.reml)
    assert answer["converged"]
    assert referee.loglik(task, answer) == pytest.approx(best, abs=1e-3)
    assert answer["loglik"] == pytest.approx(best, abs=1e-3)
    assert len(searches) > 1 == len(set(searches))


def test_a_given_start_is_kept_to():
    task = problem(1812)
    fit = jglmm.fit(task.formula, task.data, reml=task.reml, start={"varcorr": {"g": np.zeros((2, 2))}})
    assert fit.loglik < -164


def test_a_long_table_with_a_slope_far_from_its_origin():
    rng, g = np.random.default_rng(0), np.arange(6000) % 12
    x = rng.normal(size=6000)
    data = {"y": (rng.normal(size=(2, 12))[:, g] * [np.ones(6000), x]).sum(0) + rng.normal(size=6000)}
    fit = jglmm.fit("y ~ year + (year || g)", data | {"g": g, "year": x + 2000})
    assert fit.sigma == pytest.approx(1, abs=0.05)


def test_a_maximum_that_may_be_laplaces_own_is_reported_and_not_taken():
    task = problem(4779)
    with pytest.warns(jglmm.ConvergenceWarning, match=r"another maximum, higher by 3\.3"):
        fit = jglmm.fit(task.formula, task.data, "binomial")
    assert fit.converged
    assert fit.varcorr["g"].iloc[0, 0] < 1


def test_a_higher_maximum_that_rounding_obscures_is_reached_or_reported():
    task = problem(2252)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jglmm.fit(task.formula, task.data, reml=task.reml)
    assert fit.loglik > -1616.6 or "another maximum, higher by 452" in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "name", "family"),
    [
        ("Reaction ~ Days + (Days | Subject)", "sleepstudy", "gaussian"),
        ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "cbpp", "binomial"),
    ],
)
def test_a_healthy_fit_searches_once(formula, name, family, searches):
    jglmm.fit(formula, load(name), family)
    assert len(searches) == 1
