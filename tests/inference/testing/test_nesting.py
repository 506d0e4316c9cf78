"""Which models lie within which, and the null distributions that follow."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jglmm.inference.testing.nesting import boundaries
from jglmm.inference.testing.ratios import ChiBar
from jglmm.specification.building import build_model

generator = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": generator.poisson(3, 120) + 1,
        "x": generator.normal(size=120),
        "z": generator.normal(size=120),
        "f": generator.choice(list("abc"), 120),
        "g": np.repeat(np.arange(10), 12),
        "h": generator.integers(7, size=120),
    }
).assign(name=lambda d: "level " + (9 - d.g).astype(str), year=lambda d: d.x + 2020)


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        ("x", "poly(x, 2)", []),
        ("x", "z + f", None),
        ("0", "x", []),
        ("1", "0", None),
        ("f", "0 + f + x", []),
        ("offset(x)", "year", []),
        ("offset(x)", "z", None),
        ("x + (1 | g)", "x + z + (1 | name)", []),
        ("x", "x + (1 | g)", [1]),
        ("(1 | g)", "x + z", None),
        ("(1 | g)", "(x | h)", None),
        ("(1 | g)", "(x | g)", [1]),
        ("(1 | g)", "(year | g)", [1]),
        ("(1 | g)", "(0 + x + z | g)", None),
        ("(1 | g)", "(x + z | g)", [2]),
        ("(1 | g)", "(x + z || g)", [1, 1]),
        ("1", "(1 | g) + (1 | h)", [1, 1]),
        ("(1 | g)", "(1 | g / f)", [1]),
        ("(x || g)", "(x | g)", []),
        ("(x || g)", "(year + z || g)", None),
        ("(x | g)", "(x + z || g) + (1 | h)", None),
        ("(x || g)", "(x + z | g)", [1]),
        ("(1 | g / f)", "(0 + f | g)", []),
        ("(1 | g)", "(0 + f | g)", [2]),
    ],
)
def test_terms(small, large, expected):
    assert (
        boundaries(*(build_model(f"y ~ {terms}", DATA, "gaussian") for terms in (small, large))) == expected
    )


@pytest.mark.parametrize(
    ("small", "large", "link", "expected"),
    [
        ("poisson", "negbin", "log", [1]),
        ("poisson", "genpoisson", "log", []),
        ("exponential", "gamma", "log", []),
        ("negbin", "genpoisson", "log", None),
        ("negbin", "poisson", "log", None),
        ("poisson", "negbin", "sqrt", None),
        ("poisson", "poisson", "sqrt", None),
    ],
)
def test_families(small, large, link, expected):
    models = build_model("y ~ x", DATA, small), build_model("y ~ x", DATA, large, link=link)
    assert boundaries(*models) == expected


@pytest.mark.parametrize(("free", "one_way"), [(2, 0), (0, 1), (1, 1), (0, 2), (1, 3)])
def test_the_mixture_is_the_law_of_a_normal_vector_projected_on_an_orthant(free, one_way):
    draws = np.random.default_rng(1).normal(size=(free + one_way, 200_000))
    squares = (draws[:free] ** 2).sum(0) + (np.maximum(draws[free:], 0) ** 2).sum(0)
    for statistic in (0.0, 0.5, 4.0):
        interval = stats.binomtest(int((squares >= statistic).sum()), len(squares)).proportion_ci(0.999)
        assert interval.low <= ChiBar(free + one_way, [1] * one_way).p_value(statistic) <= interval.high


def test_the_mixture_for_a_whole_matrix_is_conservative():
    """The projection of a symmetric normal matrix on the semidefinite cone keeps its positive eigenvalues."""
    draws = np.random.default_rng(2).normal(size=(50_000, 2, 2))
    squares = (np.maximum(np.linalg.eigvalsh((draws + draws.mT) / 2), 0) ** 2).sum(1)
    null = ChiBar(3, [2])
    assert (squares >= 5).mean() < null.p_value(5) < stats.chi2.sf(5, 3)
    assert str(null) == "chibar2(2, 3), conservative"
