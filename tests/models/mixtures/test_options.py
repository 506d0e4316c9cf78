"""Input that a mixture refuses, all before anything is compiled."""

import pytest

import jglmm

LINES = "y ~ x + (x | g)"
TIMES = {"formula": "time ~ (1 | g)", "family": "exponential"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "components must be a whole number"),
        ({"components": 2.5}, "components must be a whole number"),
        ({"components": range(0)}, "components is empty"),
        ({"components": 33}, "cannot be filled from 32"),
        ({"criterion": "icl"}, "Give a range"),
        ({"components": [1, 2], "criterion": "aic"}, "'bic' or 'icl'"),
        ({"method": "laplace"}, "no method 'laplace'"),
        ({"method": "gumbel"}, "exponential family"),
        ({"formula": "y ~ x", "method": "mcem"}, "has none"),
        ({"draws": 10}, "draws applies to method='mcem'"),
        ({"method": "mcem", "proposal": "normal"}, "'laplace' or 'prior'"),
        ({"m_step": "plain"}, "m_step applies to method='mcem'"),
        ({"method": "mcem", "m_step": "newton"}, "accelerated, plain"),
        ({"method": "sem", "tol": 1e-6}, "has no tol"),
        ({"nodes": 5}, "needs no nodes"),
        (TIMES | {"nodes": 1}, "at least 3"),
        (TIMES | {"nodes": 101}, "The limits are"),
        ({"starts": 0}, "starts must be"),
        ({"seed": -1}, "seed must be"),
        ({"group": "G"}, "no 'G'. Did you mean 'g'"),
        ({"group": [1, 2]}, "name of a column"),
        ({"group": "half"}, "must lie within the mixture's groups"),
        ({"formula": "y ~ (1 | g) + (1 | half)"}, "on one factor"),
        ({"formula": ["y ~ x", "time ~ x"]}, "one formula"),
        ({"shared": "X"}, "no term 'X'"),
        ({"shared": True}, "list of names"),
        (TIMES | {"shared": "dispersion"}, "no dispersion to share"),
        ({"shared": ["Intercept", "x", "varcorr", "dispersion"]}, "no parameter of their own"),
        ({"formula": "y ~ x", "components": 100}, "399 parameters"),
        ({"formula": "time ~ x", "family": "gamma", "weights": 2, "method": "sem"}, "Repeat the rows"),
        ({"formula": "g ~ x", "family": "quasipoisson"}, "needs a likelihood"),
    ],
)
def test_bad_options_are_named(curves, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.mixture(data=curves.assign(half=curves["x"] > 0), **({"formula": LINES} | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, _: m.predict(component=2), "from 0 to 1"),
        (lambda m, _: m.predict(random="g"), "True, False or 'marginal'"),
        (lambda m, _: m.predict(scale="log"), "'response' or 'link'"),
        (lambda m, data: m.classify(data.drop(columns="y")), "no column 'y'"),
        (lambda m, data: m.classify(data, weights=2), "no bearing"),
        (lambda m, _: m.simulate(0), "n must be"),
        (lambda m, _: m.plot("qq"), "Unknown kind"),
    ],
)
def test_bad_calls_on_a_mixture_are_named(linear, curves, call, message):
    with pytest.raises(jglmm.InputError, match=message):
        call(linear, curves)
