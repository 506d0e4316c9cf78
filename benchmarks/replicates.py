"""Times `jglmm.fit_many` beside a Python loop over the `glmm` package, and measures a long batch's memory.

Both fit the same simulated responses, from a data frame to standard errors, each in its own process. The
exit status is 1 if jglmm ends at a lower log-likelihood than glmm for any replicate.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import machine, output, packages
from benchmarks.worker import peak_bytes
from benchmarks.workloads import WORKLOADS, Public, Workload

LATER_CALLS = 3
# The packages stop their searches by different rules.
AGREEMENT = 1e-2


@dataclass(frozen=True)
class Batch:
    workload: Workload
    response: str
    count: int
    with_peer: bool = True

    def load(self) -> pd.DataFrame:
        data = self.workload.load(None)
        return self.with_response(data, data[self.response].to_numpy())

    def with_response(self, data: pd.DataFrame, y: np.ndarray) -> pd.DataFrame:
        failures = {"healthy": data["size"] - y} if self.workload.family == "binomial" else {}
        return data.assign(**{self.response: y}, **failures)


CBPP = Workload(
    "cbind(incidence, healthy) ~ period + (1 | herd)", "binomial", Public("cbpp", ("herd", "period"))
)
BATCHES = {
    "sleepstudy": Batch(WORKLOADS["small"], "Reaction", 10_000),
    "cbpp": Batch(CBPP, "incidence", 2_000),
    "memory": Batch(WORKLOADS["small"], "Reaction", 100_000, with_peer=False),
}


@dataclass(frozen=True)
class Timing:
    """Wall and CPU seconds of each call; how many replicates converged; the process's peak memory."""

    seconds: list[float]
    cpu_seconds: list[float]
    converged: int
    peak_bytes: int

    @property
    def later(self) -> float:
        return statistics.median(self.seconds[1:])


def timed(call: Callable[[], np.ndarray]) -> tuple[Timing, np.ndarray]:
    """`call` gives each replicate's log-likelihood, NaN unless it converged."""
    seconds, cpu_seconds = [], []
    for _ in range(1 + LATER_CALLS):
        start, cpu_start = time.perf_counter(), time.process_time()
        with warnings.catch_warnings(action="ignore"):
            loglik = call()
        seconds.append(time.perf_counter() - start)
        cpu_seconds.append(time.process_time() - cpu_start)
    return Timing(seconds, cpu_seconds, int(np.isfinite(loglik).sum()), peak_bytes()), loglik


def simulate(batch: Batch, count: int) -> np.ndarray:
    import jglmm

    return jglmm.fit(batch.workload.formula, batch.load(), batch.workload.family).simulate(count)


def time_jglmm(batch: Batch, responses: np.ndarray) -> tuple[Timing, np.ndarray]:
    import jglmm

    data, workload = batch.load(), batch.workload

    def call() -> np.ndarray:
        fits = jglmm.fit_many(workload.formula, data, responses, workload.family, progress=False)
        return fits.loglik.where(fits.se.notna().all(axis=1)).to_numpy()

    return timed(call)


def time_glmm(batch: Batch, responses: np.ndarray) -> tuple[Timing, np.ndarray]:
    """The frames are made beforehand, so the loop is charged for its fits alone."""
    data, fitter = batch.load(), packages.glmm_fitter(batch.workload)
    frames = [batch.with_response(data, y) for y in responses]
    return timed(lambda: np.array([fit.loglik if fit.converged else np.nan for fit in map(fitter, frames)]))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replicates", description=__doc__)
    add = parser.add_argument
    add("batches", nargs="*", metavar="batch", help=f"default: all of {', '.join(BATCHES)}")
    add("--device", choices=["cpu", "gpu"], default="cpu", help="for jglmm; glmm uses the CPU")
    add("--scale", type=float, default=1.0, help="multiplies every number of replicates")
    add("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()
    if unknown := [name for name in args.batches if name not in BATCHES]:
        parser.error(f"no batch {unknown[0]!r}; choose from {', '.join(BATCHES)}")
    return args


def main() -> int:
    args = arguments()
    hardware, peer = machine.describe(args.device), packages.version("glmm")
    environment = machine.environment(args.device)
    os.environ.clear()
    os.environ.update(environment)
    results, rows, agree = {}, [], True
    for name in args.batches or BATCHES:
        batch = BATCHES[name]
        count = max(1, round(args.scale * batch.count))
        print(f"{name}: {count:,} replicates", file=sys.stderr)
        responses = in_new_process(simulate, batch, count)
        ours, loglik = in_new_process(time_jglmm, batch, responses)
        results[name], compared = {"jglmm": ours}, [""] * 4
        if peer and batch.with_peer:
            theirs, their_loglik = in_new_process(time_glmm, batch, responses)
            results[name]["glmm"] = theirs
            gaps = loglik - their_loglik
            agree &= not (gaps < -AGREEMENT).any()
            compared = [
                output.figure(1e3 * theirs.later / count),
                f"{theirs.converged:,}",
                output.figure(theirs.later / ours.later),
                f"{np.nanmin(gaps):.1e} to {np.nanmax(gaps):.1e}",
            ]
        costs = [
            ours.seconds[0],
            1e3 * ours.later / count,
            1e3 * statistics.median(ours.cpu_seconds[1:]) / count,
        ]
        sizes = [f"{ours.peak_bytes / 1e6:,.0f}", f"{ours.converged:,}"]
        rows.append([name, f"{count:,}", *map(output.figure, costs), *sizes, *compared])
        output.save(args.json, machine=hardware, glmm=peer, results=results)
    print(f"{hardware}, {f'glmm {peer}' if peer else 'glmm is not installed'}.\n")
    header = [
        "batch",
        "replicates",
        "first call, s",
        "ms a replicate",
        "CPU ms",
        "peak MB",
        "converged",
        "glmm, ms a fit",
        "glmm converged",
        "speed-up",
        "loglik less glmm's",
    ]
    print(output.table(header, rows))
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
