"""Which differences between two processes are refused, with the messages passed by hand."""

import contextlib

import numpy as np
import pytest

import jglmm
from jglmm.core.runtime import agreement

Y = np.random.default_rng(0).normal(size=100_000)


def agree(first, second):
    sent = []
    agreement.check(first, lambda values: sent.append(values) or values[None])
    with contextlib.suppress(jglmm.InputError):
        agreement.check(second, lambda values: np.stack([sent.pop(0), values]))
        return True
    return False


def changed(values, at, to):
    values = values.copy()
    values[at] = to
    return values


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e200, 0), (1, 1e6)])
def test_values_may_differ_by_rounding_alone(unit, origin):
    y = origin + unit * Y
    assert agree(y, y * (1 + 1e-15 * np.sign(Y[::-1])))
    assert not agree(y, origin - unit * Y)
    assert not agree(y, y + 0.01 * unit)
    assert not agree(y, changed(y, 500, y[500] + 0.1 * unit))
    assert not agree(y, changed(y, [7, 8], y[[8, 7]]))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Y, Y[:-1]),
        ((Y, None), (Y, Y)),
        (2**62, 2**62 + 1),
        (1e-12, 1e-14),
        (True, False),
        (changed(Y, 3, 0), changed(Y, 3, np.nan)),
        (changed(Y, 3, np.inf), changed(Y, 3, -np.inf)),
    ],
)
def test_shapes_whole_numbers_and_gaps_must_be_equal(first, second):
    assert agree(first, first)
    assert not agree(first, second)


def test_parameters_that_are_zero_but_for_rounding_agree():
    assert agree(np.array([1e-17]), np.array([-3e-17]))


def test_families_are_told_apart_but_not_by_their_addresses():
    def design(family):
        return jglmm.design("y ~ 1", {"y": [1.0, 2, 4]}, family)

    assert agree(*(design(jglmm.Family(lambda y, mean: -((y - mean) ** 2))) for _ in range(2)))
    assert not agree(design("poisson"), design("negbin"))
