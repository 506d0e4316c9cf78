"""Times the MMRM of a trial with dropout, by REML, beside nlme::gls and the R package mmrm.

python -m benchmarks.mmrm [--subjects 1000] [--visits 10] [--limit 60] [--rscript PATH]

A peer's fit is stopped after `limit` seconds, and a smaller trial is then timed too. `rscript` is an Rscript
that has mmrm, if the usual one does not. mmrm's fit prepares its tests, so ours is also timed with its table.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jglmm
from benchmarks.machine import describe
from benchmarks.output import figure, table

# Two fits of one model may differ by this much in log-likelihood.
AGREEMENT = 1e-2
SMALLER = 200, 6


def trial(subjects: int, visits: int, seed: int = 0) -> pd.DataFrame:
    """Two arms and a baseline. After each visit 4% leave for good, and more of those who score high."""
    rng, steps = np.random.default_rng(seed), np.arange(visits)
    sd = np.linspace(1, 2, visits)
    covariance = (0.3 + 0.7 * 0.7 ** np.abs(steps - steps[:, None])) * np.outer(sd, sd)
    noise = rng.multivariate_normal(np.zeros(visits), covariance, subjects, method="cholesky")
    base, arm = rng.normal(size=(subjects, 1)), np.arange(subjects)[:, None] % 2
    leaves = rng.random(noise.shape) < 0.04 * np.exp(0.5 * noise / sd)
    who, when = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
    y = 0.5 * base - 0.05 * arm * steps + noise
    names = {"visit": [f"v{step + 1:02}" for step in when], "arm": np.where(who % 2, "drug", "control")}
    return pd.DataFrame({"id": who, **names, "base": base[who, 0], "y": y[who, when]})


def seconds_of(work: Callable[[], object]) -> tuple[float, float]:
    """Those of the first call, and the median of ten later ones."""
    seconds = []
    for _ in range(11):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return seconds[0], statistics.median(seconds[1:])


def time_r(rscript: str, package: str, data: pd.DataFrame, limit: float) -> tuple[float, float, str] | None:
    """The seconds of the fit alone, its log-likelihood and the version; None if it had to be stopped."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "trial.csv", index=False)
        command = [rscript, Path(__file__).with_suffix(".R"), path, package]
        # R's start, its reading of the table and mmrm's first call do not count toward the limit.
        allowed = limit * (2 if package == "mmrm" else 1) + 2
        try:
            seconds, loglik, version = subprocess.check_output(command, text=True, timeout=allowed).split()
        except subprocess.TimeoutExpired:
            return None
    return float(seconds), float(loglik), version


def has(rscript: str, package: str) -> bool:
    command = [rscript, "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    found = bool(shutil.which(rscript)) and not subprocess.run(command, check=False).returncode
    if not found:
        print(f"{rscript} does not have {package}, which is left out.", file=sys.stderr)
    return found


def measure(subjects: int, visits: int, peers: dict[str, str], limit: float) -> tuple[bool, list[str]]:
    """Print one trial's table. Return whether a peer was stopped, and the peers that disagree."""
    data = trial(subjects, visits)

    def fitted() -> jglmm.Fit:
        options = {"correlation": "us(visit | id)", "dispersion": "~ visit", "progress": False}
        return jglmm.fit("y ~ base + arm * visit", data, **options)

    first, later = seconds_of(fitted)
    tested = seconds_of(lambda: fitted().coef_table())[1]
    if not (fit := fitted()).converged:
        sys.exit("The fit did not converge.")
    rows = [
        ["jglmm", figure(first), figure(later), f"{fit.loglik:.4f}", ""],
        ["jglmm, with Satterthwaite's df", "", figure(tested), "", ""],
    ]
    stopped, apart = False, []
    for package, rscript in peers.items():
        if (found := time_r(rscript, package, data, limit)) is None:
            rows.append([package, "", f"over {limit:g}", "", f"over {figure(limit / later)}"])
            stopped = True
            continue
        seconds, theirs, version = found
        rows.append([f"{package} {version}", "", figure(seconds), f"{theirs:.4f}", figure(seconds / later)])
        apart += [f"{package} by {fit.loglik - theirs:.3g}"] * (abs(fit.loglik - theirs) > AGREEMENT)
    print(f"\n{subjects:,} subjects, {visits} visits, {len(data):,} rows\n")
    print(table(["package", "first call, s", "later calls, s", "log-likelihood", "times jglmm's"], rows))
    return stopped, apart


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"subjects": 1000, "visits": 10, "limit": 60}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    print(describe("cpu"))
    peers = {
        name: path for name, path in {"nlme": "Rscript", "mmrm": options.rscript}.items() if has(path, name)
    }
    stopped, apart = measure(options.subjects, options.visits, peers, options.limit)
    if stopped:
        apart += measure(*SMALLER, peers, options.limit)[1]
    if apart:
        sys.exit(f"The log-likelihood of jglmm differs from that of {', '.join(apart)}.")


if __name__ == "__main__":
    main()
