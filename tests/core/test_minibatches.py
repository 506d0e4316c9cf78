"""Designs of a fixed capacity, against the dense oracle and the same designs without padding."""

import jax
import numpy as np
import pandas as pd
import pytest

import jglmm
from jglmm import core
from jglmm.core.runtime.programs import run
from tests.core.designs import ROWS, generate, to_design, to_params

ROOM = {"max_rows": 70, "max_levels": 16}
# In the last, crossed factors look nested and a slope's column is collinear with the intercept's.
PARTS = [np.arange(ROWS), np.arange(7, 40), np.arange(0, ROWS, 5), np.array([3])]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def part_of(model, rows):
    return model.replace(
        **{name: getattr(model, name)[rows] for name in ("y", "X", "weights", "offset")},
        trials=np.broadcast_to(model.trials, ROWS)[rows],
        groups={name: np.unique(codes[rows], return_inverse=True)[1] for name, codes in model.groups.items()},
        terms={name: [term[rows] for term in terms] for name, terms in model.terms.items()},
    )


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@pytest.mark.parametrize(
    ("structure", "family", "nested"),
    [
        ("crossed slopes", "gaussian", None),
        ("nested", "gaussian", ["b", "a"]),
        slow("nested", "poisson", None),
        slow("one factor", "binomial", None),
    ],
)
def test_minibatches_share_one_trace_and_can_be_stacked(structure, family, nested):
    model, vector = generate(structure, family)
    parts, params, traces = [part_of(model, rows) for rows in PARTS], to_params(model, vector), []
    relabelled = [
        part.replace(
            groups={name: np.char.add(f"{at}:", (own + 10).astype(str)) for name, own in part.groups.items()}
        )
        for at, part in enumerate(parts)
    ]
    designs = [to_design(part, nested=nested, **ROOM) for part in relabelled]

    @jax.jit
    def evaluate(design):
        traces.append(None)
        return core.loglik(params, design), core.conditional_modes(params, design)

    with jax.enable_x64(True):
        found = [evaluate(design) for design in designs]
    assert len(traces) == 1
    for part, (value, modes) in zip(parts, found, strict=True):
        assert float(value) == pytest.approx(part.at(vector), abs=1e-8)
        for name, own in part.modes(*part.point(vector))[0].items():
            assert np.asarray(modes[name]) == pytest.approx(
                np.pad(own, ((0, 16 - len(own)), (0, 0))), abs=1e-7
            )
    values = run(jax.vmap(core.loglik, (None, 0)), params, stack(designs))
    assert values == pytest.approx([part.at(vector) for part in parts], abs=1e-8)


def slopes(params, design, data):
    return jax.value_and_grad(lambda data: core.loglik(params, design.replace(**data)))(data)


@pytest.mark.parametrize("family", ["gaussian", slow("gamma"), slow("binomial")])
def test_padding_is_never_read_and_has_no_gradient(family):
    model, vector = generate("one factor", family)
    params = to_params(model, vector)
    data = {name: getattr(model, name) for name in ("y", "X", "weights", "offset")} | {"Z": model.X**2}
    spoilt = jax.tree.map(lambda own: np.concatenate([own, np.nan * own[:10]]), data)
    value, gradient = run(slopes, params, to_design(model, **ROOM), spoilt)
    expected = run(slopes, params, to_design(model), data)
    assert value == pytest.approx(model.replace(terms={"a": [data["Z"]]}).at(vector), abs=1e-8)
    for name, own in gradient.items():
        assert own[:ROWS] == pytest.approx(expected[1][name], abs=1e-9)
        assert not own[ROWS:].any()


def estimates(designs, start):
    return jax.vmap(lambda design: core.estimate(design, start=start))(designs)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("structure", "family"), [("one factor", "gaussian"), ("crossed", "poisson")])
def test_stacked_estimates_are_those_without_padding(structure, family):
    model, vector = generate(structure, family)
    parts = [part_of(model, rows) for rows in (PARTS[0], np.arange(4, 52))]
    designs = stack([to_design(part, max_rows=600, max_levels=40) for part in parts])
    found = run(estimates, designs, to_params(model, vector))
    assert found.converged.all()
    for at, part in enumerate(parts):
        alone = run(core.estimate, to_design(part))
        assert found.loglik[at] == pytest.approx(alone.loglik, abs=1e-9)
        assert np.hstack(found.params)[at] == pytest.approx(np.concatenate(alone.params), abs=1e-6)


def test_pad_keeps_types_and_building_compiles_nothing(compilations):
    with jax.enable_x64(True):
        y = jax.device_put(np.arange(3.0))
        design = core.Design.from_arrays(y, np.ones((3, 1)), list("bab"), max_rows=5, max_levels={"group": 2})
        padded = design.pad({"token": np.array([7, 8, 9], np.int8), "y": y})
    assert not compilations
    assert padded["token"].dtype == np.int8
    assert padded["token"].tolist() == [7, 8, 9, 7, 7]
    assert design.y.tolist() == padded["y"].tolist() == [0, 1, 2, 0, 0]
    assert design.weights.tolist() == [1, 1, 1, 0, 0]


def build(**options):
    groups = {"a": [0, 0, 1, 1], "b": [0, 1, 2, 3]}
    return core.Design.from_arrays(pd.Series(np.arange(4.0)), np.ones((4, 1)), groups, **ROOM | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(max_rows=3), "4 rows, but max_rows leaves room for 3"),
        (lambda: build(max_levels=3), "4 levels of 'b', but max_levels leaves room for 3"),
        (lambda: build(max_levels={"a": 3}), "most levels of 'b'"),
        (lambda: build(max_levels={"c": 3}), "not among the groups"),
        (lambda: build(max_levels=50_000), "too large"),
        (lambda: build(max_rows=None), "needs both"),
        (lambda: build(max_rows=8.5), "whole number"),
        (lambda: build(nested=["a", "b"]), "A level of 'a' occurs in several of 'b'"),
        (lambda: build(nested="ba"), "must list two or more"),
        (lambda: build(nested=["b", "b"]), "must list two or more"),
        (lambda: build(solver="sparse"), "Leave solver out"),
        (lambda: build().replace(offset=np.zeros(4)), "design.pad"),
        (lambda: build().pad(np.zeros(5)), "each of the 4 observations"),
        (lambda: build().pad(pd.Series(np.zeros(4))[::-1]), "index differs"),
        (lambda: stack([build(), build()]).pad(np.zeros(4)), "stacked"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(jglmm.InputError, match=message):
        call()
