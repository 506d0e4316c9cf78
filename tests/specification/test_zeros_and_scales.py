"""`zero_inflation=`, and random terms in `dispersion=`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jglmm
from jglmm.specification.building import build_model

SALAMANDERS = (
    jglmm.datasets.load("Salamanders").astype({"mined": str}).assign(share=lambda d: d["count"] / 40)
)
MINED = "count ~ mined + (1 | site)"
ZEROS = "~ mined + offset(DOP / 2) + (1 | spp)"


def sds(fit):
    return np.concatenate([np.sqrt(np.diag(matrix)) for matrix in fit.varcorr.values()])


def assert_like_glmmtmb(fit, loglik, n_params, coef, zero, zero_se, sd):
    """The values are those of glmmTMB 1.1.5."""
    assert fit.converged
    assert fit.n_params == n_params
    assert_allclose(fit.loglik, loglik, rtol=0, atol=1e-4)
    assert_allclose([*fit.coef, *fit.zero_coef, *sds(fit)], [*coef, *zero, *sd], rtol=0, atol=1e-3)
    assert_allclose(fit.zero_se, zero_se, 2e-3)


@pytest.fixture(scope="module")
def inflated():
    return jglmm.fit(MINED, SALAMANDERS, "poisson", zero_inflation=ZEROS)


def test_zero_inflation_with_an_offset_and_a_random_term(inflated):
    zero, zero_se = [-0.820997, 1.861617], [0.379053, 0.375196]
    assert_like_glmmtmb(inflated, -931.038244, 6, [1.219223, -1.489455], zero, zero_se, [0.426258, 0.928828])
    assert_allclose(inflated.se, [0.129990, 0.321911], 2e-3)
    assert_allclose(inflated.fitted.iloc[[0, 49]], [0.269017, 2.426498], 1e-3)


def test_each_part_keeps_its_own_names(inflated):
    names = ["Intercept", "mined[T.yes]"]
    for labelled in (inflated.coef, inflated.se, inflated.vcov, inflated.zero_coef, inflated.zero_se):
        assert list(labelled.index) == names
    assert list(inflated.varcorr) == list(inflated.ranef) == ["site", "zero:spp"]
    assert inflated.family_parameters.empty
    for factor, fixed in {"site": inflated.coef, "zero:spp": inflated.zero_coef}.items():
        expected = inflated.ranef[factor].reindex(columns=names, fill_value=0.0) + fixed
        pd.testing.assert_frame_equal(inflated.group_coef[factor], expected)
    assert_allclose(inflated.params.beta, [*inflated.coef, *inflated.zero_coef])


def test_the_summary_has_a_table_for_each_part(inflated):
    conditional, zeros = str(inflated.summary()).split("Conditional model")[1].split("Zero-inflation model")
    assert "-1.489" in conditional
    assert "1.86" in zeros
    assert f"Zero inflation: {ZEROS}" in str(inflated.summary())


def test_a_saved_or_pickled_fit_is_whole(inflated, tmp_path):
    inflated.save(tmp_path / "fit")
    for again in (jglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(inflated))):
        assert str(again.summary()) == str(inflated.summary())
        assert_allclose(again.predict(SALAMANDERS), inflated.fitted)


@pytest.mark.exhaustive
def test_a_search_starts_where_it_is_told_to(inflated):
    parts = {"coef": inflated.coef, "zero_coef": inflated.zero_coef, "varcorr": inflated.varcorr}
    for start in (inflated, inflated.params, parts):
        with warnings.catch_warnings(action="ignore", category=jglmm.ConvergenceWarning):
            again = jglmm.fit(MINED, SALAMANDERS, "poisson", zero_inflation=ZEROS, start=start, max_iter=0)
        assert_allclose(again.params.beta, inflated.params.beta)
        assert_allclose(sds(again), sds(inflated), 0.02)
    partial = jglmm.fit(MINED, SALAMANDERS, "poisson", zero_inflation=ZEROS, start={"coef": [1, -1]})
    assert_allclose(partial.loglik, inflated.loglik, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("formula", "family", "link", "loglik", "coef", "sd"),
    [
        (MINED, "gamma", "log", -877.507815, [1.285877, -0.678768], 0.122672),
        ("share ~ mined + (1 | site)", "beta", None, 39.949956, [-2.276927, -0.419461], 0),
    ],
)
def test_a_hurdle_for_a_continuous_response(formula, family, link, loglik, coef, sd):
    fit = jglmm.fit(formula, SALAMANDERS, family, link=link, zero_inflation="~ .")
    assert_like_glmmtmb(fit, loglik, 7, coef, [-0.517306, 2.351245], [0.217476, 0.341395], [sd, 0.635058])
    assert "Hurdle model" in str(fit.summary())


@pytest.mark.exhaustive
def test_a_hurdle_is_its_two_parts_fitted_apart():
    data = SALAMANDERS.assign(none=lambda d: d["count"] == 0)
    both = jglmm.fit(MINED, data, "lognormal", zero_inflation="~ cover + (1 | spp)")
    parts = (
        jglmm.fit(MINED, data[~data.none], "lognormal"),
        jglmm.fit("none ~ cover + (1 | spp)", data, "binomial"),
    )
    assert_allclose(both.loglik, sum(part.loglik for part in parts), 1e-9)
    assert_allclose([*both.se, *both.zero_se], [se for part in parts for se in part.se], 1e-4)


@pytest.mark.exhaustive
def test_a_known_covariance_of_the_zeros_effects(inflated):
    levels = [*inflated.ranef["zero:spp"].index, "unseen"]
    known = {"zero:spp": pd.DataFrame(4 * np.eye(len(levels)), levels, levels)}
    fit = jglmm.fit(MINED, SALAMANDERS, "poisson", zero_inflation=ZEROS, covariance=known)
    assert_allclose([fit.loglik, *sds(fit)], [inflated.loglik, *sds(inflated) / [1, 2]], 1e-5)
    assert list(fit.ranef["zero:spp"].index) == levels
    assert_allclose(fit.predict(SALAMANDERS), inflated.fitted, 1e-4)


@pytest.mark.exhaustive
def test_a_column_is_aliased_only_within_its_own_formula(inflated):
    data = SALAMANDERS.assign(twin=SALAMANDERS.mined)
    fit = jglmm.fit(MINED, data, "poisson", zero_inflation=ZEROS + " + twin")
    assert (fit.diagnostics["aliased"], fit.n_params) == (["zero:twin[T.yes]"], 6)
    assert_allclose(fit.predict(data), inflated.fitted, 1e-5)
    assert_allclose(fit.anova()["p_value"].iloc[0], inflated.anova()["p_value"].iloc[0], 1e-4)
    with pytest.warns(jglmm.DataWarning, match="aliased zero:twin"):
        fit.predict(data.assign(twin="yes"))


def test_a_row_that_one_formula_lacks_is_dropped_from_all():
    data = SALAMANDERS.copy()
    data.loc[0, "DOP"], data.loc[1, "spp"], data.loc[2, "cover"] = np.nan, None, np.nan
    model = build_model(MINED, data, "negbin", zero_inflation=ZEROS, dispersion="~ cover + (1 | site)")
    assert model.frame.n_missing == 3
    assert all(part.frame.index.equals(data.index[3:]) for part in model.predictors.values())
    rows = model.encode(data, factors=model.effect_names)
    assert np.array_equal(rows.complete, data.index >= 3)
    assert np.array_equal(rows.X[3:], model.frame.X)
    assert_allclose(rows.further_offsets[-1][3:], data.DOP[3:] / 2)


@pytest.mark.parametrize(
    ("given", "columns", "factors"),
    [
        ("~ .", ["Intercept", "cover", "DOP"], ["zero:site"]),
        ("~ . - DOP + DOY + (1 | spp)", ["Intercept", "cover", "DOY"], ["zero:site", "zero:spp"]),
        ("~ 0", [], []),
    ],
)
def test_a_dot_stands_for_the_conditional_terms_without_offsets(given, columns, factors):
    formula = "count ~ cover + DOP + offset(log(sample)) + (1 | site)"
    model = build_model(formula, SALAMANDERS, "poisson", zero_inflation=given)
    assert model.frame.columns[3:] == tuple(f"zero:{name}" for name in columns)
    assert list(model.effect_names)[1:] == factors
    assert all(offset is None for offset in model.further_offsets)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_inflation": True}, "such as '~ 1'"),
        ({"zero_inflation": "count ~ 1"}, "nothing to the left"),
        ({"zero_inflation": "~ . * DOP"}, "Write out the terms"),
        ({"zero_inflation": "~ log1p(count)"}, "also in zero_inflation"),
        ({"family": "quasipoisson"}, "needs a likelihood"),
        ({"family": "binomial", "formula": "I(count > 0) ~ mined"}, "cannot be told from a failure"),
        ({"family": "gamma", "formula": "I(count * (spp != 'PR')) ~ spp"}, r"do not determine 'spp\[T.PR\]'"),
        ({"method": "pql"}, "method='pql' does not serve a model with zero_inflation="),
        ({"method": "mcem"}, "method='mcem' does not serve"),
        ({"reml": True}, "REML does not serve"),
        ({"correlation": "cs(site)"}, "correlation= does not serve"),
        ({"formula": [MINED, "sample ~ mined"]}, "A list of formulas does not serve"),
        ({"start": {"zero_coef": {"mined": 1}}}, "zero_coef names 'mined'"),
        ({"start": {"family_parameters": {"df": 3}}}, "has no family_parameters"),
        ({"zero_inflation": None, "start": {"zero_coef": [0]}}, "no structural zeros"),
        ({"dispersion": "~ (1 | spp)"}, "Use negbin"),
        (
            {"family": "gaussian", "zero_inflation": None, "dispersion": "~ (1 | spp)", "method": "em"},
            "does not serve a model with random terms in dispersion=",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(
            **{"formula": MINED, "data": SALAMANDERS, "family": "poisson", "zero_inflation": "~ 1"} | options
        )


@pytest.mark.parametrize("function", [jglmm.mixture, jglmm.select, jglmm.bayes])
def test_other_analyses_refuse_a_family_with_a_shape(function):
    with pytest.raises(
        jglmm.InputError, match=f"jglmm.{function.__name__} does not serve the student family"
    ):
        function("cover ~ DOP", SALAMANDERS, "student")


GROUPS, SIZE = 60, 16


@pytest.fixture(scope="module")
def scales():
    """Data whose means have an SD of 1 and whose log variances have one of 0.8; those; and the fit."""
    generator, g = np.random.default_rng(5), np.repeat(np.arange(GROUPS), SIZE)
    x, logs = generator.normal(size=len(g)), generator.normal(0, 0.8, GROUPS)
    y = generator.normal(2 + x + generator.normal(size=GROUPS)[g], np.exp((0.5 * x + logs[g]) / 2))
    data = pd.DataFrame({"g": g, "x": x, "y": y})
    return data, logs, jglmm.fit("y ~ x + (1 | g)", data, dispersion="~ x + (1 | g)")


def test_a_random_dispersion_is_recovered(scales):
    data, logs, fit = scales
    assert (fit.converged, fit.method, fit.reml, fit.n_params) == (True, "laplace", False, 6)
    assert (abs(fit.dispersion_coef - [0, 0.5]) < 3 * fit.dispersion_se).all()
    # Three standard errors of an SD from 60 groups.
    assert_allclose(sds(fit), [1, 0.8], 0.33)
    effects = fit.ranef["dispersion:g"]["Intercept"]
    assert np.corrcoef(effects, logs)[0, 1] > 0.85
    by_group = fit.group_coef["dispersion:g"].loc[data.g]
    assert_allclose(np.log(fit.dispersion), by_group["Intercept"] + by_group["x"] * data.x.to_numpy())
    assert_allclose(fit.sigma**2, fit.dispersion)


def test_a_random_dispersion_has_laplaces_likelihood(scales):
    data, _, fit = scales
    (a, b), (c, d), spread, total = fit.coef, fit.dispersion_coef, sds(fit), 0.0
    for x, y in zip(*(data[name].to_numpy().reshape(GROUPS, SIZE) for name in "xy"), strict=True):

        def parts(u, x=x, y=y):
            rest, precision = y - a - b * x - u[0], np.exp(-c - d * x - u[1])
            cross, squares = rest @ precision, rest**2 @ precision
            value = -0.5 * (squares - np.log(precision / (2 * np.pi)).sum() + np.square(u / spread).sum())
            curvature = np.array([[precision.sum(), cross], [cross, squares / 2]]) + np.diag(spread**-2)
            return value, np.array([cross, (squares - SIZE) / 2]) - u / spread**2, curvature

        mode = optimize.root(lambda u: parts(u)[1], [np.mean(y - a - b * x), 0], tol=1e-12).x
        value, _, curvature = parts(mode)
        total += value - np.log(spread).sum() - 0.5 * np.linalg.slogdet(curvature)[1]
    assert_allclose(fit.loglik, total, 1e-9)


@pytest.mark.exhaustive
def test_quadrature_integrates_a_random_dispersion(scales):
    data = scales[0]
    fit = jglmm.fit("y ~ x", data, dispersion="~ 1 + (1 | g)", method="agq", nodes=25)
    logs = np.linspace(-8, 8, 2001) * sds(fit)
    rest = (data.y - fit.fitted).to_numpy().reshape(GROUPS, SIZE, 1)
    densities = stats.norm.logpdf(rest, 0, np.exp((fit.dispersion_coef.item() + logs) / 2)).sum(axis=1)
    weights = stats.norm.pdf(logs, 0, sds(fit)) * (logs[1] - logs[0])
    assert_allclose(fit.loglik, special.logsumexp(densities, 1, weights).sum(), 1e-9)
