"""The time of `jglmm.select`, from the table to the final fit.

python -m benchmarks.selection
"""

import statistics
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import jglmm
from benchmarks import machine
from benchmarks.output import figure, table
from benchmarks.papers.adjakossa_selection import FORMULA, simulate

_REPEATS = 5


def wide(seed: int) -> pd.DataFrame:
    """50 subjects with 4 rows each, and 2,000 columns of which 3 matter."""
    rng, subject = np.random.default_rng(seed), np.arange(200) % 50
    X = rng.normal(size=(200, 2000))
    y = X[:, :3].sum(axis=1) + rng.normal(size=50)[subject] + rng.normal(size=200)
    return pd.DataFrame(X).add_prefix("x").assign(y=y, subject=subject)


def seconds(make: Callable[[int], pd.DataFrame], penalty: str) -> list[float]:
    """Each call has new data. The first also compiles whatever no earlier one has."""
    found = []
    for seed in range(1 + _REPEATS):
        data, start = make(seed), time.perf_counter()
        jglmm.select(FORMULA, data, penalty=penalty, progress=False)
        found.append(time.perf_counter() - start)
    return found


def main() -> None:
    rows = []
    for name, make in {"300 rows, 54 columns": simulate, "200 rows, 2,001 columns": wide}.items():
        for penalty in ("adaptive_ridge", "lasso"):
            first, *later = seconds(make, penalty)
            rows.append([name, penalty, figure(first), figure(statistics.median(later))])
    print(machine.describe("cpu"), end="\n\n")
    print(table(["design", "penalty", "first call, s", "later calls, median s"], rows))


if __name__ == "__main__":
    main()
