"""The largest of correlated |t|, against Dunnett's table and distributions that have other formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jglmm.inference.testing.largest_t import LargestT

T = np.array([0.0, 0.3, 1, 2, 2.7, 4])


@pytest.mark.parametrize(
    ("treatments", "limits"),
    [
        (2, [3.03, 2.57, 2.38, 2.27, 3.13]),
        (4, [3.48, 2.89, 2.65, 2.51, 3.40]),
        (9, [3.97, 3.24, 2.95, 2.77, 3.69]),
    ],
)
def test_limits_are_those_of_dunnetts_table(treatments, limits):
    """The two-sided table of 1964: 5% with 5, 10, 20 and 60 df, and 1% with 20."""
    largest = LargestT.of(np.c_[-np.ones(treatments), np.eye(treatments)])
    found = [*largest.limit(0.05, np.array([5.0, 10, 20, 60])), *largest.limit(0.01, np.array([20.0]))]
    assert_allclose(found, limits, atol=0.005, rtol=0)


@pytest.mark.exhaustive
@pytest.mark.parametrize("df", [1.5, 12])
def test_all_pairs_have_the_studentized_range(df):
    first, second = np.triu_indices(5, 1)
    found = LargestT.of(np.eye(5)[first] - np.eye(5)[second]).sf(T, np.full(6, df))
    assert_allclose(found, stats.studentized_range.sf(T * np.sqrt(2), 5, df), rtol=1e-4)


def test_independent_tests_keep_their_digits_in_the_tail_and_repeats_do_not_count():
    t, loadings = np.append(T[1:], [8, 30]), np.vstack([np.diag([1e-6, 1, 1e6]), [0, -2, 0]])
    expected = -np.expm1(3 * np.log1p(-2 * special.ndtr(-t)))
    assert_allclose(LargestT.of(loadings).sf(t, np.full(7, np.inf)), expected, rtol=1e-5)
    assert_allclose(
        LargestT.of(np.array([[1.0], [-3]])).sf(T, np.full(6, 4.0)), 2 * stats.t.sf(T, 4), rtol=1e-4
    )
