"""Profile intervals against lme4 1.1-31, MASS 7.3-58.2, closed forms and dense likelihoods."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jglmm
from jglmm.datasets import load
from jglmm.inference.intervals import profiles

RISE = stats.chi2.ppf(0.95, 1)
SLEEP = "Reaction ~ Days + (Days | Subject)"
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def assert_limits(table, expected):
    """R interpolates its profiles with splines, which are good to a thousandth of an interval."""
    expected = np.array(expected)
    assert (np.abs(table.to_numpy() - expected) <= 1e-3 * np.diff(expected)).all(), table


def least(deviance, starts, held=None):
    """The least deviance from any start, with the entry `held[0]` at `held[1]`."""

    def free(vector):
        return deviance(vector if held is None else np.insert(vector, *held))

    starts = [start if held is None else np.delete(start, held[0]) for start in starts]
    return min(optimize.minimize(free, start, options={"gtol": 1e-4}).fun for start in starts)


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit(SLEEP, load("sleepstudy"))


def test_a_reml_fit_gives_lme4s_limits_on_the_ml_deviance(sleep):
    table = sleep.confint("profile")
    expected = {
        "Intercept": (237.680696, 265.129515),
        "Days": (7.358653, 13.575919),
        "sd(Intercept | Subject)": (14.381473, 37.715992),
        "sd(Days | Subject)": (3.801164, 8.753385),
        "cor(Intercept, Days | Subject)": (-0.481501, 0.684986),
        "sigma": (22.898267, 28.857997),
    }
    assert list(table.index) == list(expected)
    assert list(table.columns) == ["lower", "upper"]
    assert_limits(table, list(expected.values()))
    assert_allclose(jglmm.fit(SLEEP, load("sleepstudy"), reml=False).confint("profile"), table, rtol=1e-6)


def test_units_and_origins_do_not_matter(sleep):
    data = load("sleepstudy")
    moved = data.assign(Days=(data.Days + 2020) * 1e6, Reaction=data.Reaction + 1e6)
    table, rows = jglmm.fit(SLEEP, moved).confint("profile"), ["Days", "sd(Days | Subject)", "sigma"]
    assert_allclose(table.loc[rows].mul([1e6, 1e6, 1], axis=0), sleep.confint("profile").loc[rows], rtol=1e-6)
    correlation = table.iloc[4]
    assert -1 < correlation.lower < correlation.upper < -0.9999


def test_slopes_that_are_measured_almost_exactly_have_the_limits_of_a_normal_sample():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(18), 10)
    x, slopes = generator.normal(size=180), generator.normal(size=18)
    data = {"y": x * slopes[g] + 1e-4 * generator.normal(size=180), "x": x, "g": g}
    ratio = slopes.var() / jglmm.fit("y ~ x + (x | g)", data).confint("profile").loc["sd(x | g)"] ** 2
    assert_allclose(18 * (ratio - 1 - np.log(ratio)), RISE, rtol=1e-3)


def test_crossed_factors_keep_their_labels_in_any_order():
    fit = jglmm.fit("diameter ~ (1 | sample) + (1 | plate)", load("Penicillin"))
    rows = ["Intercept", "sd(Intercept | plate)", "sd(Intercept | sample)", "sigma"]
    expected = [(21.266627, 24.677818), (0.633566, 1.182104), (1.095789, 3.556291), (0.485845, 0.629453)]
    assert_limits(fit.confint("profile", parameters=rows), expected)


def test_a_variance_estimated_as_zero():
    table = jglmm.fit("Yield ~ (1 | Batch)", load("Dyestuff2")).confint("profile")
    assert_limits(table, [(4.312100, 7.019092), (0, 2.084044), (2.892831, 4.815833)])
    assert table.lower.iloc[1] == 0


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(-1.901156, -0.947795), (-2.500601, -0.800831), (0.346094, 1.099882)]),
        ({"method": "agq"}, [(-1.904684, -0.946213), (-2.500192, -0.799592), (0.348802, 1.111297)]),
    ],
)
def test_binomial_fits_give_lme4s_limits(options, expected):
    """lme4 ran with tolPwrss = 1e-12, and with nAGQ = 15."""
    fit = jglmm.fit(HERDS, load("cbpp"), "binomial", **options)
    assert_limits(fit.confint("profile", parameters=["Intercept", "period[T.4]", "variance"]), expected)


@pytest.mark.parametrize(("root", "edges"), [([[1.0, 0], [0.9, 0]], 1), ([[0, 0], [0, 0]], 4)])
def test_singular_fits_against_a_dense_likelihood(root, edges):
    generator, g = np.random.default_rng(3), np.repeat(np.arange(8), 5)
    X = np.column_stack([np.ones(40), generator.normal(size=40)])
    y = (X * (generator.normal(size=(8, 2)) @ np.transpose(root))[g]).sum(1) + generator.normal(size=40)
    fit = jglmm.fit("y ~ x + (x | g)", {"y": y, "x": X[:, 1], "g": g}, reml=False)
    assert fit.singular

    def deviance(vector):
        first, second, angle, sigma = vector[2:]
        shared = abs(first * second) * np.sin(angle)
        V = X @ [[first**2, shared], [shared, second**2]] @ X.T * (g[:, None] == g) + sigma**2 * np.eye(40)
        residual = y - X @ vector[:2]
        return np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)

    starts, found = [np.array([0, 0, 0.7, 0.7, angle, 1]) for angle in (-1, 1)], 0
    for (index, _), limit in np.ndenumerate(fit.confint("profile").to_numpy()):
        rise = least(deviance, starts, (index, np.arcsin(limit) if index == 4 else limit)) + 2 * fit.loglik
        on_edge = limit in (-1, 0, 1)
        found += on_edge
        assert rise < RISE if on_edge else rise == pytest.approx(RISE, abs=1e-3)
    assert found == edges


def test_a_weighted_regression_has_closed_forms():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(30, 3)), columns=["y", "x", "o"])
    data = data.assign(twice=2 * data.x, w=generator.uniform(0.5, 3, 30), z=data.x**2)
    table = jglmm.fit("y ~ x + twice + z + offset(o)", data, weights="w").confint("profile", 0.9)
    X = np.column_stack([np.ones(30), data.x, data.z]) * np.sqrt(data.w.to_numpy())[:, None]
    beta, (squares,) = np.linalg.lstsq(X, (data.y - data.o) * np.sqrt(data.w))[:2]
    rise = stats.chi2.ppf(0.9, 1)
    reach = np.sqrt(np.expm1(rise / 30) * squares * np.diag(np.linalg.inv(X.T @ X)))
    assert_allclose(table.loc[["Intercept", "x", "z"]].T, [beta - reach, beta + reach], rtol=1e-6)
    ratio = squares / 30 / table.loc["sigma"] ** 2
    assert_allclose(30 * (ratio - 1 - np.log(ratio)), rise, rtol=1e-6)
    assert table.loc["twice"].isna().all()


def test_a_model_without_fixed_terms():
    data = load("Dyestuff2")
    table = jglmm.fit("Yield ~ 0 + (1 | Batch)", data).confint("profile")
    same = data.Batch.to_numpy()[:, None] == data.Batch.to_numpy()

    def deviance(v):
        return -2 * stats.multivariate_normal(cov=v[0] ** 2 * same + v[1] ** 2 * np.eye(30)).logpdf(
            data.Yield
        )

    starts = [np.array([5.0, 4.0])]
    rises = [least(deviance, starts, (i, limit)) for (i, _), limit in np.ndenumerate(table.to_numpy())]
    assert_allclose(np.subtract(rises, least(deviance, starts)), RISE, atol=1e-4)


def test_a_poisson_regression_gives_the_limits_of_mass():
    table = jglmm.fit("Days ~ Eth + Sex", load("quine"), "poisson").confint("profile")
    assert_limits(table, [(2.911498, 3.040571), (-0.638668, -0.474722), (0.087826, 0.247795)])


def test_separation_leaves_one_side_open():
    data = {"y": [0, 0, 0, 0, 3, 1, 2, 4], "f": list("aaaabbbb")}
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation"):
        fit = jglmm.fit("y ~ f", data, "poisson")
    table = fit.confint("profile")
    # Four zeros have the deviance 8 exp(intercept).
    assert_allclose(table.loc["Intercept"], [-np.inf, np.log(RISE / 8)], rtol=1e-6)
    # Given the total of 10, the contrast is the logit of the share in b.
    assert_allclose(table.loc["f[T.b]"], [-np.log(np.expm1(RISE / 20)), np.inf], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "y", "edge"),
    [
        ("negbin", [52, 52, 40, 30, 24, 20], np.inf),
        ("negbin", [52, 62, 30, 38, 18, 24], np.inf),
        ("genpoisson", [52, 52, 40, 30, 24, 20], 0.5),
    ],
)
def test_a_dispersion_ends_at_its_boundary(family, y, edge):
    x = np.arange(1, 7)
    fit = jglmm.fit("y ~ x", {"y": y, "x": x}, family)
    limits = fit.confint("profile").loc["dispersion"].tolist()
    limits.remove(pytest.approx(edge, rel=1e-15))

    def deviance(vector):
        return -2 * oracles.log_density(family, np.array(y), np.exp(vector[0] + vector[1] * x), *limits).sum()

    assert least(deviance, [fit.coef.to_numpy()]) + 2 * fit.loglik == pytest.approx(RISE, abs=1e-4)


def test_traces_run_through_the_estimates_to_the_limits(sleep):
    traces, table = profiles.traces(sleep._record), sleep.confint("profile", 0.99)
    assert list(traces.parameter.unique()) == list(table.index)
    for label, trace in traces.groupby("parameter"):
        assert (np.diff(trace[["value", "signed_root"]], axis=0) > 0).all()
        assert_allclose(trace.value.iloc[[0, -1]], table.loc[label])
        assert_allclose(trace.signed_root.iloc[[0, 8, -1]], stats.norm.ppf([0.005, 0.5, 0.995]), atol=1e-5)


def test_a_profile_that_fails_gives_nan_and_a_warning(monkeypatch):
    fit = jglmm.fit(SLEEP, load("sleepstudy"), reml=False)
    monkeypatch.setattr(profiles, "_MOST_STEPS", 0)
    with pytest.warns(jglmm.ConvergenceWarning, match="below sigma, above sigma") as caught:
        table = fit.confint("profile", parameters="sigma")
    assert table.isna().all(axis=None)
    assert caught[0].filename == __file__


def test_a_limit_is_not_taken_from_a_lesser_maximum():
    """Followed outward from the estimate alone, the root of this deviance is 0.57 too high at a limit."""
    rng = np.random.default_rng([7, 65])
    levels = rng.choice([5, 6, 8])
    shares = rng.dirichlet(np.ones(levels) * rng.choice([1, 20]))
    g = np.append(np.arange(levels), rng.choice(levels, 48 - levels, p=shares))
    x = rng.normal(size=48) + rng.choice([0, 2])
    effects = rng.normal(size=(levels, 2)) * rng.choice([0, 0.3, 1, 2], 2)
    y = effects[g, 0] + (0.5 + effects[g, 1]) * x + rng.normal(size=48)
    fit, X = jglmm.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, reml=False), np.c_[np.ones(48), x]

    def deviance(vector):
        Z = X @ [[vector[0], 0], vector[1:3]]
        V = np.equal.outer(g, g) * (Z @ Z.T) + np.exp(vector[3]) * np.eye(48)
        weighted = np.linalg.solve(V, X).T
        return -2 * stats.multivariate_normal.logpdf(y, X @ np.linalg.solve(weighted @ X, weighted @ y), V)

    starts = [np.array([0, slope, 0.3, 0]) for slope in (-1, 1)]
    for limit in fit.confint("profile").loc["sd(Intercept | g)"]:
        rise = least(deviance, starts, (0, limit)) + 2 * fit.loglik
        assert rise == pytest.approx(RISE, abs=1e-3) if limit else rise < RISE
