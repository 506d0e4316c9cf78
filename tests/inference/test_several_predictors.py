"""What follows a fit with several predictors or shapes, against glmmTMB 1.1.5, emmeans and dense formulas."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm

DATA = jglmm.datasets.load("Salamanders").astype({"mined": str})
NEW = pd.DataFrame({"mined": ["no", "yes", "no"], "cover": [0.5, -1, 1], "site": ["VF-1", "R-1", "VF-3"]})
MODELS = {
    "zip": ("mined", "poisson", "~ mined + (1 | site)"),
    "zinb": ("mined + cover", "negbin", "~ mined + cover"),
    "hurdle": ("mined + cover", "truncated_negbin", "~ mined + cover"),
    "species": ("mined + spp", "truncated_poisson", "~ spp"),
    "tweedie": ("mined", "tweedie", None),
    "poisson": ("mined", "poisson", None),
}
slow = pytest.mark.exhaustive


@functools.cache
def fitted(name):
    terms, family, zeros = MODELS[name]
    return jglmm.fit(f"count ~ {terms} + (1 | site)", DATA, family, zero_inflation=zeros)


def zip_parts():
    """The estimates of the inflated Poisson model, and each predictor's rows over (β, all effects)."""
    fit, X = fitted("zip"), np.column_stack([np.ones(len(DATA)), DATA["mined"] == "yes"])
    levels = fit.ranef["site"].index
    Z = np.eye(len(levels))[levels.get_indexer(DATA["site"])]
    rows = np.hstack([X, 0 * X, Z, 0 * Z]), np.hstack([0 * X, X, 0 * Z, Z])
    modes = [fit.ranef[key].to_numpy().ravel() for key in ("site", "zero:site")]
    prior = np.repeat([1 / fit.varcorr[key].iloc[0, 0] for key in ("site", "zero:site")], len(levels))
    return np.hstack([fit.coef, fit.zero_coef, *modes]), np.stack(rows), prior


def zip_density(eta):
    zero, y = special.expit(eta[1]), DATA["count"].to_numpy()
    return np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(eta[0])))


def zip_information():
    """Minus the Hessian of the log-density in β and the effects, by differences in each row."""
    x, rows, _ = zip_parts()
    eta, steps, total = rows @ x, 1e-3 * np.eye(2)[:, :, None], 0
    for p, q in np.ndindex(2, 2):
        signs = [(a, b) for a in (1, -1) for b in (1, -1)]
        second = sum(a * b * zip_density(eta + a * steps[p] + b * steps[q]) for a, b in signs) / 4e-6
        total -= rows[p].T * second @ rows[q]
    return total


@pytest.mark.parametrize("zeros", [None, "~ 1"])
def test_errors_survive_the_raw_powers_of_a_year(zeros):
    def errors(origin):
        data = DATA.assign(year=origin + 3 * DATA["cover"])
        formula = "count ~ mined + year + I(year^2) + I(year^3) + (1 | site)"
        fit = jglmm.fit(formula, data, "poisson", zero_inflation=zeros)
        rows = fit.predict(data[:5], interval="confidence")["se"] if zeros else []
        return np.hstack([rows, *(fit.emmeans("mined", scale=s)["se"] for s in ("link", "response"))])

    assert_allclose(errors(2000), errors(0), rtol=1e-4)


@slow
def test_a_model_with_only_random_terms_has_the_errors_of_its_modes():
    fit = jglmm.fit("count ~ 0 + (1 | site)", DATA, "poisson", zero_inflation="~ 0 + (1 | spp)")
    rows = DATA.assign(site=DATA["site"].astype(str)).iloc[:1]
    known, new = (
        fit.predict(own, scale="link", interval="confidence")["se"].iloc[0]
        for own in (rows, rows.assign(site="new"))
    )
    assert new**2 == pytest.approx(fit.varcorr["site"].iloc[0, 0])
    assert 0 < known < new


def test_errors_given_the_modes_are_those_of_hendersons_matrix():
    fit, (x, rows, prior), information = fitted("zip"), zip_parts(), zip_information()
    given = np.linalg.inv(information[4:, 4:] + np.diag(prior))
    sd = np.hstack([table.to_numpy().ravel() for table in fit.ranef_sd.values()])
    assert_allclose(sd, np.sqrt(np.diag(given)), rtol=1e-5)

    eta, names = rows @ x, list(fit.coef_table().index)
    mean = np.exp(eta[0]) * special.expit(-eta[1])
    slopes = mean[:, None] * (rows[0] - special.expit(eta[1])[:, None] * rows[1])
    d = slopes[:, :4] - slopes[:, 4:] @ given @ information[4:, :4]
    own = fit.test(pd.DataFrame(d, columns=names), joint=False)["se"].to_numpy()
    found = fit.predict(interval="confidence")
    assert_allclose(found["estimate"], mean, rtol=1e-10)
    assert_allclose(found["se"] ** 2, (slopes[:, 4:] @ given * slopes[:, 4:]).sum(1) + own**2, rtol=1e-5)

    freedom = np.trace(np.linalg.solve(information + np.diag(np.r_[np.zeros(4), prior]), information))
    assert_allclose(fit.criterion(scale="conditional"), 2 * (freedom - zip_density(eta).sum()), rtol=1e-7)


