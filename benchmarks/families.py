"""Times zero-inflated and Tweedie models beside glmmTMB, and ordinal ratings beside ordinal::clmm.

A peer that passes the time limit is stopped. The log-likelihoods are then compared on fewer rows.
"""

import argparse
import dataclasses
import sys
from typing import NamedTuple

from benchmarks.comparison import PEER_TOLERANCE
from benchmarks.machine import describe
from benchmarks.measure import Job, Measurement, measure
from benchmarks.output import figure, progress, table
from benchmarks.packages import version
from benchmarks.workloads import SEED, Factor, Simulated, Workload, simulated

# The share of the rows on which a peer that was stopped is compared.
SAMPLE = 0.03
OWN_LIMIT = 600.0


class Case(NamedTuple):
    """`levels`: of each crossed factor, at the full number of rows."""

    peer: str
    family: str
    rows: int
    levels: dict[str, int]
    zero_inflation: str | None = None

    def workload(self, scale: float, seed: int) -> Workload:
        factors = tuple(Factor(name, max(round(scale * count), 10)) for name, count in self.levels.items())
        source = Simulated(round(scale * self.rows), factors, seed, self.zero_inflation is not None)
        plain = simulated(source.rows, self.family, *factors)
        return dataclasses.replace(plain, source=source, zero_inflation=self.zero_inflation)


CASES = {
    "inflated": Case("glmmTMB", "negbin", 100_000, {"g": 2_000}, "~ x1"),
    "tweedie": Case("glmmTMB", "tweedie", 100_000, {"g": 2_000}),
    "ordinal": Case("ordinal", "ordinal", 20_000, {"g": 500, "h": 100}),
}


def timed(package: str, workload: Workload, limit: float) -> Measurement:
    found = measure(Job(package, workload), "cpu", limit)
    progress(f"{workload.family}, {package}", found)
    if found.status == "failed" or (package == "jglmm" and not found.converged):
        sys.exit(f"{package} could not fit the {workload.family} model.")
    return found


def compared(case: Case, scale: float, seed: int, limit: float) -> tuple[list[str], float | None]:
    """The cells of a row, and jglmm's log-likelihood less the peer's."""
    workload = case.workload(scale, seed)
    ours = timed("jglmm", workload, OWN_LIMIT)
    cells = [f"{round(scale * case.rows):,}", figure(ours.first), figure(ours.later)]
    if (installed := version(case.peer)) is None:
        return [*cells, f"{case.peer} is not installed", "", "", ""], None
    theirs, where = timed(case.peer, workload, limit), ""
    seconds, bound = (theirs.later, "") if theirs.seconds else (limit, "more than ")
    cells += [f"{case.peer} {installed}", bound + figure(seconds), bound + figure(seconds / ours.later)]
    if not theirs.seconds:
        sample, where = case.workload(SAMPLE * scale, seed), f" on {round(SAMPLE * scale * case.rows):,} rows"
        ours, theirs = timed("jglmm", sample, OWN_LIMIT), timed(case.peer, sample, OWN_LIMIT)
    if ours.loglik is None or theirs.loglik is None:
        return [*cells, "the peer has none"], None
    gap = ours.loglik - theirs.loglik
    return [*cells, f"{gap:.2g}{where}"], gap


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.families", description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows and the levels")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--timeout", type=float, default=60.0, help="the seconds that a peer's fit may take")
    options = parser.parse_args()
    print(f"{describe('cpu')}\n")
    found = {
        name: compared(CASES[name], options.scale, options.seed, options.timeout) for name in options.cases
    }
    header = ["model", "rows", "first call, s", "later calls, s", "peer", "its time, s", "times jglmm's"]
    rows = [[name, *cells] for name, (cells, _) in found.items()]
    print(table([*header, "log-likelihood less the peer's"], rows))
    if apart := [name for name, (_, gap) in found.items() if gap is not None and abs(gap) > PEER_TOLERANCE]:
        sys.exit(f"The log-likelihoods differ, so the fits are not the same: {', '.join(apart)}.")


if __name__ == "__main__":
    main()
