"""Times `influence` by rows and by the levels of a factor that shares effects, in units of one fit."""

import argparse
import statistics
from functools import partial
from pathlib import Path

import jax

import jglmm
from benchmarks import machine, output
from benchmarks.designs import Crossed, Repeated, Schools, WorkerFirm
from benchmarks.intervals import seconds

_STAR = "(1 | f0) + (1 | f1) + (1 | f2) + (1 | f3) + (1 | f4)"
# The design, its family, its random terms and the factor whose levels are deleted.
CASES = {
    "star": (Crossed((5000, 50, 30, 20, 10)), "gaussian", _STAR, "f0"),
    "star_logit": (Crossed((5000, 50, 30, 20, 10)), "binomial", _STAR, "f0"),
    "slopes": (Crossed((3000, 50)), "gaussian", "(x | f0) + (1 | f1)", "f0"),
    "nested": (Repeated(2000), "gaussian", "(1 | s) + (1 | sA)", "sA"),
    "schools": (Schools(100), "gaussian", "(1 | pupil) + (1 | teacher) + (1 | school)", "pupil"),
    "worker_firm": (WorkerFirm(1000), "gaussian", "(1 | worker) + (1 | firm)", "worker"),
}


def measure(name: str, repeats: int) -> list[list[float]]:
    """The seconds of each call of the fit, of the rows' influence and of the groups'."""
    design, family, terms, by = CASES[name]
    fitting = partial(jglmm.fit, f"y ~ x + {terms}", design.draw(family), family)
    influence = partial(fitting().influence, progress=False)
    return [seconds(call, 1 + repeats)[1:] for call in (fitting, influence, partial(influence, by))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.influence", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES], help="default: all")
    parser.add_argument("--repeats", type=int, default=3, help="default: 3")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    hardware = machine.describe(jax.default_backend())
    times, rows = {name: measure(name, args.repeats) for name in args.cases}, []
    for name, calls in times.items():
        fit, *others = map(statistics.median, calls)
        rows.append([name, *map(output.figure, [fit, *(other / fit for other in others)])])
    output.save(args.json, machine=hardware, jglmm=times)
    print(f"{hardware}. The median of {args.repeats} warm calls.\n")
    print(output.table(["design", "fit, seconds", "rows, in fits", "groups, in fits"], rows))


if __name__ == "__main__":
    main()
