"""Times profile intervals and the parametric bootstrap on sleepstudy, beside lme4 if Rscript has it.

Both profile all six parameters, and both keep the coefficients, covariances and σ of each refit. jglmm's
first call, which compiles, is shown apart; lme4 runs in one process, with its defaults.
"""

import argparse
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jglmm
from benchmarks import machine, output, packages

FORMULA = "Reaction ~ Days + (Days | Subject)"
LME4 = f"""
suppressMessages(library(lme4))
counts <- as.integer(commandArgs(TRUE))
fit <- lmer({FORMULA}, sleepstudy)
keep <- function(refit) c(fixef(refit), getME(refit, "theta"), sigma(refit))
timed <- function(call) cat(replicate(counts[2], system.time(suppressMessages(call()))[["elapsed"]]), "\\n")
timed(function() limits <<- confint(fit, method = "profile", quiet = TRUE))
timed(function() bootMer(fit, keep, nsim = counts[1], seed = 1))
cat(t(limits[c("(Intercept)", "Days", ".sig01", ".sig03", ".sig02", ".sigma"), ]), "\\n")
"""


def seconds(call: Callable[[], object], repeats: int) -> list[float]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return times


def run_lme4(refits: int, repeats: int) -> list[list[float]]:
    """The seconds of each profile, those of each bootstrap, and the profile limits in jglmm's order."""
    command = ["Rscript", "-e", "; ".join(LME4.strip().splitlines()), str(refits), str(repeats)]
    answer = subprocess.run(command, capture_output=True, text=True, check=True)
    return [[float(word) for word in line.split()] for line in answer.stdout.splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.intervals", description=__doc__)
    parser.add_argument("--refits", type=int, default=1000, help="default: 1000")
    parser.add_argument("--repeats", type=int, default=5, help="default: 5")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()
    if min(args.refits, args.repeats) < 1:
        parser.error("--refits and --repeats must be at least 1")

    hardware, version = machine.describe(jax.default_backend()), packages.version("lme4")
    fit = jglmm.fit(FORMULA, jglmm.datasets.load("sleepstudy"))
    calls = {
        "profile intervals": lambda: fit.confint("profile"),
        f"{args.refits:,} bootstrap refits": lambda: fit.bootstrap(args.refits, seed=1, progress=False),
    }
    ours = {task: seconds(call, 1 + args.repeats) for task, call in calls.items()}
    header = ["task", "jglmm, first call", "jglmm"]
    figures = {task: [times[0], statistics.median(times[1:])] for task, times in ours.items()}
    theirs, note = {}, "lme4 is not installed."
    if version is not None:
        *times, limits = run_lme4(args.refits, args.repeats)
        theirs, table = dict(zip(calls, times, strict=True)), fit.confint("profile").to_numpy()
        header += [f"lme4 {version}", "ratio"]
        for task, row in figures.items():
            row += [statistics.median(theirs[task]), statistics.median(theirs[task]) / row[1]]
        gap = np.abs(table - np.reshape(limits, (-1, 2))) / np.diff(table)
        note = f"The profile limits differ by at most {gap.max():.1e} of their interval."
    output.save(args.json, machine=hardware, jglmm=ours, lme4=theirs)
    print(f"{hardware}. Seconds, the median of {args.repeats} calls. {note}\n")
    print(output.table(header, [[task, *map(output.figure, row)] for task, row in figures.items()]))


if __name__ == "__main__":
    main()
