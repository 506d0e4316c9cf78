"""Tests of terms and of users' hypotheses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from tests.inference.testing.designs import gappy, layered
from tests.small_samples import cakes, cbpp, fitted, table

# lmerTest 3.1-3 with pbkrtest 0.5.2: F and its denominator df, for the terms in the order of TERMS.
TERMS = ["recipe", "heat", "x", "recipe:heat", "recipe:x"]
LMERTEST = {
    (2, "satterthwaite"): [
        [0.66740579, 19.32583952, 89.87503644, 0.97329370, 0.51526626],
        [17.4972655, 84.7029346, 17.5441377, 84.7288329, 17.6127188],
    ],
    (2, "kenward_roger"): [
        [0.667179699, 19.210129413, 89.831645641, 0.970070166, 0.515029244],
        [17.8540250, 85.0218666, 17.9021164, 85.0394179, 17.9709054],
    ],
    (3, "satterthwaite"): [
        [0.720699074, 19.511282827, 89.052277428, 0.973293700, 0.515266260],
        [17.5877041, 84.7607689, 17.6223900, 84.7288329, 17.6127188],
    ],
    (3, "kenward_roger"): [
        [0.720426988, 19.392031883, 89.006709276, 0.970070166, 0.515029244],
        [17.9457918, 85.0698022, 17.9816172, 85.0394179, 17.9709054],
    ],
}


@pytest.mark.parametrize(("kind", "ddf"), LMERTEST)
@pytest.mark.parametrize(
    ("recipe", "heat"), [("recipe", "heat"), ("C(recipe, contr.helmert)", "C(heat, contr.treatment('b'))")]
)
def test_anova_agrees_with_lmertest_under_any_coding(recipe, heat, kind, ddf):
    fit = jglmm.fit(f"angle ~ {recipe} * {heat} + {recipe} * x + (1 | recipe:replicate)", cakes())
    found = fit.anova(type=kind, ddf=ddf)
    assert recipe != "recipe" or list(found.index) == TERMS
    assert found["df"].tolist() == [2, 2, 1, 4, 2]
    assert_allclose(found[["statistic", "den_df"]].T, LMERTEST[kind, ddf], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (2, [[0.0576164117, 2, 21.2319780], [10.9113154817, 2, 71.8411523], [0.6051773205, 3, 71.8896411]]),
        (3, [[0.0559349318, 2, 21.2460236], [10.9639487607, 2, 71.8519580], [0.6051773205, 3, 71.8896411]]),
    ],
)
def test_anova_with_an_empty_cell_agrees_with_lmertest(kind, expected):
    fit = jglmm.fit("angle ~ recipe * heat + (1 | recipe:replicate)", cakes(empty_cell=True))
    assert_allclose(fit.anova(kind).iloc[:, :3], expected, rtol=1e-5)
    assert fit.coef_table().isna().all(axis=1).tolist() == fit.coef.isna().tolist()


@pytest.mark.parametrize(
    ("terms", "empty", "statistic", "df"),
    [
        (
            "a * b * c",
            ["a2 b1"],
            [2.343979, 9.0896, 0.8868839, 0.6009063, 7.085394, 1.70049, 0.6751254],
            "2213223",
        ),
        (
            "a * b * c",
            ["a0 b0 c0", "a1 b2 c1"],
            [1.823915, 0.03588458, 0.4847754, 0.8547618, 2.005044, 1.198246, 1.71403],
            "2214222",
        ),
        (
            "a * b * c",
            ["a1 c0", "b0 c1", "a2 b2"],
            [6.429072, 3.121347, 3.290231, 1.623499, 0.8545379, 0.6415415, np.nan],
            "2212110",
        ),
        (
            "a * b * c * d",
            ["a0 b1", "b2 c0 d1"],
            [1.24008, 3.382406, 5.295022, 0.001781072, 0.8534832, 1.505071, 0.2195633],
            "2211322",
        ),
        (
            "(a + b + c + d) ^ 2",
            ["a0 b0", "c1 d1"],
            [0.543128, 0.419721, 2.157923, 0.001594784, 1.485267, 0.8727688, 1.686917],
            "2211322",
        ),
        (
            "a * b * c * x",
            ["a2 b0"],
            [0.8860029, 2.344816, 0.03071905, 1.27406, 0.6856638, 0.8396806, 0.4200433],
            "2211322",
        ),
    ],
)
def test_type_3_of_many_factors_with_empty_cells_agrees_with_lmertest(terms, empty, statistic, df):
    """The first seven terms."""
    found = jglmm.fit(f"y ~ {terms} + (1 | g)", gappy(empty)).anova().iloc[:7]
    assert_allclose(found["statistic"], statistic, rtol=1e-4)
    assert found["df"].tolist() == [*map(int, df)]


def test_types_1_and_3_with_an_empty_cell_have_lmertests_df_under_any_coding():
    fit = jglmm.fit("y ~ C(a, contr.sum) * b * C(c, contr.helmert) + (1 | g)", gappy(["a2 b1"]))
    first = [
        [3.323331, 10.53034, 1.199091, 0.7581337, 9.320742, 1.536183, 0.6751254],
        [76.34294, 76.57584, 76.39559, 76.51118, 76.4998, 76.19155, 76.4328],
    ]
    third = [76.34057, 76.54746, 76.36696, 76.53761, 76.51487, 76.20715, 76.4284]
    assert_allclose(fit.anova(1)[["statistic", "den_df"]].T, first, rtol=1e-5)
    assert_allclose(fit.anova(3)["den_df"], third, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_type_3_with_an_empty_cell_does_not_depend_on_a_covariates_unit(unit):
    data = gappy(["a2 b0"])
    plain, scaled = (jglmm.fit("y ~ a * b * c * x", data.assign(x=k * data["x"])).anova() for k in (1, unit))
    assert_allclose(scaled, plain, rtol=1e-6)


@pytest.mark.parametrize("terms", ["a / rep", "a / b"])
def test_type_3_of_a_parent_compares_the_averages_of_its_nested_cells(terms):
    data = layered()
    cells = data.groupby(["a", "b"])["y"]
    within = ((data["y"] - cells.transform("mean")) ** 2).sum() / (len(data) - cells.ngroups)
    means, inverse = cells.mean().groupby("a").mean(), (1 / cells.size()).groupby("a")
    weights = inverse.size() ** 2 / inverse.sum()
    between = weights @ (means - np.average(means, weights=weights)) ** 2 / 2
    assert jglmm.fit(f"y ~ {terms}", data).anova().loc["a", "statistic"] == pytest.approx(between / within)


def test_confounded_main_effects_are_tested_alike_in_either_order():
    first, second = (jglmm.fit(f"y ~ {terms}", layered()).anova() for terms in ("a + b", "b + a"))
    assert first["df"].tolist() == [0, 6]
    assert_allclose(second.loc[first.index], first)


def test_type_3_of_three_factors_tests_the_sum_coded_coefficients():
    data = table().assign(g=lambda d: d["b"] % 2 == 0, h=lambda d: d["w"] > 1.2)
    summed = jglmm.fit("y ~ C(f, contr.sum) * C(g, contr.sum) * C(h, contr.sum)", data)
    columns = list(summed._record.model.frame.coding.term_columns.values())[1:]
    beta, vcov = summed.coef.to_numpy(), summed.vcov.to_numpy()
    expected = [beta[[*c]] @ np.linalg.solve(vcov[np.ix_(c, c)], beta[[*c]]) / len(c) for c in columns]
    found = jglmm.fit("y ~ f * factor(g) * factor(h)", data).anova()
    assert_allclose(found["statistic"], expected, rtol=1e-8)


@pytest.mark.parametrize("kind", [2, 3])
def test_a_boolean_counts_as_a_factor(kind):
    data = table().assign(flag=lambda d: d["b"] > 3)
    expected = jglmm.fit("y ~ f * factor(flag) + x * factor(flag)", data).anova(kind)
    assert_allclose(jglmm.fit("y ~ f * flag + x * flag", data).anova(kind), expected, rtol=1e-8)


def test_separation_leaves_the_other_coefficients_their_tests():
    data = jglmm.datasets.load("cbpp")
    data.loc[data["period"].astype(int) == 4, "incidence"] = 0
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation"):
        fit = jglmm.fit(cbpp().formula, data, "binomial")
    assert_allclose(fit.coef_table()["se"], fit.se, rtol=1e-8)
    others = fit.test(np.eye(4)[1:3])["statistic"].item()
    assert_allclose([fit.anova(kind)["statistic"].item() for kind in (2, 3)], others, rtol=1e-4)


def test_a_term_that_others_span_has_no_test():
    found = jglmm.fit("y ~ f + x + I(2 * x)", table()).anova()
    assert found["df"].tolist() == [2, 0, 0]
    assert found["p_value"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize("formula", ["y ~ 1 + (x | a)", "y ~ 0 + (x | a)"])
def test_a_model_without_terms_has_an_empty_anova(formula):
    fit = jglmm.fit(formula, table(), weights="w")
    assert fit.anova().shape == (0, 4)
    assert len(fit.coef_table("kenward_roger")) == len(fit.coef)


def test_generalised_terms_get_wald_chi_squares():
    data = jglmm.datasets.load("cbpp")
    data["late"], data["large"] = data["period"].astype(int) > 2, data["size"] > 12
    fit = jglmm.fit(
        "cbind(incidence, size - incidence) ~ factor(late) * factor(large) + (1 | herd)", data, "binomial"
    )
    beta, vcov = fit.coef.to_numpy(), fit.vcov.to_numpy()

    def wald(*columns):
        return beta[[*columns]] @ np.linalg.solve(vcov[np.ix_(columns, columns)], beta[[*columns]])

    expected = np.array([wald(1, 3) - wald(3), wald(2, 3) - wald(3), wald(3)])
    assert_allclose(fit.anova(2).T, [expected, [1] * 3, [np.inf] * 3, stats.chi2.sf(expected, 1)], rtol=1e-8)
    assert cbpp().anova()["df"].item() == 3


@pytest.mark.parametrize(
    ("contrast", "rhs"),
    [
        ("f[T.q] - f[T.r] = 0.5, 2 * x = 1", None),
        (["`f[T.q]` = f[T.r] + 5e-1", "x / 0.5 - 1"], None),
        ("-(f[T.r] - f[T.q]) == 0.5, x*2 = 1, 4 * x = 2", None),
        ([{"f[T.q]": 1, "f[T.r]": -1}, {"x": 2}], [0.5, 1]),
        (pd.DataFrame({"x": [0, 2], "f[T.r]": [-1, 0], "f[T.q]": [1, 0]}), [0.5, 1]),
        ([[0, 1, -1, 0], [0, 0, 0, 2]], [0.5, 1]),
    ],
)
def test_every_form_of_a_hypothesis_gives_its_wald_statistic(contrast, rhs):
    fit, L = fitted("one factor"), np.array([[0, 1, -1, 0], [0, 0, 0, 2]])
    distance = L @ fit.coef - [0.5, 1]
    statistic = distance @ np.linalg.solve(L @ fit.vcov.to_numpy() @ L.T, distance)
    expected = [[statistic, 2, np.inf, stats.chi2.sf(statistic, 2)]]
    assert_allclose(fit.test(contrast, rhs=rhs, ddf="normal"), expected)


def test_rows_can_be_tested_alone():
    fit = jglmm.fit("y ~ x * f + I(x^2 - 1) + (x | a)", table(), weights="w")
    assert_allclose(fit.test(list(fit.coef.index), joint=False), fit.coef_table())
    assert fit.test("I(x^2-1)", joint=False)["estimate"].item() == pytest.approx(fit.coef["I(x ^ 2 - 1)"])
    found = fit.test("x = x:f[T.q] = 1", joint=False)
    assert list(found.index) == ["x = x:f[T.q]", "x:f[T.q] = 1"]
    assert found["statistic"].iloc[1] == pytest.approx((fit.coef["x:f[T.q]"] - 1) / fit.se["x:f[T.q]"], 1e-5)


def test_only_estimable_functions_are_tested():
    data = table().assign(z=lambda d: 2 * d["x"])
    fit = jglmm.fit("y ~ x + z", data)
    assert_allclose(fit.test("x + 2 * z = 1"), jglmm.fit("y ~ x", data).test({"x": 1}, rhs=1))
    for contrast in ("x", "z"):
        with pytest.raises(jglmm.InputError, match="not estimable"):
            fit.test(contrast)


@pytest.mark.parametrize(
    ("contrast", "options", "message"),
    [
        ("f[T.s] = 0", {}, "no coefficient 'f.T.s.'"),
        ("xx = 0", {}, "no coefficient 'xx'"),
        ("print(1)", {}, "no coefficient 'print'"),
        ({"X": 1}, {}, "Did you mean 'x'"),
        ("x * x = 1", {}, "linear equations"),
        ("x > 0", {}, "linear equations"),
        ("x >= 0", {}, "linear equations"),
        ("x / 0", {}, "linear equations"),
        ("", {}, "linear equations"),
        ("1 = 0", {}, "involves no coefficient"),
        ([], {}, "involves no coefficient"),
        ("x = 0, x = 1", {}, "contradict"),
        ("x", {"rhs": 1}, "own right side"),
        ([0, 1], {}, "each of the 4 coefficients"),
        ([0, 1, np.nan, 0], {}, "missing or infinite"),
        ({"x": "one"}, {}, "numbers only"),
        ({"x": 1}, {"rhs": [1, 2]}, "rhs must be"),
    ],
)
def test_a_bad_hypothesis_is_refused(contrast, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        fitted("one factor").test(contrast, **options)


def test_an_unknown_type_is_refused():
    with pytest.raises(jglmm.InputError, match="2 or 3"):
        fitted("one factor").anova(type=4)
