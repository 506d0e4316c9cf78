"""Runs one package on one workload in a new process, and collects what that process reports."""

import json
import pickle
import statistics
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from benchmarks.machine import ROOT, environment
from benchmarks.workloads import Workload

MARKER = "@benchmark:"  # sets a worker's reports apart from whatever a package prints
SETUP_SECONDS = 300.0  # for imports and for making the data, neither of which is timed

Status = Literal["ok", "timed out", "failed", "skipped", "unsupported"]


@dataclass(frozen=True)
class Job:
    package: str
    workload: Workload
    folder: Path | None = None


@dataclass
class Measurement:
    status: Status
    seconds: list[float] = field(default_factory=list)  # each call, in order
    loglik: float | None = None
    converged: bool = False
    peak_bytes: int | None = None  # of the whole process: interpreter, imports and data included
    message: str = ""

    @property
    def first(self) -> float:
        return self.seconds[0]

    @property
    def later(self) -> float:
        """The median of the calls after the second, which may compile; or else the last call."""
        return statistics.median(self.seconds[2:] or self.seconds[-1:])


def measure(job: Job, device: str, timeout: float) -> Measurement:
    """`timeout` limits each call of the fit, in seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "job").write_bytes(pickle.dumps(job))
        with subprocess.Popen(
            [sys.executable, "-m", "benchmarks.worker", scratch],
            cwd=ROOT,
            env=environment(device) | {"TMPDIR": scratch},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as process:
            try:
                return _follow(process, timeout)
            finally:
                process.kill()


def _follow(process: subprocess.Popen[str], timeout: float) -> Measurement:
    assert process.stdout is not None
    result, output, expired = Measurement("ok"), [], threading.Event()

    def expire() -> None:
        expired.set()
        process.kill()

    def watch(seconds: float) -> threading.Timer:
        timer = threading.Timer(seconds, expire)
        timer.daemon = True
        timer.start()
        return timer

    timer = watch(SETUP_SECONDS)
    for line in process.stdout:
        if line.startswith(MARKER):
            timer.cancel()
            timer = watch(timeout)
            if call := json.loads(line.removeprefix(MARKER)):
                result.seconds.append(call["seconds"])
                result.loglik, result.converged = call["loglik"], call["converged"]
                result.peak_bytes = call["peak_bytes"]
        elif line.strip():
            output.append(line.rstrip())
    code = process.wait()
    timer.cancel()
    if expired.is_set():
        result.status = "timed out"
    elif code != 0:
        result.status, result.message = "failed", "\n".join([*output[-12:], f"exit status {code}"])
    return result
