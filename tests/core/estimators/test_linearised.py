"""The linearised methods, against their papers' equations and against R 4.2 with MASS 7.3-58.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.datasets import load
from tests.core.estimators.working_models import check_fixed_point, table, working_model

exhaustive = pytest.mark.exhaustive
SUCCESSES = "cbind(s, n - s)"


def case(method, family, link, response, terms="(1 | g)", *, wide=True, **options):
    name = "-".join([method, family, link, *options])
    arguments = f"{response} ~ x + {terms}", family, {"method": method, "link": link, **options}
    return pytest.param(*arguments, id=name, marks=[exhaustive] * wide)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        case("engel_keen", "poisson", "log", "count", wide=False, weights="w", offset="o"),
        case("mql", "binomial", "logit", SUCCESSES, wide=False),
        case("gar", "binomial", "probit", SUCCESSES, "(x | g)", wide=False),
        case("gumbel", "exponential", "log", "wait", wide=False),
        case("pql", "binomial", "cloglog", SUCCESSES, "(1 | h) + (x | g)"),
        case("pql", "negbin", "log", "count", dispersion=5.0),
        case("engel_keen", "binomial", "logit", SUCCESSES),
        case("engel_keen", "gamma", "inverse", "size"),
        case("gar", "binomial", "logit", SUCCESSES),
        case("gar", "poisson", "identity", "large"),
        case("gar", "exponential", "log", "wait", offset="o"),
        case("gar", "gamma", "inverse", "size"),
    ],
)
def test_the_estimates_solve_the_equations_of_the_paper(formula, family, options):
    data = table()
    y = data.s / data.n if family == "binomial" else data[formula.split()[0]]
    sizes = data.n if family == "binomial" else data.get(options.get("weights"), 1.0)
    for reml in (False, True):
        fit = jglmm.fit(formula, data, family, reml=reml, **options)
        model = working_model(fit, y, sizes, data.get(options.get("offset"), 0.0))
        information = check_fixed_point(fit, model, [model.R] * (family == "gamma"))
        details = fit._record.estimates.details
        assert_allclose(details["variance_vcov"], np.linalg.inv(information), rtol=2e-3, atol=1e-7)
        assert_allclose(details["row_weights"], 1 / np.diag(model.R), rtol=1e-4)
        residuals = model.z - model.X @ model.beta - model.Z @ model.b
        assert_allclose(details["row_residuals"], residuals, rtol=1e-4, atol=1e-4)
        assert fit.criterion("aic", "linearised") == pytest.approx(
            2 * (fit.n_params - model.loglik), abs=1e-3
        )
        assert np.isnan(fit.loglik)


def epilepsy(**options):
    return jglmm.fit(
        "y ~ lbase + trt + (1 | subject)",
        load("epil"),
        "quasipoisson",
        correlation="ar1(period | subject)",
        **options,
    )


def test_wolfinger_s_method_agrees_with_glmmpql():
    """With its stopping rule tightened from 1e-6 to 1e-16."""
    fit = epilepsy()
    assert (fit.method, fit.reml) == ("pql", False)
    assert_allclose(fit.coef, [1.8355592, 1.0031166, -0.2910902], atol=1e-5)
    assert_allclose(fit.se, [0.1066505, 0.0997050, 0.1489624], rtol=1e-5)
    found = [fit.varcorr["subject"].iloc[0, 0], fit.dispersion, fit.correlation]
    assert_allclose(found, [0.2171181, 2.0329223, 0.0148459], rtol=1e-4)


def test_a_quasi_glm_has_the_errors_of_glm():
    fit = jglmm.fit("Days ~ Eth + Sex", load("quine"), "quasipoisson")
    assert_allclose(fit.coef, [2.9766040343, -0.5564490371, 0.1678253280], atol=1e-7)
    assert_allclose(fit.se, [0.1266293187, 0.1608300542, 0.1569295107], rtol=1e-6)
    assert fit.dispersion == pytest.approx(14.79140447)


@exhaustive
def test_a_dispersion_formula_with_correlated_residuals():
    data, lag = table(), np.abs(table().t.to_numpy() - table()[["t"]].to_numpy())
    fit = jglmm.fit(
        "count ~ x + (1 | g)",
        data,
        "poisson",
        method="schall",
        reml=True,
        dispersion="~ late",
        correlation="ar1(t | g)",
    )
    rho, same = fit.correlation, data.g.to_numpy() == data[["g"]].to_numpy()
    model = working_model(fit, data["count"], correlation=same * rho**lag)
    late = (data.late.to_numpy() + data[["late"]].to_numpy()) / 2
    information = check_fixed_point(fit, model, [model.R, model.R * late, model.R * lag / rho])
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose(fit.varcorr_se().se.iloc[1:], errors[1:], rtol=2e-3)


@exhaustive
def test_gar_takes_each_level_s_variance_from_a_known_covariance():
    root = np.random.default_rng(0).normal(size=(16, 30)) * np.linspace(0.1, 0.25, 16)[:, None]
    known, data = root @ root.T, table()
    fit = jglmm.fit(
        "count ~ x + (1 | g)", data, "poisson", method="gar", covariance={"g": pd.DataFrame(known)}
    )
    check_fixed_point(fit, working_model(fit, data["count"], known={"g": known}))


@exhaustive
def test_stacked_responses_without_shared_effects_are_fitted_apart():
    data, formulas = table(), ["count ~ x + (1 | g)", f"{SUCCESSES} ~ x"]
    both = jglmm.fit(formulas, data, ["poisson", "quasibinomial"], method="pql", reml=True)
    counts, successes = map(jglmm.Fit, both._record.responses)
    check_fixed_point(counts, working_model(counts, data["count"]))
    model = working_model(successes, data.s / data.n, data.n)
    check_fixed_point(successes, model, [model.R])


def test_aliased_columns_and_missing_rows():
    data = table().assign(twice=2 * table().x)
    data.loc[[3, 50], "wait"] = np.nan
    fit = jglmm.fit("wait ~ x + twice + (1 | g)", data, "exponential", method="gumbel")
    assert np.isnan(fit.coef["twice"])
    check_fixed_point(fit, working_model(fit, data.wait.dropna(), data=data.dropna()))


@exhaustive
def test_a_start_is_where_the_search_begins():
    arguments, start = ("count ~ x + (1 | g)", table(), "poisson"), {"coef": [-3, 1], "varcorr": {"g": 2.5}}
    with pytest.warns(jglmm.ConvergenceWarning, match="max_iter=0"):
        unmoved = jglmm.fit(*arguments, method="mql", start=start, max_iter=0)
    assert unmoved.varcorr["g"].iloc[0, 0] == pytest.approx(2.5)
    fit = jglmm.fit(*arguments, method="mql", start=start)
    check_fixed_point(fit, working_model(fit, table()["count"]))


def test_without_variance_between_levels_the_fit_is_the_glm():
    data = table().assign(s=np.tile([1, 4, 2, 6, 3, 5, 0, 7], 15), n=9)
    fit = jglmm.fit(f"{SUCCESSES} ~ 1 + (1 | g)", data, "binomial", method="mql")
    with pytest.raises(jglmm.InputError, match="random=False"):
        fit.predict(random="marginal")
    assert repr(fit).endswith("rows, by mql>")
    assert (fit.converged, fit.singular, fit.varcorr["g"].iloc[0, 0]) == (True, True, 0)
    assert fit.coef.iloc[0] == pytest.approx(stats.logistic.ppf(3.5 / 9), abs=1e-6)


def test_separation_is_reported():
    data = table().assign(s=table().s * table().late)
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation in late"):
        jglmm.fit(f"{SUCCESSES} ~ late + (1 | g)", data, "binomial", method="mql")


def test_gar_warns_outside_its_range_and_does_not_pass_off_a_runaway():
    data, rng = table(), np.random.default_rng(1)

    def fit(eta):
        own = data.assign(s=rng.binomial(data.n, stats.norm.cdf(eta)))
        return jglmm.fit(f"{SUCCESSES} ~ x + (x | g)", own, "binomial", link="probit", method="gar")

    with pytest.warns(jglmm.ConvergenceWarning, match="outside the range of validity"):
        assert fit(np.linspace(-2, 2, 15)[data.g]).converged
    with pytest.warns(jglmm.ConvergenceWarning, match="grow without bound"):
        assert not fit(np.where(data.g % 2, 9.0, -9.0)).converged


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(jglmm.ConvergenceWarning, match="pql did not converge: it reached max_iter=2"):
        assert not epilepsy(max_iter=2).converged


def _log_density(y, mean):
    return y * mean


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("count", "poisson", {"method": "gumbel"}, "exponential family.*'pql'"),
        ("wait", "exponential", {"method": "gumbel", "link": "inverse"}, "log link"),
        ("wait", "exponential", {"method": "gumbel", "dispersion": "~ 1"}, "no dispersion"),
        ("count", "negbin", {"method": "pql"}, "quasipoisson.*'laplace'"),
        ("share", "beta", {"method": "mql"}, "dispersion=<number>"),
        (SUCCESSES, "binomial", {"method": "gar", "link": "cloglog"}, "marginal mean keeps"),
        (SUCCESSES, "binomial", {"method": "engel_keen", "link": "probit"}, "closed form"),
        ("count", "poisson", {"method": "gar", "correlation": "ar1(t | g)"}, "'pql' or 'mql'"),
        ("count", jglmm.Family(_log_density), {"method": "pql"}, "variance_function"),
        ("count", jglmm.Family(_log_density, variance_function=abs), {"method": "gar"}, "built-in"),
    ],
)
def test_what_a_method_does_not_define_is_refused(response, family, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(f"{response} ~ x + (1 | g)", table(), family, **options)
