"""Chunks keep to their budget and stop when interrupted, and their programs lower for a GPU."""

import re
import types

import jax
import numpy as np
import pytest

import jglmm
from jglmm.core.runtime import batching, devices, memory
from jglmm.specification.building import build_model
from jglmm.specification.options import read_settings


def mesh_of(platform, *limits):
    cards = [
        types.SimpleNamespace(platform=platform, memory_stats=lambda limit=limit: {"bytes_limit": limit})
        for limit in limits
    ]
    return types.SimpleNamespace(local_devices=cards, size=len(cards), is_multi_process=False)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("limit", [2**26, 2**34])
def test_chunks_keep_to_the_budget_and_have_few_shapes(platform, size, limit, monkeypatch):
    monkeypatch.setattr(memory, "host_limit", lambda: limit if platform == "cpu" else 2**40)
    mesh = mesh_of(platform, *[2**40] * (size - 1), limit)
    for needed in (10**3, 10**5, 10**7, 10**10):
        plans = {batching.plan_chunks(mesh, count, needed) for count in range(1, 10**5, 97)}
        assert len(plans) <= (1 if platform == "cpu" else 5)
        for chunks in plans:
            assert chunks.size % size == 0
            assert chunks.workers >= 1
            assert chunks.workers * chunks.size // size * needed <= max(limit / 4, needed)


def test_a_larger_card_takes_larger_chunks():
    small, large = (batching.plan_chunks(mesh_of("gpu", limit), 10**5, 10**6) for limit in (2**32, 2**36))
    assert large.size == 16 * small.size


@pytest.mark.parametrize("workers", [1, 3])
def test_chunks_come_in_order(workers):
    done = list(batching.map_chunks(np.negative, np.arange(100), batching.Chunks(7, workers)))
    assert np.concatenate([part for part, _ in done]).tolist() == list(range(100))
    assert all((result == -part).all() for part, result in done)


@pytest.mark.parametrize("workers", [1, 3])
def test_an_interrupt_leaves_the_later_chunks_undone(workers):
    started = []

    def work(part):
        started.append(part[0])
        if part[0] == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(batching.map_chunks(work, np.arange(1000), batching.Chunks(1, workers)))
    assert max(started) <= 5 + 2 * workers


def lowered_for_cuda(function, shared, batch):
    leaves, tree = jax.tree.flatten((shared, batch))
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(
            devices.spread(function, devices.device_mesh(None), *tree.unflatten(leaves))
        )
    )
    with jax.enable_x64(True):
        return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("Penicillin", "diameter ~ (1 | plate) + (1 | sample)", "gaussian"),
        ("cbpp", "cbind(incidence, size - incidence) ~ (1 | herd)", "binomial"),
    ],
)
def test_the_batched_programs_lower_for_cuda_without_calling_the_host(name, formula, family):
    model = build_model(formula, jglmm.datasets.load(name), family)
    problem, rows = model.problem(model.lay_out()), np.ones((4, len(model.lay_out().real)))
    truth = jglmm.core.Params(np.ones(1), np.ones(len(model.widths)), np.zeros(int(family == "gaussian")))
    texts = [
        lowered_for_cuda(
            batching.OnProblem(batching.fit_problem),
            (problem, read_settings(model)[1]),
            ({"y": rows, "weights": rows}, None),
        ),
        lowered_for_cuda(
            batching.draw_replicate,
            (np.zeros(2, np.uint32), truth, model.design),
            np.arange(4, dtype=np.uint32),
        ),
    ]
    assert "stablehlo.while" in texts[0]
    for text in texts:
        assert all(
            target.startswith(("cu", "Sharding")) for target in re.findall(r"custom_call @(\S+)", text)
        )
        assert not re.search(r"python_\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
