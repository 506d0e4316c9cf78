"""The time of each Bayesian method on the fish data: `python -m benchmarks.bayes`."""

import statistics
import time
from typing import Any

import jglmm
from benchmarks import machine
from benchmarks.output import figure, table

_REPEATS = 15
_CALLS: dict[str, dict[str, Any]] = {
    "normal": {"method": "normal"},
    "hierarchical": {"method": "hierarchical"},
    "quadrature": {},
    "laplace, standard": {"method": "laplace", "form": "standard"},
    "laplace, fully exponential": {"method": "laplace"},
    "quadrature, normal prior": {"prior": "normal"},
    "quadrature, conjugate prior": {"prior": {"kind": "conjugate", "size": 2}},
}


def seconds(data: Any, options: dict[str, Any], intervals: bool) -> float:
    """From the table to the moments of the coefficients and the fitted means, and any Bayes factor."""
    start = time.perf_counter()
    posterior = jglmm.bayes("species ~ log_area", data, **options)
    _ = posterior.mean, posterior.cov, posterior.fitted, posterior.fitted_sd
    if "prior" in options:
        posterior.bayes_factor("log_area")
    if intervals:
        posterior.interval()
    return time.perf_counter() - start


def main() -> None:
    data, rows = jglmm.datasets.load("fish"), []
    for name, options in _CALLS.items():
        seconds(data, options, intervals=True)
        times = (
            statistics.median(seconds(data, options, more) for _ in range(_REPEATS)) for more in (False, True)
        )
        rows.append([name, *(figure(1000 * value) for value in times)])
    print(machine.describe("cpu"), table(["method", "ms", "with `interval()`"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
