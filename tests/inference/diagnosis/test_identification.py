"""Variances that the data do not determine, against the rank of the dense derivatives of V."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jglmm
from jglmm.datasets import load
from jglmm.inference.diagnosis import identification
from jglmm.specification.responses import build_models

TERMS = {
    "(1 | g)": ("g", ["1"]),
    "(x | g)": ("g", ["1", "x"]),
    "(x + z | g)": ("g", ["1", "x", "z"]),
    "(0 + z | g)": ("g", ["z"]),
    "(1 | h)": ("h", ["1"]),
    "(z | h)": ("h", ["1", "z"]),
}


def said(formula, data, family="gaussian", **options):
    return " ".join(identification.messages(build_models(formula, data, family, **options))).replace("'", "")


def panel(groups, visits, seed=0):
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(groups * visits), visits)
    eta = rng.normal(size=groups)[g] + 0.5 * rng.normal(size=groups)[g] * t / visits
    data = pd.DataFrame({"g": g, "twin": -g, "t": t, "arm": g % 2, "row": np.arange(len(g))})
    return data.assign(
        x=rng.normal(size=len(g)),
        y=eta + rng.normal(size=len(g)),
        count=rng.poisson(np.exp(1 + eta)),
        event=1 * (eta + rng.logistic(size=len(g)) > 0),
    )


def is_determined(data, terms, X):
    """Whether the derivatives of the covariance of all error contrasts are linearly independent."""
    data, K = data.assign(**{"1": 1.0}), linalg.null_space(X.T)
    derivatives = [np.eye(len(data))]
    for factor, columns in terms:
        same = np.equal.outer(*[data[factor].to_numpy()] * 2)
        for a, b in itertools.combinations_with_replacement(columns, 2):
            derivatives.append(same * (np.outer(data[a], data[b]) + np.outer(data[b], data[a])))
    return np.linalg.matrix_rank([(K.T @ d @ K).ravel() for d in derivatives], 1e-8) == len(derivatives)


@pytest.mark.exhaustive
def test_random_designs_in_any_units_agree_with_the_dense_rank():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        data = panel(rng.choice([3, 6, 15]), rng.choice([2, 3, 4]), rng.integers(1000))
        g, t, noise = data["g"], data["t"], rng.normal(size=len(data))
        data["x"] = [t, data["x"], g % 2, g % 3][rng.integers(4)]
        data["z"] = [t**2, noise, t % 2][rng.integers(3)]
        data["h"] = [-g, g // 2, t, data["row"] % 5][rng.integers(4)]
        chosen = [rng.choice(list(TERMS)[:4]), *rng.choice(list(TERMS)[4:], rng.integers(2))]
        fixed = rng.choice(["x", "x", "x + factor(h)"]) if data["h"].nunique() < 6 else "x"
        X = np.column_stack([data["x"], pd.get_dummies(data["h"] * ("h" in fixed))]).astype(float)
        expected = is_determined(data, [TERMS[term] for term in chosen], X)
        moved = data.assign(x=(data["x"] + rng.choice([0, 2000])) * 10.0 ** rng.integers(-6, 7))
        formula = f"y ~ {fixed} + {' + '.join(chosen)}"
        assert (not said(formula, moved)) == expected, (formula, data)
        verdicts.append(expected)
    assert 50 < sum(verdicts) < 150


@pytest.mark.parametrize("groups", [20, 3000])
@pytest.mark.parametrize(
    ("formula", "visits", "options", "expected"),
    [
        ("y ~ t + (t | g)", 2, {}, r"sd\(t \| g\), sigma.*too few rows"),
        ("y ~ t + (0 + factor(t) | g)", 3, {}, "sigma.*too few rows"),
        (
            "y ~ t + (1 | g) + (1 | twin) + (1 | t)",
            3,
            {},
            r"mine [^,]* g\), [^,]*twin\):.*Keep one",
        ),
        ("y ~ t + (arm | g)", 4, {}, r"mine sd\(arm \| g\), cor.*constant within"),
        ("y ~ factor(arm) + (1 | arm) + (1 | g)", 4, {}, r"mine sd\(Intercept \| arm\):.*fixed effects"),
        ("y ~ t + (0 + factor(arm) || g)", 4, {"correlation": "cs(g)"}, "Leave out correlation="),
        ("y ~ t + (1 | g)", 2, {"correlation": "ar1(t | g)"}, "too few lags"),
        ("y ~ t + (t | g)", 2, {"dispersion": "~ t"}, "too few rows"),
        ("count ~ t + (1 | g) + (1 | twin)", 3, {"family": "poisson"}, "Keep one"),
        ("event ~ t + (t | g)", 2, {"family": "binomial"}, "binary response"),
        (["y ~ t + (t | g)", "x ~ t + (1 | g)"], 2, {}, r"y:t"),
    ],
)
def test_the_parameters_and_the_cure_are_named(formula, visits, options, expected, groups):
    assert re.search(expected, said(formula, panel(groups, visits), **options))


@pytest.mark.parametrize("groups", [20, 3000])
@pytest.mark.parametrize(
    ("formula", "visits", "options"),
    [
        ("y ~ t + (t | g)", 3, {}),
        ("y ~ x + (x | g)", 2, {}),
        ("y ~ t + (t || g)", 2, {}),
        ("y ~ t + (t | g)", 2, {"dispersion": 1.0}),
        ("y ~ t + (0 + factor(arm) || g)", 2, {}),
        ("y ~ t + (1 | g)", 3, {"correlation": "ar1(t | g)"}),
        ("y ~ t", 2, {"correlation": "cs(g)", "dispersion": "~ t"}),
        ("y ~ t + (1 | g)", 2, {"dispersion": "~ t"}),
        ("count ~ t + (1 | g) + (1 | row)", 3, {"family": "poisson"}),
        ("count ~ t + (t | g)", 2, {"family": "poisson"}),
        ("event ~ t + (1 | g)", 2, {"family": "binomial"}),
        (["y ~ t + (t | g)", "x ~ t + (t | g)"], 3, {}),
    ],
)
def test_their_identified_neighbours_are_silent(formula, visits, options, groups):
    assert not said(formula, panel(groups, visits), **options)


def test_one_longer_group_among_thousands_determines_a_slope():
    data = panel(5000, 3).query("t < 2 or g == 1234")
    assert not said("y ~ t + (t | g)", data)


def test_a_known_covariance_tells_a_factor_from_its_twin_unless_it_is_the_identity():
    data, formula = panel(30, 3), "y ~ t + (1 | g) + (1 | twin)"
    assert not said(formula, data, covariance={"g": pd.DataFrame(linalg.toeplitz(0.5 ** np.arange(30)))})
    assert "Keep one" in said(formula, data, covariance={"g": pd.DataFrame(3 * np.eye(30))})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + (t | g)", {}),
        ("y ~ t + (t | g)", {"method": "em"}),
        ("y ~ t + (1 | g)", {"correlation": "ar1(t | g)"}),
        ("count ~ t + (arm | g)", {"family": "poisson"}),
        ("event ~ t + (t | g)", {"family": "binomial"}),
    ],
)
def test_a_fit_warns_wherever_it_ends_on_the_ridge(formula, options):
    for seed in range(3):
        with pytest.warns(jglmm.ConvergenceWarning) as caught:
            fit = jglmm.fit(formula, panel(60, 2, seed), **options)
        assert "do not determine" in str(caught[0].message)
        assert "do not determine" in fit.diagnostics["messages"][0]


def test_a_batch_names_the_replicates_whose_gaps_leave_variances_open():
    data, formula = load("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    kept = {"all": range(10), "ends": [0, 9], "three": [0, 4, 9]}
    responses = {name: data.Reaction.where(data.Days.isin(days)) for name, days in kept.items()}
    with pytest.warns(jglmm.ConvergenceWarning, match=r"replicates 'ends'\. The data do not determine"):
        jglmm.fit_many(formula, data, responses)


@pytest.mark.parametrize("groups", [3, 700])
@pytest.mark.parametrize("visits", [2, 3])
def test_some_rows_are_judged_as_a_table_of_them_is(groups, visits):
    data, formula = panel(groups, 8), "y ~ factor(t) + (t | g)"
    present = np.flatnonzero(data.t >= 8 - visits)
    found = identification.messages(build_models(formula, data, "gaussian"), present)
    assert " ".join(found).replace("'", "") == said(formula, data.iloc[present])
    assert bool(found) == (visits == 2)


def test_constant_working_weights_cannot_tell_row_effects_from_the_dispersion():
    data, formula = load("sleepstudy"), "Reaction ~ Days + (1 | Subject/Days)"
    with pytest.warns(jglmm.ConvergenceWarning, match=r"determine 'sd\(Intercept . Subject:Days\)', 'disp"):
        jglmm.fit(formula, data, "gamma", link="log", method="pql")
    assert not said(formula, data, "gamma", link="log")
    identified = build_models("Reaction ~ Days + (Days | Subject)", data, "gamma", link="log")
    assert not identification.messages(identified, linearised=True)


def test_a_batch_warns_once():
    data = load("sleepstudy").query("Days in (0, 9)")
    with pytest.warns(jglmm.ConvergenceWarning, match="do not determine") as caught:
        jglmm.fit_many("Reaction ~ Days + (Days | Subject)", data, {"a": data.Reaction, "b": -data.Reaction})
    assert len(caught) == 1
