"""A model that holds some terms codes them as the full one does."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jglmm.models.selection.hierarchy import read_terms, reduced_formula
from jglmm.specification.building import build_model


def model(formula):
    rng = np.random.default_rng(0)
    factors = {name: rng.choice(list("abc"), 60) for name in "fgh"}
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "a z"]).assign(**factors)
    return build_model(formula, data, "gaussian")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ f * g + poly(x, 2) + offset(`a z`)",
        "y ~ f:x + g:x + `a z` + (0 + x || h)",
        "y ~ 0 + f + g + x + (x | h / g)",
        "exp(y) ~ f / g + f:h",
    ],
)
def test_columns_do_not_change_when_terms_leave(formula):
    full, terms = model(formula).frame, read_terms(model(formula), None)
    for chosen in itertools.product([False, True], repeat=len(terms)):
        kept = {index for index, term in enumerate(terms) if chosen[index] or not term.penalised}
        kept = sorted(kept.union(*(terms[index].needs for index in kept)))
        part, columns = (
            model(reduced_formula(formula, kept)).frame,
            [c for i in kept for c in terms[i].columns],
        )
        assert list(part.columns) == [full.columns[column] for column in columns]
        for ours, theirs in [(part.X, full.X[:, columns]), (part.y, full.y), (part.offset, full.offset)]:
            assert_array_equal(ours, theirs)
        assert [(t.factor, t.columns, t.independent) for t in part.terms] == [
            (t.factor, t.columns, t.independent) for t in full.terms
        ]


def test_an_unpenalised_interaction_frees_its_margins():
    terms = read_terms(model("y ~ f * x + g"), "x:f")
    assert [term.penalised for term in terms] == [False, False, False, True, False]
