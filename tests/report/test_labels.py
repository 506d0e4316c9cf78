"""Long names stay inside the figure, and leave room for the plot."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import jglmm

mpl.use("agg")
pytestmark = pytest.mark.filterwarnings("error:constrained_layout")
Y = "concentration_of_the_metabolite_in_plasma_after_twelve_weeks"
X, ARM, SITE = "age_in_years_at_the_first_visit", "treatment_assigned_at_baseline", "hospital_that_recruited"
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        X: rng.normal(size=120),
        ARM: np.tile(["placebo and the usual care", "low dose of the new drug", "high dose of it"], 40),
        SITE: np.repeat([f"The Royal Infirmary of the Northern District {k}" for k in range(6)], 20),
    }
)
DATA[Y] = DATA[X] + np.repeat([-6, -5, -4, 4, 5, 6], 20) + rng.normal(size=120)
DATA["z"] = np.repeat(rng.normal(0, 3, 6), 20) + rng.normal(size=120)
FORMULA = f"{Y} ~ {ARM} * {X} + (1 | {SITE})"


@pytest.fixture(scope="module")
def fit():
    return jglmm.fit(FORMULA, DATA)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def assert_whole(panels):
    figure = np.ravel(panels)[0].figure
    figure.canvas.draw()
    for axes in np.ravel(panels):
        box = axes.get_tightbbox()
        assert (box.min >= 0).all()
        assert (box.max <= figure.bbox.max).all()
        assert axes.bbox.width > 2 * figure.dpi


@pytest.mark.parametrize("kind", ["coef", "ranef", "residuals"])
def test_the_plots_of_a_fit(fit, kind):
    assert_whole(fit.plot(kind))


@pytest.mark.exhaustive
def test_the_other_plots(fit):
    mixture = jglmm.mixture(f"{Y} ~ {ARM} * {X}", DATA, components=2, group=SITE)
    assert_whole(mixture.plot("coef"))
    assert_whole(mixture.plot(x=ARM))
    assert_whole(fit.outlier_path(0, [1, 2]).plot())
    assert_whole(jglmm.correlation_tests([FORMULA, f"z ~ (1 | {SITE})"], DATA).plot())


def test_short_labels_and_the_users_figure_keep_their_size(fit):
    assert jglmm.fit("z ~ 1", DATA).plot("coef").figure.get_figwidth() == 5.6
    figure, axes = plt.subplots(figsize=(3, 2))
    fit.plot("coef", ax=axes)
    assert list(figure.get_size_inches()) == [3, 2]
