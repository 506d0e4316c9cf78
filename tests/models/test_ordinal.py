"""Cumulative link models against R's ordinal 2022.11 and emmeans, and against plain integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jglmm

FIXED, FORMULA = "rating ~ temp + contact", "rating ~ temp + contact + (1 | judge)"
WINE = jglmm.datasets.load("wine")
WORDS = ["none", "faint", "clear", "strong", "harsh"]
LABELS = np.array(WORDS)[WINE["rating"] - 1]
slow = pytest.mark.exhaustive


def ordinal(formula=FORMULA, data=WINE, **options):
    return jglmm.fit(formula, data, "ordinal", **options)


@pytest.fixture(scope="module")
def fit():
    return ordinal()


# The log-likelihood; the thresholds and coefficients; their errors.
FROM_R = {
    "logit": (
        -81.565409,
        [-1.623667, 1.513365, 4.228527, 6.088773, 3.062997, 1.834885],
        [0.682441, 0.603753, 0.808966, 0.972454, 0.595376, 0.512529],
    ),
    "probit": (
        -80.930607,
        [-0.926480, 0.889438, 2.467593, 3.536662, 1.800014, 1.048205],
        [0.388151, 0.348477, 0.446872, 0.525616, 0.326940, 0.285545],
    ),
    # This version of clmm calls "loglog" what clm and its documentation call "cloglog". Its estimates are
    # with gradTol=1e-7, and its errors with the default, since the tighter one spoils its Hessian.
    "cloglog": (
        -81.541250,
        [-1.787336, 0.529579, 2.357087, 3.492292, 2.047449, 1.224679],
        [0.540589, 0.380446, 0.502718, 0.604275, 0.396668, 0.335874],
    ),
    "clm": (
        -86.634079,
        [-1.740082, 0.296329, 1.728855, 2.596797, 1.605760, 0.859714],
        [0.462850, 0.248113, 0.310523, 0.379396, 0.324566, 0.282732],
    ),
    "quadrature": (
        -81.532461,
        [-1.623487, 1.512796, 4.227053, 6.086152, 3.061891, 1.833433],
        [0.683387, 0.604440, 0.808982, 0.971944, 0.595078, 0.512172],
    ),
    "weights": (
        -158.734457,
        [-1.103773, 2.063860, 5.119801, 7.052118, 3.193741, 1.970856],
        [0.550960, 0.512937, 0.669313, 0.776414, 0.439420, 0.374346],
    ),
}


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("logit", {}),
        pytest.param("probit", {"link": "probit"}, marks=slow),
        pytest.param("cloglog", {"link": "cloglog"}, marks=slow),
        pytest.param("clm", {"link": "cloglog", "formula": FIXED}, marks=slow),
        pytest.param("quadrature", {"method": "agq", "nodes": 15}, marks=slow),
        pytest.param(
            "weights", {"weights": np.tile([1, 2, 3], 24), "offset": np.r_[1:73] % 5 / 4}, marks=slow
        ),
    ],
)
def test_estimates_are_those_of_r(case, options):
    fit, (loglik, values, errors) = ordinal(**options), FROM_R[case]
    assert list(fit.thresholds.index) == ["1|2", "2|3", "3|4", "4|5"]
    assert list(fit.coef.index) == list(fit.coef_table().index) == ["temp[T.warm]", "contact[T.yes]"]
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose([*fit.thresholds, *fit.coef], values, atol=2e-4)
    np.testing.assert_allclose([*fit.threshold_se, *fit.se], errors, rtol=3e-4)


def test_thresholds_stand_in_summary_and_intervals(fit):
    assert "4|5     6.089      0.9725" in str(fit.summary())
    limits = fit.confint()
    assert list(limits.index) == [*fit.thresholds.index, *fit.coef.index, "sd(Intercept | judge)"]
    np.testing.assert_allclose(limits.loc["1|2"], -1.623667 + np.array([-1, 1]) * 1.959964 * 0.682441, 1e-4)
    assert fit.confint(parameters="thresholds").equals(limits.iloc[:4])
    assert fit.confint(parameters="fixed").equals(limits.iloc[4:6])
    assert fit.n_params == 7
    assert fit.family_parameters.empty
    assert fit.test([1, -1]).equals(fit.test("temp[T.warm] = contact[T.yes]"))
    with pytest.raises(jglmm.InputError, match="Intercept"):
        fit.test("Intercept = 0")


def test_marginal_means_are_those_of_emmeans(fit):
    def check(table, estimates, errors):
        np.testing.assert_allclose(table[["estimate", "se"]].T, [estimates, errors], rtol=2e-4)

    check(fit.emmeans("temp"), [-1.634307, 1.428690], [0.547071, 0.531531])
    check(fit.emmeans("temp", scale="response"), [2.339608, 3.479936], [0.166799, 0.201921])
    check(fit.emmeans("temp", True, scale="response"), [-1.140328], [0.173108])
    check(fit.emmeans("temp", scale="probability").loc[4], [0.0408752, 0.309824], [0.0255042, 0.0823676])


def test_predictions_follow_from_the_thresholds(fit):
    rows, edges = WINE.iloc[[0, 7]], np.array([-np.inf, *fit.thresholds, np.inf])
    fixed, sd = np.array([0, fit.coef.sum()]), np.sqrt(fit.varcorr["judge"].iloc[0, 0])
    eta = fixed + fit.ranef["judge"].iloc[0, 0]
    wanted = np.diff(special.expit(edges - eta[:, None]))
    np.testing.assert_allclose(fit.predict(rows, scale="link"), eta, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(rows, scale="probability"), wanted, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(rows), wanted @ np.r_[1:6], rtol=1e-10)
    np.testing.assert_allclose(fit.fitted.iloc[[0, 7]], wanted @ np.r_[1:6], rtol=1e-10)
    z, weights = special.roots_hermitenorm(60)
    averaged = np.diff(special.expit(edges - fixed[:, None, None] - sd * z[:, None]))
    marginal = fit.predict(rows, "marginal", scale="probability")
    np.testing.assert_allclose(marginal, weights @ averaged / weights.sum(), rtol=1e-8)
    assert list(marginal.columns) == [1, 2, 3, 4, 5]


@slow
def test_the_intervals_of_probabilities_are_those_of_clm():
    found = ordinal(FIXED).predict(WINE.iloc[[7]], scale="probability", interval="confidence")
    wanted = {
        "estimate": [0.00460827, 0.0538013, 0.304210, 0.363596, 0.273785],
        "se": [0.00352285, 0.0266836, 0.0780594, 0.0867157, 0.0913279],
        "lower": [0.00102654, 0.0199475, 0.175067, 0.215127, 0.132874],
        "upper": [0.0204316, 0.137074, 0.473893, 0.543567, 0.481202],
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name].iloc[0], values, rtol=1e-5)


def integrated(cuts, coef, sd):
    """The log-likelihood of the wine model, by a fine grid over each judge's effect."""
    z, y, edges = np.linspace(-7, 7, 141), WINE["rating"].to_numpy(), np.array([-np.inf, *cuts, np.inf])
    eta = np.column_stack([WINE["temp"] == "warm", WINE["contact"] == "yes"]) @ coef + sd * z[:, None]
    rows = special.expit(edges[y] - eta) - special.expit(edges[y - 1] - eta)
    return np.log(0.1 * stats.norm.pdf(z) @ rows.reshape(len(z), 9, 8).prod(axis=2)).sum()


