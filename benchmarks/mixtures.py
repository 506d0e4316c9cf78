"""The time that mixtures take: a simulation study of Martinez (2006), and GLM mixtures beside flexmix.

    python -m benchmarks.mixtures

Each study runs in a new process without a disk cache, so its time includes compilation. flexmix needs R.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jglmm
from benchmarks import machine
from benchmarks.output import figure, table
from benchmarks.papers.martinez_mixtures import PRINTED_REPLICATES, study, truth
from benchmarks.papers.martinez_mixtures_printed import TABLES

# Model A of table 3.10. One start is the thesis's way, and none given is the default.
STUDY = TABLES["3.10"][1]
RUNS = {
    "em, 1 start": ("em", 1),
    "em, 10 starts": ("em", None),
    "mcem, 1 start": ("mcem", 1),
    "mcem, 5 starts": ("mcem", None),
}
STARTS, REPEATS = 10, 3

_FLEXMIX = """
suppressMessages(library(flexmix)); arguments <- commandArgs(TRUE); set.seed(1)
data <- read.csv(arguments[1]); model <- FLXMRglm(family = arguments[3])
for (i in seq_len(as.integer(arguments[6]))) {
  seconds <- system.time(fit <- stepFlexmix(as.formula(arguments[2]), data = data, model = model,
    k = as.integer(arguments[4]), nrep = as.integer(arguments[5]), verbose = FALSE))[["elapsed"]]
  cat(seconds, format(fit@logLik, digits = 12), as.character(packageVersion("flexmix")), "\\n")
}
"""


def _errors(label: str, means: Any, sds: Any) -> list[str]:
    """Root mean squared errors; the two proportions have the same."""
    errors = np.hypot(np.subtract(means, list(truth(STUDY.setting).values())), sds)
    return [label, *(f"{error:.4f}" for error in np.delete(errors, 3))]


def _one_study(name: str, replicates: int) -> None:
    method, starts = RUNS[name]
    begun = time.perf_counter()
    study(STUDY.setting, 1, method=method, starts=starts)
    first = time.perf_counter() - begun
    outcome = study(STUDY.setting, replicates, method=method, starts=starts)
    total = time.perf_counter() - begun
    row = _errors(name, outcome.estimates.mean(axis=0), outcome.estimates.std(axis=0, ddof=1))
    print("\t".join([*row, str(outcome.converged.sum()), figure(total), figure(total - first)]))


def studies(replicates: int) -> str:
    rows = [[*_errors("the thesis's MCEM", STUDY.means, STUDY.sds), "", "7 to 9 hours", ""]]
    for name in RUNS:
        command = [
            sys.executable,
            "-m",
            "benchmarks.mixtures",
            "--one",
            name,
            "--replicates",
            str(replicates),
        ]
        done = subprocess.run(
            command,
            cwd=machine.ROOT,
            env=machine.environment("cpu"),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        rows.append(done.stdout.strip().split("\t"))
    names = [f"RMSE {name}" for name in truth(STUDY.setting) if name != "p2"]
    return table(["", *names, "converged", "seconds", "without compiling"], rows)


def _regressions() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(5000, 2)), np.array([[0.5, 0.5, 0], [2, -0.3, 0.3], [3, 0.2, -0.2]])
    own = coef[rng.integers(3, size=len(X))]
    return pd.DataFrame(
        {"y": rng.poisson(np.exp(own[:, 0] + (X * own[:, 1:]).sum(axis=1))), "a": X[:, 0], "b": X[:, 1]}
    )


def _beside(data: pd.DataFrame, formula: str, family: str, components: int, group: str | None) -> list[str]:
    """The median time of each, with as many starts and otherwise its defaults."""
    seconds = []
    for _ in range(REPEATS + 1):
        begun = time.perf_counter()
        ours = jglmm.mixture(formula, data, family, components=components, group=group, starts=STARTS)
        seconds.append(time.perf_counter() - begun)
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "data.csv", Path(folder) / "flexmix.R"
        data.to_csv(path, index=False)
        script.write_text(_FLEXMIX)
        arguments = [
            script,
            path,
            f"{formula} | {group}" if group else formula,
            family,
            components,
            STARTS,
            REPEATS,
        ]
        printed = subprocess.run(
            ["Rscript", *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True
        )
    lines = [line.split() for line in printed.stdout.splitlines()]
    own, theirs = statistics.median(seconds[1:]), statistics.median(float(line[0]) for line in lines)
    logliks = f"{ours.loglik:.3f}", f"{max(float(line[1]) for line in lines):.3f}"
    return [
        figure(seconds[0]),
        figure(own),
        f"{figure(theirs)} ({lines[0][2]})",
        figure(theirs / own),
        *logliks,
    ]


def beside_flexmix() -> str:
    trials = "cbind(Deaths, Total - Deaths) ~ Treatment"
    cases = {
        "deaths": (jglmm.datasets.load("deaths"), "deaths ~ 1", "poisson", 2, None),
        "betablocker": (jglmm.datasets.load("betablocker"), trials, "binomial", 3, "Center"),
        "3 Poisson regressions, 5,000 rows": (_regressions(), "y ~ a + b", "poisson", 3, None),
    }
    header = ["", "jglmm, first call", "jglmm", "flexmix", "ratio", "loglik jglmm", "loglik flexmix"]
    return table(header, [[name, *_beside(*case)] for name, case in cases.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["study", "flexmix"])
    parser.add_argument("--replicates", type=int, default=PRINTED_REPLICATES)
    parser.add_argument("--one", choices=list(RUNS), help="one row of the study, in this process")
    options = parser.parse_args()
    if options.one:
        return _one_study(options.one, options.replicates)
    print(machine.describe("cpu"), end="\n\n")
    if options.only != "flexmix":
        print(studies(options.replicates), end="\n\n", flush=True)
    if options.only != "study":
        print(beside_flexmix() if shutil.which("Rscript") else "R is not installed, so flexmix was not run.")
    return None


if __name__ == "__main__":
    main()
