"""`correlation="us(visit | id)"`, against the dense Gaussian likelihood and nlme."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jglmm
from jglmm import core
from jglmm.core.likelihoods.linear import patterns
from jglmm.errors import ConvergenceWarning, InputError
from jglmm.inference.testing.nesting import boundaries
from jglmm.specification.building import build_model

US, FIXED = "us(visit | id)", "y ~ visit + arm + base"
MMRM = {"correlation": US, "dispersion": "~ visit"}
VISITS = ["w1", "w2", "w4", "w8"]
TRUE = np.array([[1, 0.7, 0.3, -0.1], [0.7, 1, 0.5, 0.2], [0.3, 0.5, 1, 0.6], [-0.1, 0.2, 0.6, 1]])


def trial(subjects, seed=0, lost=0.15):
    """Shuffled rows with any visits missing, in centres, and scored by raters who change between visits."""
    rng = np.random.default_rng(seed)
    who, when = np.repeat(np.arange(subjects), 4), np.tile(np.arange(4), subjects)
    data = pd.DataFrame({"id": who, "visit": np.array(VISITS)[when], "week": 2**when, "arm": who % 2})
    data["base"], data["centre"] = rng.normal(size=subjects)[who], who % 3
    data["rater"], data["w"] = (who // 6 + when) % 4, rng.uniform(0.5, 2, len(who))
    noise = (rng.normal(size=(subjects, 4)) @ np.linalg.cholesky(TRUE).T * [1, 1.5, 2, 3]).ravel()
    data["y"] = 10 + data.base + 0.5 * data.arm * when + noise
    data["z"] = data.y + np.array([-1.5, 0.3, 1])[data.centre] + np.array([1, -1, 0.5, 0])[data.rater]
    return data[rng.random(len(data)) > lost].sample(frac=1, random_state=seed)


def covariance(data, correlation, variances, effects=()):
    place, sd = data.visit.map(VISITS.index).to_numpy(), np.sqrt(np.asarray(variances))

    def same(name):
        return np.equal.outer(*[data[name].to_numpy()] * 2)

    residual = same("id") * np.asarray(correlation)[np.ix_(place, place)] * np.outer(sd, sd)
    return residual + sum(variance * same(name) for name, variance in dict(effects).items())


def columns(data):
    visit = pd.get_dummies(data.visit).to_numpy(float)
    return np.column_stack([visit[:, 1:], np.ones(len(data)), data.arm, data.base])


def dense_loglik(y, X, V, reml):
    factor = linalg.cho_factor(V)
    solved = linalg.cho_solve(factor, X)
    residual = y - X @ np.linalg.solve(X.T @ solved, solved.T @ y)
    deviance = 2 * np.log(np.diag(factor[0])).sum() + residual @ linalg.cho_solve(factor, residual)
    deviance += reml * np.linalg.slogdet(X.T @ solved)[1] + (len(y) - reml * X.shape[1]) * np.log(2 * np.pi)
    return -deviance / 2


def assert_dense_maximum(fit, data, response, weights=1.0):
    """The fit's likelihood is the dense one, whose slope along random changes of all parameters is zero."""
    effects = {name: own.iloc[0, 0] for name, own in fit.varcorr.items()}
    rng, place = np.random.default_rng(1), data.visit.map(VISITS.index).to_numpy()

    def at(step, turn=0, stretch=0):
        variances = fit.dispersion / weights * np.exp(step * stretch) * np.ones(len(data))
        own = {name: value * np.exp(step) for name, value in effects.items()}
        V = covariance(data, fit.correlation + step * turn, variances, own)
        return dense_loglik(data[response].to_numpy(), columns(data), V, fit.reml)

    assert (fit.converged, fit.singular) == (True, False)
    assert fit.loglik == pytest.approx(at(0), abs=1e-7)
    turn = np.triu(rng.normal(size=(4, 4)), 1)
    change = turn + turn.T, rng.normal(size=4)[place] if len(fit.dispersion_coef) > 1 else 1
    assert (at(1e-5, *change) - at(-1e-5, *change)) / 2e-5 == pytest.approx(0, abs=2e-3)


SMALL, LARGE = trial(40), trial(300, lost=0.03)


@pytest.fixture(scope="module")
def mmrm():
    return jglmm.fit(FIXED, SMALL, **MMRM)


def test_the_mmrm_is_the_dense_maximum(mmrm):
    assert_dense_maximum(mmrm, SMALL, "y")
    assert list(mmrm.correlation.index) == list(mmrm.correlation.columns) == VISITS
    sd = mmrm.sigma.groupby(SMALL.visit).first()
    np.testing.assert_allclose(mmrm.residual_covariance(), mmrm.correlation * np.outer(sd, sd))
    assert list(mmrm.residual_covariance(3).index) == sorted(SMALL.visit[SMALL.id == 3])


