"""Tables 2.3, 3.1 and 3.2 of Adjakossa (2017): the estimates' squared errors as the design grows.

python -m benchmarks.papers.adjakossa_errors [--replicates 100]
"""

import argparse

import numpy as np

import jglmm
from benchmarks.output import table
from benchmarks.papers.adjakossa_growth import COEF, FORMULAS, GAMMA, SIGMA, covariates, draw

PARAMETERS = ("β₁", "β₂", "σ₁", "σ₂", "Γ")
# By rows and subjects. Table 2.3 has 1,000 replicates.
BY_EM = {
    (600, 50): (1.27, 2.13, 0.03, 0.05, 400.91),
    (600, 60): (1.38, 2.12, 0.04, 0.06, 706.45),
    (600, 100): (1.31, 1.88, 0.04, 0.06, 701.50),
    (600, 300): (1.64, 2.30, 0.06, 0.09, 798.28),
    (1000, 50): (1.10, 1.73, 0.10, 0.03, 670.46),
    (1000, 60): (0.99, 1.63, 0.02, 0.03, 620.34),
    (1000, 100): (0.87, 1.29, 0.02, 0.04, 477.55),
    (1000, 300): (0.80, 1.23, 0.03, 0.04, 547.83),
    (3000, 50): (0.71, 1.08, 0.01, 0.01, 489.07),
    (3000, 60): (0.65, 0.95, 0.01, 0.01, 408.79),
    (3000, 100): (0.46, 0.62, 0.01, 0.01, 283.25),
    (3000, 300): (0.29, 0.43, 0.01, 0.01, 199.54),
}
# Tables 3.1 and 3.2 have 100.
PROFILED = {
    (600, 50): (2.43, 5.50, 0.03, 0.04, 0.90),
    (600, 60): (2.57, 5.06, 0.04, 0.04, 1.07),
    (600, 100): (2.27, 4.33, 0.03, 0.06, 0.90),
    (600, 300): (3.16, 4.58, 0.05, 0.13, 1.45),
    (1000, 50): (1.89, 3.26, 0.02, 0.03, 0.62),
    (1000, 60): (2.13, 3.22, 0.02, 0.03, 0.68),
    (1000, 100): (1.55, 2.37, 0.01, 0.03, 0.47),
    (1000, 300): (1.70, 2.43, 0.03, 0.04, 0.69),
    (3000, 50): (1.02, 2.06, 0.00, 0.00, 0.45),
    (3000, 60): (0.77, 1.78, 0.00, 0.01, 0.25),
    (3000, 100): (0.71, 1.06, 0.00, 0.01, 0.21),
    (3000, 300): (0.51, 0.90, 0.00, 0.01, 0.17),
    (7000, 500): (0.22, 0.32, 0.00, 0.00, 0.09),
    (8000, 600): (0.17, 0.34, 0.00, 0.00, 0.07),
    (10_000, 800): (0.16, 0.25, 0.00, 0.00, 0.06),
    (15_000, 1000): (0.11, 0.21, 0.00, 0.00, 0.03),
}

Design = tuple[int, int]


def errors(design: Design, replicates: int) -> list[np.ndarray]:
    """Of each parameter, and last of the effects' SDs, as (replicates, entries)."""
    data = covariates(*design)
    fits = jglmm.fit_many(FORMULAS, data, draw(data, replicates), reml=False, progress=False)
    if not fits.converged.all():
        raise RuntimeError(f"Not every fit converged for {design}.")
    gamma = fits.varcorr["subject"]
    return [
        *np.hsplit(fits.coef.to_numpy() - COEF, 2),
        *np.hsplit(np.sqrt(np.asarray(fits.dispersion)) - SIGMA, 2),
        (gamma - GAMMA).reshape(replicates, -1),
        np.sqrt(gamma.diagonal(axis1=1, axis2=2)) - np.sqrt(GAMMA.diagonal()),
    ]


def mean_square(errors: np.ndarray) -> np.ndarray:
    return (errors**2).mean(axis=1)


def squared_sum(errors: np.ndarray) -> np.ndarray:
    """What table 2.3 holds under the name of a mean squared error."""
    return errors.sum(axis=1) ** 2 / errors.shape[1]


def _cell(values: np.ndarray) -> str:
    digits = int(np.clip(2 - np.floor(np.log10(values.mean())), 0, 2 if values.mean() > 0.1 else 3))
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def comparison(printed: dict[Design, tuple[float, ...]], ours: dict[Design, list[np.ndarray]]) -> str:
    """Each cell has the printed value, then ours. A last column of ours may have no printed one."""
    rows = []
    for design, own in ours.items():
        pairs = [f"{value:.2f}; {_cell(values)}" for value, values in zip(printed[design], own, strict=False)]
        rows.append([f"{design[0]:,}, {design[1]:,}", *pairs, *map(_cell, own[len(pairs) :])])
    return table(["rows, subjects", *PARAMETERS, "SDs of the effects"][: len(rows[0])], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="halved for table 3.2")
    count = parser.parse_args().replicates
    found = {design: errors(design, count if design in BY_EM else count // 2) for design in PROFILED}
    summed = {design: [squared_sum(own) for own in found[design][:-1]] for design in BY_EM}
    squared = {design: [mean_square(own) for own in found[design]] for design in PROFILED}
    print(f"Table 2.3\n\n{comparison(BY_EM, summed)}\n")
    print(f"Tables 3.1 and 3.2\n\n{comparison(PROFILED, squared)}")


if __name__ == "__main__":
    main()
