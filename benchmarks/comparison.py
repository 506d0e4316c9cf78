"""Sets jglmm's measurements against its peers' and against the reference log-likelihoods."""

import statistics
from collections.abc import Container

from benchmarks.measure import Measurement
from benchmarks.output import figure, memory, table
from benchmarks.workloads import CLASSIC, SPARSE, WORKLOADS, Workload

Row = dict[str, Measurement]  # one workload, by package

REFERENCE_TOLERANCE = 1e-3
PEER_TOLERANCE = 0.1  # wide, so that a quick peer is not left out for stopping a little early
STOCHASTIC_TOLERANCE = 1e-4  # relative: for log-determinants that are estimated from random probes


def reached_reference(workload: Workload, ours: Measurement) -> bool:
    if ours.loglik is None or workload.reference is None:
        return False
    tolerance = STOCHASTIC_TOLERANCE * abs(ours.loglik) if workload.stochastic else REFERENCE_TOLERANCE
    return abs(ours.loglik - workload.reference) <= tolerance


def agrees(workload: Workload, row: Row, peer: str) -> bool:
    ours, theirs = row["jglmm"].loglik, row[peer].loglik
    if ours is None or theirs is None:
        return False
    stochastic = workload.stochastic or peer == "gpboost"
    return abs(ours - theirs) <= (STOCHASTIC_TOLERANCE * abs(ours) if stochastic else PEER_TOLERANCE)


def speedup(workload: Workload, row: Row) -> tuple[float, str] | None:
    """The time of the fastest peer at jglmm's log-likelihood, over jglmm's time; and that peer."""
    if row["jglmm"].status != "ok":
        return None
    peers = [peer for peer in row if peer != "jglmm" and agrees(workload, row, peer)]
    return min(((row[peer].later / row["jglmm"].later, peer) for peer in peers), default=None)


def report(results: dict[str, Row], timeout: float) -> str:
    peers = [package for package in next(iter(results.values())) if package != "jglmm"]
    header = [
        "workload",
        "jglmm, first",
        "jglmm, second",
        "jglmm, later",
        "peak MB",
        *peers,
        "speed-up",
        "reference",
    ]
    legend = (
        "Seconds for the whole call, from a data frame to standard errors: the median of the later calls, "
        "or a peer's only call. Speed-up: the time of the fastest peer at the same log-likelihood, over "
        "jglmm's. Reference: whether jglmm reached the known maximum. † another log-likelihood than jglmm's; "
        f"‡ reports no convergence; >{timeout:g} timed out; skipped: not run, see --all; "
        "n/a: the package cannot fit this model."
    )
    rows = [_summary_row(name, row, peers, timeout) for name, row in results.items()]
    means = [_geometric_mean(results, names) for names in (CLASSIC.keys() - {"small"}, SPARSE.keys())]
    return "\n\n".join(filter(None, [table(header, rows), legend, *means, _details(results)]))


def _summary_row(name: str, row: Row, peers: list[str], timeout: float) -> list[str]:
    workload, ours = WORKLOADS[name], row["jglmm"]
    best = speedup(workload, row)
    differing = [
        peer for peer in peers if ours.seconds and row[peer].seconds and not agrees(workload, row, peer)
    ]
    return [
        name,
        figure(ours.first) if ours.seconds else "",
        figure(ours.seconds[1]) if ours.seconds[1:] else "",
        _cell(ours, timeout),
        memory(ours),
        *(_cell(row[peer], timeout) + "†" * (peer in differing) for peer in peers),
        f"{figure(best[0])} ({best[1]})" if best else "",
        "reached" if reached_reference(workload, ours) else "**missed**",
    ]


def _cell(measurement: Measurement, timeout: float) -> str:
    if measurement.status == "ok":
        return figure(measurement.later) + "‡" * (not measurement.converged)
    return {"timed out": f">{timeout:g}", "unsupported": "n/a"}.get(measurement.status, measurement.status)


def _geometric_mean(results: dict[str, Row], names: Container[str]) -> str:
    bests = {name: speedup(WORKLOADS[name], row) for name, row in results.items() if name in names}
    ratios = {name: best[0] for name, best in bests.items() if best}
    if not ratios:
        return ""
    mean = figure(statistics.geometric_mean(ratios.values()))
    return f"Geometric mean of the speed-ups on {', '.join(ratios)}: {mean}."


def _details(results: dict[str, Row]) -> str:
    header = ["workload", "package", "first", "later", "calls", "peak MB", "log-likelihood", "converged"]
    rows = [
        [
            name,
            package,
            figure(result.first),
            figure(result.later) if result.seconds[1:] else "",
            str(len(result.seconds)),
            memory(result),
            "" if result.loglik is None else f"{result.loglik:.5f}",
            "yes" if result.converged else "no",
        ]
        for name, row in results.items()
        for package, result in row.items()
        if result.seconds
    ]
    return table(header, rows)
