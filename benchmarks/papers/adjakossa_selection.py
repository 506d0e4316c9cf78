"""Table 4.1 of Adjakossa (2017): how often selection finds the 3 true covariates among 53.

python -m benchmarks.papers.adjakossa_selection [--only thesis|extended] [--replicates 200]
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

import jglmm
from benchmarks.extended_bic import FIRST_SEED, choices
from benchmarks.output import table

ROWS, SUBJECTS, NOISE = 300, 90, 50
FORMULA = "y ~ . + (1 | subject)"
TRUTH = {"Intercept": 1.0, "sex": -1.0, "nscore": -1.0, "age": 1.0}
PRINTED = {
    "adaptive_ridge": ("35", "90", "98", "5", "0.254"),
    "lasso": ("0", "16", "98", "4", "1.200"),
}


def simulate(seed: int) -> pd.DataFrame:
    """Section 4.4. It leaves open that sex is a subject's coin toss, that age and nscore are drawn for
    each row, that the other columns are standard normal, and that subjects have 3 or 4 rows."""
    rng, subject = np.random.default_rng(seed), np.arange(ROWS) % SUBJECTS
    columns = {
        "sex": rng.integers(0, 2, SUBJECTS)[subject].astype(float),
        "nscore": rng.uniform(20, 50, ROWS),
        "age": rng.uniform(18, 37, ROWS),
    }
    mean = TRUTH["Intercept"] + sum(TRUTH[name] * values for name, values in columns.items())
    y = mean + rng.normal(size=SUBJECTS)[subject] + rng.normal(size=ROWS)
    noise = {f"x{j}": values for j, values in enumerate(rng.normal(size=(NOISE, ROWS)), 1)}
    return pd.DataFrame({"y": y, **columns, **noise, "subject": subject})


def measures(coef: pd.Series) -> list[float]:
    """Exact recovery, inclusion of the truth and true zeros found, in percent; the size; the squared error
    with and without the intercept's."""
    chosen, true = set(coef.index), set(TRUTH)
    errors = coef.sub(pd.Series(TRUTH), fill_value=0) ** 2
    zeros = 1 - len(chosen - true) / NOISE
    shares = [100.0 * share for share in (chosen == true, chosen >= true, zeros)]
    return [*shares, len(chosen), errors.sum(), errors.drop("Intercept").sum()]


def _cells(values: Sequence[list[float]]) -> list[str]:
    errors = np.std(values, axis=0, ddof=1) / math.sqrt(len(values))
    cells = zip(np.mean(values, axis=0), errors, (1, 1, 2, 2, 3, 3), strict=True)
    return [f"{mean:.{digits}f} ({error:.{digits}f})" for mean, error, digits in cells]


def _select(data: pd.DataFrame, penalty: str) -> jglmm.Selection:
    return jglmm.select(FORMULA, data, penalty=penalty, criterion="bic", progress=False)


def _refit(data: pd.DataFrame, terms: Sequence[str]) -> list[float]:
    formula = f"y ~ {' + '.join(terms) or 1} + (1 | subject)"
    return measures(jglmm.fit(formula, data, reml=False, progress=False).coef)


def thesis(replicates: int) -> list[list[str]]:
    """Each penalty with BIC, as in table 4.1."""
    sets, rows = [simulate(seed) for seed in range(replicates)], []
    for penalty, printed in PRINTED.items():
        rows.append([f"{penalty}, bic: printed", *printed, ""])
        rows.append(
            [f"{penalty}, bic", *_cells([measures(_select(data, penalty).fit.coef) for data in sets])]
        )
    return [*rows, ["the true model", *_cells([_refit(data, ["sex", "nscore", "age"]) for data in sets])]]


def extended(replicates: int) -> list[list[str]]:
    """BIC and each rule for the extended BIC, on one path of the adaptive ridge."""
    found = defaultdict(list)
    for data in map(simulate, range(FIRST_SEED, FIRST_SEED + replicates)):
        selection = _select(data, "adaptive_ridge")
        found["bic"].append(measures(selection.fit.coef))
        for rule, terms in choices(selection, ["sex"], SUBJECTS).items():
            found[f"ebic, {rule}"].append(_refit(data, terms))
    return [[name, *_cells(values)] for name, values in found.items()]


def main() -> None:
    studies = {"thesis": thesis, "extended": extended}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    header = ["method", "exact, %", "includes truth, %", "zeros found, %", "size", "MSE", "MSE of slopes"]
    for name in [arguments.only] if arguments.only else studies:
        print(table(header, studies[name](arguments.replicates)), end="\n\n")


if __name__ == "__main__":
    main()
