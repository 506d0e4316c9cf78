"""A short pass over each dependency and both tiers, which `.ci/smoke` runs on the newest and the lowest
versions. The stored values are lme4's."""

import io

import jax
import numpy as np
import optax
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import jglmm
from jglmm import core
from jglmm.core.runtime import compilation, programs

pytestmark = pytest.mark.exhaustive
SLEEP, SLOPES = jglmm.datasets.load("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
COLUMNS = {name: column.tolist() for name, column in SLEEP.items()}


@pytest.mark.parametrize("table", [dict, pl.DataFrame, pl.LazyFrame, pa.table])
def test_a_small_fit_is_interpreted(table, monkeypatch):
    """The interpreter gives way silently to the compiler if a release of JAX has changed what it reads."""
    monkeypatch.delenv("JGLMM_INTERPRET", raising=False)
    monkeypatch.delattr(compilation.Compiled, "__call__")
    programs._program.cache_clear()
    fit = jglmm.fit(SLOPES, table(COLUMNS))
    assert fit.loglik == pytest.approx(-871.8141, abs=1e-4)
    assert "6.825" in str(fit.summary())


def test_a_compiled_fit_is_saved_and_predicts(tmp_path, monkeypatch):
    monkeypatch.setenv("JGLMM_INTERPRET", "0")
    data = jglmm.datasets.load("cbpp")
    fit = jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", data, "binomial")
    assert fit.loglik == pytest.approx(-92.026, abs=1e-3)
    fit.save(tmp_path / "fit.zip")
    assert np.asarray(jglmm.load(tmp_path / "fit.zip").predict(data)) == pytest.approx(np.asarray(fit.fitted))


@pytest.mark.parametrize("table", [pl.DataFrame, lambda columns: pl.DataFrame(columns).to_arrow()])
def test_categories_keep_their_order(table):
    half = pl.Series(np.where(SLEEP["Days"] < 5, "early", "late"), dtype=pl.Enum(["late", "early"]))
    fit = jglmm.fit("Reaction ~ half", table(COLUMNS | {"half": half}))
    assert fit.coef.iloc[0] == pytest.approx(SLEEP["Reaction"][SLEEP["Days"] >= 5].mean())


def test_a_plot_is_drawn():
    figure, image = Figure(), io.BytesIO()
    axes = jglmm.fit(SLOPES, SLEEP).plot(ax=figure.subplots())
    figure.savefig(image, dpi=30)
    assert len(SLEEP) in [len(line.get_xdata()) for line in axes.lines]


def test_the_core_is_differentiated():
    with jax.enable_x64(True):
        design = jglmm.design("Reaction ~ Days + (1 | Subject)", SLEEP)
        slope = jax.jit(jax.grad(lambda y: core.estimate(design.replace(y=y)).params.beta[1]))(design.y)
    # The design is balanced, so the slope is that of least squares.
    centred = SLEEP["Days"].to_numpy() - 4.5
    assert np.asarray(slope) == pytest.approx(centred / (centred @ centred), abs=1e-8)


def test_an_optimiser_of_optax():
    assert jglmm.fit(SLOPES, SLEEP, optimizer=optax.lbfgs()).loglik == pytest.approx(-871.8141, abs=1e-3)


def test_a_batch():
    responses = SLEEP["Reaction"].to_numpy() * np.array([[1.0], [2.0]])
    fits = jglmm.fit_many(SLOPES, SLEEP, responses=responses)
    assert np.asarray(fits.coef["Days"]) == pytest.approx([10.46729, 20.93457], abs=1e-4)