@slow
def test_quadrature_and_the_profile_of_a_threshold_agree_with_integration():
    fit = ordinal(method="agq", nodes=15)
    cuts, sd = fit.thresholds.to_numpy(), np.sqrt(fit.varcorr["judge"].iloc[0, 0])
    assert fit.loglik == pytest.approx(integrated(cuts, fit.coef, sd), abs=1e-7)
    for name in ("1|2", "3|4"):
        at = fit.thresholds.index.get_loc(name)
        for limit in fit.confint(method="profile", parameters=name).iloc[0]:

            def loss(x, limit=limit, at=at):
                steps = np.cumsum([0, *np.exp(x[:3])])
                return -integrated(limit + steps - steps[at], x[3:5], x[5])

            least = optimize.minimize(loss, [*np.log(np.diff(cuts)), *fit.coef, sd]).fun
            assert 2 * (least + fit.loglik) == pytest.approx(3.841459, abs=2e-3)


def test_shifts_units_and_codings_do_not_matter(fit):
    data = WINE.assign(year=2e6 + 10.0 * (WINE["contact"] == "yes"), constant=3.0)
    moved = ordinal("rating ~ 0 + temp + year + constant + (1 | judge)", data)
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-8)
    np.testing.assert_allclose(moved.coef, [*fit.coef / [1, 10], np.nan], rtol=1e-5)
    np.testing.assert_allclose(moved.thresholds - 2e6 * moved.coef["year"], fit.thresholds, atol=1e-4)
    tables = (own.predict(data[:8], False, "probability", "confidence") for own in (moved, fit))
    np.testing.assert_allclose(*tables, rtol=1e-3)


