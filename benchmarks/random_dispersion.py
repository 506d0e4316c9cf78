"""How well a fit recovers a dispersion that differs at random between groups."""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import jglmm
from benchmarks import output

TRUTH = {"slope": 0.3, "SD of the means": 0.5, "log dispersion": 0.0, "its slope": 0.4, "its SD": 0.6}


def table(generator: np.random.Generator, family: str, groups: int, size: int) -> pd.DataFrame:
    """Drawn with NumPy alone. The dispersion is a variance, the gamma's φ, or the negative binomial's θ."""
    slope, between, intercept, trend, spread = TRUTH.values()
    g, x = np.repeat(np.arange(groups), size), generator.normal(size=groups * size)
    eta = 2 + slope * x + generator.normal(0, between, groups)[g]
    dispersion = np.exp(intercept + trend * x + generator.normal(0, spread, groups)[g])
    if family == "gaussian":
        y = generator.normal(eta, np.sqrt(dispersion))
    elif family == "gamma":
        y = generator.gamma(1 / dispersion, np.exp(eta) * dispersion)
    else:
        y = generator.poisson(generator.gamma(dispersion, np.exp(eta) / dispersion))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def estimates(data: pd.DataFrame, family: str) -> list[float]:
    """Those of `TRUTH`, then whether the two slopes' 95% Wald intervals cover it; NaN if the fit fails."""
    link = "identity" if family == "gaussian" else "log"
    fit = jglmm.fit("y ~ x + (1 | g)", data, family, link=link, dispersion="~ x + (1 | g)")
    if not fit.converged:
        return [np.nan] * (len(TRUTH) + 2)
    between, spread = (np.sqrt(fit.varcorr[name].iloc[0, 0]) for name in ("g", "dispersion:g"))
    covered = [
        abs(fit.coef["x"] - TRUTH["slope"]) < 1.96 * fit.se["x"],
        abs(fit.dispersion_coef["x"] - TRUTH["its slope"]) < 1.96 * fit.dispersion_se["x"],
    ]
    return [fit.coef["x"], between, *fit.dispersion_coef, spread, *covered]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_dispersion", description=__doc__)
    parser.add_argument("--replicates", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument("--groups", type=int, default=100, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
    generator = np.random.default_rng(args.seed)
    rows = [["truth", "", "", *(f"{value:.3f}" for value in (*TRUTH.values(), 0.95, 0.95))]]
    for family in ("gaussian", "gamma", "negbin"):
        for size in (5, 20):
            tables = (table(generator, family, args.groups, size) for _ in range(args.replicates))
            found = pd.DataFrame([estimates(data, family) for data in tables], dtype=float)
            cells = [
                f"{mean:.3f} ± {error:.3f}" for mean, error in zip(found.mean(), found.sem(), strict=True)
            ]
            rows.append([family, str(size), str(found[0].isna().sum()), *cells])
            print(*rows[-1], file=sys.stderr)
    header = ["family", "rows a group", "failed", *TRUTH, "slope covered", "its slope covered"]
    print(output.table(header, rows))
    print("\nMeans over the fits that converged. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
