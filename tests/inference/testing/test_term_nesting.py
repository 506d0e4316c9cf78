"""Which covariance structures nest in which, and the reference distribution of their likelihood ratio."""

import functools

import numpy as np
import pandas as pd
import pytest

from jglmm.inference.estimates import count_parameters
from jglmm.inference.testing.nesting import null_distribution
from jglmm.specification.building import build_model

_ROWS = np.arange(3, 96)
DATA = pd.DataFrame({"g": _ROWS // 8, "h": _ROWS % 7, "t": pd.Categorical(_ROWS % 4), "y": np.sin(_ROWS)})
AR1, CS, DIAG, TOEP, US = (f"{kind}(0 + t | g)" for kind in ("ar1", "cs", "diag", "toep", "us"))
RANK = "rr(0 + t | g, d={})"


@functools.cache
def model(terms, gap=False):
    return build_model(f"y ~ {terms}", DATA[DATA.t != 2] if gap else DATA, "gaussian")


def reference(small, large, gap=False):
    small, large = model(small, gap), model(large, gap)
    null = null_distribution(small, large, count_parameters(large) - count_parameters(small))
    return null and str(null)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        ("(1 | g)", CS, "chibar2(3, 4)"),
        ("(1 | g/t)", CS, "chi2(3)"),
        (DIAG, CS, "chi2(1)"),
        (CS, US, "chi2(5)"),
        ("(1 | h)", CS, None),
        (US, CS, None),
        (f"(1 | h) + {CS}", CS, None),
        slow(CS, TOEP, "chi2(2)"),
        slow(TOEP, US, "chi2(3)"),
        slow(AR1, TOEP, "chi2(5)"),
        slow("(1 | g)", TOEP, "chibar2(5, 6), conservative"),
        slow("(1 | g)", AR1, "chibar2(0, 1)"),
        slow("(1 | g:t)", AR1, "chi2(1)"),
        slow(AR1, f"(1 | g) + {AR1}", "chibar2(0, 1)"),
        slow(f"(1 | g) + {AR1}", TOEP, "chi2(4)"),
        # Without variance the correlation has no meaning, so the bound is that of any stationary series.
        slow("1", AR1, "chibar2(3, 4), conservative"),
        slow("(1 | g)", f"(1 | g) + {AR1}", "chibar2(3, 4), conservative"),
        slow(RANK.format(1), RANK.format(2), "chibar2(5, 6), conservative"),
        slow(RANK.format(2), US, "chibar2(2, 3), conservative"),
        slow(RANK.format(3), RANK.format(4), "chibar2(0, 1)"),
        slow("(1 | g)", RANK.format(1), "chi2(3)"),
        slow(RANK.format(1), f"{RANK.format(1)} + {DIAG}", "chibar2(0, 1, 2, 3, 4)"),
        slow(RANK.format(1), CS, None),
        slow(DIAG, RANK.format(2), None),
        slow(AR1, CS, None),
        slow(DIAG, AR1, None),
        slow("(1 | g/t)", AR1, None),
        slow(AR1, "toep(0 + factor(t, levels=c(1, 0, 2, 3)) | g)", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one step apart")
def test_the_reference_of_a_pair(small, large, expected):
    assert reference(small, large) == expected


@pytest.mark.exhaustive
def test_a_time_without_rows_adds_no_degree_of_freedom():
    assert reference(AR1, TOEP, gap=True) == "chi2(4)"
    assert reference("(1 | g)", AR1, gap=True) == "chibar2(0, 1)"
    assert count_parameters(model(TOEP, True)) == count_parameters(model(US, True))
