"""`enable_cache`: later processes neither trace nor compile, and no state of the folder alters a result."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose

import jglmm
from jglmm.cache import jax_cache
from jglmm.core.families.registry import resolve
from jglmm.core.runtime import compilation, programs, steps
from jglmm.models import progress

pytestmark = pytest.mark.filterwarnings("error:Error .* persistent compilation cache")
Y, ETA = np.array([0.0, 1.0, 2.0]), np.array([0.5, 1.0, 1.5])
POISSON = Y * ETA - np.exp(ETA)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An enabled cache. To enable it again is to forget what this process has compiled."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: jax.config.values[name] for name in names}
    monkeypatch.setattr(jax_cache, "_folder", None)
    yield jglmm.enable_cache(tmp_path / "programs")
    programs.keep_in(None)
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def kernel(family="poisson", link=None):
    family = resolve(family, link)
    return programs.run(type(family).kernel, Y, ETA, np.float64(1), None, fixed=(family,))


def afresh(folder, *family):
    jglmm.enable_cache(folder)
    return kernel(*family)


PROCESS = """
import json, sys, jax, jglmm
from jglmm.core.runtime.compilation import Compiled
traced, trace = [], Compiled.trace
Compiled.trace = lambda *arguments: traced.append(1) or trace(*arguments)
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
)
jglmm.enable_cache(sys.argv[1])
data = jglmm.datasets.load("Penicillin")
data["diameter"] += int(sys.argv[2])
fit = jglmm.fit("diameter ~ 1 + (1 | plate) + (1 | sample)", data)
print(json.dumps([fit.coef.iloc[0], fit.loglik, fit.simulate(2, seed=1).sum(), len(traced), sum(compiled)]))
"""


@pytest.mark.exhaustive
def test_another_process_with_other_data_neither_traces_nor_compiles(tmp_path):
    """The model is crossed, so its program calls LAPACK."""

    def process(number):
        command = [sys.executable, "-c", PROCESS, tmp_path / "programs", str(number)]
        environment = os.environ | {"PYTHONHASHSEED": str(number)}
        return json.loads(subprocess.check_output(command, env=environment, timeout=250))

    first, second = process(0), process(1)
    # lme4's estimate and REML criterion.
    assert first[:2] == pytest.approx([22.97222, -330.8606 / 2], abs=1e-4)
    assert second[:3] == pytest.approx(np.add(first[:3], [1, 0, 2 * 144]), rel=1e-8)
    assert min(first[3:]) > 0
    assert second[3:] == [0, 0]


def test_each_program_is_stored_once_and_then_loaded(folder, compilations):
    for _ in range(2):
        assert_allclose(afresh(folder), POISSON)
        assert_allclose(kernel("poisson", "identity"), Y * np.log(ETA) - ETA)
        assert len(compilations) == 2
        assert [path.suffix for path in folder.iterdir()] == [".jglmm"] * 2


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-20]),
    "altered": lambda path: path.write_bytes(path.read_bytes()[:200] + b"12345678" + path.read_bytes()[208:]),
    "deleted": lambda path: path.unlink(),
    "folder deleted": lambda path: shutil.rmtree(path.parent),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_rebuilt(folder, compilations, damage):
    kernel()
    DAMAGE[damage](*folder.iterdir())
    programs._program.cache_clear()
    assert_allclose(kernel(), POISSON)
    assert_allclose(afresh(folder), POISSON)
    assert len(compilations) == 2


def test_an_entry_under_another_name_is_not_run(folder):
    kernel()
    (poisson,) = folder.iterdir()
    kernel("poisson", "identity")
    (other,) = set(folder.iterdir()) - {poisson}
    other.replace(poisson)
    assert_allclose(afresh(folder), POISSON)


def test_a_program_that_jax_has_cached_is_stored_whole(folder):
    programs.keep_in(None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JGLMM_INTERPRET", "0")
        kernel()
    assert len(list(folder.glob("*-cache"))) == 1
    for _ in range(2):
        assert_allclose(afresh(folder), POISSON)


def test_a_users_function_is_never_taken_for_another(folder, monkeypatch):
    monkeypatch.setenv("JGLMM_INTERPRET", "0")
    for scale in (1.0, 2.0):
        family = jglmm.Family(functools.partial(lambda scale, y, mean: -scale * (y - mean) ** 2, scale))
        assert_allclose(afresh(folder, family), -scale * (Y - ETA) ** 2)
    assert not list(folder.glob("*.jglmm"))
    assert len(list(folder.glob("*-cache"))) == 2


@pytest.mark.parametrize("device", [None, pytest.param(0, marks=pytest.mark.exhaustive)])
def test_a_program_that_runs_in_steps_is_kept_too(folder, monkeypatch, device):
    monkeypatch.setattr(steps, "_LONG", 0)
    monkeypatch.setattr(steps, "_SECONDS", 0.0)
    data, pauses = jglmm.datasets.load("Dyestuff"), []
    monkeypatch.setattr(progress, "_at_pause", lambda loops: pauses.append(loops) or "")
    # The design is unbalanced, so that its search takes some steps.
    arguments = {"data": data[3:], "devices": None if device is None else jax.devices()[device]}
    first, count = jglmm.fit("Yield ~ (1 | Batch)", **arguments), len(pauses)

    jglmm.enable_cache(folder)
    monkeypatch.delattr(steps.Stepped, "divide")
    second = jglmm.fit("Yield ~ (1 | Batch)", **arguments)
    assert second.converged
    assert second.loglik == first.loglik
    assert len(pauses) == 2 * count == 2 * first.diagnostics["iterations"] > 0


def test_threads_fill_the_cache_together(folder):
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(kernel, ["poisson"] * 4)), [POISSON] * 4)
    assert_allclose(afresh(folder), POISSON)
    assert len(list(folder.iterdir())) == 1


def test_an_unknown_compiler_option_is_dropped(folder, monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compilation, "_unknown_options", set())
    assert_allclose(kernel(), POISSON)
    assert len(list(folder.iterdir())) == 1


def test_a_read_only_folder_is_read_and_not_written(folder, monkeypatch, compilations):
    kernel()
    before = set(folder.iterdir())
    # Permissions do not bind root.
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setenv("JGLMM_INTERPRET", "0")
    assert_allclose(afresh(folder), POISSON)
    assert len(compilations) == 1
    assert_allclose(kernel("exponential", "log"), -ETA - Y * np.exp(-ETA))
    assert set(folder.iterdir()) == before


def test_a_full_disk_fails_nothing(folder, monkeypatch):
    def full(**_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tempfile, "mkstemp", full)
    assert_allclose(kernel(), POISSON)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", DAMAGE)
def test_jaxs_own_entries_are_mended(folder, damage):
    def hits():
        events = []
        listen = lambda event, **_: events.append(event.endswith("cache_hits"))  # noqa: E731
        jax.monitoring.register_event_listener(listen)
        assert_allclose(jax.jit(lambda x: jnp.sin(x) + 1)(Y), np.sin(Y) + 1, rtol=1e-6)
        jax.monitoring.unregister_event_listener(listen)
        return sum(events)

    assert hits() == 0
    jglmm.enable_cache(folder)
    assert hits() == 1
    DAMAGE[damage](*folder.glob("*-cache"))
    if "deleted" not in damage:
        jglmm.enable_cache(folder)
    assert [hits(), hits()] == [0, 1]


def test_other_files_in_the_folder_are_left_alone(folder):
    (folder / "my-cache").write_text("notes")
    afresh(folder)
    assert (folder / "my-cache").read_text() == "notes"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_what_others_can_write_to_is_refused(folder, compilations):
    kernel()
    next(folder.iterdir()).chmod(0o666)
    afresh(folder)
    assert len(compilations) == 2
    folder.chmod(0o777)
    with pytest.raises(jglmm.InputError, match="Other users can write"):
        jglmm.enable_cache(folder)
