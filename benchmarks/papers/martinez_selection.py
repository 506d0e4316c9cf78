"""Tables 2.1 and 2.2 of Martinez (2006), and the columns of tables 2.3 to 2.5 for Schall's and the Gumbel
linearisation.

python -m benchmarks.papers.martinez_selection [--tables 2.1 2.2] [--replicates 200]
"""

import argparse
import functools
import math
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jglmm
from benchmarks.output import table
from benchmarks.papers import martinez_designs as designs

# The thesis gives its normal errors about the variance of the working responses, without saying which.
NOISE = math.pi**2 / 6
OPTIONS: dict[str, dict[str, Any]] = {
    "": {"family": "gaussian", "reml": False},
    "^S": {"family": "exponential", "method": "pql"},
    "^G": {"family": "exponential", "method": "gumbel"},
}
# For each criterion and setting, the counts of M0 and M1 in 200; M2 has the rest.
FIXED = {
    "2.1": {
        "AIC": [(145, 29), (28, 122), (0, 153), (0, 168)],
        "BIC": [(186, 9), (80, 111), (3, 187), (0, 189)],
        "AIC^S": [(147, 28), (44, 114), (5, 153), (0, 160)],
        "BIC^S": [(189, 8), (106, 82), (16, 168), (0, 187)],
        "AIC^G": [(142, 33), (33, 123), (1, 150), (0, 157)],
        "BIC^G": [(190, 8), (81, 106), (9, 177), (0, 189)],
    },
    "2.4": {
        "AIC^S": [(151, 31), (79, 88), (5, 138), (0, 150)],
        "BIC^S": [(181, 15), (119, 70), (17, 157), (0, 186)],
        "AIC^G": [(149, 34), (59, 102), (1, 138), (0, 159)],
        "BIC^G": [(181, 18), (117, 73), (7, 170), (0, 182)],
    },
}
# The counts of M1, the model with the random effect.
RANDOM = {
    "2.2": {
        "AIC": [9, 10, 35, 67, 176, 200, 200],
        "BIC": [2, 2, 11, 28, 157, 199, 199],
        "AIC^S": [43, 63, 89, 118, 191, 197, 200],
        "BIC^S": [26, 46, 77, 102, 182, 197, 200],
        "AIC^G": [9, 18, 27, 38, 162, 196, 200],
        "BIC^G": [1, 5, 5, 20, 125, 186, 195],
    },
    "2.5": {
        "AIC^S": [37, 56, 73, 120, 192, 198, 200],
        "BIC^S": [27, 41, 51, 108, 191, 198, 200],
        "AIC^G": [6, 16, 16, 44, 163, 196, 199],
        "BIC^G": [2, 9, 7, 19, 129, 187, 199],
    },
}
# Table 2.3: the mean and SD of each estimate.
ESTIMATES = {
    ("^S", "β"): [(0.9621, 0.1639), (1.0075, 0.1920), (0.9495, 0.2580), (0.8954, 0.3758), (0.8694, 0.4941)],
    ("^S", "σ²"): [(0.0361, 0.0710), (0.0545, 0.0908), (0.3619, 0.2938), (0.9089, 0.6221), (1.7708, 0.9480)],
    ("^G", "β"): [(0.9899, 0.1980), (1.0326, 0.2064), (1.0109, 0.2885), (0.9822, 0.4151), (0.9740, 0.4958)],
    ("^G", "σ²"): [(0.0730, 0.1442), (0.0655, 0.1162), (0.3938, 0.3763), (0.8912, 0.6653), (1.7769, 0.9970)],
}


def fit_all(study: designs.Study, mark: str) -> list[jglmm.Fits]:
    """Each of the study's models, by the method whose criteria carry `mark`. Most of the time is
    compilation, which threads overlap."""
    fit = functools.partial(
        jglmm.fit_many, data=study.data, responses=study.batch, progress=False, **OPTIONS[mark]
    )
    with ThreadPoolExecutor() as pool:
        return list(pool.map(fit, study.formulas))


def choices(design: Any, size: int, replicates: int, criteria: Sequence[str]) -> dict[str, np.ndarray]:
    """For each criterion, the share of the replicates that it gives each model in each setting."""
    found = {}
    for mark in dict.fromkeys(name[3:] for name in criteria):
        study = design(size, replicates, None if mark else NOISE)
        fits, scale = fit_all(study, mark), "linearised" if mark else "marginal"
        for name in ("aic", "bic"):
            values = [own.criterion(name, scale).to_numpy() for own in fits]
            found[name.upper() + mark] = designs.shares(study, values)
    return found


def fixed_table(number: str, replicates: int) -> str:
    printed, rows = FIXED[number], []
    ours = choices(designs.fixed_effects, 8 if number == "2.1" else 6, replicates, list(printed))
    for index, slope in enumerate(designs.SLOPES):
        counts = {name: (*own[index], 200 - sum(own[index])) for name, own in printed.items()}
        for model in range(3):
            cells = [
                designs.count_cell(ours[name][index, model], counts[name][model], replicates) for name in ours
            ]
            rows.append([f"{slope:g}, M{model}", *cells])
    return table(["β₁, model", *ours], rows)


def random_table(number: str, replicates: int) -> str:
    printed = RANDOM[number]
    ours = choices(designs.random_effect, 8 if number == "2.2" else 6, replicates, list(printed))
    rows = [
        [
            f"{variance:g}",
            *(designs.count_cell(ours[name][i, 1], printed[name][i], replicates) for name in ours),
        ]
        for i, variance in enumerate(designs.VARIANCES)
    ]
    return table(["σ²", *ours], rows)


def estimation_table(replicates: int) -> str:
    study, ours = designs.estimation(replicates), {}
    for mark in ("^S", "^G"):
        (fits,) = fit_all(study, mark)
        ours[mark, "β"] = fits.coef.to_numpy().reshape(-1, replicates)
        ours[mark, "σ²"] = fits.varcorr["g"].reshape(-1, replicates)
    rows = [
        [
            f"{variance:g}",
            *(designs.mean_cell(ours[key][i], printed[i]) for key, printed in ESTIMATES.items()),
        ]
        for i, variance in enumerate(study.settings)
    ]
    return table(["σ²", *(f"{OPTIONS[mark]['method']}, {name}" for mark, name in ESTIMATES)], rows)


def main() -> None:
    numbers = sorted([*FIXED, *RANDOM, "2.3"])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=numbers, default=numbers)
    parser.add_argument("--replicates", type=int, default=designs.PRINTED_REPLICATES)
    arguments = parser.parse_args()
    for number in arguments.tables:
        begun, make = time.perf_counter(), fixed_table if number in FIXED else random_table
        text = (
            estimation_table(arguments.replicates) if number == "2.3" else make(number, arguments.replicates)
        )
        print(f"Table {number}\n\n{text}\n", flush=True)
        print(f"Table {number} took {time.perf_counter() - begun:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
