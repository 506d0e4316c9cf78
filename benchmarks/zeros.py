"""The type I error and the power of `zero_test`, at the 5% level."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jglmm

FORMULA = "y ~ x + (1 | g)"
GROUPS, SIZE = 20, 10


def p_value(family: str, inflation: float, draws: int, seed: int) -> float:
    """That of one data set, drawn in NumPy. The negative binomial has θ = 2."""
    generator, g = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), SIZE)
    x = np.tile(np.linspace(-1, 1, SIZE), GROUPS)
    rate = np.exp(1 + 0.7 * x + generator.normal(0, 0.5, GROUPS)[g])
    rate *= generator.gamma(2, 0.5, len(g)) if family == "negbin" else 1
    y = generator.poisson(rate) * (generator.random(len(g)) >= inflation)
    fit = jglmm.fit(FORMULA, pd.DataFrame({"y": y, "x": x, "g": g}), family)
    return fit.zero_test(draws, seed, progress=False)["p_value"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets a case")
    parser.add_argument("--draws", type=int, default=19, help="simulated responses a test")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.JglmmWarning)
    for family, inflation in [("poisson", 0), ("poisson", 0.1), ("negbin", 0), ("negbin", 0.3)]:
        p = np.array([p_value(family, inflation, options.draws, seed) for seed in range(options.sets)])
        print(f"{family}, {inflation:.0%} structural zeros: rejects {np.mean(p <= 0.05):.1%}", flush=True)


if __name__ == "__main__":
    main()
