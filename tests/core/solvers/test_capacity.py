"""Layouts of fixed capacities: one shape whatever the codes, and the answers of dense algebra."""

import jax
import numpy as np
import pytest

from jglmm import InputError
from jglmm.core import solvers
from jglmm.core.solvers import Capacity, Grouping
from tests.core.solvers.dense_algebra import check_plan

CAPACITIES = {
    "one factor": Capacity(64, (16,)),
    "nested": Capacity(64, (16, 4), chain=(0, 1)),
    "nested, but treated as crossed": Capacity(64, (16, 4)),
    "nested and crossed": Capacity(64, (16, 4, 8), chain=(0, 1)),
}


def draw(count, rng):
    rows, levels, others = rng.integers(20, 65), rng.integers(5, 17), rng.integers(2, 9)
    codes = rng.integers(levels, size=rows, dtype=np.int32)
    crossed = Grouping(rng.integers(others, size=rows, dtype=np.int32), others, 1)
    return [Grouping(codes, levels, 2), Grouping(codes % 3, 3, 1), crossed][:count], rows


@pytest.mark.parametrize("name", CAPACITIES)
def test_any_codes_give_one_shape_and_the_right_answers(name):
    capacity, rng, shapes = CAPACITIES[name], np.random.default_rng(0), set()
    for _ in range(30):
        groupings, rows = draw(len(capacity.levels), rng)
        plan = solvers.plan(groupings, rows, capacity=capacity)
        leaves, tree = jax.tree.flatten(plan.layout)
        shapes.add((tree, plan.factors, *((leaf.shape, leaf.dtype) for leaf in leaves)))
    assert len(shapes) == 1
    if name == "nested and crossed":
        check_plan(plan, groupings, ["full"] * 3, 0.2, rng)


@pytest.mark.parametrize(
    ("capacity", "message"),
    [
        (Capacity(10, (16, 4, 8)), "room for 10"),
        (Capacity(64, (16, 2, 8)), "3 levels, and room for 2"),
        (Capacity(64, (16, 4, 8), chain=(0, 2)), "not nested"),
    ],
)
def test_a_design_that_does_not_fit_in_is_refused(capacity, message):
    with pytest.raises(InputError, match=message):
        solvers.plan(*draw(3, np.random.default_rng(0)), capacity=capacity)
