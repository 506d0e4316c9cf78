"""Compiled programs are shared between data sets and bounded in number, and leave a process responsive."""

import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.backend import get_backend

import jglmm
from jglmm.core.runtime import compilation, programs


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setenv("JGLMM_INTERPRET", "0")


def test_fifty_data_sets_share_their_programs(compilations):
    programs._program.cache_clear()
    rng = np.random.default_rng(0)
    for _ in range(50):
        rows, levels, covariates = rng.integers(150, 201), rng.integers(4, 101), rng.integers(2, 6)
        data = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
        terms = " + ".join(data.columns)
        data["g"] = rng.permutation(rows) % levels
        data["y"] = data["x0"] + rng.normal(size=levels)[data["g"]] + rng.normal(size=rows)
        fit = jglmm.fit(f"y ~ {terms} + (1 | g)", data)
        assert fit.converged
        assert np.isfinite(fit.se).all()
        assert np.isfinite(fit.fitted).all()
    assert 1 <= len(compilations) <= 2


def double(values):
    return 2 * values


def test_old_programs_are_freed():
    def alive_after(sizes):
        for size in sizes:
            assert programs.run(double, np.ones(size)).sum() == 2 * size
        gc.collect()
        return len(get_backend().live_executables())

    full = alive_after(range(1, programs._KEPT + 1))
    assert alive_after(range(100, 120)) <= full


def test_an_unknown_compiler_option_is_dropped(monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compilation, "_unknown_options", set())
    assert programs.run(double, np.ones((3, 1, 2))).sum() == 12


def test_the_options_for_a_users_jit_are_those_that_xla_knows(monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compilation, "_unknown_options", set())
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    options = compilation.compiler_options()
    assert "xla_no_such_option" not in options
    assert options["xla_backend_optimization_level"] == 1
    assert jax.jit(double, compiler_options=options)(np.ones(3)).sum() == 6


def test_threads_drop_an_unknown_option_together(monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compilation, "_unknown_options", set())
    together = threading.Barrier(8)

    def total(size):
        together.wait()
        return programs.run(double, np.ones((size, 1, 1, 1))).sum()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(total, [1, 2, 3, 4] * 2)) == [2, 4, 6, 8] * 2


ENDLESS = """
import os, signal, threading
import jax, numpy as np
from jglmm.core.runtime.programs import run

def halve(x, floor):
    return jax.lax.while_loop(lambda x: x.sum() > floor, lambda x: x @ x / 2, x)

run(halve, np.eye(50), np.float64(1))
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
run(halve, np.eye(50), np.float64(-1))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_ends_a_process_whose_program_never_would():
    ended = subprocess.run([sys.executable, "-c", ENDLESS], capture_output=True, text=True, timeout=120)
    assert ended.returncode == -signal.SIGINT
    assert ended.stderr.rstrip().endswith("KeyboardInterrupt")


FORKED = """
import multiprocessing, jax, jglmm

data = jglmm.datasets.load("sleepstudy")

def slope(_):
    try:
        return round(jglmm.fit("Reaction ~ Days + (1 | Subject)", data).coef["Days"], 3)
    except RuntimeError as error:
        return "'spawn'" in str(error)

def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(slope, [0]).get(100)

count = jax.config.jax_num_cpu_devices
print(in_child(), jax.config.jax_num_cpu_devices == count)
jax.numpy.ones(1)
print(in_child(), slope(0))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_fits_only_if_it_was_forked_before_jax_started():
    printed = subprocess.check_output([sys.executable, "-c", FORKED], text=True, timeout=250)
    assert printed.split() == ["10.467", "True", "True", "10.467"]
