"""Every direct solver against dense algebra, in value and gradient.

A case fixes the sizes of its arrays, so that all its examples share one compiled program.
"""

from typing import NamedTuple

import jax
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from jglmm.core import solvers
from jglmm.core.runtime.programs import run
from jglmm.core.solvers.planning import costs, ordering
from tests.core.solvers.dense_algebra import ROOTS, by_oracle, check_plan


class Case(NamedTuple):
    """(width, levels) for each nested factor, finest first, and for each one crossed with them."""

    chain: tuple
    crossed: tuple = ()
    borders: tuple = ()
    tiled: bool = False
    padded: bool = False


CASES = {
    "one factor, tiled": Case(((3, 9),), tiled=True),
    "one wide factor": Case(((7, 5),)),
    "two nested, padded": Case(((2, 14), (2, 5)), padded=True),
    "three nested, tiled and padded": Case(((1, 20), (2, 8), (1, 3)), tiled=True, padded=True),
    "dense border, slopes": Case(((2, 12),), ((2, 5), (1, 4)), ("dense",)),
    "dense border, large complement": Case(((1, 50),), ((1, 43),), ("dense",), tiled=True, padded=True),
    "sparse border, slopes, padded": Case(((2, 16),), ((1, 6), (2, 3)), ("sparse",), padded=True),
    "chain, sparse borders": Case(((1, 24), (2, 6)), ((1, 7),), ("sparse", "sparse")),
    "chain, both borders": Case(((1, 30), (1, 9), (1, 3)), ((2, 4),), ("sparse", "dense", "dense"), True),
}


def make_groupings(case, rng):
    """Which levels meet is random where that leaves the sizes alone; labels and row order always are.
    The last level of each factor is empty before relabelling."""
    rows = 1100 if case.tiled else 70
    pattern = np.random.default_rng(0) if "sparse" in case.borders or case.tiled else rng
    codes = [pattern.integers(case.chain[0][1] - 1, size=rows)]
    for _, levels in case.chain[1:]:
        codes.append(codes[-1] % (levels - 1))
    codes += [pattern.integers(levels - 1, size=rows) for _, levels in case.crossed]
    order = rng.permutation(rows)
    groupings = [
        solvers.Grouping(rng.permutation(levels)[own[order]].astype(np.int32), levels, width)
        for own, (width, levels) in zip(codes, case.chain + case.crossed, strict=True)
    ]
    return groupings[::-1], rows


def make_plan(case, groupings, rows):
    """Set the planner's costs so that it takes the case's borders, however small the design."""
    columns = sum(width * levels for width, levels in case.crossed)
    dense = [
        w * n * columns for (w, n), kind in zip(case.chain, case.borders, strict=False) if kind == "dense"
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "_SMALL_PARENT", 0)
        patch.setattr(costs, "FLOP", 0.0)
        patch.setattr(costs, "PAIR", 0.0)
        entry = 0.0 if "sparse" not in case.borders else 1.5e-4 / max(dense, default=1)
        patch.setattr(costs, "DENSE_ENTRY", entry)
        plan = solvers.plan(groupings, rows, solver="dense", tiled=case.tiled, padded=case.padded)
    layout = plan.layout
    kinds = [type(stage.border).__name__ for stage in layout.stages if stage.border is not None]
    assert kinds == [f"{kind.title()}Border" for kind in case.borders]
    assert (len(layout.stages), layout.tile > 1) == (len(case.chain), case.tiled)
    return plan


KINDS = st.sampled_from(ROOTS)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=20)
@given(seed=st.integers(0, 2**32), kinds=st.tuples(*[KINDS] * 4), dropped=st.sampled_from([0, 0.2, 0.9]))
def test_solver_equals_dense_algebra(name, seed, kinds, dropped):
    case, rng = CASES[name], np.random.default_rng(seed)
    groupings, rows = make_groupings(case, rng)
    check_plan(make_plan(case, groupings, rows), groupings, kinds, dropped, rng)


def precision_and_its_change(layout, Z, weights, covariance, change):
    def precision(covariance):
        factor = solvers.factorise(layout, solvers.assemble(layout, Z, weights), covariance)
        return solvers.invert(layout, factor).precision

    return jax.jvp(precision, (covariance,), (change,))


@pytest.mark.parametrize("name", ["dense border, slopes", "chain, sparse borders"])
@pytest.mark.parametrize("angle", [0.0, 1e-13, 1e-11, 1e-9, 1e-5, 0.4636, 1.0, np.pi / 2 - 1e-9])
def test_the_gradient_keeps_its_digits_as_a_covariance_turns_singular(name, angle):
    """The large eigenvector lies at `angle` from the second effect. Near it, the first pivot of a plain
    Cholesky factor is tiny and the entry below it is not."""
    case, rng = CASES[name], np.random.default_rng(3)
    groupings, rows = make_groupings(case, rng)
    plan = make_plan(case, groupings, rows)
    shapes, weights = plan.layout.shapes, rng.gamma(2, 0.5, rows)
    columns = [rng.normal(size=(rows, shape.width)) for shape in shapes]
    parts = zip(plan.factors, shapes, columns, strict=True)
    dense = np.hstack([oracles.dense_z(groupings[f].codes, s.levels, c) for f, s, c in parts])
    axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    for small in [0.0, *10.0 ** np.arange(-20, -7)]:
        roots = [axes * [1, small**0.5] if shape.width == 2 else np.eye(1) for shape in shapes]
        root = block_diag(*roots)
        arguments = plan.layout, np.hstack(columns).T, weights, root @ root.T
        found, change = run(precision_and_its_change, *arguments, 2 * root @ root.T)
        grown = [own * (1 + 1e-20j) for own in roots]
        nothing = np.zeros((1, rows)), np.zeros((1, plan.layout.size))
        expected = by_oracle(shapes, dense, weights, grown, *nothing)["precision"]
        np.testing.assert_allclose(found, expected.real, rtol=0, atol=1e-9)
        np.testing.assert_allclose(change, expected.imag * 1e20, rtol=0, atol=1e-7)
