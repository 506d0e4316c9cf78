"""The type I error of `correlation_test` when the effects are independent and the residuals are not."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import chdtrc

import jglmm
from benchmarks import calibration, output

JOINT = ["a ~ x + (1 | g)", "b ~ x + (1 | g)"]
# Effects on a copy of the factor are independent of those on the factor itself.
APART = ["a ~ x + (1 | g)", "b ~ x + (1 | copy)"]
GROUPS, ROWS, EFFECT_SD, MISSING = 60, 4, 0.7, 0.1


def responses(data: pd.DataFrame, rho: float, replicates: int, generator: np.random.Generator) -> np.ndarray:
    """(replicates, 2, rows), with residuals of SD 1."""
    residuals = np.linalg.cholesky([[1, rho], [rho, 1]]) @ generator.normal(size=(replicates, 2, len(data)))
    y = residuals + EFFECT_SD * generator.normal(size=(replicates, 2, GROUPS))[..., data["g"]]
    return np.where(generator.random(y.shape) < MISSING, np.nan, y)


def rejections(data: pd.DataFrame, y: np.ndarray, correlation: str | None) -> pd.Series:
    """The fits go in batches, and the first replicate's statistic is checked against `correlation_test`."""
    joint, apart = (jglmm.fit_many(formulas, data, y, correlation=correlation) for formulas in (JOINT, APART))
    statistic = (2 * (joint.loglik - apart.loglik)).clip(lower=0).where(joint.converged & apart.converged)
    first = jglmm.correlation_test(JOINT, data.assign(a=y[0, 0], b=y[0, 1]), correlation=correlation)
    np.testing.assert_allclose(statistic[0], first.statistic, atol=1e-5)
    return (chdtrc(1, statistic) < 0.05).astype(float).where(statistic.notna())


def study(rho: float, replicates: int, seed: int) -> list[str]:
    generator, g = np.random.default_rng([seed, round(100 * rho)]), np.repeat(np.arange(GROUPS), ROWS)
    data = pd.DataFrame({"g": g, "copy": g, "x": generator.normal(size=len(g))})
    y = responses(data, rho, replicates, generator)
    return [calibration.cell(rejections(data, y, correlation)) for correlation in (None, "responses")]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.correlation_size", description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
    warnings.simplefilter("ignore", jglmm.DataWarning)
    rows = [[str(rho), *study(rho, args.replicates, args.seed)] for rho in (0.0, 0.4, 0.8)]
    print(output.table(["residual correlation", "without the option", 'correlation="responses"'], rows))
    print("\nPer cent of true nulls rejected at 5%. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
