"""Times `jglmm.fit_many` on simulated trials with redrawn dropout, beside a loop over lme4.

jglmm's time is that of the first call in a new process, with no cache of programs, from the list of data
frames to standard errors. lme4 is timed on the first trials, after a fit that warms it up. The exit status
is 1 if jglmm ends at a lower log-likelihood for any of those, or at the same one with other estimates.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import machine, output, packages
from benchmarks.replicates import in_new_process
from benchmarks.worker import peak_bytes

FORMULAS = {
    "slopes": "y ~ time * arm + (time | id)",
    "nested": "y ~ time * arm + (1 | site / id)",
    "crossed": "y ~ time * arm + (1 | id) + (1 | rater)",
}
SUBJECTS, VISITS, SITES, RATERS, DROPOUT = 100, 6, 10, 12, 0.1
# The packages stop their searches by different rules.
AGREEMENT = 1e-2


def trial(design: str, seed: int) -> pd.DataFrame:
    """After each visit a subject drops out with the probability `DROPOUT`."""
    rng = np.random.default_rng(seed)
    who, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    site, rater = rng.integers(SITES, size=SUBJECTS)[who], rng.integers(RATERS, size=len(who))
    effects = {
        "slopes": 0.3 * rng.normal(size=SUBJECTS)[who] * visit,
        "nested": 0.7 * rng.normal(size=SITES)[site],
        "crossed": 0.7 * rng.normal(size=RATERS)[rater],
    }
    y = 0.2 * visit * (who % 2) + rng.normal(size=SUBJECTS)[who] + effects[design] + rng.normal(size=len(who))
    arm = np.where(who % 2, "treated", "control")
    table = pd.DataFrame({"id": who, "site": site, "rater": rater, "time": visit, "arm": arm, "y": y})
    return table[visit < rng.geometric(DROPOUT, SUBJECTS)[who]]


def time_jglmm(design: str, count: int) -> tuple[float, float, int, np.ndarray]:
    """Wall and CPU seconds, the peak memory, and each trial's log-likelihood, effect and standard error."""
    from jglmm import fit_many

    tables = [trial(design, seed) for seed in range(count)]
    start, cpu_start = time.perf_counter(), time.process_time()
    fits = fit_many(FORMULAS[design], tables, progress=False)
    results = np.column_stack([fits.loglik, fits.coef.iloc[:, -1], fits.se.iloc[:, -1]])
    return time.perf_counter() - start, time.process_time() - cpu_start, peak_bytes(), results


def time_lme4(design: str, count: int) -> tuple[float, float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trials.csv")
        pd.concat([trial(design, seed).assign(trial=seed) for seed in range(count)]).to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), FORMULAS[design]]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    numbers = np.loadtxt(printed.splitlines())
    return numbers[0, 0], numbers[0, 1], numbers[1:]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dropout", description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="design", help=f"default: {', '.join(FORMULAS)}")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--sample", type=int, default=200, help="the trials that lme4 fits")
    args = parser.parse_args()
    if unknown := [name for name in args.designs if name not in FORMULAS]:
        parser.error(f"no design {unknown[0]!r}; choose from {', '.join(FORMULAS)}")
    hardware, peer, environment = (
        machine.describe("cpu"),
        packages.version("lme4"),
        machine.environment("cpu"),
    )
    os.environ.clear()
    os.environ.update(environment)
    rows, agree, sample = [], True, min(args.sample, args.trials)
    for design in args.designs or FORMULAS:
        seconds, cpu_seconds, peak, ours = in_new_process(time_jglmm, design, args.trials)
        compared = [""] * 5
        if peer:
            their_seconds, their_cpu_seconds, theirs = time_lme4(design, sample)
            gain = ours[:sample, 0] - theirs[:, 0]
            gap = (np.abs(ours[:sample, 1:] - theirs[:, 1:]) / theirs[:, 2:])[gain < AGREEMENT**2].max()
            agree &= bool((gain > -AGREEMENT).all() and gap < AGREEMENT)
            scale = args.trials / sample
            ratios = [scale * their_seconds / seconds, scale * their_cpu_seconds / cpu_seconds]
            compared = [*map(output.figure, [1e3 * their_seconds / sample, *ratios])]
            compared += [f"{gain.min():.1e} to {gain.max():.1e}", f"{gap:.1e}"]
        sizes = [f"{peak / 1e6:,.0f}", f"{np.isfinite(ours).all(axis=1).sum():,}"]
        rows.append(
            [design, f"{args.trials:,}", *map(output.figure, [seconds, cpu_seconds]), *sizes, *compared]
        )
    print(f"{hardware}, {f'lme4 {peer}' if peer else 'lme4 is not installed'}.\n")
    header = ["design", "trials", "first call, s", "CPU s", "peak MB", "converged", "lme4, ms a fit"]
    header += ["speed-up", "in CPU time", "loglik less lme4's", "largest gap, in SEs"]
    print(output.table(header, rows))
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
