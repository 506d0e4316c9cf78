"""Gives problems to one package's process, replaces that when it dies, and keeps every answer on disk."""

import json
import math
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable
from pathlib import Path

from benchmarks.hard_fits.problems import Problem
from benchmarks.hard_fits.studies import CLASSIC, Study
from benchmarks.hard_fits.worker import Answer
from benchmarks.machine import ROOT
from benchmarks.measure import MARKER
from benchmarks.packages import R_PEERS

# A fit hangs if it takes this much CPU time, compilation included; or this long, as a deadlock would.
CPU_SECONDS, WALL_SECONDS = 30, 600


def _start(package: str) -> subprocess.Popen[str]:
    if package in R_PEERS:
        command = ["Rscript", str(Path(__file__).with_name("worker.R")), package, MARKER]
    else:
        command = [sys.executable, "-m", "benchmarks.hard_fits.worker", package]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, cwd=ROOT, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True, errors="replace"
    )


def _ask(process: subprocess.Popen[str], task: Problem, clock: float, path: Path) -> Answer:
    """`clock` is the CPU time that the process has used so far."""
    assert process.stdin is not None
    assert process.stdout is not None
    task.data.to_csv(path, index=False)
    most = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.prlimit(process.pid, resource.RLIMIT_CPU, (math.ceil(clock) + CPU_SECONDS, most))
    resource.prlimit(process.pid, resource.RLIMIT_CORE, (0, 0))
    timer = threading.Timer(WALL_SECONDS, process.send_signal, [signal.SIGXCPU])
    timer.start()
    try:
        model = task.formula, *task.kind[:2], task.reml, task.kind.zero
        print(path, *model, sep="\t", file=process.stdin, flush=True)
        for line in process.stdout:
            if line.startswith(MARKER):
                return json.loads(line.removeprefix(MARKER))
    finally:
        timer.cancel()
    code = process.wait()
    return {"hang": True} if code == -signal.SIGXCPU else {"error": f"The process died with status {code}."}


def answers(folder: Path, package: str) -> dict[int, Answer]:
    """What is on disk, by the problem's number."""
    path = folder / f"{package}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {answer["number"]: answer for answer in map(json.loads, lines)}


def run(folder: Path, package: str, numbers: Iterable[int], study: Study = CLASSIC) -> None:
    """Fit those of the problems that the package supports and has not yet answered."""
    done = answers(folder, package)
    left = [n for n in numbers if n not in done and study.supports(package, study.kind(n))]
    with tempfile.TemporaryDirectory() as scratch, (folder / f"{package}.jsonl").open("a") as record:
        while left:
            with _start(package) as process:
                try:
                    clock = 0.0
                    while left and process.poll() is None:
                        answer = _ask(process, study.problem(left[0]), clock, Path(scratch, "data.csv"))
                        before, clock = clock, answer.pop("clock", clock)
                        answer |= {"number": left.pop(0), "seconds": round(clock - before, 3)}
                        print(json.dumps(answer), file=record, flush=True)
                finally:
                    process.kill()
