"""Compiled programs are shared between data sets, bounded in number, and can be kept on disk."""

import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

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


def test_threads_drop_an_unknown_option_together(monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compilation, "_unknown_options", set())
    together = threading.Barrier(8)

    def total(size):
        together.wait()
        return programs.run(double, np.ones((size, 1, 1, 1))).sum()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(total, [1, 2, 3, 4] * 2)) == [2, 4, 6, 8] * 2


CACHED = """
import sys, jax, jglmm
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jglmm.enable_cache(sys.argv[1])
print(jglmm.fit("Reaction ~ Days", jglmm.datasets.load("sleepstudy")).coef["Days"], sum(hits))
"""


def test_a_second_process_reads_the_cache(tmp_path):
    command = [sys.executable, "-c", CACHED, tmp_path / "programs"]
    first, second = (subprocess.check_output(command, text=True, timeout=120).split() for _ in range(2))
    assert first[0] == second[0]
    assert (int(first[1]), int(second[1])) == (0, 1)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jglmm.InputError, match="Other users can write"):
        jglmm.enable_cache(tmp_path)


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
