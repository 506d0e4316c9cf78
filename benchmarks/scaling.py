"""Measures how jglmm's time and peak memory grow with ten times the rows and ten times the levels."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from benchmarks import machine, output
from benchmarks.designs import Design, Diary, Repeated, Schools, WorkerFirm
from benchmarks.measure import Job, Measurement, measure
from benchmarks.workloads import WORKLOADS, Factor, Workload, simulated

ROWS_PER_LEVEL = 10
INNER_PER_OUTER = 20


def one_factor(rows: int) -> Workload:
    return simulated(rows, "gaussian", Factor("g", rows // ROWS_PER_LEVEL, width=2))


def nested(rows: int) -> Workload:
    inner = Factor("g", rows // ROWS_PER_LEVEL)
    return simulated(rows, "gaussian", inner, Factor("h", inner.levels // INNER_PER_OUTER, contains="g"))


def grown(
    name: str, design: Callable[[int], Design], unit: int, rows: int
) -> tuple[Callable[[int], Workload], tuple[int, ...]]:
    """A workload at its own size and ten times that; its design has `unit` rows a subject or the like."""
    return lambda size: replace(WORKLOADS[name], source=design(size // unit)), (rows, 10 * rows)


SERIES = {
    "one_factor": (one_factor, (100_000, 1_000_000, 10_000_000)),
    "nested": (nested, (100_000, 1_000_000)),
    "repeated": grown("repeated", Repeated, 12, 48_000),
    "repeated_logit": grown("repeated_logit", Repeated, 12, 8_400),
    "schools": grown("schools", Schools, 400, 200_000),
    "worker_firm": grown("worker_firm", WorkerFirm, 50, 250_000),
    "diary": grown("diary", Diary, 140, 168_000),
}


def cells(result: Measurement, smaller: Measurement | None) -> list[str]:
    """First call, later call, its growth from the size before, peak memory, its growth, convergence."""
    if result.status != "ok":
        return [result.status, "", "", "", "", ""]
    time_growth = memory_growth = ""
    if smaller and smaller.status == "ok":
        time_growth = output.figure(result.later / smaller.later)
        if result.peak_bytes and smaller.peak_bytes:
            memory_growth = output.figure(result.peak_bytes / smaller.peak_bytes)
    times = [output.figure(result.first), output.figure(result.later), time_growth]
    return [*times, output.memory(result), memory_growth, "yes" if result.converged else "no"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    add = parser.add_argument
    add("--designs", nargs="*", choices=SERIES, default=list(SERIES))
    add("--max-rows", type=int, default=10_000_000, metavar="N", help="leave out the sizes above this")
    add("--device", choices=["cpu", "gpu"], default="cpu")
    add("--timeout", type=float, default=300.0, metavar="S", help="seconds for one call (default: 300)")
    add("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()

    hardware = machine.describe(args.device)
    results: dict[str, dict[int, Measurement]] = {name: {} for name in SERIES}
    rows = []
    for name in args.designs:
        (workload, sizes), smaller = SERIES[name], None
        for size in (size for size in sizes if size <= args.max_rows):
            result = results[name][size] = measure(Job("jglmm", workload(size)), args.device, args.timeout)
            output.progress(f"{name}, {size:,} rows", result)
            output.save(args.json, machine=hardware, results=results)
            rows.append([name, f"{size:,}", *cells(result, smaller)])
            smaller = result
    header = ["design", "rows", "first", "later", "growth", "peak MB", "growth", "converged"]
    print(f"{hardware}.\n\n{output.table(header, rows)}\n")
    print("Seconds a call. Peak memory is that of the whole process, the data included. Growth is the ratio")
    print("to the row above.")
    measured = [result for series in results.values() for result in series.values()]
    return 0 if all(result.status == "ok" and result.converged for result in measured) else 1


if __name__ == "__main__":
    sys.exit(main())
