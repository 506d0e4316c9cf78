"""Long programs run in steps: they compile once, give the same result wherever they pause, and stop."""

import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jglmm
from jglmm.core.runtime import batching, devices, programs, steps
from jglmm.core.runtime.resumable import Resumable, may_pause
from jglmm.datasets import load
from jglmm.models import progress

COUNTS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(autouse=True)
def fresh_programs(monkeypatch):
    monkeypatch.setenv("JGLMM_INTERPRET", "0")
    programs._program.cache_clear()
    yield
    programs._program.cache_clear()


@pytest.fixture
def every_turn(monkeypatch):
    """Every program counts as long, and pauses after each turn."""
    monkeypatch.setattr(steps, "_LONG", 0)
    monkeypatch.setattr(steps, "_SECONDS", 0.0)


def with_pauses(function, *arguments, **options):
    pauses = []
    with steps.watching(pauses.append):
        return function(*arguments, **options), pauses


def collatz(start):
    """Two loops, with results from before, between and after them, an argument and a constant."""

    def advance(state):
        value, count, peak = state
        may_pause(1000, count=count)
        return jnp.where(value % 2, 3 * value + 1, value // 2), count + 1, jnp.maximum(peak, value)

    def add(index, total):
        may_pause(1000, index=index)
        return total + index * twice

    twice = 2 * start
    _, count, peak = lax.while_loop(lambda state: state[0] != 1, advance, (start, 0, 1))
    total = lax.fori_loop(0, count % 10, add, peak)
    return {"count": count, "peak": peak, "total": total + twice, "twice": twice, "start": start, "one": 1.0}


def by_hand(start):
    path = [start]
    while path[-1] != 1:
        path.append(3 * path[-1] + 1 if path[-1] % 2 else path[-1] // 2)
    count, peak = len(path) - 1, max(path)
    total = peak + 2 * start * (sum(range(count % 10)) + 1)
    return {"count": count, "peak": peak, "total": total, "twice": 2 * start, "start": start, "one": 1.0}


@pytest.mark.usefixtures("every_turn")
@pytest.mark.parametrize("placed", ["host", "device", "mesh"])
def test_one_program_pauses_after_each_turn(placed, compilations):
    device = jax.devices()[-1]
    for start in (7, 1, 2, 27):
        with programs.engine_settings():
            given = jax.device_put(np.int64(start), device) if placed == "device" else np.int64(start)
        given = devices.place(devices.device_mesh(device), given) if placed == "mesh" else given
        found, pauses = with_pauses(programs.run, collatz, given)
        assert found == by_hand(start)
        count = found["count"]
        assert len(pauses) == max(count + count % 10 - 1, 0)
        assert [loops[0]["count"] for loops in pauses[:count]] == list(range(1, count + 1))[: len(pauses)]
    assert len(compilations) == 1


@pytest.mark.usefixtures("every_turn")
def test_members_of_a_batch_end_at_their_own_turn():
    starts = [6, 1, 27, 9]
    found, pauses = with_pauses(programs.run, jax.vmap(collatz), np.array(starts))
    assert [{name: values[at] for name, values in found.items()} for at in range(4)] == [
        *map(by_hand, starts)
    ]
    assert len(pauses) == 111 + 9 - 1


def around(starts):
    """The paths of all numbers up to `starts`, in a loop that has no mark of its own."""
    return lax.fori_loop(1, starts + 1, lambda start, total: total + collatz(start)["total"], 0)


@pytest.mark.usefixtures("every_turn")
def test_a_loop_pauses_inside_another():
    totals = np.cumsum([0, *(by_hand(start)["total"] for start in range(1, 8))])
    turns = sum((count := by_hand(start)["count"]) + count % 10 for start in range(1, 8))
    found, pauses = with_pauses(programs.run, around, np.int64(7))
    assert (found, len(pauses)) == (totals[7], turns - 1)
    assert pauses[-1][0]["count"] == by_hand(7)["count"]
    assert programs.run(jax.vmap(around), np.array([3, 0, 7])).tolist() == totals[[3, 0, 7]].tolist()


@pytest.mark.usefixtures("every_turn")
def test_a_setup_is_repeated_instead_of_saved():
    def sums(count):
        def add(index, total):
            may_pause(1000, repeats_setup=True, index=index)
            return total + squares[index]

        squares = (jnp.arange(1000) + count) ** 2
        return lax.fori_loop(0, count, add, 0)

    found, pauses = with_pauses(programs.run, sums, np.int64(10))
    assert found == sum(number**2 for number in range(10, 20))
    assert [loops[0]["index"] for loops in pauses] == [4, 8]
    assert all(shape == () for shape, _ in Resumable(jax.make_jaxpr(sums)(10)).outline.saved)


@pytest.mark.usefixtures("every_turn")
def test_a_program_that_would_save_a_key_runs_whole():
    def draw(start):
        key = jax.random.key(start)
        return jax.random.bits(jax.random.fold_in(key, collatz(start)["count"]), dtype=np.uint32)

    with programs.engine_settings():
        expected = jax.random.bits(jax.random.fold_in(jax.random.key(6), 8), dtype=np.uint32)
    assert with_pauses(programs.run, draw, np.int64(6)) == (expected, [])


def test_a_run_that_proved_short_is_one_call(every_turn, monkeypatch):
    monkeypatch.setattr(steps, "_SECONDS", 1e9)
    assert [len(with_pauses(programs.run, collatz, np.int64(27))[1]) for _ in range(2)] == [1, 0]


def test_only_much_work_is_cut_into_steps():
    def halve(values):
        def advance(state):
            may_pause(1_000_000, count=state[1])
            return state[0] / 2, state[1] + 1

        return lax.while_loop(lambda state: state[0][0] > 1, advance, (values, 0))[1]

    for size, paused in [(10, False), (100_000, True)]:
        count, pauses = with_pauses(programs.run, halve, np.full(size, 8.0))
        assert (count, bool(pauses)) == (3, paused)


def test_a_small_fit_is_one_plain_call(monkeypatch):
    monkeypatch.delattr(steps, "_Steps")
    assert jglmm.fit(SLOPES, load("sleepstudy")).converged


def remarks_of(monkeypatch):
    """A list that gets the progress bar's remark at each pause."""
    remarks, describe = [], progress._at_pause
    monkeypatch.setattr(progress, "_at_pause", lambda loops: remarks.append(describe(loops)) or remarks[-1])
    return remarks


@pytest.mark.usefixtures("every_turn")
def test_a_fit_is_the_same_wherever_it_pauses(monkeypatch, compilations, capsys):
    remarks, data = remarks_of(monkeypatch), load("cbpp")
    cut = jglmm.fit(COUNTS, data, "binomial", progress=True)
    # After the start, each iteration, and four of the Hessian's five directions.
    assert len(remarks) == 1 + cut.diagnostics["iterations"] + 1
    assert remarks[0].startswith("iteration 0, log-likelihood -")
    last = f"iteration {cut.diagnostics['iterations']}, log-likelihood {cut.loglik:.3f}"
    assert remarks[-1] == f"{last}, standard errors"
    assert capsys.readouterr().err.rstrip().endswith(last)

    monkeypatch.setattr(steps, "_SECONDS", 1e9)
    jglmm.fit(COUNTS, data, "binomial")
    remarks.clear()
    whole = jglmm.fit(COUNTS, data, "binomial")
    assert not remarks
    assert len(compilations) == 1
    assert whole.loglik == cut.loglik == pytest.approx(-92.0263, abs=1e-3)  # lme4's
    assert whole.coef.equals(cut.coef)
    assert whole.vcov.equals(cut.vcov)


def crossed(**options):
    return jglmm.fit("diameter ~ 1 + (1 | plate) + (1 | sample)", load("Penicillin"), **options)


def with_optax():
    return jglmm.fit(SLOPES, load("sleepstudy"), optimizer=pytest.importorskip("optax").lbfgs())


KINDS = {
    "dense": crossed,
    "sparse": lambda: crossed(solver="sparse"),
    "iterative": lambda: crossed(solver="iterative"),
    "em": lambda: crossed(method="em"),
    "ar1": lambda: jglmm.fit(SLOPES, load("sleepstudy"), correlation="ar1(Days | Subject)"),
    "optax": with_optax,
    "agq": lambda: jglmm.fit(COUNTS, load("cbpp"), "binomial", method="agq"),
    "pql": lambda: jglmm.fit(COUNTS, load("cbpp"), "binomial", method="pql"),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fit_pauses_and_agrees_with_one_call(kind, request, monkeypatch):
    monkeypatch.setenv("JGLMM_INTERPRET", "1")
    whole = KINDS[kind]()
    monkeypatch.setenv("JGLMM_INTERPRET", "0")
    programs._program.cache_clear()
    request.getfixturevalue("every_turn")
    remarks = remarks_of(monkeypatch)
    cut = KINDS[kind]()
    assert cut.converged
    assert len(remarks) >= cut.diagnostics["iterations"] > 0
    assert np.allclose(cut.coef, whole.coef, rtol=1e-6)
    assert np.allclose(cut.se, whole.se, rtol=1e-5)


def endless(count):
    def advance(count):
        may_pause(1000, count=count)
        return count + 1

    return lax.while_loop(lambda count: count >= 0, advance, count)


@pytest.mark.usefixtures("every_turn")
def test_a_batch_that_is_abandoned_stops_its_running_chunks():
    running = threading.Event()

    def work(part):
        if part[0] == 1:
            running.wait()
            raise KeyboardInterrupt
        if part[0] == 2:
            running.set()
            programs.run(endless, np.int64(0))

    # It would never return if the third chunk went on.
    with pytest.raises(KeyboardInterrupt):
        list(batching.map_chunks(work, np.arange(3), batching.Chunks(1, 2)))


INTERRUPTED = """
import os, signal, threading
import jax, numpy as np
from jglmm.core.runtime import programs, steps
from jglmm.core.runtime.resumable import may_pause

def halve(x, floor):
    def advance(state):
        may_pause(10**9, count=state[1])
        return state[0] @ state[0] / 2, state[1] + 1
    return jax.lax.while_loop(lambda state: state[0].sum() > floor, advance, (x, 0))[1]

def interrupt(seconds):
    steps._SECONDS = seconds
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    with steps.watching(lambda _: timer.ident or timer.start()):
        programs.run(halve, np.eye(50), np.float64(-1))

try:
    interrupt(0.1)
except KeyboardInterrupt:
    # Nothing is left running, and the next program is served.
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print(programs.run(halve, np.eye(50), np.float64(1)), flush=True)
# A process does not wait at its exit for a step, however long that is.
interrupt(1e9)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_ends_a_program_that_never_would():
    ended = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=120)
    assert ended.stdout.split() == ["3"]
    assert ended.returncode == -signal.SIGINT
