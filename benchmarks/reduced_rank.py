"""Times reduced-rank terms beside glmmTMB, on simulated counts and presences of species at sites.

jglmm's times include its further starts; glmmTMB searches once, from its default start.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jglmm
from benchmarks.comparison import PEER_TOLERANCE
from benchmarks.machine import describe
from benchmarks.output import figure, table
from benchmarks.packages import version

PEER = """
suppressMessages(library(glmmTMB))
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
seconds <- system.time(fit <- glmmTMB(as.formula(given[2]), data, family = given[3]))[["elapsed"]]
cat(seconds, format(-fit$fit$objective, digits = 15))
"""


class Case(NamedTuple):
    family: str
    species: int = 30
    rank: int = 2
    sites: int = 100

    @property
    def formula(self) -> str:
        return f"y ~ 0 + species + rr(0 + species | site, d = {self.rank})"

    def data(self, seed: int) -> pd.DataFrame:
        generator = np.random.default_rng(seed)
        means, scores = (
            generator.normal(0.5, 0.8, self.species),
            generator.normal(size=(self.sites, self.rank)),
        )
        mean = np.exp(means + scores @ generator.normal(0, 0.6, (self.rank, self.species))).ravel()
        if self.family == "binomial":
            y = generator.binomial(1, mean / (1 + mean))
        else:
            y = generator.poisson(
                mean * generator.gamma(2, 0.5, len(mean)) if self.family == "negbin" else mean
            )
        site, species = np.divmod(np.arange(len(y)), self.species)
        return pd.DataFrame(
            {"y": y, "site": [f"g{i:03}" for i in site], "species": [f"s{i:02}" for i in species]}
        )


CASES = {
    "poisson": Case("poisson"),
    "negbin": Case("negbin"),
    "binomial": Case("binomial"),
    "rank3": Case("poisson", rank=3),
    "wide": Case("poisson", species=60),
}


def peer(case: Case, data: pd.DataFrame, limit: float) -> tuple[float, float]:
    """Its seconds and log-likelihood; the limit and NaN if it was stopped."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        family = "nbinom2" if case.family == "negbin" else case.family
        command = ["Rscript", "-e", PEER, str(path), case.formula, family]
        try:
            answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return limit, np.nan
    seconds, loglik = map(float, answer.stdout.split())
    return seconds, loglik


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reduced_rank", description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=["poisson"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--timeout", type=float, default=120.0, help="the seconds that glmmTMB may take")
    options, rows, lower = parser.parse_args(), [], []
    print(f"{describe('cpu')}; glmmTMB {version('glmmTMB') or 'is not installed'}\n")
    for name in options.cases:
        case, seconds = CASES[name], []
        data = case.data(options.seed)
        for _ in range(3):
            begun = time.perf_counter()
            fit = jglmm.fit(case.formula, data, case.family)
            seconds.append(time.perf_counter() - begun)
        if not fit.converged:
            sys.exit(f"jglmm could not fit {name}.")
        rows.append([case.family, str(case.species), str(case.rank), figure(seconds[0]), figure(seconds[-1])])
        if version("glmmTMB") is None:
            rows[-1] += [""] * 3
            continue
        theirs, loglik = peer(case, data, options.timeout)
        bound, gap = ("more than ", "") if np.isnan(loglik) else ("", f"{fit.loglik - loglik:.2g}")
        rows[-1] += [bound + figure(theirs), bound + figure(theirs / seconds[-1]), gap]
        lower += [name] * bool(fit.loglik < loglik - PEER_TOLERANCE)
    header = ["family", "species", "rank", "first call, s", "later calls, s", "glmmTMB, s", "times jglmm's"]
    print(table([*header, "log-likelihood less glmmTMB's"], rows))
    if lower:
        sys.exit(f"glmmTMB found a higher likelihood: {', '.join(lower)}.")


if __name__ == "__main__":
    main()
