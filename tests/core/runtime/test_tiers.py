"""Which tier runs a program, and that each solver and likelihood gives the same fit in both."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jglmm
from jglmm.core.runtime import devices, programs, tiers
from jglmm.datasets import load

REPEATED_STEPS = tiers._REPEATED_STEPS


@pytest.fixture(autouse=True)
def as_for_a_user(monkeypatch):
    monkeypatch.delenv(tiers.SWITCH, raising=False)
    monkeypatch.setattr(tiers, "_REPEATED_STEPS", REPEATED_STEPS)
    programs._program.cache_clear()


def long(x):
    return functools.reduce(lambda x, _: jnp.sin(x), range(REPEATED_STEPS), x)


def count(limit):
    return jax.lax.while_loop(lambda x: x < limit, lambda x: x + 1, 0)


def is_compiled(function, *arguments):
    return isinstance(programs.launch(function, *arguments), jax.Array)


def test_a_repeated_call_is_compiled_and_other_data_are_not():
    assert [is_compiled(long, np.full(3, x)) for x in (1.0, 2.0, 3.0, 2.0, 4.0)] == [False] * 3 + [True] * 2


def test_many_calls_are_compiled_in_the_end():
    tier = [is_compiled(count, np.int64(1000 + call)) for call in range(100)]
    assert (tier[0], tier[-1]) == (False, True)
    assert tier == sorted(tier)


def test_an_overrun_is_finished_by_the_compiler(compilations):
    assert programs.run(count, np.int64(10**7)) == 10**7
    assert len(compilations) == 1


def test_large_work_is_compiled_at_once():
    assert not is_compiled(jnp.matmul, np.ones((20, 20)), np.ones((20, 20)))
    assert is_compiled(jnp.matmul, np.ones((1200, 1200)), np.ones((1200, 1200)))


def test_an_unknown_primitive_is_compiled():
    assert_allclose(programs.run(jnp.fft.fft, np.ones(4)), [4, 0, 0, 0])


def test_a_callback_is_not_dropped():
    seen = []
    programs.run(lambda x: (jax.debug.callback(seen.append, x), x)[1], np.ones(()))
    jax.effects_barrier()
    assert seen == [1]


def test_arguments_that_were_placed_stay_on_their_device():
    assert is_compiled(jnp.negative, devices.place(devices.device_mesh(None), np.ones(3)))


def test_the_switch(monkeypatch):
    monkeypatch.setenv(tiers.SWITCH, "0")
    assert is_compiled(jnp.negative, np.ones(3))


def test_numpys_warnings_and_errors_do_not_leak():
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        found = programs.launch(lambda x: jnp.log(x) + jnp.log(0.0) * 0, np.array([0.0, -1.0]))
    assert isinstance(found, np.ndarray)
    assert np.isnan(found).all()


SLOPES = "Reaction ~ Days + (Days | Subject)"
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
CROSSED = "count ~ mined + (1 | site) + (1 | spp)"
KINSHIP = pd.DataFrame(0.7 * np.eye(6) + 0.3 * np.eye(6)[::-1], [*"ABCDEF"], [*"ABCDEF"])
MODELS = {
    "slopes": (SLOPES, "sleepstudy", {}),
    "nested": ("strength ~ 1 + (1 | batch / cask)", "Pastes", {}),
    "singular": ("Yield ~ 1 + (1 | Batch)", "Dyestuff2", {}),
    "sparse": ("TICKS ~ 1 + (1 | BROOD) + (1 | HEIGHT) + (1 | YEAR)", "grouseticks", {"solver": "sparse"}),
    "iterative": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "Penicillin", {"solver": "iterative"}),
    "known": ("Yield ~ 1 + (1 | Batch)", "Dyestuff", {"covariance": {"Batch": KINSHIP}}),
    "structured": (SLOPES, "sleepstudy", {"correlation": "ar1(Days | Subject)", "dispersion": "~ Days"}),
    "visits": ("distance ~ age + (1 | Sex)", "Orthodont", {"correlation": "us(age | Subject)"}),
    "toeplitz": ("y ~ 1 + toep(0 + factor(period) | subject)", "epil", {"family": "poisson"}),
    "dense laplace": (CROSSED, "Salamanders", {"family": "negbin"}),
    "quadrature": (HERDS, "cbpp", {"family": "binomial", "link": "probit", "method": "agq", "nodes": 5}),
    "two predictors": (CROSSED, "Salamanders", {"family": "poisson", "zero_inflation": "~ 1 + (1 | site)"}),
}
SLOW = dict.fromkeys(["visits", "toeplitz", "two predictors"], pytest.mark.exhaustive)


@pytest.mark.filterwarnings("ignore::jglmm.errors.JglmmWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW.get(name, ())) for name in MODELS])
def test_both_tiers_give_the_same_fit(name, monkeypatch, compilations):
    formula, data, options = MODELS[name]
    first = jglmm.fit(formula, load(data), **options)
    first.summary()
    assert not compilations
    monkeypatch.setenv(tiers.SWITCH, "0")
    second = jglmm.fit(formula, load(data), **options)
    assert compilations
    assert first.converged
    assert (second.converged, second.singular) == (True, first.singular)
    assert_allclose(first.loglik, second.loglik, rtol=0, atol=1e-8)
    assert_allclose((first.coef - second.coef) / first.se, 0, atol=1e-6)
    assert_allclose(first.se, second.se, rtol=1e-6)
    for factor, matrix in first.varcorr.items():
        assert_allclose(matrix, second.varcorr[factor], rtol=1e-5, atol=1e-7)


def test_seeded_draws_do_not_depend_on_the_tier(monkeypatch):
    first = jglmm.fit(HERDS, load("cbpp"), "binomial").simulate(20, seed=1)
    monkeypatch.setenv(tiers.SWITCH, "0")
    assert_array_equal(jglmm.fit(HERDS, load("cbpp"), "binomial").simulate(20, seed=1), first)
