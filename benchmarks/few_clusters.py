"""The type I error of cluster-robust tests with few clusters, when the model's covariance is wrong."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jglmm
from benchmarks import calibration, output

FORMULA = "y ~ arm + x + (1 | cluster)"
TERMS = {"arm": ["arm[T.b]", "arm[T.c]"], "x": ["x"]}
METHODS = ("model-based", "CR1", "CR2")


def design(clusters: int, generator: np.random.Generator) -> pd.DataFrame:
    """Three arms of whole clusters, which have 4 to 40 rows, and a covariate of the rows."""
    cluster = np.repeat(np.arange(clusters), np.geomspace(4, 40, clusters).round().astype(int))
    arm = np.array(list("abc"))[cluster % 3]
    return pd.DataFrame({"cluster": cluster, "arm": arm, "x": generator.normal(size=len(cluster))})


def responses(data: pd.DataFrame, replicates: int, generator: np.random.Generator) -> np.ndarray:
    """No term has an effect. The model misses a random slope, and that one arm's clusters vary more."""
    cluster = data["cluster"].to_numpy()
    intercepts, slopes = 0.5 * generator.normal(size=(2, replicates, cluster.max() + 1))[..., cluster]
    spread = np.where(data["arm"] == "c", 2.0, 1.0)
    return spread * intercepts + slopes * data["x"].to_numpy() + generator.normal(size=slopes.shape)


def p_values(fit: jglmm.Fit, clusters: int) -> dict[tuple[str, str], float]:
    """CR1 is referred to F with one df less than there are clusters."""
    vcov, own, robust, found = fit.robust_vcov(), fit.anova(), fit.anova(cluster=True), {}
    for term, names in TERMS.items():
        b = fit.coef[names].to_numpy()
        plain = stats.f.sf(b @ np.linalg.solve(vcov.loc[names, names], b) / len(b), len(b), clusters - 1)
        values = own["p_value"][term], plain, robust["p_value"][term]
        found |= {(term, method): value for method, value in zip(METHODS, values, strict=True)}
    return found


def study(clusters: int, replicates: int, seed: int) -> list[list[str]]:
    generator = np.random.default_rng([seed, clusters])
    data = design(clusters, generator)
    fits = jglmm.fit_many(FORMULA, data, responses(data, replicates, generator))
    p = pd.DataFrame([p_values(fits[index], clusters) for index in range(replicates)])
    rejected = (p < 0.05).astype(float).where(p.notna())
    return [[str(clusters), term, *(calibration.cell(rejected[term, m]) for m in METHODS)] for term in TERMS]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.few_clusters", description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--clusters", type=int, nargs="+", default=[9, 21], metavar="N")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.JglmmWarning)
    rows = [row for count in args.clusters for row in study(count, args.replicates, args.seed)]
    print(output.table(["clusters", "term", *METHODS], rows))
    print("\nPer cent of true nulls rejected at 5%. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