@pytest.mark.parametrize(
    ("reml", "loglik", "correlations", "errors"),
    [
        (True, -186.59851758, [0.60401, 0.63674, 0.44242, 0.50048, 0.74004, 0.69291], [1.369627, 0.109724]),
        (False, -184.3234697, [0.58125, 0.63135, 0.43944, 0.47618, 0.73712, 0.68015], [1.346083, 0.107778]),
    ],
)
def test_nlme(reml, loglik, correlations, errors):
    """gls with corSymm and varIdent, which scales the errors of ML by n / (n - p)."""
    data = jglmm.datasets.load("Orthodont")[np.arange(108) % 7 != 3].assign(
        male=lambda d: 1 * (d.Sex == "Male")
    )
    options = {"correlation": "us(age | Subject)", "dispersion": "~ factor(age)", "reml": reml}
    fit = jglmm.fit("distance ~ age * male", data, **options)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(fit.correlation.to_numpy()[np.triu_indices(4, 1)], correlations, atol=3e-5)
    np.testing.assert_allclose(fit.se.iloc[:2] * (1 if reml else (93 / 89) ** 0.5), errors, rtol=5e-5)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("+ (1 | centre) + (1 | rater)", {"dispersion": "~ visit"}),
        pytest.param("+ (1 | centre)", {"dispersion": "~ visit * arm"}, marks=pytest.mark.exhaustive),
        pytest.param("", {"reml": False}, marks=pytest.mark.exhaustive),
    ],
)
def test_condensed_subjects_give_the_dense_maximum(terms, options):
    data = LARGE.assign(w=(1 + LARGE.id % 5) / LARGE.week * (np.arange(len(LARGE)) % 97 > 0))
    fit = jglmm.fit(f"z ~ visit + arm + base {terms}", data, correlation=US, weights="w", **options)
    problem = fit._record.laid_out()[1]
    assert patterns.condensed(problem).weights.sum() < len(data) / 2
    assert_dense_maximum(fit, data[data.w > 0], "z", data.w[data.w > 0])
    if "arm" in options.get("dispersion", ""):
        with pytest.raises(InputError, match="more than the visit"):
            fit.residual_covariance()
        np.testing.assert_allclose(
            np.diag(fit.residual_covariance(1)), fit.dispersion[data.id == 1].sort_index()
        )


def test_the_condensed_problem_does_not_grow_with_the_subjects():
    def rows(subjects):
        model = build_model(FIXED, trial(subjects, lost=0), "gaussian", **MMRM)
        return patterns.condensed(model.problem(model.lay_out(padded=True))).weights.sum()

    # A pseudo-subject for each of the intercept, the arm, the baseline and the four responses.
    assert rows(200) == rows(3000) == 7 * 4


@pytest.mark.exhaustive
def test_condensing_changes_no_test_and_no_effect(monkeypatch):
    def results():
        fit = jglmm.fit("z ~ visit + arm + (1 | centre) + (1 | rater)", LARGE, offset="base", **MMRM)
        return fit.coef_table(), fit.coef_table("kenward_roger"), fit.varcorr_se(), fit.ranef["rater"]

    found = results()
    monkeypatch.setattr(patterns, "_FEW", np.inf)
    for ours, by_rows in zip(found, results(), strict=True):
        np.testing.assert_allclose(ours, by_rows, rtol=1e-5, atol=1e-9)


@pytest.mark.exhaustive
def test_a_profile_limit_is_where_the_dense_likelihood_falls():
    fit = jglmm.fit(FIXED, SMALL, reml=False, **MMRM)
    upper = fit.confint("profile", parameters="correlation(w2, w8)").iloc[0, 1]
    place, X, pairs = SMALL.visit.map(VISITS.index).to_numpy(), columns(SMALL), np.triu_indices(4, 1)

    def deviance(x):
        matrix = np.eye(4) / 2
        matrix[pairs] = np.insert(x[4:], 4, upper)
        if np.linalg.eigvalsh(matrix + matrix.T)[0] <= 0:
            return 1e6
        return -2 * dense_loglik(
            SMALL.y.to_numpy(), X, covariance(SMALL, matrix + matrix.T, np.exp(x[place])), 0
        )

    start = [*np.log(np.diag(fit.residual_covariance())), *np.delete(TRUE[pairs], 4)]
    least = optimize.minimize(deviance, start, method="SLSQP", tol=1e-8).fun
    assert least + 2 * fit.loglik == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


def test_each_correlation_has_a_name_and_an_interval(mmrm):
    limits, (value, se) = mmrm.confint("wald"), mmrm.varcorr_se().loc["correlation(w2, w8)"]
    assert value == mmrm.correlation.loc["w8", "w2"]
    expected = np.tanh(np.arctanh(value) + stats.norm.ppf([0.025, 0.975]) * se / (1 - value**2))
    np.testing.assert_allclose(limits.loc["correlation(w2, w8)"], expected)
    assert "correlation(w2, w8)" in str(mmrm.summary())


