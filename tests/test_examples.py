"""The examples run, and find what they say they do."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jglmm

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    """An example's variables. It may turn 64 bits on, which must not reach other tests."""
    before = jax.config.jax_enable_x64
    try:
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", before)


def test_every_example_has_a_test():
    assert [path.name for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()] == []


def test_demo(capsys):
    run("demo")
    printed = capsys.readouterr().out
    assert "-871.81" in printed
    assert "-92.03" in printed


def test_neural_network():
    found = run("neural_network")
    assert found["curve_error"] < 0.06
    assert found["covariance_error"] < 0.15
    assert len(found["traces"]) == 1
    assert found["residual_sd"] == pytest.approx(0.3, abs=0.03)


def test_influence():
    found = run("influence")
    table, data = found["influence"], found["data"]

    def slope(data, weights=None):
        return jglmm.fit("Reaction ~ Days + (Days | Subject)", data, weights=weights, tol=1e-16).coef.Days

    row = table.if_deleted.abs().idxmax()
    nudge = 1e-3 * (data.index == row)
    assert table.if_deleted[row] == pytest.approx(
        (slope(data, 1 - nudge) - slope(data, 1 + nudge)) / 2e-3, 1e-4
    )
    # The design is balanced, so the slope is that of least squares.
    centred = data.Days.to_numpy() - 4.5
    assert table.per_millisecond.to_numpy() == pytest.approx(centred / (centred @ centred), abs=1e-9)


def test_nuts():
    found = run("nuts")
    draws, fit = found["draws"], found["fit"]
    assert not np.any(found["divergent"])
    assert (abs(draws[fit.coef.index].mean() - fit.coef) < 0.3 * fit.se).all()
    assert draws[fit.coef.index].std().to_numpy() == pytest.approx(fit.se.to_numpy(), rel=0.2)
    assert draws["herd SD"].median() == pytest.approx(0.7, abs=0.1)


@pytest.mark.exhaustive
def test_power_curve():
    found = run("power_curve")
    curve, pilot = found["curve"], found["pilot"]
    # In a balanced design Wald's statistic is the t statistic of the subjects' own slopes.
    subjects = curve.index.to_numpy()
    spread = np.sqrt((pilot.varcorr["Subject"].loc["Days", "Days"] + pilot.dispersion / 82.5) / subjects)
    exact = stats.nct.sf(stats.norm.isf(0.025), subjects - 1, 3 / spread)
    assert curve["power"].to_numpy() == pytest.approx(exact, abs=0.05)


@pytest.mark.exhaustive
def test_marker_scan(tmp_path):
    found = run("marker_scan")
    assert found["found"]["mixed model"] == found["CAUSAL"]
    assert found["inflation"]["mixed model"] == pytest.approx(1.0, abs=0.1)
    found["save_qq_plot"](str(tmp_path / "qq.png"))
    assert (tmp_path / "qq.png").stat().st_size


@pytest.mark.exhaustive
def test_dropout_power():
    found = run("dropout_power")
    assert found["with_dropout"] < found["exact"] - 0.1


@pytest.mark.exhaustive
def test_counts():
    found = run("counts")
    triplets, fish = found["estimates"]["triplets"], found["estimates"]["fish"]
    assert triplets.loc["genpoisson"].tolist() == pytest.approx([4.25981, -0.20872], abs=5e-6)
    assert fish.loc["Naylor-Smith"].tolist() == pytest.approx([2.13876, 0.20542], abs=5e-6)
    assert all((factors > 5).all() for factors in found["evidence"].values())
    # The last rows of the thesis's tables 4.1.2 and 4.1.3.
    assert found["paths"]["fish"].loc[30].tolist() == pytest.approx(
        [1.784, 0.377, 4.499, 0.066, 26.958], 5e-3
    )


@pytest.mark.exhaustive
def test_theophylline():
    found = run("theophylline")
    assert found["quadrature"].loglik == pytest.approx(found["exact"], abs=1e-3)
    assert found["laplace"].loglik == pytest.approx(found["exact"], abs=0.2)
