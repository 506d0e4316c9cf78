"""The sparse complement and its multifrontal factor against dense algebra, on random graphs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from jglmm.core import solvers
from jglmm.core.runtime.programs import run
from jglmm.core.solvers import frontal
from jglmm.core.solvers.known import prepare
from jglmm.core.solvers.planning import costs, fronts
from jglmm.core.solvers.planning.schedule import Placed, Schedule
from tests.core.solvers.dense_algebra import ROOTS, check_plan

GRAPHS = ["scattered", "band", "grid", "cliques", "hubs", "isolated"]


def random_graph(kind, size, rng):
    """Symmetric, with every node its own neighbour, and in a random order."""
    nodes, side = np.arange(size), max(int(size**0.5), 1)
    left = rng.integers(size, size=2 * size)
    if kind == "cliques":
        group = np.sort(rng.integers(1 + size // 50, size=size))
        within = np.nonzero(group[:, None] == group)
        left, right = (np.append(own, rng.integers(size, size=size // 20)) for own in within)
    elif kind == "grid":
        left, right = np.tile(nodes, 2), np.append(nodes + 1, nodes + side) % size
    else:
        right = {
            "scattered": rng.integers(size, size=2 * size),
            "band": (left + rng.integers(6, size=2 * size)) % size,
            "hubs": rng.integers(1 + size // 30, size=2 * size),
            "isolated": left,
        }[kind]
    label = rng.permutation(size)
    half = sparse.coo_array((np.ones(len(left), bool), (label[left], label[right])), (size, size)).tocsr()
    return half + half.T + sparse.eye_array(size, dtype=bool)


def everything(order, places, values, right):
    factored = frontal.factor(order, jnp.zeros(order.entries).at[places].add(values))
    return (
        factored.log_determinant,
        frontal.solve(order, factored, right),
        frontal.select(order, factored)[places],
    )


def check_graph(kind, size, phase_cost, seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(kind, size, rng)
    with pytest.MonkeyPatch.context() as patch:
        # Otherwise graphs as small as these get few rounds, and one phase.
        patch.setattr(costs, "ROUND", 0.0)
        patch.setattr(costs, "PHASE", phase_cost)
        placed = Placed(Schedule(fronts.eliminate(graph, np.arange(size), costs.Cost(np.inf, np.inf))))
    half = graph.toarray() * rng.normal(size=(size, size))
    matrix = half + half.T + np.diag(np.abs(half + half.T).sum(1) + 0.1)
    left, right = np.nonzero(graph.toarray())
    loads = rng.normal(size=(3, size))
    found = run(everything, placed.order, placed.places(left, right), matrix[left, right], loads)
    inverse = np.linalg.inv(matrix)
    for own, expected in zip(
        found, (np.linalg.slogdet(matrix)[1], loads @ inverse, inverse[left, right]), strict=True
    ):
        assert_allclose(own, expected, rtol=1e-10, atol=1e-12)
    return placed.order


def test_large_fronts_and_several_phases():
    assert (
        max(phase.pivots.shape[2] for phase in check_graph("cliques", 600, 0.0, 1).phases) > 2 * frontal.PANEL
    )
    order = check_graph("grid", 1600, 0.0, 2)
    assert len(order.phases) > 2
    assert order.entries < 1600**2 / 4


def test_fronts_that_go_to_the_library_have_the_root_and_its_derivative():
    rng, size = np.random.default_rng(0), frontal.MOST_IN_PANELS + frontal.PANEL
    wide, change = rng.normal(size=(2, size, 2 * size)), rng.normal(size=(2, size, size))
    matrix, change = wide @ wide.mT, change + change.mT

    def dense(step):
        return np.linalg.inv(np.linalg.cholesky(matrix + step * change))

    (root, pivots), (slope, _) = run(lambda *at: jax.jvp(frontal._inverse_root, *at), (matrix,), (change,))
    assert_allclose(root, dense(0), atol=1e-12)
    assert_allclose(pivots, np.diagonal(np.linalg.cholesky(matrix), axis1=1, axis2=2))
    assert_allclose(slope, (dense(1e-3) - dense(-1e-3)) / 2e-3, atol=1e-9)


CASES = st.tuples(
    st.sampled_from(GRAPHS), st.integers(1, 700), st.sampled_from([0.0, 1.0]), st.integers(0, 999)
)


@settings(max_examples=8)
@given(CASES)
def test_random_graphs(case):
    check_graph(*case)


@pytest.mark.exhaustive
@settings(max_examples=40)
@given(CASES)
def test_more_random_graphs(case):
    check_graph(*case)


def design(name, rng):
    """Each factor's codes, width and known covariance."""
    rows = np.arange(240)
    near = (rows // 4 + rng.integers(3, size=240)) % 60
    if name == "crossed intercepts":
        return [(rows // 3, 1, None), (near, 1, None), (rng.integers(4, size=240), 1, None)]
    if name == "slopes of three widths":
        return [(rows // 2, 2, None), (near // 2, 3, None), (rng.integers(25, size=240), 1, None)]
    if name == "a chain of two":
        return [
            (rows // 3, 1, None),
            (rows // 6, 2, None),
            (rows // 6 * 3 + rows % 3, 1, None),
            (near // 2, 2, None),
        ]
    band = prepare(np.linalg.inv(2.5 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)))
    known = solvers.DenseKnown(band.matrix, np.round(band.inverse, 12), band.log_determinant, band.rounding)
    return [(near, 2, known), (rows // 3, 1, None)][: 2 if name == "related levels beside a chain" else 1]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("crossed intercepts", {"padded": True}),
        ("slopes of three widths", {}),
        ("a chain of two", {"padded": True}),
        ("related levels", {"padded": True}),
        pytest.param("related levels beside a chain", {}, marks=pytest.mark.exhaustive),
    ],
)
@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    kinds=st.tuples(*[st.sampled_from(ROOTS)] * 4),
    dropped=st.sampled_from([0, 0.2, 0.9]),
)
def test_the_complement_equals_dense_algebra(name, options, seed, kinds, dropped):
    factors = design(name, np.random.default_rng(0))
    groupings = [solvers.Grouping(c.astype(np.int32), int(c.max()) + 1, w, known) for c, w, known in factors]
    plan = solvers.plan(groupings, 240, solver="sparse", **options)
    assert plan.layout.complement.order.phases
    assert len(plan.layout.stages) == {"a chain of two": 2, "related levels": 0}.get(name, 1)
    check_plan(plan, groupings, kinds, dropped, np.random.default_rng(seed))
