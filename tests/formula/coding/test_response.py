"""Responses, trials and weights under each kind of family."""

import pandas as pd
import pytest

from jglmm.errors import InputError
from jglmm.formula import build_frame


def read(y, support="binomial", left="y", **options):
    table = pd.DataFrame({"y": y, "n": [4, 2, 5]}).set_axis(["first", "second", "third"])
    return build_frame(f"{left} ~ 1", table, support=support, **options)


def summary(frame):
    return tuple(None if part is None else part.tolist() for part in (frame.y, frame.trials, frame.weights))


@pytest.mark.parametrize(
    ("y", "success"),
    [
        ([1, 0, 1], None),
        ([True, False, True], True),
        (pd.array([True, False, True]), True),
        (["yes", "no", "yes"], "yes"),
        (pd.Categorical(["dead", "well", "dead"], ["unused", "well", "dead"]), "dead"),
        (pd.Categorical([2, 1, 2]), 2),
    ],
)
def test_the_second_level_is_success(y, success):
    found = read(y)
    assert summary(found) == ([1, 0, 1], [1, 1, 1], None)
    assert found.success == success


def test_trials_come_from_cbind_or_from_weights():
    assert summary(read([1, 0, 5], left="cbind(y, n - y)")) == ([1, 0, 5], [4, 2, 5], None)
    assert summary(read([1, 0, 5], left="y / n", weights="n")) == ([1, 0, 5], [4, 2, 5], None)
    assert summary(read([0.3333, 0, 1], weights=[3, 2, 5])) == ([1, 0, 5], [3, 2, 5], None)
    assert summary(read([1, 0, 1], weights="n")) == ([4, 0, 5], [4, 2, 5], None)


def test_weights_that_are_not_trials_stay_weights():
    assert summary(read([1, 0, 5], left="cbind(y, n - y)", weights="n")) == ([1, 0, 5], [4, 2, 5], [4, 2, 5])
    assert summary(read([1, 0, 1], weights=[0.5, 1, 2])) == ([1, 0, 1], [1, 1, 1], [0.5, 1, 2])
    assert summary(read([1, 0, 5], "count", weights="n")) == ([1, 0, 5], None, [4, 2, 5])


def test_rows_without_trials_are_removed():
    found = read([1, 0, 5], left="cbind(y, 2 * y)")
    assert summary(found) == ([1, 5], [3, 15], None)
    assert (found.n_missing, found.n_zero_weight, found.rows.tolist()) == (0, 1, [0, 2])


@pytest.mark.parametrize("left", ["absent", ""])
def test_the_response_may_be_only_a_name(left):
    found = read([None, 0, 0], left=left, weights="n", response=False)
    assert summary(found) == (None, [4, 2, 5], None)
    assert found.response_name == (left or None)
    assert summary(read([0, 0, 0], "real", left, weights="n", response=False)) == (None, None, [4, 2, 5])
    assert summary(read([0, 0, 0], left=left, response=False)) == (None, [1, 1, 1], None)


def test_cbind_supplies_trials_without_a_response():
    assert summary(read([0, 0, 0], left="cbind(y, n - y)", response=False)) == (None, [4, 2, 5], None)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -1, -2], {"support": "count"}, "is -1 in row 'second'"),
        ([1, 2, 2.5], {"support": "count"}, "is 2.5 in row 'third'"),
        ([1, 0, 2], {"support": "positive"}, "is 0 in row 'second'"),
        ([0.5, 1, 0], {"support": "unit"}, "is 1 in row 'second'"),
        ([0, 0, 0], {"support": "count"}, "constant"),
        (["a", "b", "a"], {"support": "real"}, "family='binomial'"),
        ([0, 0.5, 1], {}, "is 0.5 in row 'second'. A proportion needs its trials"),
        ([1, 2, 1], {}, "is 2 in row 'second'"),
        ([0, 0.3, 1], {"weights": "n"}, "is 0.6 in row 'second'. Successes must be whole"),
        ([0, 0.5, 1], {"weights": [1, 2.5, 1]}, "is 2.5 in row 'second'"),
        ([1, 3, 1], {"left": "cbind(y, n - y)"}, "row 'second'. Successes cannot exceed the trials"),
        ([1, 0.5, 1], {"left": "cbind(y, n - y)"}, "is 0.5 in row 'second'"),
        ([4, 2, 5], {"left": "cbind(y, n - y)"}, "only successes"),
        ([1, 0, 1], {"left": "cbind(y)"}, "two arguments"),
        ([0, 0, 0], {}, "only failures"),
        (["a", "a", "a"], {}, "constant"),
        (["a", "b", "c"], {}, "3 labels"),
        (["1", "n/a", "1"], {}, "numbers as text"),
    ],
)
def test_a_response_outside_the_support_is_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        read(y, **options)