def test_labels_keep_their_declared_order_and_are_saved(fit, tmp_path):
    declared = pd.Categorical(LABELS, [*WORDS[:2], "odd", *WORDS[2:]], ordered=True)
    with pytest.warns(jglmm.DataWarning, match="never takes 'odd'"):
        labelled = ordinal(data=WINE.assign(rating=declared))
    labelled.save(tmp_path / "fit.jglmm")
    loaded = jglmm.load(tmp_path / "fit.jglmm")
    in_formula = ordinal(
        FORMULA.replace("rating", f"ordered(word, levels={WORDS})"), WINE.assign(word=LABELS)
    )
    for own in (labelled, loaded, in_formula):
        assert list(own.thresholds.index) == ["none|faint", "faint|clear", "clear|strong", "strong|harsh"]
        np.testing.assert_allclose(own.thresholds, fit.thresholds, atol=1e-8)
        assert list(own.predict(WINE[:2], scale="probability").columns) == WORDS


def test_a_polars_enum_is_ordered_and_its_categorical_is_not(fit):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({name: WINE[name].tolist() for name in ("temp", "contact", "judge")})
    found = ordinal(data=table.with_columns(rating=pl.Series(LABELS, dtype=pl.Enum(WORDS))))
    np.testing.assert_allclose(found.thresholds, fit.thresholds, atol=1e-8)
    with pytest.raises(jglmm.InputError, match="no order"):
        ordinal(data=table.with_columns(rating=pl.Series(LABELS, dtype=pl.Categorical)))


@pytest.mark.parametrize(
    ("rating", "options", "message"),
    [
        (LABELS, {}, "labels that have no order"),
        (pd.Categorical(LABELS, WORDS), {}, "labels that have no order"),
        (LABELS, {"formula": "ordered(rating) ~ temp"}, "labels that have no order"),
        (WINE["rating"] / 2, {}, r"write ordered\(rating\)"),
        (3, {}, "is constant"),
        (WINE["rating"], {"link": "log"}, "logit, probit, cloglog"),
        (WINE["rating"], {"dispersion": "~ temp"}, "has no dispersion"),
        (WINE["rating"] > 2, {"method": "pql"}, "does not serve the ordinal family"),
        (WINE["rating"], {"start": {"thresholds": [2, 1, 3, 4]}}, "must be finite and increase"),
    ],
)
def test_what_is_refused(rating, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        ordinal(data=WINE.assign(rating=rating), **options)


def test_a_measurement_is_too_many_categories():
    with pytest.raises(jglmm.InputError, match="300 categories"):
        ordinal("y ~ 1", {"y": np.arange(300)})


def test_separation_is_named_and_leaves_the_other_estimates():
    """With no overlap the fit is that of each temperature's own categories."""
    rating = np.where(WINE["temp"] == "warm", np.maximum(WINE["rating"], 3), np.minimum(WINE["rating"], 2))
    with pytest.warns(jglmm.JglmmWarning, match="Separation in temp"):
        fit = ordinal(data=WINE.assign(rating=rating))
    assert fit.converged
    assert fit.se["contact[T.yes]"] < 1
    assert fit.threshold_se["1|2"] < 1
    assert not (fit.threshold_se.iloc[1:] < 50).any()


@slow
def test_two_categories_are_a_binomial_model():
    data = WINE.assign(rating=WINE["rating"] > 2)
    fit, binomial = ordinal(data=data), jglmm.fit(FORMULA, data, "binomial")
    assert fit.loglik == pytest.approx(binomial.loglik, abs=1e-7)
    np.testing.assert_allclose([*-fit.thresholds, *fit.coef], binomial.coef, rtol=1e-4)
    np.testing.assert_allclose([*fit.threshold_se, *fit.se], binomial.se, rtol=1e-4)
    found = fit.predict(scale="probability", interval="confidence").xs(True, axis=1, level=1)
    np.testing.assert_allclose(found, binomial.predict(interval="confidence"), rtol=1e-3)


@slow
def test_many_rare_categories_without_predictors_get_their_shares():
    fit, counts = ordinal("response ~ 1"), WINE["response"].value_counts().sort_index()
    shares = counts.cumsum().to_numpy()[:-1] / 72
    np.testing.assert_allclose(fit.thresholds, special.logit(shares), atol=1e-4)
    np.testing.assert_allclose(fit.threshold_se, (72 * shares * (1 - shares)) ** -0.5, rtol=1e-3)
    assert fit.coef.empty


@slow
def test_scores_are_the_users_own_numbers(fit):
    scores = np.array([-4, -1, 0, 2, 10])
    own = ordinal(data=WINE.assign(rating=scores[WINE["rating"] - 1]))
    np.testing.assert_allclose(own.fitted, fit.predict(scale="probability") @ scores, atol=1e-6)
    np.testing.assert_allclose(own.residuals("quantile"), fit.residuals("quantile"), atol=1e-6)
    np.testing.assert_array_equal(own.simulate(3), scores[fit.simulate(3).astype(int) - 1])
    limits = (each.predict(WINE[:8], interval="prediction")[["lower", "upper"]] for each in (own, fit))
    np.testing.assert_array_equal(next(limits), scores[next(limits).to_numpy(int) - 1])