def test_what_nests_in_it():
    def model(correlation):
        data = SMALL.assign(day=SMALL.week + SMALL.w / 2, pair=SMALL.id // 2, later=SMALL.week + SMALL.id)
        return build_model(FIXED, data, "gaussian", correlation=correlation)

    for smaller in (None, "cs(id)", "ar1(week | id)", "ar1(later | id)", "us(week | id)"):
        assert boundaries(model(smaller), model(US)) == []
    for other in ("cs(pair)", "ar1(day | id)"):
        assert boundaries(model(other), model(US)) is None
    assert boundaries(model(US), model("cs(id)")) is None


@pytest.mark.parametrize(
    ("term", "own", "dispersion", "nested"),
    [
        ("(1 | id)", {}, None, True),
        ("(week | id)", {}, "~ visit", True),
        ("(week | id)", {}, "~ week", False),
        ("(w | id)", {}, "~ visit", False),
        ("(1 | centre)", {}, "~ visit", False),
        ("(1 | id)", {"dispersion": "~ arm"}, "~ visit * arm", False),
    ],
)
def test_a_subjects_effects_nest_in_it(term, own, dispersion, nested):
    small = build_model(f"{FIXED} + {term}", SMALL, "gaussian", **own)
    large = build_model(FIXED, SMALL, "gaussian", correlation=US, dispersion=dispersion)
    assert boundaries(small, large) == ([] if nested else None)


@pytest.mark.exhaustive
def test_simulated_responses_have_the_covariance():
    data, order = trial(1, lost=0), [2, 0, 3, 1]
    given = pd.DataFrame(TRUE, VISITS, VISITS).iloc[order, order]
    draws = jglmm.simulate("y ~ 1", data, coef=[0], dispersion=4, correlation={US: given}, n=40_000)
    np.testing.assert_allclose(np.cov(draws.T), covariance(data, TRUE, np.full(4, 4)), atol=0.1)


@pytest.mark.exhaustive
def test_a_batch_with_missing_responses(mmrm):
    fits = jglmm.fit_many(FIXED, SMALL, np.stack([SMALL.y, SMALL.y.where(SMALL.w < 1.8)]), **MMRM)
    for place, fit in enumerate([mmrm, jglmm.fit(FIXED, SMALL[SMALL.w < 1.8], **MMRM)]):
        assert fits.loglik[place] == pytest.approx(fit.loglik, abs=1e-7)
        assert fits.correlation["correlation(w2, w8)"][place] == pytest.approx(
            fit.correlation.w2.w8, abs=1e-4
        )


@pytest.mark.exhaustive
def test_core_evaluates_it(mmrm):
    with jax.enable_x64():
        design, y = mmrm.design, SMALL.y.to_numpy()
        params = core.make_params(design, mmrm.coef, dispersion=2.0, correlation=TRUE)
        V = covariance(SMALL, TRUE, np.full(len(y), 2))
        expected = stats.multivariate_normal.logpdf(y, mmrm.fitted, V)
        assert core.loglik(params, design) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([SMALL, SMALL[:1]], ignore_index=True), {}, "repeats within a series"),
        (SMALL[SMALL.visit != np.where(SMALL.arm, "w1", "w8")], {}, "has both the visits w1 and w8"),
        (SMALL, {"correlation": "us(w | id)"}, "takes up to 50"),
        (SMALL, {"correlation": "us(visit)"}, "Name the subjects"),
        (SMALL, {"start": {"correlation": -0.5}}, "positive definite"),
        (SMALL, {"start": {"correlation": np.eye(3)}}, "4 x 4 matrix"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        jglmm.fit(FIXED, data, **MMRM | options)


@pytest.mark.exhaustive
def test_a_singular_matrix_is_flagged():
    # Any two visits correlate at -0.8, and no subject has all three, so the maximum is on the boundary.
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 90).ravel()
    data = pd.DataFrame({"id": np.arange(180) // 2, "visit": np.tile([0, 1, 1, 2, 2, 0], 30), "y": noise})
    with pytest.warns(ConvergenceWarning, match="singular one, in which the residuals of 0, 1, 2"):
        fit = jglmm.fit("y ~ 1", data, correlation=US)
    assert (fit.converged, fit.singular) == (True, True)
    twice = trial(30, lost=0).sort_index().assign(y=lambda d: d.y.where(d.visit != "w2", 2 * d.y.shift()))
    with pytest.warns(ConvergenceWarning, match="did not converge.*residuals of w1, w2 are"):
        assert not jglmm.fit("y ~ visit", twice, **MMRM).converged
