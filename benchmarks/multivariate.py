"""Times multivariate fits with random slopes: two responses beside nlme, and then many responses.

python -m benchmarks.multivariate [--rows 15000] [--subjects 1000] [--responses 8]
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jglmm
from benchmarks.machine import describe
from benchmarks.output import figure, table
from benchmarks.papers.adjakossa_growth import FORMULAS, RESPONSES, covariates, draw

# Two fits of one model may differ by this much in log-likelihood.
AGREEMENT = 1e-3


def many_responses(data: pd.DataFrame, count: int) -> tuple[list[str], pd.DataFrame]:
    """Responses whose intercepts and slopes all have a correlation of 0.3."""
    rng, subject = np.random.default_rng(1), data["subject"].to_numpy()
    correlation = 0.3 + 0.7 * np.eye(2 * count)
    effects = rng.multivariate_normal(np.zeros(2 * count), correlation, subject.max() + 1)[subject]
    fixed, score = (data["sex"] + 0.1 * data["age"]).to_numpy(), (data["nscore"].to_numpy() - 35) / 10
    responses = {
        f"y{k}": fixed + effects[:, 2 * k] + (1 + effects[:, 2 * k + 1]) * score + rng.normal(size=len(data))
        for k in range(count)
    }
    return [FORMULAS[0].replace(RESPONSES[0], name) for name in responses], data.assign(**responses)


def time_jglmm(formulas: list[str], data: pd.DataFrame, later_calls: int) -> tuple[float, float, float]:
    """The seconds of the first call, the median of the later ones, and the log-likelihood."""
    seconds = []
    for _ in range(1 + later_calls):
        start = time.perf_counter()
        fit = jglmm.fit(formulas, data, reml=False, progress=False)
        seconds.append(time.perf_counter() - start)
    if not fit.converged:
        sys.exit(f"The fit of {len(formulas)} responses did not converge.")
    return seconds[0], statistics.median(seconds[1:]), fit.loglik


def time_nlme(data: pd.DataFrame) -> tuple[float, float, str]:
    """The seconds of `lme` alone, its log-likelihood, and its version."""
    stacked = data.melt(["subject", "sex", "nscore", "age"], list(RESPONSES), "response", "y")
    with tempfile.TemporaryDirectory() as folder:
        stacked.to_csv(path := Path(folder) / "growth.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        seconds, loglik, version = subprocess.check_output(command, text=True).split()
    return float(seconds), float(loglik), version


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"rows": 15_000, "subjects": 1000, "responses": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    print(f"{describe('cpu')}\n{options.rows:,} rows a response, {options.subjects:,} subjects, ML\n")
    data = covariates(options.rows, options.subjects)
    growth = data.assign(**dict(zip(RESPONSES, draw(data, 1)[0], strict=True)))
    first, later, loglik = time_jglmm(FORMULAS, growth, 5)
    rows, gap = [["2 responses", figure(first), figure(later), f"{loglik:.4f}", ""]], 0.0
    if shutil.which("Rscript"):
        seconds, theirs, version = time_nlme(growth)
        rows.append(
            [f"2 responses, nlme {version}", figure(seconds), "", f"{theirs:.4f}", figure(seconds / later)]
        )
        gap = loglik - theirs
    else:
        print("R is not installed, so nlme is left out.", file=sys.stderr)
    first, later, loglik = time_jglmm(*many_responses(data, options.responses), 1)
    rows.append([f"{options.responses} responses", figure(first), figure(later), f"{loglik:.4f}", ""])
    print(table(["model", "first call, s", "later calls, s", "log-likelihood", "times jglmm's"], rows))
    if abs(gap) > AGREEMENT:
        sys.exit(f"The log-likelihood of jglmm less that of nlme is {gap:.3g}, so the fits are not the same.")


if __name__ == "__main__":
    main()