@pytest.mark.parametrize(
    ("scale", "estimate", "se"),
    [
        ("response", [2.2649994, 0.2794993], [0.2399046, 0.0630173]),
        ("zero", [0.3830643, 0.8466902], [0.0461371, 0.0306796]),
    ],
)
def test_population_means_match_integrals_of_glmmtmbs_fit(scale, estimate, se):
    found = fitted("zip").predict(NEW[["mined"]][:2], "marginal", scale, "confidence")
    assert_allclose(found[["estimate", "se"]].T, [estimate, se], rtol=2e-4)


def test_residuals_use_the_mixtures_moments_and_distribution():
    fit, (x, rows, _), y = fitted("zip"), zip_parts(), DATA["count"].to_numpy()
    rate, zero = np.exp(rows[0] @ x), special.expit(rows[1] @ x)
    mean = (1 - zero) * rate
    assert_allclose(fit.residuals(), y - mean, atol=1e-10)
    assert_allclose(fit.residuals("pearson"), (y - mean) / np.sqrt(mean * (1 + zero * rate)), atol=1e-10)
    low, high = (zero * (k >= 0) + (1 - zero) * stats.poisson.cdf(k, rate) for k in (y - 1, y))
    share = special.ndtr(fit.residuals("quantile"))
    assert ((low - 1e-12 <= share) & (share <= high + 1e-12)).all()
    assert_allclose(fit.predict(scale="zero"), zero + (1 - zero) * np.exp(-rate), rtol=1e-10)


def test_a_new_groups_prediction_interval_is_that_of_simulated_responses():
    fit, new = fitted("zip"), pd.DataFrame({"mined": ["no", "yes", None], "site": "new"})
    found, generator = fit.predict(new, interval="prediction", level=0.9), np.random.default_rng(0)
    links = [
        fit.predict(new, scale="link", parameter=name, interval="confidence") for name in ("mean", "zero")
    ]
    for row in (0, 1):
        eta = [generator.normal(own["estimate"][row], own["se"][row], 400_000) for own in links]
        y = generator.poisson(np.exp(eta[0])) * (generator.random(400_000) > special.expit(eta[1]))
        assert found.loc[row, ["lower", "upper"]].tolist() == np.quantile(y, [0.05, 0.95]).tolist()
        assert_allclose(found["se"][row], y.std(), rtol=0.02)
    assert found.loc[2].isna().all()


def test_wald_limits_and_tests_cover_the_zero_model():
    fit = fitted("zip")
    expected = [[1.0825676, 1.3870895], [-1.3704807, -0.6123431], [-1.0832976, -0.1937256]]
    expected += [[1.325363, 2.7854487], [0.1278316, 0.4076803], [0.3908551, 1.0733679]]
    assert_allclose(fit.confint(), expected, rtol=3e-4)
    table = fit.coef_table()
    assert list(table.index) == ["Intercept", "mined[T.yes]", "zero:Intercept", "zero:mined[T.yes]"]
    for kind in (1, 2, 3):
        assert_allclose(
            fit.anova(kind).loc[["mined", "zero:mined"], "statistic"], table["statistic"][1::2] ** 2
        )
    assert fit.test([0, 1]).equals(fit.test([0, 1, 0, 0]))
    assert_allclose(fit.test("zero:mined[T.yes] = 0")["p_value"], table["p_value"].iloc[3])


@slow
def test_profile_limits_match_glmmtmbs_roots():
    expected = [
        [1.0622746, 1.3955407],
        [-1.4211532, -0.6329221],
        [-1.12027, -0.174291],
        [1.3297731, 2.8529296],
    ]
    expected += np.exp([[-2.0999757, -0.8868784], [-1.0110318, 0.053114]]).tolist()
    assert_allclose(fitted("zip").confint("profile"), expected, atol=5e-4)


@slow
@pytest.mark.parametrize(
    ("name", "scale", "estimate", "se"),
    [
        ("zinb", "response", [2.2247537, 0.2571411, 1.9685148], [0.23811, 0.0633669, 0.2387762]),
        ("zinb", "conditional", [2.2742349, 0.6927619, 1.9983064], [0.2995215, 0.2981363, 0.2776145]),
        ("zinb", "structural_zero", [0.0217573, 0.6288176, 0.0149084], [0.0670125, 0.1131864, 0.0488211]),
        ("hurdle", "response", [2.2267317, 0.3220848, 2.0210938], [0.1601108, 0.0553916, 0.1651577]),
        ("hurdle", "conditional", [3.5913972, 1.9812569, 3.3021322], [0.2075035, 0.2107493, 0.2194141]),
        ("hurdle", "zero", [0.3799818, 0.8374341, 0.3879428], [0.0265371, 0.0219685, 0.0291134]),
    ],
)
def test_predictions_match_glmmtmb(name, scale, estimate, se):
    found = fitted(name).predict(NEW, False, scale, "confidence")
    assert_allclose(found[["estimate", "se"]].T, [estimate, se], rtol=2e-3)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


