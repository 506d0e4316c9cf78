"""Settings for every test. JAX stays in 32 bits here, as it is for a user who has not changed it."""

import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run, and no limits on time: an example may have to compile a program.
settings.register_profile(
    "jglmm", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("jglmm")

_CACHE = pytest.StashKey[str]()


def xla_accepts(flag):
    """An unknown flag in XLA_FLAGS aborts the process, so another one tries it."""
    code = "from jaxlib import xla_client; xla_client.CompileOptions().executable_build_options.debug_options"
    tried = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": flag}, capture_output=True
    )
    return tried.returncode == 0


def pytest_configure(config):
    """Nearly all of the suite's time is compilation. Workers and subprocesses therefore share what one
    run has compiled, and LLVM does not optimise it. Set XLA_FLAGS= to test fully optimised code."""
    flags = [
        "backend_optimization_level=0",
        "cpu_use_fusion_emitters=false",
        "cpu_parallel_codegen_split_count=1",
    ]
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(filter(xla_accepts, (f"--xla_{flag}" for flag in flags)))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    # BLAS threads that wait for each other while the other worker holds a core are very slow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = config.stash[_CACHE] = tempfile.mkdtemp(
            prefix="jglmm-tests-"
        )


@pytest.fixture(autouse=True, scope="session")
def repeats_are_interpreted():
    """Tests repeat a call to compare its results, and not as the start of many. test_tiers.py compiles each
    solver and likelihood; set JGLMM_INTERPRET=0 to compile everything.

    Each test has a budget of its own, so the tests before it do not decide where it changes tiers."""
    from jglmm.core.runtime import tiers

    def allowance(program, *arguments, shared=tiers.Program._allowance):
        if vars(program).get("test") != (test := os.environ.get("PYTEST_CURRENT_TEST")):
            program.test, program._spent, program._latest = test, 0.0, 0.0
        return shared(program, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiers.Program, "_allowance", allowance)
        patch.setattr(tiers, "_REPEATED_STEPS", float("inf"))
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles, or reads from its cache."""
    import jax

    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_unconfigure(config):
    if _CACHE in config.stash:
        shutil.rmtree(config.stash[_CACHE], ignore_errors=True)
