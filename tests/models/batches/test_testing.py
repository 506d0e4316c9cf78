"""The tests of a batch against those of single fits, against lmerTest, and against SciPy's adjustment."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.models.batches import testing
from tests.inference.testing.designs import gappy

DATA = gappy().assign(time=lambda data: data.groupby("g").cumcount(), h=lambda data: data.index % 5)
FORMULA = "y ~ a * c + x + (x | g)"
CONTRAST = [{"a[T.a1]": 1, "a[T.a2]": -1}, {"x": 1, "a[T.a2]:c[T.c1]": 2}]
ALL = ("satterthwaite", "kenward_roger", "normal")
exhaustive = pytest.mark.exhaustive


def responses(count=5):
    """The second has no effects, the third has gaps, and the fourth has lost a cell."""
    rng = np.random.default_rng(1)
    effects = rng.normal(size=(2, count, 7))[..., DATA["g"]] * (np.arange(count) != 1)[:, None]
    y = effects[0] + effects[1] * DATA["x"].to_numpy() + rng.normal(size=(count, len(DATA)))
    y[2, rng.random(len(DATA)) < 0.3] = np.nan
    y[3, (DATA["a"] == "a2") & (DATA["c"] == "c1")] = np.nan
    return y


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


@functools.cache
def batch():
    """The last replicate fails."""
    y = np.vstack([responses(), np.ones(len(DATA))])
    return quietly(jglmm.fit_many, FORMULA, DATA, y, tol=1e-16)


def assert_same(found, expected, rtol=2e-4):
    pd.testing.assert_frame_equal(
        found, expected, check_names=False, check_index_type=False, rtol=rtol, atol=1e-6
    )


def check(fits, singles, ddf, contrast=None):
    """`singles` are fits by the label of their replicate."""
    calls = [("coef_table", {}), *(("anova", {"type": kind}) for kind in (1, 2, 3))]
    if contrast is not None:
        calls += [("test", {"contrast": contrast, "rhs": 0.1, "joint": joint}) for joint in (True, False)]
    for name, options in calls:
        table = getattr(fits, name)(ddf=ddf, **options)
        for label, fit in singles.items():
            if name != "test" or not fit.diagnostics["aliased"]:
                assert_same(table.loc[label], getattr(fit, name)(ddf=ddf, **options))


@functools.cache
def single_fits():
    fits = {
        i: quietly(jglmm.fit, FORMULA, DATA.assign(y=y), tol=1e-16) for i, y in enumerate(responses(5)[:4])
    }
    assert fits[1].singular
    assert not fits[0].singular
    return fits


@pytest.mark.parametrize("ddf", ALL)
def test_each_replicate_has_the_tests_of_a_single_fit(ddf):
    check(batch(), single_fits(), ddf, CONTRAST)


@exhaustive
@pytest.mark.parametrize(
    ("formula", "options", "kinds"),
    [
        ("y ~ a * c + x + (1 | g) + (1 | h)", {"weights": 1 + DATA["h"], "offset": DATA["x"] ** 2}, ALL),
        ("y ~ a * c + x + I(2 * x) + (x || g)", {"reml": False}, ALL[:1]),
        ("y ~ a * c + I(1e5 + x)", {}, ALL[:2]),
        ("y ~ a * c + x + (1 | g)", {"dispersion": "~ d", "correlation": "ar1(time | g)"}, ALL[:2]),
    ],
    ids=["crossed", "aliased", "fixed", "structured"],
)
def test_other_linear_models(formula, options, kinds):
    y, options = responses(4), options | {"tol": 1e-16}
    fits = quietly(jglmm.fit_many, formula, DATA, y, **options)
    singles = {i: quietly(jglmm.fit, formula, DATA.assign(y=own), **options) for i, own in enumerate(y)}
    for ddf in kinds:
        check(fits, singles, ddf)


@exhaustive
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_several_responses(family):
    formulas, y = ["y ~ a * c + x + (1 | g)", "z ~ b + x + (1 | g)"], responses(4)
    z = np.floor(np.exp(responses(8)[4:] / 3 + 1))
    options = {"family": ["gaussian", family], "tol": 1e-16}
    fits = quietly(jglmm.fit_many, formulas, DATA, {"y": y, "z": z}, **options)
    singles = {i: quietly(jglmm.fit, formulas, DATA.assign(y=y[i], z=z[i]), **options) for i in (0, 2)}
    check(fits, singles, "satterthwaite", [{"y:x": 1, "z:x": -1}])


@exhaustive
def test_own_weights_and_gaps_agree_with_lmertest():
    """lmerTest 3.1-3 and pbkrtest 0.5.2: the row of Days, then F and its denominator df for each term."""
    sleep, i = jglmm.datasets.load("sleepstudy"), np.arange(180)
    y = np.where([[False], [True], [True]] & (i % 11 == 0), np.nan, sleep["Reaction"].to_numpy())
    weights = 1.0 + np.array([i % 5, 2 * i % 6, 0 * i])
    fits = jglmm.fit_many(
        "y ~ Days + factor(a) + (Days | Subject)", sleep.assign(a=i % 7 % 3), y, weights=weights
    )
    days = [
        [10.96663, 1.669834, 17.00700, 6.567499, 4.779504e-6],
        [10.57180, 1.642334, 15.78257, 6.437054, 8.772334e-6],
    ]
    assert_allclose(fits.coef_table().xs("Days", level=1)[:2], days, rtol=5e-4)
    terms = [[43.32637, 16.99983], [0.5974732, 144.85898], [41.56074, 15.74743], [0.0621595, 138.58234]]
    assert_allclose(fits.anova(1)[["statistic", "den_df"]][:4], terms, rtol=1e-4)
    adjusted = fits.anova(ddf="kenward_roger").loc[2][["statistic", "den_df"]]
    assert_allclose(adjusted, [[45.85761, 16.96902], [0.1063183, 129.61308]], rtol=1e-4)


@exhaustive
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_own_columns_weights_and_offsets(family):
    """The column is confounded with `a` to a varying degree, and has other units in each replicate."""
    rng, formula = np.random.default_rng(2), "y ~ a * s + c + x + (1 | g)"
    y = responses(4) if family == "gaussian" else np.floor(np.exp(responses(4) / 3 + 1))
    s = rng.normal(size=y.shape) + np.arange(4)[:, None] * (DATA["a"] == "a1").to_numpy()
    s = s * [[1], [1e-6], [1e5], [1]] + [[0], [0], [0], [50]]
    own = {"weights": rng.uniform(0.5, 2, y.shape), "offset": rng.normal(0, 0.2, y.shape)}
    options = {"family": family, "tol": 1e-16}
    fits = quietly(jglmm.fit_many, formula, DATA, y, columns={"s": s}, **own, **options)
    singles = {
        i: quietly(
            jglmm.fit, formula, DATA.assign(y=y[i], s=s[i]), **{k: v[i] for k, v in own.items()}, **options
        )
        for i in range(4)
    }
    for ddf in ALL if family == "gaussian" else ALL[:1]:
        check(fits, singles, ddf, [{"s": 1}, {"x": 1}])
    if family == "poisson":
        with pytest.raises(jglmm.InputError, match="linear models"):
            fits.anova(ddf="kenward_roger")


@exhaustive
def test_a_table_a_replicate():
    """The last has more levels of `h` than effects of `g`."""
    tables = [DATA.assign(y=y).dropna() for y in responses()]
    tables[4] = tables[4].assign(h=np.arange(len(DATA)) % 31, x=3 * DATA["x"] + 10)
    formula, options = "y ~ a * c + x + (x | g) + (1 | h)", {"tol": 1e-16}
    fits = quietly(jglmm.fit_many, formula, tables, **options)
    singles = {i: quietly(jglmm.fit, formula, table, **options) for i, table in enumerate(tables)}
    for ddf in ALL:
        check(fits, singles, ddf, CONTRAST)


def test_what_a_replicate_cannot_estimate_is_nan():
    fits = batch()
    each, joint = fits.test(CONTRAST, joint=False), fits.test(CONTRAST)
    assert_same(each.loc[3].iloc[:1], single_fits()[3].test(CONTRAST[:1], joint=False))
    assert each.loc[3].iloc[1].isna().all()
    assert list(joint["p_value"].isna()) == [False, False, False, True, False, True]
    assert list(fits.anova().xs("a:c", level="term")["df"]) == [2, 2, 2, 1, 2, 2]
    assert fits.coef_table().loc[5].isna().all(axis=None)
    assert fits.anova().loc[5].drop(columns="df").isna().all(axis=None)


@exhaustive
def test_a_lost_reference_level_leaves_the_coefficients_that_keep_their_meaning():
    y = responses()[[0, 4]]
    y[1, DATA["a"] == "a0"] = np.nan
    fits = jglmm.fit_many(FORMULA, DATA, y, tol=1e-16)
    fit, table = quietly(jglmm.fit, FORMULA, DATA.assign(y=y[1]), tol=1e-16), fits.coef_table().loc[1]
    assert list(table.dropna(how="all").index) == ["x"]
    assert_same(table.loc[["x"]], fit.coef_table().loc[["x"]])
    assert_allclose(fits.test({"a[T.a2]": 1, "a[T.a1]": -1}).loc[1], fit.test({"a[T.a2]": 1}), rtol=2e-4)
    for kind in (1, 2, 3):
        assert_same(fits.anova(kind).loc[1], fit.anova(kind))


def test_adjustment_is_across_the_replicates_that_have_a_test():
    def holm(p):
        return [max(other * (p >= other).sum() for other in p[p <= own]) for own in p]

    oracles = {"fdr": stats.false_discovery_control, "bonferroni": lambda p: p * len(p), "holm": holm}
    for adjust, oracle in oracles.items():
        for table in (batch().coef_table(adjust=adjust), batch().anova(adjust=adjust)):
            assert table["p_adjusted"].isna().equals(table["p_value"].isna())
            for _, own in table.dropna().groupby(level=1):
                assert_allclose(own["p_adjusted"], np.minimum(oracle(own["p_value"].to_numpy()), 1))


def test_labels_and_blocks(monkeypatch):
    """With the least blocks, and no room to keep any."""
    expected = batch().anova(2).loc[:4]
    monkeypatch.setattr(testing, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(testing, "_MOST_KEPT", 0)
    genes = pd.DataFrame(responses().T, columns=pd.Index(list("zbkme"), name="gene"))
    table = jglmm.fit_many(FORMULA, DATA, genes, tol=1e-16).anova(2)
    assert table.index.names == ["gene", "term"]
    assert list(table.index[3:5]) == [("z", "a:c"), ("b", "a")]
    assert_allclose(table, expected, rtol=1e-6)


def test_degrees_of_freedom_are_computed_once_and_on_demand(monkeypatch, capsys):
    calls, compute = [], testing.small_sample
    monkeypatch.setattr(testing, "small_sample", lambda *given: calls.append(1) or compute(*given))
    fits = jglmm.fit_many(FORMULA, DATA, responses()[:2], tol=1e-16)
    fits.coef_table("normal")
    assert not calls
    table = fits.coef_table(progress=True)
    assert "Testing" in capsys.readouterr().err
    expected, table.iloc[:] = table.copy(), 0.0
    fits.anova()
    assert fits.coef_table().equals(expected)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fits: fits.coef_table(adjust="tukey"), "adjust"),
        (lambda fits: fits.coef_table("residual"), "ddf"),
        (lambda fits: fits.anova(4), "type must be"),
        (lambda fits: fits.test("w = 0"), "w"),
        (lambda fits: fits.test("x = 0, 2 * x = 1"), "contradict"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jglmm.InputError, match=message):
        call(batch())
