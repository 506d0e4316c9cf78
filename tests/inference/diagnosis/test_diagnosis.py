"""A fit that cannot be trusted warns, and says why."""

import numpy as np
import pandas as pd
import pytest

import jglmm
from jglmm.datasets import load

CBPP = "cbind(incidence, size - incidence) ~ {} + (1 | herd)"


def test_running_out_of_steps():
    with pytest.warns(jglmm.ConvergenceWarning, match="max_iter=1") as caught:
        fit = jglmm.fit(CBPP.format("period"), load("cbpp"), "binomial", max_iter=1)
    assert not fit.converged
    assert fit.diagnostics["messages"] == [str(warning.message) for warning in caught]
    assert caught[0].filename == __file__
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ x + (x | g)"])
def test_a_response_that_the_model_reproduces_exactly(formula):
    x, g = np.tile(np.arange(5.0), 8), np.arange(40) // 5
    with pytest.warns(jglmm.ConvergenceWarning, match="reproduces the response exactly"):
        fit = jglmm.fit(formula, {"y": 2 * x + np.sin(g), "x": x, "g": g})
    assert not fit.converged


@pytest.mark.parametrize("share", [0, 1])
def test_a_level_without_successes_or_without_failures(share):
    data = load("cbpp").assign(noise=np.cos(np.arange(56)))
    data["incidence"] = data.incidence.where(data.period != 4, share * data["size"])
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation in period:"):
        jglmm.fit(CBPP.format("noise + period"), data, "binomial")


def test_separation_by_a_covariate():
    data = load("cbpp").assign(dose=np.linspace(-3e4, 3e4, 56))
    data["incidence"] = data["size"] * (data.dose > 1e4)
    with pytest.warns(jglmm.ConvergenceWarning) as caught:
        jglmm.fit(CBPP.format("dose"), data, "binomial")
    assert any("Separation in dose:" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("level", ["placebo", "progabide"], ids=["reference", "other"])
def test_a_level_with_only_zero_counts(level):
    data = load("epil")
    data["y"] = data.y.where(data.trt != level, 0)
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation in trt:"):
        jglmm.fit("y ~ lbase + trt + (1 | subject)", data, "poisson")


def test_groups_of_zeros_and_nearly_collinear_columns_are_no_separation():
    data = load("epil").assign(twin=lambda d: d.lbase + 1e-5 * d.lage)
    data["y"] = data.y.where(pd.factorize(data.subject)[0] > 5, 0)
    fit = jglmm.fit("y ~ lbase + twin + (1 | subject)", data, "poisson")
    assert fit.se.twin > 1e3
    assert (fit.converged, fit.diagnostics["messages"]) == (True, [])


def test_groups_that_are_all_alike_inflate_laplaces_variance():
    g = np.arange(120) // 3
    with pytest.warns(jglmm.ConvergenceWarning, match=r"effects of g .* method='agq'"):
        fit = jglmm.fit("y ~ 1 + (1 | g)", {"y": g % 3 == 0, "g": g}, "binomial")
    assert fit.varcorr["g"].iloc[0, 0] > 100
