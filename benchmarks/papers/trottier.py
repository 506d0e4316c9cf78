"""The last table of Trottier (1996): GAR on binomial data, as the variance grows past its range.

python -m benchmarks.papers.trottier [--replicates 2000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jglmm
from benchmarks.output import table
from benchmarks.papers.martinez_designs import mean_cell

# The report omits the number of trials. Its SDs at the least variance are those of about 100.
LEVELS, SIZE, TRIALS = 4, 5, 100
# For each true variance, the mean and SD of the estimates of σ² and of β.
PRINTED = {
    0.01: ((0.013, 0.015), (-0.005, 0.065)),
    0.1: ((0.115, 0.112), (-0.010, 0.151)),
    0.5: ((0.536, 0.543), (0.014, 0.304)),
    1.0: ((1.336, 1.459), (-0.011, 0.501)),
    2.0: ((11.378, 114.878), (0.059, 1.278)),
    4.0: ((384.2, 3973.163), (0.930, 7.838)),
}


def row(variance: float, replicates: int, rng: np.random.Generator) -> list[str]:
    """Replicates that ran away have no estimates. They are counted, and rank highest for the quantiles."""
    data = pd.DataFrame({"g": np.repeat(np.arange(LEVELS), SIZE), "n": TRIALS})
    effects = rng.normal(0, variance**0.5, (replicates, LEVELS))[:, data["g"]]
    with warnings.catch_warnings(action="ignore", category=jglmm.ConvergenceWarning):
        shares = rng.binomial(TRIALS, expit(effects)) / TRIALS
        fits = jglmm.fit_many("y ~ 1 + (1 | g)", data, shares, "binomial", weights="n", method="gar")
    found = fits.varcorr["g"].ravel()
    quantiles = np.quantile(np.nan_to_num(found, nan=np.inf), [0.5, 0.95], method="nearest")
    return [
        f"{variance:g}",
        mean_cell(found, PRINTED[variance][0]),
        mean_cell(fits.coef.to_numpy().ravel(), PRINTED[variance][1]),
        *(f"{value:.3g}" for value in quantiles),
        f"{100 * (~fits.converged).mean():.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates, rng = parser.parse_args().replicates, np.random.default_rng(0)
    header = ["true σ²", "σ²", "β", "median σ²", "95% quantile", "not converged, %"]
    print(table(header, [row(variance, replicates, rng) for variance in PRINTED]))


if __name__ == "__main__":
    main()
