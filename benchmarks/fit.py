"""Times jglmm and its peers on the workloads, each in its own process, one after another.

Peers: `pip install '.[bench]'` for glmm and GPBoost; lme4, glmmTMB and nlme through Rscript. An absent one is
left out. The exit status is 1 if jglmm fails to converge to a reference log-likelihood.
"""

import argparse
import sys
from pathlib import Path

from benchmarks import comparison, machine, output, packages
from benchmarks.measure import Job, Measurement, measure
from benchmarks.workloads import WORKLOADS, Public

# Left to --all: fits that take minutes or are likely to, and GPBoost on a design too small for its methods.
SKIPPED = {
    "glmm": {"huge_crossed", "six_crossed"},
    "lme4": {"maximal_logit", "long_logit", "crossed_poisson", "huge_crossed", "six_crossed"},
    "glmmTMB": {"insteval", "long", "long_logit", "huge_crossed", "six_crossed"},
    "gpboost": {"verbagg", "six_crossed"},
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="workload", help=f"default: all of {', '.join(WORKLOADS)}")
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="the folder of egsingle.csv (R package mlmRev), InstEval.csv and VerbAgg.csv (lme4)",
    )
    add("--device", choices=["cpu", "gpu"], default="cpu", help="for jglmm; the peers use the CPU")
    add("--peers", nargs="*", choices=packages.PEERS, default=packages.PEERS, help="give none for no peers")
    add("--timeout", type=float, default=180.0, metavar="S", help="seconds for one call (default: 180)")
    add("--all", action="store_true", help="also run the peers where they are known to be slow")
    add("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()
    if unknown := [name for name in args.workloads if name not in WORKLOADS]:
        parser.error(f"no workload {unknown[0]!r}; choose from {', '.join(WORKLOADS)}")
    args.data = args.data and args.data.resolve()
    return args


def installed(peers: list[str]) -> dict[str, str]:
    versions = {}
    for peer in peers:
        if version := packages.version(peer):
            versions[peer] = version
        else:
            print(f"{peer}: left out, it is not installed", file=sys.stderr)
    return versions


def run(name: str, package: str, args: argparse.Namespace) -> Measurement:
    if not packages.supports(package, WORKLOADS[name]):
        return Measurement("unsupported")
    if name in SKIPPED.get(package, ()) and not args.all:
        return Measurement("skipped")
    result = measure(Job(package, WORKLOADS[name], args.data), args.device, args.timeout)
    output.progress(f"{name}, {package}", result)
    return result


def main() -> int:
    args = arguments()
    hardware, versions = machine.describe(args.device), installed(args.peers)
    results: dict[str, comparison.Row] = {}
    for name in args.workloads or WORKLOADS:
        source = WORKLOADS[name].source
        if isinstance(source, Public) and source.path(args.data) is None:
            print(f"{name}: left out, it needs a --data folder with {source.name}.csv", file=sys.stderr)
            continue
        results[name] = {package: run(name, package, args) for package in ("jglmm", *versions)}
        output.save(args.json, machine=hardware, peers=versions, timeout=args.timeout, results=results)
    if not results:
        return 1
    print(", ".join([hardware, *(f"{peer} {version}" for peer, version in versions.items())]), end=".\n\n")
    print(comparison.report(results, args.timeout))
    ours = [(WORKLOADS[name], row["jglmm"]) for name, row in results.items()]
    sound = all(
        result.status == "ok" and result.converged and comparison.reached_reference(workload, result)
        for workload, result in ours
    )
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
