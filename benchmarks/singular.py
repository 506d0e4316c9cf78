"""The level of the tests of an effect between groups, among the fits with random slopes that are singular."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jglmm
from benchmarks import calibration, output

FORMULA = "y ~ arm + x + (x | g)"
METHODS = ("satterthwaite", "kenward_roger")


def design(copies: int) -> pd.DataFrame:
    """The 12 groups of `benchmarks.calibration`, several times over."""
    one = calibration.design()
    parts = [one.assign(g=one["g"] + k * len(calibration.SIZES)) for k in range(copies)]
    return pd.concat(parts, ignore_index=True)


def study(data: pd.DataFrame, slope_sd: float, replicates: int, seed: int) -> list[str]:
    """The number of singular fits, and how often each method rejects in those."""
    varcorr = {"g": np.array([[1.0, 0.3 * slope_sd], [0.3 * slope_sd, slope_sd**2]])}
    truth = {"coef": calibration.COEF, "varcorr": varcorr, "dispersion": 1.0}
    responses = jglmm.simulate(FORMULA, data, **truth, n=replicates, seed=seed)
    fits = calibration.fit_each(FORMULA, responses, reml=True, data=data)
    outcomes = [
        [calibration.rejects(fit.test(np.eye(4)[1:3], ddf=ddf)["p_value"].item()) for ddf in METHODS]
        for fit in fits
        if fit and fit.singular
    ]
    table = pd.DataFrame(outcomes, columns=METHODS, dtype=float)
    return [str(len(table)), *(calibration.cell(table[ddf] if outcomes else None) for ddf in METHODS)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.singular", description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000, metavar="N", help="default: 2000")
    parser.add_argument("--seed", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
    rows = []
    for copies, slope_sd in [(1, 0.5), (2, 0.5), (1, 0.2), (2, 0.2), (4, 0.2), (8, 0.2)]:
        found = study(design(copies), slope_sd, args.replicates, args.seed)
        rows.append([str(copies * len(calibration.SIZES)), str(slope_sd), *found])
    print(output.table(["groups", "slopes' SD", "singular fits", *METHODS], rows))
    print("\nPer cent of true nulls rejected at 5%. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
