"""The type I error of an MMRM's test of the arms at the last visit, with dropout at random."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jglmm
from benchmarks import calibration, output

FORMULA = "y ~ (base + arm) * visit"
MMRM = {"correlation": "us(visit | id)", "dispersion": "~ visit"}
LAST_VISIT = {"arm[T.treated]": 1, "arm[T.treated]:visit[T.v4]": 1}
METHODS = ("normal", "satterthwaite", "kenward_roger")
SD = np.array([1.0, 1.2, 1.5, 1.8])
CORRELATION = 0.3 + 0.7 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))


def design(subjects: int, generator: np.random.Generator) -> pd.DataFrame:
    """Two equal arms, a baseline and four visits."""
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), 4),
            "visit": np.tile(["v1", "v2", "v3", "v4"], subjects),
            "arm": np.repeat(["control", "treated"], 2 * subjects),
            "base": np.repeat(generator.normal(size=subjects), 4),
        }
    )


def responses(data: pd.DataFrame, replicates: int, generator: np.random.Generator) -> np.ndarray:
    """The arms do not differ. A subject leaves after a visit with a chance that grows with the response seen
    there, and is larger in the treated arm, so that an analysis of the completers would be biased."""
    base, treated = data["base"].to_numpy().reshape(-1, 4), data["arm"].to_numpy()[::4, None] == "treated"
    root = np.linalg.cholesky(CORRELATION * np.outer(SD, SD))
    y = 0.5 * base + generator.normal(size=(replicates, *base.shape)) @ root.T
    leaves = generator.random(y.shape) < expit(-2.7 + 0.6 * treated + 0.8 * y / SD)
    y[..., 1:][leaves[..., :-1].cumsum(axis=-1) > 0] = np.nan
    return y.reshape(replicates, -1)


def study(subjects: int, replicates: int, seed: int) -> list[str]:
    """The share of subjects who miss the last visit, and how often each method rejects."""
    generator = np.random.default_rng([seed, subjects])
    data = design(subjects, generator)
    y = responses(data, replicates, generator)
    fits = jglmm.fit_many(FORMULA, data, y, **MMRM)
    p_values = [fits.test(LAST_VISIT, ddf=ddf)["p_value"] for ddf in METHODS]
    cells = [calibration.cell((p < 0.05).astype(float).where(p.notna())) for p in p_values]
    return [f"{100 * np.isnan(y[:, 3::4]).mean():.0f}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mmrm_size", description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000, metavar="N", help="default: 2000")
    parser.add_argument("--subjects", type=int, nargs="+", default=[24, 80], metavar="N")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
    rows = [[str(count), *study(count, args.replicates, args.seed)] for count in args.subjects]
    print(output.table(["subjects", "dropout, %", *METHODS], rows))
    print("\nPer cent of true nulls rejected at 5%. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
