"""Limits are read from made-up systems, and no test takes the memory that it asks for."""

import ctypes
import functools
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jglmm
from jglmm.core.runtime import devices, memory, programs, targets
from jglmm.core.solvers.planning import choice
from jglmm.specification.building import build_model

GB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GB. Calling it writes the process's cgroups, their mounts and their limits."""

    def describe(groups, mounts, limits):
        (tmp_path / "cgroup").write_text(groups)
        lines = [
            f"30 20 0:26 {root} {tmp_path / folder} rw shared:4 - {kind} none rw"
            for root, folder, kind in mounts
        ]
        (tmp_path / "mountinfo").write_text("\n".join(["20 1 8:1 / / rw - ext4 /dev/sda rw", *lines]))
        for name, value in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")

    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**24, "SC_PAGE_SIZE": 4096}.get, raising=False)
    describe.limits = {"AS": -1, "DATA": -1}
    resource = types.SimpleNamespace(
        RLIMIT_AS="AS", RLIMIT_DATA="DATA", getrlimit=lambda kind: (describe.limits[kind], -1)
    )
    monkeypatch.setitem(sys.modules, "resource", resource)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_installed", functools.cache(memory._installed.__wrapped__))
    return describe


V2, OLD = [("/", "v2", "cgroup2")], "memory.limit_in_bytes"


@pytest.mark.parametrize(
    ("groups", "mounts", "limits", "expected"),
    [
        ("0::/", V2, {"v2/memory.max": 2 * GB}, 2),
        ("0::/", V2, {"v2/memory.max": "max"}, 64),
        ("0::/", V2, {"v2/memory.max": 100 * GB}, 64),
        ("0::/job/step", V2, {"v2/job/memory.max": 3 * GB, "v2/job/step/memory.max": "max"}, 3),
        ("0::/job/step", V2, {"v2/job/memory.max": 3 * GB, "v2/job/step/memory.max": GB}, 1),
        ("0::/job", V2, {"v2/other/memory.max": GB}, 64),
        ("5:memory:/a:b\n4:cpu:/c", [("/", "v1", "cgroup")], {f"v1/a:b/{OLD}": 4 * GB, f"v1/c/{OLD}": GB}, 4),
        ("5:memory:/", [("/", "v1", "cgroup")], {f"v1/{OLD}": 2**63 - 4096}, 64),
        ("5:cpu,memory:/box/job\n0::/", [("/box", "v1", "cgroup"), *V2], {f"v1/job/{OLD}": 5 * GB}, 5),
        ("5:memory:/", [("/box", "v1", "cgroup")], {f"v1/{OLD}": 6 * GB}, 6),
    ],
)
def test_the_tightest_cgroup_above_the_process_counts(system, groups, mounts, limits, expected):
    system(groups, mounts, limits)
    assert memory.host_limit() == expected * GB


@pytest.mark.parametrize("kind", ["AS", "DATA"])
def test_without_cgroups_the_machine_counts_until_the_address_space_is_limited(system, kind):
    assert memory.host_limit() == 64 * GB
    system.limits[kind] = 7 * GB
    assert memory.host_limit() == 7 * GB


@pytest.mark.parametrize("answers", [True, False])
def test_windows_is_asked_and_nothing_is_assumed(system, monkeypatch, answers):
    class Status(ctypes.Structure):
        _fields_ = (("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("physical", ctypes.c_uint64))

    def fill(buffer):
        status = Status.from_buffer(buffer)
        assert status.length == ctypes.sizeof(buffer) == 64
        status.physical = 48 * GB
        return answers

    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory.host_limit() == (48 * GB if answers else sys.maxsize)


@pytest.mark.parametrize(("statistics", "expected"), [({"bytes_limit": 12 * GB}, 12), ({}, 64), (None, 64)])
def test_a_device_has_the_memory_that_it_reports(system, statistics, expected):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    assert targets.of(card) == ("gpu", expected * GB)


def crossed():
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=9000),
        "a": rng.integers(900, size=9000),
        "b": rng.integers(800, size=9000),
    }
    return "y ~ (1 | a) + (1 | b)", columns


def test_the_solver_suits_the_target_and_the_guards_the_host(monkeypatch):
    with targets.using(targets.Target("gpu", 10**5)):
        assert build_model(*crossed(), "gaussian").lay_out().layout.complement.name == "iterative"
    assert build_model(*crossed(), "gaussian").lay_out().layout.complement.exact
    monkeypatch.setattr(memory, "host_limit", lambda: 10**5)
    with targets.using(targets.Target("gpu", GB)), pytest.raises(jglmm.InputError, match="of memory here"):
        build_model(*crossed(), "gaussian")


@pytest.mark.parametrize("many", [False, True])
def test_the_solver_is_chosen_for_the_devices_that_are_named(monkeypatch, many):
    default = targets.current()
    monkeypatch.setattr(targets, "current", lambda: targets._chosen.value or default)
    monkeypatch.setattr(memory, "device_limit", lambda device: 10**5)
    formula, data = crossed()
    entry = functools.partial(jglmm.fit_many, responses=data["y"][None]) if many else jglmm.fit
    with pytest.raises(jglmm.InputError, match="too closely connected"):
        entry(formula, data, solver="direct", devices=jax.devices()[0])


def test_a_program_that_needs_more_than_any_address_space_gets_the_cure():
    def vast(values):
        return jnp.sort(values * jnp.arange(2**56))[7]

    with pytest.raises(jglmm.InputError, match=r"memory ran out.*solver='iterative'") as caught:
        programs.run(vast, np.ones(1))
    assert isinstance(caught.value, MemoryError)


XLA = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 7.45GiB.")


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize(
    ("owner", "name"), [(programs, "_program"), (jax, "make_array_from_callback"), (jax, "block_until_ready")]
)
def test_exhaustion_is_explained_at_each_stage(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, failing(XLA))
    with pytest.raises(jglmm.InputError, match=r"ran out on a request for 7\.45GiB"):
        programs.run(jnp.negative, devices.place(devices.device_mesh(None), np.ones(3)))


def test_exhaustion_is_explained_in_planning(monkeypatch):
    monkeypatch.setattr(choice.costs, "dense", failing(MemoryError()))
    with pytest.raises(jglmm.InputError, match=r"memory ran out\. Free"):
        jglmm.design(*crossed())


def test_other_errors_pass(monkeypatch):
    monkeypatch.setattr(programs, "_program", failing(jax.errors.JaxRuntimeError("INTERNAL: a fault")))
    with pytest.raises(jax.errors.JaxRuntimeError, match="a fault"):
        programs.run(jnp.negative, np.ones(3))
