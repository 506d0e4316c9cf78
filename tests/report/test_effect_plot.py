"""What the effect and residual plots draw, against formulas in the estimates."""

import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm

mpl.use("agg")
SLEEP, GROWTH = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("Orthodont")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_curve_band_and_data(sleep):
    axes = sleep.plot("effect", level=0.9)
    x, y = axes.lines[0].get_data()
    assert (x[0], x[-1]) == (0, 9)
    assert_allclose(y, sleep.coef @ np.stack([x**0, x]))
    points, band = axes.collections
    assert_allclose(points.get_offsets(), SLEEP[["Days", "Reaction"]])
    edge = band.get_paths()[0].vertices
    # In this balanced design a mean is that of 18 subjects' own lines.
    own = [np.polyval(np.polyfit(rows.Days, rows.Reaction, 1), 9) for _, rows in SLEEP.groupby("Subject")]
    limits = stats.t.interval(0.9, 17, np.mean(own), stats.sem(own))
    assert_allclose(np.unique(edge[edge[:, 0] == 9, 1]), limits, 1e-5)


def test_each_group_has_its_own_line(sleep):
    axes = sleep.plot("effect", x="Days", by="Subject")
    blups = sleep.ranef["Subject"]
    assert legend(axes) == ["Population", *map(str, blups.index)]
    for line, (intercept, slope) in zip(axes.lines[:-1], (blups + sleep.coef).to_numpy(), strict=True):
        assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())
    axes.figure.savefig(io.BytesIO(), dpi=30)


@pytest.fixture(scope="module")
def growth():
    data = GROWTH.assign(size=np.linspace(1, 2, 108) ** 2)
    return jglmm.fit("log(distance) ~ age * Sex + size + offset(log(age * size)) + (1 | Subject)", data), data


def median_distance(fit, age, female, size):
    columns = [1, age, female, size, age * female]
    return np.exp(sum(b * column for b, column in zip(fit.coef, columns, strict=True))) * age * size


def test_transformed_response_with_an_offset(growth):
    fit, data = growth
    axes, size = fit.plot("effect", x="age", by="Sex"), data["size"].mean()
    assert (legend(axes), axes.get_ylabel()) == (["Male", "Female"], "distance")
    for female, line in enumerate(axes.lines):
        assert_allclose(line.get_ydata(), median_distance(fit, line.get_xdata(), female, size))
    assert_allclose(axes.collections[0].get_offsets()[:, 1], data.distance * size / data["size"])


def test_levels_by_a_covariate(growth):
    fit, data = growth
    axes = fit.plot("effect", x="Sex", by="age", at={"size": 2})
    assert legend(axes) == ["8", "10", "12", "14"]
    for age, line in zip((8, 10, 12, 14), axes.lines, strict=True):
        assert_allclose(line.get_ydata(), median_distance(fit, age, np.arange(2), 2))
    shown = legend(fit.plot("effect", x="age", by="size"))
    assert_allclose(np.array(shown, float), data["size"].quantile([0.1, 0.5, 0.9]), atol=0.001)
    women = fit.plot("effect", x="age", at={"Sex": "Female"})
    assert len(women.collections[0].get_offsets()) == (data.Sex == "Female").sum()


def test_a_group_keeps_its_own_level_of_a_factor(growth):
    fit, data = growth
    lines, size = fit.plot("effect", x="age", by="Subject").lines, data["size"].mean()
    for line, (subject, blup) in zip(lines[:-1], fit.ranef["Subject"].Intercept.items(), strict=True):
        expected = median_distance(fit, line.get_xdata(), subject.startswith("F"), size) * np.exp(blup)
        assert_allclose(line.get_ydata(), expected)
    x, y = lines[-1].get_data()
    assert_allclose(y, median_distance(fit, x, 0.5, size))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name one in x=: age, Sex, size"),
        ({"x": "agee"}, "not a variable of the fixed terms"),
        ({"x": "age", "by": "age"}, "both age"),
        ({"x": "age", "by": "subject"}, "neither a variable .* nor a grouping factor.*Subject"),
        ({"x": "age", "by": ["Sex"]}, "name of one variable"),
        ({"x": "age", "seed": 1}, "seed does not apply"),
    ],
)
def test_refusals(growth, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        growth[0].plot("effect", **options)
    assert not plt.get_fignums()


@pytest.mark.exhaustive
def test_zero_inflation():
    data = jglmm.datasets.load("Salamanders")
    fit = jglmm.fit("count ~ DOY + (1 | site)", data, "poisson", zero_inflation="~ mined + (1 | spp)")
    (a, b), (c, d) = fit.coef, fit.zero_coef
    lines = fit.plot("effect", x="DOY", by="spp").lines
    for line, blup in zip(lines, [*fit.ranef["zero:spp"].Intercept, 0], strict=True):
        present = special.expit(-c - blup - d * np.arange(2)).mean()
        assert_allclose(line.get_ydata(), present * np.exp(a + b * line.get_xdata()))
    draws = fit.simulate(1000, random=False)
    assert np.abs((draws.mean(axis=0) - fit.fitted) / stats.sem(draws)).max() < 5


@pytest.mark.exhaustive
def test_groups_of_a_long_autoregressive_term():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(10), 30), "t": np.tile(np.arange(30), 10)})
    data["y"] = generator.normal(size=10)[data.g] * np.sin(data.t / 4) + 0.5 * generator.normal(size=300)
    fit = jglmm.fit("y ~ t + ar1(0 + factor(t) | g)", data)
    lines = fit.plot("effect", by="g", at={"t": [4.5, 20]}).lines[:-1]
    assert_allclose([line.get_ydata() for line in lines], fit.fitted.to_numpy().reshape(10, 30)[:, 5:21])