@slow
def test_marginal_means_match_emmeans():
    def values(fit, **options):
        both = [fit.emmeans("mined", pairwise, **options) for pairwise in (False, True)]
        return pd.concat(both)[["estimate", "se"]].T

    fit = fitted("hurdle")
    assert_allclose(values(fit), [[1.1014249, -0.210531, 1.3119559], [0.1130499, 0.2327559, 0.2359095]], 2e-4)
    zero = [[-0.5232833, 1.7065746, -2.2298579], [0.1294238, 0.1713185, 0.2350427]]
    assert_allclose(values(fit, parameter="zero"), zero, 2e-4)
    assert_allclose(
        fit.emmeans("mined", scale="structural_zero")["estimate"], special.expit(zero[0][:2]), 2e-4
    )
    overall = [[1.4321945, 0.7029708, 0.7292236], [0.1189769, 0.0688512, 0.1201767]]
    assert_allclose(values(fitted("species"), scale="response"), overall, 2e-4)
    assert_allclose(fitted("species").anova().loc["zero:spp", ["statistic", "df"]], [46.162909, 6], 1e-4)


@slow
def test_a_shape_has_errors_and_limits():
    fit, free = fitted("tweedie"), -1.2269481 + 0.1238973 * np.array([0, -1.959964, 1.959964])
    power = 1 + special.expit(free)
    assert_allclose(
        fit.varcorr_se().loc["power"], [power[0], 0.1238973 * (power[0] - 1) * (2 - power[0])], 2e-4
    )
    assert_allclose(fit.confint(parameters="power").iloc[0], power[1:], rtol=1e-4)
    assert_allclose(fit.confint("profile", parameters="power").iloc[0], power[1:], atol=0.01)
    share = special.ndtr(fit.residuals("quantile")[DATA["count"] == 0])
    assert stats.kstest(share / fit.predict(scale="zero")[share.index], "uniform").pvalue > 0.01


@slow
def test_compare_knows_where_an_inflation_vanishes():
    def fit(family, zeros=None):
        return jglmm.fit("count ~ mined + (1 | site)", DATA, family, zero_inflation=zeros)

    def reference(*fits):
        return jglmm.compare(*fits)["reference"].iloc[-1]

    plain, constant, by_mining = fitted("poisson"), fit("poisson", "~ 1"), fit("poisson", "~ mined")
    assert reference(plain, constant) == "chibar2(0, 1)"
    assert reference(constant, by_mining) == "chi2(1)"
    assert reference(by_mining, fitted("zip")) == "chibar2(0, 1)"
    assert reference(plain, by_mining) == "bootstrap only"
    assert reference(plain, fit("truncated_poisson", "~ 1")) == "not nested"
    wider, normal = fit("negbin", "~ mined"), fit("gaussian")
    assert reference(by_mining, wider) == "chibar2(0, 1)"
    assert_allclose(
        by_mining.dispersion_test()["statistic"], 2 * (wider.loglik - by_mining.loglik), rtol=1e-6
    )
    sleep = jglmm.datasets.load("sleepstudy")
    tails = [jglmm.fit("Reaction ~ Days + (1 | Subject)", sleep, name) for name in ("gaussian", "student")]
    assert reference(*tails) == "chibar2(0, 1)"
    with pytest.raises(jglmm.InputError, match="a probability and a density"):
        jglmm.compare(normal, fitted("tweedie"))


@slow
def test_zero_test_finds_the_zeros_that_a_poisson_model_lacks():
    fit = fitted("poisson")
    found = fit.zero_test(39)
    eta, sd = fit.predict(random=False, scale="link").to_numpy(), fit.varcorr["site"].iloc[0, 0] ** 0.5
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    assert_allclose(found["expected"], np.exp(-np.exp(eta[:, None] + sd * z)).mean(axis=1).sum(), rtol=1e-4)
    assert (found["observed"], found["p_value"]) == ((DATA["count"] == 0).sum(), 1 / 40)
    sound = DATA.assign(count=fit.simulate(seed=1)[0])
    assert jglmm.fit("count ~ mined + (1 | site)", sound, "poisson").zero_test(39)["p_value"] > 0.05


@slow
@pytest.mark.filterwarnings("ignore::jglmm.JglmmWarning")
def test_a_vanished_inflation_and_an_aliased_column_leave_the_poisson_results():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.normal(size=200), "y": generator.binomial(4, 0.5, 200)})
    data["twice"] = 2 * data["x"]
    plain, inflated = (jglmm.fit("y ~ x + twice", data, "poisson", zero_inflation=z) for z in (None, "~ 1"))
    new = pd.DataFrame({"x": [1, 1], "twice": [2, 0]})
    for interval in ("confidence", "prediction"):
        found = inflated.predict(new, interval=interval)
        assert_allclose(found, plain.predict(new, interval=interval), rtol=1e-4)
        assert found["se"].isna().tolist() == [False, True]
    assert_allclose(inflated.test("x + 2 * twice = 0"), plain.test("x + 2 * twice = 0"), rtol=1e-4)
