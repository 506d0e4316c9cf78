"""How far the large workloads are from what the machine can do.

A pass is the time to read the model's columns of the table once, at the measured speed of a long copy. No
fit takes less than one. A crossed design's dense matrix of size Q must also be factored and inverted, in
Q³ operations, at every step; that floor is taken at the measured speed of a large matrix product.
"""

import argparse
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jglmm
from benchmarks.machine import describe
from benchmarks.output import figure, table
from benchmarks.workloads import WORKLOADS, Public

LARGE = ("insteval", "long", "long_logit", "crossed_poisson", "huge_crossed")


def least_seconds(call: Callable[[], object], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def machine_speeds() -> tuple[float, float]:
    """Bytes moved a second by one core, and floating-point operations a second by all."""
    source, target, matrix = np.ones(2**25), np.ones(2**25), np.ones((2000, 2000))
    moved = 2 * source.nbytes / least_seconds(lambda: np.copyto(target, source))
    return moved, 2 * len(matrix) ** 3 / least_seconds(lambda: matrix @ matrix)


def row(name: str, folder: Path | None, bandwidth: float, flops: float) -> list[str]:
    workload = WORKLOADS[name]
    data = workload.load(folder)
    call = partial(jglmm.fit, workload.formula, data, workload.family, reml=workload.reml)
    fit = call()
    seconds, evaluations = least_seconds(call), fit.diagnostics["iterations"] + 1
    columns = data.columns.intersection(re.findall(r"\w+", workload.formula))
    passes = seconds * bandwidth / data[columns].memory_usage(index=False).sum()
    floor = ""
    if fit.diagnostics["solver"] == "crossed":
        sizes = [modes.size for modes in fit.ranef.values()]
        floor = figure(evaluations * (sum(sizes) - max(sizes)) ** 3 / flops)
    return [name, figure(seconds), str(evaluations), f"{passes:,.0f}", floor]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of InstEval.csv")
    folder = parser.parse_args().data
    bandwidth, flops = machine_speeds()
    print(f"{describe('cpu')} Copy: {bandwidth / 1e9:.0f} GB/s. Matrix product: {flops / 1e9:.0f} GFLOP/s.\n")
    names = [name for name in LARGE if folder or not isinstance(WORKLOADS[name].source, Public)]
    header = ["workload", "seconds, best of 3", "evaluations", "passes", "dense floor, s"]
    print(table(header, [row(name, folder, bandwidth, flops) for name in names]))


if __name__ == "__main__":
    main()
