"""Marginal means, against emmeans 1.8.4 and against averages of predictions."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm
from jglmm.inference.testing.multiplicity import adjusted
from tests.inference.testing.designs import layered
from tests.small_samples import cakes, cbpp, table


@functools.cache
def cake_fit():
    return jglmm.fit("angle ~ recipe * heat + recipe * x + (1 | recipe:replicate)", cakes())


def test_means_agree_with_emmeans():
    expected = [
        [34.3024497, 1.25468884, 17.5126888, 31.6611788, 36.9437207],
        [34.4299387, 1.25468611, 17.5122842, 31.7886690, 37.0712084],
        [35.4206570, 1.24789865, 17.1455558, 32.7895226, 38.0517914],
    ]
    found = cake_fit().emmeans("recipe")
    assert list(found.columns) == ["estimate", "se", "df", "lower", "upper"]
    assert list(found.index) == ["A", "B", "C"]
    assert_allclose(found, expected, rtol=1e-5)


def test_tukey_comparisons_agree_with_emmeans():
    expected = [
        [-0.127488964, 1.77439604, 17.5124865, -4.66709233, 4.41211440, -0.0718492159, 0.997158411],
        [-1.118207270, 1.76960310, 17.3287619, -5.64987609, 3.41346155, -0.6318972145, 0.804771981],
        [-0.990718305, 1.76960116, 17.3285611, -5.52238694, 3.54095033, -0.5598540098, 0.842835284],
    ]
    found = cake_fit().emmeans("recipe", pairwise=True)
    assert list(found.index) == ["A - B", "A - C", "B - C"]
    assert_allclose(found, expected, rtol=1e-5)


def test_holm_comparisons_within_levels_agree_with_emmeans():
    expected = [
        [-4.72345067, 2.00073717, 84.4881595, -9.61041028, 0.163508932, -2.36085516, 4.10702541e-02],
        [-9.20447191, 1.93564578, 83.5591825, -13.93350672, -4.475437106, -4.75524604, 2.45377053e-05],
        [-4.48102124, 1.96497749, 85.5165074, -9.27946488, 0.317422398, -2.28044405, 4.10702541e-02],
    ]
    found = cake_fit().emmeans("heat", True, by="recipe", at={"x": 2}, adjust="holm", ddf="kenward_roger")
    assert_allclose(found.loc["B"], expected, rtol=1e-5)


def test_many_tukey_limits_are_interpolated_accurately():
    df = np.geomspace(3, 500, 10)
    p, limits = adjusted("tukey", np.linspace(1, 40, 10), df, 5, 0.05)
    assert_allclose(stats.studentized_range.sf(limits * np.sqrt(2), 5, df), 0.05, rtol=1e-4)
    assert (np.diff(p) < 0).all()


def test_probabilities_agree_with_emmeans():
    expected = [
        [0.1980490901, 0.0369225241, np.inf, 0.1353841147, 0.280315812],
        [0.0483907346, 0.0198044142, np.inf, 0.0214201212, 0.105654237],
    ]
    assert_allclose(cbpp().emmeans("period", scale="response").iloc[[0, 3]], expected, rtol=1e-4)


def test_a_difference_of_probabilities_has_the_delta_method_error():
    fit = cbpp()
    first, second = fit.emmeans("factor(period)", scale="response")["estimate"].iloc[:2]
    gradient = first * (1 - first) * np.array([1, 0, 0, 0]) - second * (1 - second) * np.array([1, 1, 0, 0])
    found = fit.emmeans("period", True, scale="response", adjust="none").iloc[0]
    assert_allclose(found[["estimate", "se"]], [first - second, np.sqrt(gradient @ fit.vcov @ gradient)])
    assert found["p_value"] == pytest.approx(2 * stats.norm.sf(found["statistic"]))


def test_a_mean_that_needs_an_empty_cell_is_nan():
    fit = jglmm.fit("angle ~ recipe * heat + (1 | recipe:replicate)", cakes(empty_cell=True))
    assert_allclose(fit.emmeans("recipe")["estimate"], [34.2682711, np.nan, 35.5007895], rtol=1e-6)
    assert fit.emmeans("recipe", True).isna().all(axis=1).tolist() == [True, False, True]
    assert fit.emmeans(["recipe", "heat"])["se"].isna().sum() == 1
    assert fit.emmeans("recipe", at={"heat": ["b", "c"]}).notna().all(axis=None)


@pytest.mark.parametrize("offset", [None, "w", "array"])
def test_means_are_averages_of_predictions_over_the_grid(offset):
    data = table().assign(
        f=lambda d: pd.Categorical(d["f"], ["r", "unused", "p", "q"]), g=lambda d: d["b"] % 2
    )
    data["flag"], data["t"] = data["a"] > 9, data["w"] + data["b"]
    formula = "y ~ f * factor(g) + poly(x, 2) * flag + offset(log(t))"
    fit = jglmm.fit(formula, data, offset=data["w"].to_numpy() if offset == "array" else offset)
    cells = itertools.product([0.0, 2.0], "rpq", [0, 1], [False, True])
    grid = pd.DataFrame(cells, columns=["x", "f", "g", "flag"]).assign(t=data["t"].mean(), w=data["w"].mean())
    predictions = fit.predict(grid, offset=grid["w"] if offset == "array" else None)
    found = fit.emmeans(["x", "f"], at={"x": [0, 2]})
    assert list(found.index) == list(itertools.product([0.0, 2.0], "rpq"))
    assert_allclose(found["estimate"], predictions.to_numpy().reshape(6, 4).mean(axis=1))


def test_a_covariate_with_two_values_counts_as_a_factor():
    data = cakes().assign(hot=lambda d: (d["heat"] == "c").astype(int))
    number, factor = (
        jglmm.fit(f"angle ~ recipe * {term} + (1 | recipe:replicate)", data)
        for term in ("hot", "factor(hot)")
    )
    for arguments in [("recipe",), ("hot",), ("recipe", True), ("hot", True)]:
        pd.testing.assert_frame_equal(number.emmeans(*arguments), factor.emmeans(*arguments))
    line = number.coef["Intercept"] + 0.25 * number.coef["hot"]
    assert number.emmeans("recipe", at={"hot": 0.25}).loc["A", "estimate"] == pytest.approx(line)


@pytest.mark.parametrize(
    ("formula", "factor", "last"),
    [
        ("log(y) ~ a + x", "a", [7.064955, 0.5564855, 8.686287, 5.906051, 8.451263]),
        ("sqrt(y) ~ a + x", "a", [7.33483, 0.5130134, 8.818468, 6.216854, 8.545192]),
        ("log1p(y) ~ a + x", "a", [7.135116, 0.536613, 8.715326, 6.002212, 8.451316]),
        ("log10(y + 1) ~ a + x", "a", [7.135116, 0.536613, 8.715326, 6.002212, 8.451316]),
        ("y ~ a / b", "a", [7.576412, 0.4768559, 9.409046, 6.504796, 8.648029]),
        ("y ~ a + b", "a", [7.576412, 0.4768559, 9.409046, 6.504796, 8.648029]),
        ("y ~ a / rep", "a", [7.576412, 0.4768559, 9.409046, 6.504796, 8.648029]),
        ("y ~ a / b / e", "a", [7.652437, 0.5027436, 9.149327, 6.517975, 8.786899]),
        ("y ~ c * (a / b) + x", "c", [5.941457, 0.4168945, 8.823464, 4.995492, 6.887422]),
        # In R these factors were columns of the data.
        ("y ~ a * cut(x, 3)", "a", [7.503568, 0.4765511, 9.226184, 6.429549, 8.577586]),
        ("y ~ a * cut(x, 3)", "cut(x,3)", [6.610555, 0.4762236, 9.219914, 5.537167, 7.683944]),
        ("y ~ a * cut(x, 3)", "x", [6.610555, 0.4762236, 9.219914, 5.537167, 7.683944]),
        ("y ~ a * factor(x > 4) + x", "factor(x>4)", [5.955221, 0.4845134, 9.062096, 4.860319, 7.050123]),
        ("y ~ a * I(x > 4) + x", "x > 4", [5.955221, 0.4845134, 9.062096, 4.860319, 7.050123]),
    ],
)
def test_transformed_nested_and_made_terms_agree_with_emmeans(formula, factor, last):
    found = jglmm.fit(f"{formula} + (1 | g)", layered()).emmeans(factor, scale="response")
    assert_allclose(found.iloc[-1], last, rtol=1e-5)


@pytest.mark.parametrize(
    ("left", "back"),
    [
        ("np.log2(y)", np.exp2),
        ("I(1 / y)", lambda z: 1 / z),
        ("I(-2 / y)", lambda z: -2 / z),
        ("I(y ^ 2)", np.sqrt),
        ("I((y ^ 0.3 - 1) / 0.3)", lambda z: special.inv_boxcox(z, 0.3)),
        ("log(100 - y)", lambda z: 100 - np.exp(z)),
        ("log(p / (1 - p))", special.expit),
        ("qlogis(p)", special.expit),
        ("asin(sqrt(p))", lambda z: np.sin(z) ** 2),
        ("scale(log(y))", lambda z: np.exp(z * np.log(layered()["y"]).std() + np.log(layered()["y"]).mean())),
        ("log(y / x)", np.exp),
        ("I(y - x)", lambda z: z),
    ],
)
def test_means_and_differences_go_back_through_the_left_side(left, back):
    fit = jglmm.fit(f"{left} ~ 0 + a", layered().assign(p=lambda d: d["y"] / (d["y"] + 4)))
    link, found = fit.emmeans("a"), fit.emmeans("a", scale="response")
    z, step = link["estimate"].to_numpy(), 1e-6
    means, se = back(z), link["se"].to_numpy() * abs(back(z + step) - back(z - step)) / (2 * step)
    assert_allclose(found[["estimate", "se"]].T, [means, se], rtol=1e-6)
    assert_allclose(found[["lower", "upper"]], np.sort(back(link[["lower", "upper"]].to_numpy())))
    difference = fit.emmeans("a", True, scale="response").iloc[0]
    assert_allclose(difference[["estimate", "se"]], [means[0] - means[1], np.hypot(*se[:2])], rtol=1e-6)


def test_a_root_under_a_link_is_undone_after_it():
    fit = jglmm.fit("sqrt(y) ~ a", layered(), "gamma")
    assert_allclose(fit.emmeans("a", scale="response")["estimate"], np.exp(2 * fit.emmeans("a")["estimate"]))


def test_a_limit_below_the_range_of_a_root_is_zero():
    fit = jglmm.fit("sqrt(y) ~ f", {"y": [0, 0, 1, 9, 4, 25], "f": list("aaabbb")})
    assert fit.emmeans("f").loc["a", "lower"] < 0 == fit.emmeans("f", scale="response").loc["a", "lower"]


@pytest.mark.parametrize("left", ["abs(y - 5)", "I((y - 5) ^ 2)", "log(y)"])
def test_a_left_side_that_cannot_be_undone_warns(left):
    fit = jglmm.fit(f"{left} ~ a", layered(), env={"log": np.arcsinh})
    with pytest.warns(jglmm.JglmmWarning, match="cannot be traced back"):
        assert fit.emmeans("a", scale="response").equals(fit.emmeans("a"))


@pytest.mark.parametrize(
    ("terms", "at"), [("a * cut(x, 3)", {"x": 2.0}), ("a + x + I(x > 4):I(x - 4)", None)]
)
def test_a_made_factor_follows_a_given_column_and_a_knot_its_covariate(terms, at):
    data = layered()
    fit = jglmm.fit(f"y ~ {terms}", data)
    expected = fit.predict({"a": list("pqr"), **(at or {"x": data["x"].mean()})})
    assert_allclose(fit.emmeans("a", at=at)["estimate"], expected)


def test_a_nested_factor_has_only_the_cells_that_exist():
    data = layered()
    fit, cells = jglmm.fit("y ~ a / rep", data), data.groupby(["a", "rep"])["y"].mean()
    pd.testing.assert_series_equal(fit.emmeans("rep")["estimate"], cells, check_names=False)
    pairs = fit.emmeans("rep", True, by="a")["estimate"]
    assert pairs.groupby("a").size().tolist() == [1, 3, 6]
    assert pairs["r", "r1 - r3"] == pytest.approx(cells["r", "r1"] - cells["r", "r3"])


def test_each_response_comes_back_from_its_own_scale():
    data = layered()
    fit = jglmm.fit(["log(y) ~ cut(x, 3)", "sqrt(g) ~ cut(x, 3)", "x ~ a"], data)
    found, by_third = fit.emmeans("cut(x,3)", scale="response")["estimate"], pd.cut(data["x"], 3)
    logs, roots = (values.groupby(by_third).mean() for values in (np.log(data["y"]), np.sqrt(data["g"])))
    assert_allclose(found, [*np.exp(logs), *roots**2], rtol=1e-6)


def test_means_within_levels_are_those_of_the_cells():
    assert cake_fit().emmeans("heat", by="recipe").equals(cake_fit().emmeans(["recipe", "heat"]))


def test_limits_of_a_response_stay_in_the_familys_range():
    data = {"y": [0, 1, 0, 1, 5, 3, 6, 4], "f": list("aaaabbbb")}
    fit = jglmm.fit("y ~ f", data, "poisson", link="identity")
    lower, upper = stats.norm.interval(0.95, [0.5, 4.5], np.sqrt([0.5 / 4, 4.5 / 4]))
    found = fit.emmeans("f", scale="response")
    assert lower[0] < 0
    assert_allclose(found[["lower", "upper"]].T, [[0, lower[1]], upper], rtol=1e-4)


def test_many_additive_factors_need_no_whole_grid():
    rng = np.random.default_rng(0)
    data = {f"f{index}": rng.choice(["u", "v"], 120) for index in range(40)}
    fit = jglmm.fit("y ~ " + " + ".join(data), {**data, "y": rng.normal(size=120)})
    base = fit.coef.iloc[0] + fit.coef.iloc[2:].sum() / 2
    assert_allclose(fit.emmeans("f0")["estimate"], [base, base + fit.coef.iloc[1]])


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        ("recipy", {}, "Did you mean 'recipe'"),
        ("replicate", {}, "not a variable of the fixed terms"),
        ([], {}, "at least one"),
        ("heat", {"pairwise": True, "by": "heat"}, "none twice"),
        ("heat", {"adjust": "holm"}, "pairwise=True"),
        ("heat", {"pairwise": True, "adjust": "scheffe"}, "Unknown adjust"),
        ("x", {"pairwise": True}, "only one mean"),
        ("heat", {"at": {"recipe": "D"}}, "no level 'D'"),
        ("heat", {"at": {"x": "low"}}, "finite numbers"),
        ("heat", {"at": {"x": [1, 1]}}, "different values"),
        ("heat", {"at": 3}, "must be a dict"),
        ("heat", {"scale": "log"}, "scale must be"),
        ("heat", {"level": 95}, "level"),
    ],
)
def test_bad_options_are_refused(factors, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        cake_fit().emmeans(factors, **options)
