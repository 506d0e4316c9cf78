"""The mean estimate of each method, in settings where the truth is known.

python -m benchmarks.bias [--settings poisson] [--methods pql gar] [--replicates 400]
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jglmm
from benchmarks.output import table

METHODS = ("agq", "laplace", "mcem", "saem", "pql", "engel_keen", "mql", "gar", "gumbel")
FORMULA, SLOPE, VARIANCE = "y ~ x + (1 | g)", 1.0, 1.0


class Setting(NamedTuple):
    family: str
    levels: int
    size: int


SETTINGS = {
    "binary_2": Setting("binomial", 200, 2),
    "binary_10": Setting("binomial", 40, 10),
    "poisson": Setting("poisson", 50, 4),
    "exponential": Setting("exponential", 50, 4),
}


def simulate(setting: Setting, replicates: int) -> tuple[pd.DataFrame, np.ndarray]:
    """x runs evenly from -1 to 1 within each level, and the intercept is zero. A replicate is the same
    for any number of them."""
    level = np.repeat(np.arange(setting.levels), setting.size)
    x, responses = np.tile(np.linspace(-1, 1, setting.size), setting.levels), []
    for rng in map(np.random.default_rng, range(replicates)):
        eta = SLOPE * x + rng.normal(0, VARIANCE**0.5, setting.levels)[level]
        if setting.family == "binomial":
            responses.append(rng.binomial(1, expit(eta)))
        else:
            responses.append(getattr(rng, setting.family)(np.exp(eta)))
    return pd.DataFrame({"x": x, "g": level}), np.array(responses, float)


def cells(setting: Setting, method: str, replicates: int) -> list[str]:
    """The means over the converged replicates, with their Monte Carlo errors; then the failures."""
    with warnings.catch_warnings(action="ignore", category=jglmm.ConvergenceWarning):
        fits = jglmm.fit_many(FORMULA, *simulate(setting, replicates), setting.family, method=method)
    estimates = fits.coef.assign(variance=fits.varcorr["g"].ravel())
    means = [f"{values.mean():.3f} ± {values.sem():.3f}" for _, values in estimates.items()]
    return [method, *means, f"{(~fits.converged).sum()} of {replicates}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--sampled-replicates", type=int, default=40, help="for mcem and saem")
    arguments = parser.parse_args()
    for name in arguments.settings:
        setting, rows = SETTINGS[name], []
        for method in arguments.methods:
            if method != "gumbel" or setting.family == "exponential":
                count = arguments.sampled_replicates if method in ("mcem", "saem") else arguments.replicates
                rows.append(cells(setting, method, count))
                print(name, *rows[-1], sep=" | ", file=sys.stderr)
        header = [name, "intercept (0)", f"slope ({SLOPE:g})", f"variance ({VARIANCE:g})", "failed"]
        print(table(header, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
