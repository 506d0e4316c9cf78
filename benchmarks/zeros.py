"""The type I error and the power of the test for excess zeros, at the 5% level.

A bootstrap for each of many data sets is slow. So each gets one simulated response, and the statistics of
those are pooled for the critical value. `--whole` calls `zero_test` itself on each instead.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jglmm

FORMULA = "y ~ x + (1 | g)"
GROUPS, SIZE = 20, 10
DATA = pd.DataFrame({"x": np.tile(np.linspace(-1, 1, SIZE), GROUPS), "g": np.repeat(np.arange(GROUPS), SIZE)})
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])


def draw(generator: np.random.Generator, coef: np.ndarray, sd: np.ndarray, inflation: float) -> np.ndarray:
    """Poisson responses, one for each row of `coef`."""
    effects = sd[:, None] * generator.normal(size=(len(sd), GROUPS))
    y = generator.poisson(np.exp(coef @ X.T + effects[:, DATA["g"]]))
    return y * (generator.random(y.shape) >= inflation)


def excess(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The observed zeros less the expected ones, and the estimates."""
    fits = jglmm.fit_many(FORMULA, DATA, y, "poisson")
    coef, sd = fits.coef.to_numpy(), np.sqrt(np.asarray(fits.varcorr["g"]).ravel())
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    zeros = np.exp(-np.exp((coef @ X.T)[..., None] + sd[:, None, None] * nodes)) @ weights / weights.sum()
    return (y == 0).sum(axis=1) - zeros.sum(axis=1), coef, sd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=2000, help="data sets a case")
    parser.add_argument("--whole", type=int, default=0, help="simulated responses of each whole test")
    options, generator = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", jglmm.JglmmWarning)
    for inflation in (0, 0.05, 0.1):
        y = draw(generator, np.tile([1, 0.7], (options.sets, 1)), np.full(options.sets, 0.5), inflation)
        if options.whole:
            fits = (jglmm.fit(FORMULA, DATA.assign(y=own), "poisson") for own in y)
            rejects = [fit.zero_test(options.whole, i)["p_value"] <= 0.05 for i, fit in enumerate(fits)]
        else:
            statistic, coef, sd = excess(y)
            rejects = statistic > np.nanquantile(excess(draw(generator, coef, sd, 0))[0], 0.95)
        print(f"{inflation:.0%} structural zeros: rejects {np.mean(rejects):.1%}", flush=True)


if __name__ == "__main__":
    main()
