"""SEM's choice of the number of components, on normal rows whose classes are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jglmm

SURVIVAL = {"method": "sem", "criterion": "survival", "components": range(1, 5)}


def classes(*sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return {"y": 8.0 * labels + np.random.default_rng(0).normal(size=len(labels))}


@pytest.mark.parametrize(
    "sizes", [(60, 40), *(pytest.param(own, marks=pytest.mark.exhaustive) for own in [(100,), (45, 35, 20)])]
)
def test_the_true_number_survives(sizes):
    mix = jglmm.mixture("y ~ 1", classes(*sizes), **SURVIVAL)
    assert mix.components == len(sizes)
    assert mix.converged
    assert_allclose(mix.proportions, np.array(sizes) / 100, atol=0.01)
    starts = mix.candidates[len(sizes) + 1].starts
    assert (starts["iterations"] < 200).mean() > 2 / 3


@pytest.mark.exhaustive
def test_a_class_lives_if_it_has_min_share():
    data = classes(88, 12)
    assert jglmm.mixture("y ~ 1", data, min_share=0.12, **SURVIVAL).components == 2
    assert jglmm.mixture("y ~ 1", data, min_share=0.13, **SURVIVAL).components == 1


@pytest.mark.exhaustive
def test_a_start_that_survives_is_that_of_plain_sem():
    data = classes(60, 40)
    plain = jglmm.mixture("y ~ 1", data, components=range(1, 5), method="sem").candidates[2]
    mix = jglmm.mixture("y ~ 1", data, **SURVIVAL)
    assert_array_equal(mix.starts.iloc[0], plain.starts.iloc[0])


def test_the_table_summary_and_file(tmp_path):
    mix = jglmm.mixture("y ~ 1", classes(60, 40), **SURVIVAL)
    kept = [
        each.starts["status"].isin(["converged", "unfinished"]).mean() for each in mix.candidates.values()
    ]
    assert mix.criteria["survival"].tolist() == kept
    assert "the most that survived SEM" in str(mix.summary())
    mix.save(tmp_path / "mix.jglmm")
    assert str(jglmm.load(tmp_path / "mix.jglmm").summary()) == str(mix.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 30}, "Raise max_iter to 200"),
        ({"components": [3, 4]}, "range begin at 1|fewer components"),
    ],
)
def test_a_doubtful_choice_warns(options, message):
    with pytest.warns(jglmm.ConvergenceWarning, match=message):
        mix = jglmm.mixture("y ~ 1", classes(60, 40), **(SURVIVAL | options))
    assert "WARNING" in str(mix.summary())


@pytest.mark.exhaustive
def test_more_rows_take_more_steps():
    mix = jglmm.mixture("y ~ 1", classes(100, 60), **SURVIVAL)
    assert (mix.components, mix.diagnostics["iterations"]) == (2, 320)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "em"}, "needs method='sem'"),
        ({"components": 3}, "Give a range"),
        ({"criterion": "bic", "min_share": 0.1}, "min_share applies to"),
        *(({"min_share": bad}, "min_share must be") for bad in (0, 0.5, np.nan, "0.1", True, [0.1])),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.mixture("y ~ 1", classes(100), **(SURVIVAL | options))
