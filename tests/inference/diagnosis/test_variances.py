"""A residual variance that runs to zero, and a likelihood that sampling cannot estimate."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest

import jglmm
from jglmm.inference.diagnosis import sampled
from jglmm.models.wrapper import record_of


def lines(noise):
    """Each group's two rows lie at x and -x, so that a slope can take up all of their difference."""
    rng, g = np.random.default_rng(0), np.arange(80) // 2
    x = rng.uniform(0.2, 3, 40)[g] * np.tile([-1, 1], 40)
    y = np.sign(rng.normal(size=40))[g] * x**3 + 3 * rng.normal(size=40)[g] + noise * rng.normal(size=80)
    return pd.DataFrame({"y": y, "x": x, "g": g})


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_effects_that_leave_nothing_to_the_residuals(unit):
    with pytest.warns(jglmm.ConvergenceWarning, match="residual variance runs to zero"):
        fit = jglmm.fit("y ~ x + (x | g)", lines(0).eval(f"y = y * {unit}"))
    assert fit.sigma < 1e-2 * unit


def test_the_same_design_with_noise_is_silent():
    assert jglmm.fit("y ~ x + (x | g)", lines(10)).sigma > 5


def test_a_tiny_residual_variance_that_the_data_measure_is_silent():
    rng, g = np.random.default_rng(0), np.arange(80) // 4
    fit = jglmm.fit("y ~ 1 + (1 | g)", {"y": rng.normal(size=20)[g] + 1e-4 * rng.normal(size=80), "g": g})
    assert fit.sigma == pytest.approx(1e-4, rel=0.3)


def test_a_variance_that_vanishes_in_some_rows():
    """The first reading's variance is below its covariance with the others."""
    rng, (g, visit) = np.random.default_rng(0), np.divmod(np.arange(120), 3)
    level = rng.normal(size=40)[g]
    data = {"y": np.where(visit, 1.5 * level + rng.normal(size=120), level), "g": g, "first": visit == 0}
    with pytest.warns(jglmm.ConvergenceWarning, match="runs to zero in some rows"):
        jglmm.fit("y ~ 1 + (1 | g)", data, dispersion="~ first")


def test_a_sampled_fit_without_a_likelihood_says_so():
    fit = record_of(jglmm.fit("y ~ x + (1 | g)", lines(1)))
    details = {"acceptance_rate": 0.5, "r_hat": 1.0}
    estimates = dataclasses.replace(fit.estimates, details=details)
    assert not sampled.messages(fit.model, fit.method, estimates, 200)
    (message,) = sampled.messages(fit.model, fit.method, dataclasses.replace(estimates, loglik=math.nan), 200)
    assert "Raise draws" in message
