"""Times jglmm on your GPU and on your CPU, workload by workload.

Each time is that of a whole call, the host's work and the transfers included, in a process of its own. The
exit status is 1 if a fit fails, or if the devices reach different log-likelihoods.
"""

import argparse
import math
import sys
from pathlib import Path

from benchmarks import machine, output
from benchmarks.measure import Job, Measurement, measure
from benchmarks.workloads import WORKLOADS, Public

HEADER = ["workload", "CPU, first", "CPU, later", "{}, first", "{}, later", "speed-up", "same maximum"]


def agree(host: Measurement, card: Measurement) -> bool:
    """Both converged, to log-likelihoods that no test could tell apart."""
    if not all(one.status == "ok" and one.converged and one.loglik is not None for one in (host, card)):
        return False
    return math.isclose(host.loglik, card.loglik, rel_tol=1e-8, abs_tol=1e-3)


def row(name: str, host: Measurement, card: Measurement) -> list[str]:
    cells = [name]
    for one in (host, card):
        cells += (
            [output.figure(one.first), output.figure(one.later)] if one.status == "ok" else [one.status, ""]
        )
    ratio = output.figure(host.later / card.later) if host.status == card.status == "ok" else ""
    return [*cells, ratio, "yes" if agree(host, card) else "no"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="workload", help=f"default: all of {', '.join(WORKLOADS)}")
    add("--data", type=lambda text: Path(text).resolve(), metavar="DIR", help="as for benchmarks.fit")
    add("--device", choices=["gpu", "cpu"], default="gpu", help="cpu shows how much two runs differ")
    add("--timeout", type=float, default=300.0, metavar="S", help="seconds for one call (default: 300)")
    args = parser.parse_args()
    if unknown := [name for name in args.workloads if name not in WORKLOADS]:
        parser.error(f"no workload {unknown[0]!r}; choose from {', '.join(WORKLOADS)}")
    hardware, rows = machine.describe(args.device), []
    for name in args.workloads or WORKLOADS:
        source = WORKLOADS[name].source
        if isinstance(source, Public) and source.path(args.data) is None:
            print(f"{name}: left out, it needs a --data folder with {source.name}.csv", file=sys.stderr)
            continue
        results = []
        for device in ("cpu", args.device):
            results.append(measure(Job("jglmm", WORKLOADS[name], args.data), device, args.timeout))
            output.progress(f"{name}, {device}", results[-1])
        rows.append(row(name, *results))
    print(f"{hardware}.\n\nSeconds a call. The first call compiles; the speed-up is that of later calls.\n")
    print(output.table([title.format(args.device.upper()) for title in HEADER], rows))
    return 0 if rows and all(cells[-1] == "yes" for cells in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