@pytest.mark.exhaustive
def test_ordinal_probabilities():
    data = jglmm.datasets.load("wine")
    fit = jglmm.fit("rating ~ temp + (1 | judge)", data, "ordinal")
    below = special.expit(fit.thresholds.to_numpy()[:, None] - fit.coef.iloc[0] * np.arange(2))
    axes = fit.plot("effect")
    assert_allclose([line.get_ydata() for line in axes.lines], np.diff(below, axis=0, prepend=0, append=1))
    shares = [own.get_offsets()[:, 1] for own in axes.collections[:5]]
    assert_allclose(shares, pd.crosstab(data.rating, data.temp, normalize="columns"))
    assert len(fit.plot("effect", by="judge")) == 5


def test_residuals_against_a_variable(sleep):
    scaled = sleep.residuals() / sleep.sigma
    points, smooth = sleep.plot("residuals", x="Days").lines[:2]
    assert_allclose(points.get_data(), [SLEEP.Days, scaled])
    # Half of the rows lie within four days of the first.
    weights = np.maximum(1 - (SLEEP.Days / 4) ** 3, 0) ** 3
    assert_allclose(smooth.get_ydata()[0], np.polyfit(SLEEP.Days, scaled, 1, w=np.sqrt(weights))[1])
    medians = [
        line.get_ydata()[0] for line in sleep.plot("residuals", x="Subject").lines if line.get_color() == "C3"
    ]
    assert_allclose(medians, scaled.groupby(SLEEP.Subject).median())
    with pytest.raises(jglmm.InputError, match=r"x=data\['other'\]"):
        sleep.plot("residuals", x="other")
    with pytest.raises(jglmm.InputError):
        sleep.plot("residuals", x=SLEEP.Days[::-1])


def test_autocorrelation_against_nlme(sleep):
    # ACF(lme(Reaction ~ Days, sleepstudy, ~ Days | Subject), resType = "normalized")
    nlme = [0.116117, -0.167092, -0.336342, -0.138293, -0.167158, -0.294347, -0.063775, 0.243642, 0.641370]
    axes = sleep.plot("acf", x="Days")
    assert_allclose(axes.lines[0].get_data(), [np.arange(1, 10), nlme], atol=2e-5)
    bounds = [bar.get_height() / 2 for bar in axes.patches]
    assert_allclose(bounds, stats.norm.ppf(0.975) / np.sqrt(18 * np.arange(9, 0, -1)))
    with pytest.raises(jglmm.InputError, match="Name the time"):
        sleep.plot("acf")


@pytest.mark.parametrize("dated", [False, True])
def test_autocorrelation_with_gaps_and_ties(sleep, dated):
    generator = np.random.default_rng(0)
    days, series = 7 * generator.integers(0, 20, 180), generator.integers(0, 12, 180)
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D") if dated else days
    lags, values = sleep.plot("acf", x=pd.Series(time), by=series).lines[0].get_data()
    assert_allclose(lags, 7 * np.arange(1, 20))
    r = sleep.residuals().to_numpy()
    pairs = [(series == series[:, None]) & (days - days[:, None] == lag) for lag in lags]
    assert_allclose(values, [np.outer(r, r)[own].mean() / np.mean(r**2) for own in pairs])


@pytest.mark.exhaustive
def test_simulation_given_the_effects(sleep):
    errors = (sleep.simulate(500, random=False) - sleep.fitted.to_numpy()) / sleep.sigma
    assert np.abs(errors.T @ errors / 500 - np.eye(180)).max() < 6 / np.sqrt(500)
    with pytest.raises(jglmm.InputError, match="random must be"):
        sleep.simulate(random=None)
