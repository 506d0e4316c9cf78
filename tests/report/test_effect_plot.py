"""The effect plot's curves, bands and points, against formulas in the estimates."""

import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import jglmm

mpl.use("agg")
SLEEP = jglmm.datasets.load("sleepstudy")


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
