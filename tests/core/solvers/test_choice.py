"""Which solver each kind of design gets. Nothing here is compiled."""

import numpy as np
import pytest
from scipy import sparse

from jglmm import InputError
from jglmm.core import solvers
from jglmm.core.runtime import targets
from jglmm.core.solvers.planning import choice, fronts


def planned(*factors, **options):
    groupings = [
        own
        if isinstance(own, solvers.Grouping)
        else solvers.Grouping(own.astype(np.int32), int(own.max()) + 1, 1)
        for own in factors
    ]
    return solvers.plan(groupings, len(groupings[0].codes), padded=True, **options).layout


def at_random(rows, *levels):
    rng = np.random.default_rng(0)
    return [rng.integers(count, size=rows) for count in levels]


def within_subjects(subjects, a, b):
    s, first, second = (index.ravel() for index in np.indices((subjects, a, b)))
    return s, s * a + first, s * b + second


def separate_blocks(blocks, levels):
    block, first, second = at_random(12 * blocks * levels, blocks, 2 * levels, levels)
    return 2 * levels * block + first, levels * block + second


def movers(firms, reach):
    rng = np.random.default_rng(1)
    steps = (rng.random((8 * firms, 4)) < 0.08) * rng.integers(-reach, reach + 1, (8 * firms, 4))
    return np.repeat(np.arange(8 * firms), 4), (
        rng.integers(firms, size=(8 * firms, 1)) + steps.cumsum(1)
    ).ravel() % firms


@pytest.mark.parametrize(
    ("factors", "name"),
    [
        (within_subjects(20, 3, 4), "dense"),
        (within_subjects(3000, 3, 4), "sparse"),
        (within_subjects(100, 30, 25), "sparse"),
        (separate_blocks(10, 1000), "sparse"),
        (movers(3000, 3), "sparse"),
        (movers(9000, 4000), "sparse"),
        ((*movers(4000, 3), *at_random(128_000, 6)), "sparse"),
        (at_random(30_000, 3000, 1500, 800, 20), "dense"),
        (at_random(30_000, 5000, 50, 30), "dense"),
        (at_random(200_000, 40_000, 15_000), "iterative"),
    ],
)
def test_auto_takes_the_cheapest_exact_solver(factors, name):
    assert planned(*factors).complement.name == name


def test_a_hopeless_order_is_given_up_early(monkeypatch):
    rounds, eliminated = [], fronts._eliminated
    monkeypatch.setattr(fronts, "_eliminated", lambda *parts: rounds.append(1) or eliminated(*parts))
    assert planned(*at_random(200_000, 40_000, 15_000)).iterative
    assert len(rounds) <= 3


def test_the_fronts_grow_linearly_with_the_subjects():
    small, large = (planned(*within_subjects(count, 5, 6)).complement.order for count in (1000, 10_000))
    assert large.entries < 12 * small.entries
    assert len(large.phases) == len(small.phases) == 1


class Band(solvers.Known):
    def __init__(self, levels):
        self.levels = levels

    def padded(self, levels):
        return Band(levels)

    def sparse_precision(self):
        return sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(self.levels,) * 2).tocsr()


def test_a_coarse_factor_does_not_tie_related_levels_together():
    rows = np.arange(20_000, dtype=np.int32)
    layout = planned(solvers.Grouping(rows, len(rows), 1, Band(len(rows))), rows // 500)
    assert not layout.stages
    assert len(layout.complement.left) < 6 * len(rows)


@pytest.mark.parametrize("complete", [True, False])
def test_a_series_ties_all_its_days_only_if_rows_may_be_missing(complete):
    rows = np.arange(30 * 200 * 3, dtype=np.int32)
    days = solvers.Grouping(rows // 3, 30 * 200, 1, series=rows - (rows % 600 > 0))
    cells = len(planned(rows // 600, days, complete=complete, solver="sparse").complement.left)
    assert cells < 6 * days.levels if complete else cells >= 200 * days.levels


@pytest.mark.parametrize("solver", ["direct", "sparse"])
def test_an_exact_solver_that_cannot_fit_is_refused(solver, monkeypatch):
    monkeypatch.setattr(choice.targets, "current", lambda: choice.targets.Target("cpu", 10**8))
    with pytest.raises(InputError, match=r"too closely connected.*0\.1 GB.*solver='iterative'"):
        planned(*at_random(40_000, 5000, 4000), solver=solver)


def test_much_memory_does_not_let_the_indices_overflow():
    with targets.using(targets.Target("cpu", 10**12)), pytest.raises(InputError, match="billion entries"):
        planned(*at_random(1_000_000, 70_000, 50_000), solver="dense")
