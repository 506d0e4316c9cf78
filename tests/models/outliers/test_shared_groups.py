"""Deleting groups that share effects: one step against single refits."""

import numpy as np
import pandas as pd
import pytest

import jglmm

WIDE = pytest.mark.exhaustive


def design(family):
    rng, rows = np.random.default_rng(3), 2400
    a, b, x = rng.integers(300, size=rows), rng.integers(150, size=rows), rng.normal(size=rows)
    data = pd.DataFrame({"a": a, "b": b, "c": rng.integers(12, size=rows), "outer": a // 5, "x": x})
    eta = x * (0.5 + 0.5 * rng.normal(size=300)[a])
    eta += sum(0.7 * rng.normal(size=300)[data[name]] for name in ("a", "b", "c", "outer"))
    y = eta + rng.normal(size=rows) if family == "gaussian" else rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return data.assign(y=y, batch=rng.permutation(rows) // 3)


def values(fit):
    return pd.concat([fit.coef, fit.varcorr_se()["estimate"]])


@pytest.mark.parametrize(
    ("terms", "by", "options"),
    [
        ("(1 | a) + (1 | b) + (1 | c)", "a", {}),
        pytest.param("(1 | a) + (1 | b) + (1 | c)", "b", {"reml": False}, marks=WIDE),
        pytest.param("(1 | a) + (1 | b) + (1 | c)", "batch", {}, marks=WIDE),
        pytest.param("(x | a) + (1 | outer) + (1 | b)", "a", {"solver": "sparse"}, marks=WIDE),
        pytest.param("(x | a) + (1 | outer)", "a", {}, marks=WIDE),
        pytest.param("(1 | a) + (1 | b)", "a", {"family": "binomial"}, marks=WIDE),
    ],
)
def test_one_step_is_close_to_a_deletion(terms, by, options):
    data = design(options.get("family", "gaussian"))

    def fitted(rows):
        return jglmm.fit(f"y ~ x + {terms}", rows, tol=1e-16, **options)

    fit = fitted(data)
    found = fit.influence(data[by], refit=False).deleted
    assert found.notna().all(axis=1).mean() > 0.95
    steps = found.dropna().iloc[:: len(found) // 8]
    exact = pd.DataFrame(
        [values(fitted(data[data[by] != k])) - values(fit) for k in steps.index], steps.index
    )
    error = np.sqrt(((steps - exact) ** 2).mean() / (exact**2).mean())
    assert error.max() < 0.05


@WIDE
def test_only_the_large_groups_are_refitted():
    data = design("gaussian")
    fit, groups = jglmm.fit("y ~ x + (1 | a) + (1 | b)", data), data.a.clip(lower=40)
    found = fit.influence(groups)
    assert found.refitted[found.refitted].index.tolist() == [40]
    exact = values(jglmm.fit(fit.formula, data[groups != 40])) - values(fit)
    assert found.deleted.loc[40].tolist() == pytest.approx(exact.tolist(), abs=1e-4)
    assert fit.influence(groups, refit=False).deleted.loc[40].isna().all()
