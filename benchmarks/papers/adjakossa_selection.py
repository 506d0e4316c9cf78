"""Table 4.1 of Adjakossa (2017): how often selection finds the 3 true covariates among 53.

python -m benchmarks.papers.adjakossa_selection [--replicates 200]
"""

import argparse
import math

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


def by_criterion(data: pd.DataFrame, penalty: str) -> dict[str, list[float]]:
    """The adaptive ridge is also judged by the extended BICs, on the same path."""
    selection = jglmm.select(FORMULA, data, penalty=penalty, criterion="bic", progress=False)
    found = {"bic": measures(selection.fit.coef)}
    if penalty == "lasso":
        return found
    for rule, terms in choices(selection, ["sex"], SUBJECTS).items():
        strict = jglmm.fit(f"y ~ {' + '.join(terms)} + (1 | subject)", data, reml=False, progress=False)
        found[f"ebic, {rule}"] = measures(strict.coef)
    return found


def _cells(values: np.ndarray) -> list[str]:
    errors = values.std(axis=0, ddof=1) / math.sqrt(len(values))
    cells = zip(values.mean(axis=0), errors, (1, 1, 2, 2, 3, 3), strict=True)
    return [f"{mean:.{digits}f} ({error:.{digits}f})" for mean, error, digits in cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    seeds, rows = range(FIRST_SEED, FIRST_SEED + parser.parse_args().replicates), []
    for penalty, printed in PRINTED.items():
        results = [by_criterion(simulate(seed), penalty) for seed in seeds]
        rows.append([f"{penalty}, bic: printed", *printed, ""])
        rows += [[f"{penalty}, {name}", *_cells(np.array([r[name] for r in results]))] for name in results[0]]
    known = "y ~ sex + nscore + age + (1 | subject)"
    oracle = [measures(jglmm.fit(known, simulate(seed), reml=False).coef) for seed in seeds]
    rows.append(["the true model", *_cells(np.array(oracle))])
    header = ["method", "exact, %", "includes truth, %", "zeros found, %", "size", "MSE", "MSE of slopes"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
