"""The MCEM columns of tables 2.3 to 2.5 of Martinez (2006).

python -m benchmarks.papers.martinez_mcem [--tables 2.3 2.4 2.5] [--replicates 200]
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np

import jglmm
from benchmarks.output import table
from benchmarks.papers import martinez_designs as designs

# Table 2.3: the mean and SD of each estimate.
ESTIMATES = {
    "β": [(0.9703, 0.1577), (1.0184, 0.1857), (1.0104, 0.2564), (0.9851, 0.3732), (0.9798, 0.4911)],
    "σ²": [(0.0544, 0.0038), (0.0769, 0.0067), (0.3686, 0.0796), (0.9062, 0.3720), (1.7558, 0.8831)],
}
# Table 2.4: the counts of M0, M1 and M2 in 200.
FIXED = {
    "aic": [(149, 34, 17), (52, 108, 40), (0, 141, 59), (0, 157, 43)],
    "bic": [(178, 19, 3), (104, 86, 10), (2, 175, 23), (0, 184, 16)],
}
# Table 2.5: the counts of M1, the model with the random effect.
RANDOM = {"aic": [6, 19, 20, 62, 181, 199, 200], "bic": [1, 4, 7, 34, 172, 196, 199]}


def fit_all(study: designs.Study) -> list[jglmm.Fits]:
    """Each of the study's models; one without a random term needs no sampling."""
    return [
        jglmm.fit_many(
            formula, study.data, study.batch, "exponential", method="mcem" if "|" in formula else "auto"
        )
        for formula in study.formulas
    ]


def choices(study: designs.Study) -> dict[str, np.ndarray]:
    """For each criterion, the share of the replicates that it gives each model in each setting."""
    fits = fit_all(study)
    return {
        name: designs.shares(study, [own.criterion(name, "monte_carlo").to_numpy() for own in fits])
        for name in ("aic", "bic")
    }


def estimation_table(replicates: int) -> str:
    study = designs.estimation(replicates)
    (fits,) = fit_all(study)
    ours = {"β": fits.coef.to_numpy(), "σ²": fits.varcorr["g"], "zero": fits.singular.to_numpy()}
    ours = {name: values.reshape(-1, replicates) for name, values in ours.items()}
    rows = [
        [
            f"{variance:g}",
            *(designs.mean_cell(ours[name][i], printed[i]) for name, printed in ESTIMATES.items()),
            f"{ours['zero'][i].mean():.0%}",
        ]
        for i, variance in enumerate(study.settings)
    ]
    return table(["True σ²", *ESTIMATES, "Estimates of zero"], rows)


def fixed_table(replicates: int) -> str:
    ours = choices(designs.fixed_effects(6, replicates))
    rows = [
        [
            f"{slope:g}, M{model}",
            *(designs.count_cell(ours[name][i, model], FIXED[name][i][model], replicates) for name in ours),
        ]
        for i, slope in enumerate(designs.SLOPES)
        for model in range(3)
    ]
    return table(["β₁, model", "AIC", "BIC"], rows)


def random_table(replicates: int) -> str:
    ours = choices(designs.random_effect(6, replicates))
    rows = [
        [
            f"{variance:g}",
            *(designs.count_cell(ours[name][i, 1], RANDOM[name][i], replicates) for name in ours),
        ]
        for i, variance in enumerate(designs.VARIANCES)
    ]
    return table(["σ²", "AIC", "BIC"], rows)


TABLES: dict[str, Callable[[int], str]] = {"2.3": estimation_table, "2.4": fixed_table, "2.5": random_table}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--replicates", type=int, default=designs.PRINTED_REPLICATES)
    arguments = parser.parse_args()
    for name in arguments.tables:
        begun = time.perf_counter()
        print(f"Table {name}\n\n{TABLES[name](arguments.replicates)}\n", flush=True)
        print(f"Table {name} took {time.perf_counter() - begun:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
