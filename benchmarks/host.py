"""The host's share of a warm fit of `long`, for each kind of identifier.

The host's time is the wall time outside compiled programs. Each line is the fastest of several fits.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jglmm
from benchmarks.workloads import WORKLOADS
from jglmm.core.runtime import programs

WORKLOAD = WORKLOADS["long"]
SPELLINGS = {"short": "s{}", "long": "participant-{:08d}-of-the-northern-cohort"}


def tables(data: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """The same rows with each kind of identifier."""
    ids = data["g"].to_numpy(np.int64)
    yield "categorical", data
    yield "integer", data.assign(g=ids)
    for length, spelling in SPELLINGS.items():
        shared = np.array([spelling.format(i) for i in range(ids.max() + 1)], object)[ids]
        own = [spelling.format(i) for i in ids.tolist()]
        yield f"{length} objects, one a level", data.assign(g=pd.Series(shared, dtype=object))
        yield f"{length} objects, one a row", data.assign(g=pd.Series(own, dtype=object))
        yield f"{length} pandas strings", data.assign(g=pd.Series(own, dtype="string"))
        columns = {name: data[name].to_numpy() for name in data if name != "g"} | {"g": own}
        for library, maker in (("pyarrow", "table"), ("polars", "DataFrame")):
            if importlib.util.find_spec(library):
                yield f"{length} {library} strings", getattr(importlib.import_module(library), maker)(columns)


def split(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds that `work` takes, and those of them outside compiled programs."""
    launch, inside = programs.launch, []

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        results = jax.block_until_ready(launch(*arguments, **options))
        inside.append(time.perf_counter() - start)
        return results

    with mock.patch.object(programs, "launch", timed):
        start = time.perf_counter()
        work()
        total = time.perf_counter() - start
    return total, total - sum(inside)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", default="", help="the lines whose names hold this text")
    options = parser.parse_args()
    shuffled = WORKLOAD.load()
    print(f"{'identifiers':<40}{'fit, ms':>9}{'host, ms':>10}{'share':>7}")
    for order, data in (("shuffled", shuffled), ("sorted", shuffled.sort_values("g", ignore_index=True))):
        for kind, table in tables(data):
            if options.only in (name := f"{order}, {kind}"):
                total, host = min(
                    split(lambda table=table: jglmm.fit(WORKLOAD.formula, table))  # type: ignore[misc]
                    for _ in range(options.repeats + 1)
                )
                print(f"{name:<40}{1e3 * total:>9.0f}{1e3 * host:>10.0f}{host / total:>7.0%}", flush=True)


if __name__ == "__main__":
    main()
