"""What the record of a fit keeps, and what it decides."""

import pickle

import jax
import numpy as np
import pytest

import jglmm
from jglmm.core.estimators.interface import Method
from jglmm.inference import fitted
from jglmm.inference.fitted import Uncertainty
from jglmm.specification.model import Model
from tests.records import altered


def sleep_fit():
    return jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))


def test_inference_uses_the_layout_of_the_fit(monkeypatch):
    fit = sleep_fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert not copy._record.memo
    expected = copy.coef_table(), copy.ranef_sd["Subject"]
    monkeypatch.delattr(Model, "lay_out")
    monkeypatch.delattr(Model, "problem")
    assert fit.coef_table().equals(expected[0])
    assert fit.ranef_sd["Subject"].equals(expected[1])
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit._record.laid_out()))


def test_a_large_fit_keeps_no_second_copy_of_its_data(monkeypatch):
    kept = sleep_fit()._record.laid_out()[1]
    monkeypatch.setattr(fitted, "_MOST_KEPT", 1000)
    record = sleep_fit()._record
    np.testing.assert_array_equal(record.laid_out()[1].X, kept.X)
    assert not record.memo


@pytest.mark.parametrize(
    ("method", "expected"),
    [("em", Uncertainty.EXACT), ("pql", Uncertainty.WORKING), ("saem", Uncertainty.SAMPLED)],
)
def test_the_method_decides_where_the_errors_come_from(method, expected):
    assert altered(sleep_fit(), method=Method(method, False, 1))._record.uncertainty is expected


def test_group_coefficients_take_a_missing_part_as_zero():
    sleep = jglmm.datasets.load("sleepstudy")
    lines = jglmm.fit("Reaction ~ Days + (1 | Subject)", sleep).group_coef["Subject"]
    assert lines.iloc[0].to_dict() == pytest.approx({"Intercept": 292.1888, "Days": 10.46729}, rel=1e-5)
    for terms in ("1 + (Days | Subject)", "Days + (0 + Days | Subject)"):
        fit = jglmm.fit(f"Reaction ~ {terms}", sleep)
        own = fit.group_coef["Subject"].loc[sleep["Subject"]].to_numpy()
        assert own[:, 0] + own[:, 1] * sleep["Days"].to_numpy() == pytest.approx(fit.fitted.to_numpy())


def test_a_slope_without_a_fixed_part_has_the_group_coefficients_of_lme4(tmp_path):
    jglmm.fit("Reaction ~ 1 + (Days | Subject)", jglmm.datasets.load("sleepstudy")).save(tmp_path / "fit")
    table = jglmm.load(tmp_path / "fit").group_coef["Subject"][["Intercept", "Days"]]
    np.testing.assert_allclose(table[:2], [[249.45718, 20.60103], [218.35977, 0.21352]], rtol=0, atol=1e-3)
