"""Vachon (1998): the Bayes factors, and the fish's means by each method in section 4.4.

python -m benchmarks.papers.vachon_conjugate
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import jglmm
from benchmarks.output import table
from benchmarks.papers.vachon import FORMULAS

# Tables 4.4.1 to 4.4.3, in the order of the data's rows.
MEANS = pd.read_csv(Path(__file__).with_name("vachon_fish.csv"))
CONJUGATE_FACTORS = {"triplets": 2.330e-22, "fish": 8.377e-234}
NORMAL_FACTORS = {"triplets": 2.13e-4, "fish": 3.47e-276}


class Recipe(NamedTuple):
    """The posterior of the thesis's conjugate prior. `ratio` is theorem 3.7's, of two bare integrals."""

    estimates: np.ndarray
    losses: np.ndarray
    means: np.ndarray
    ratio: float


def unrounded_fish() -> pd.DataFrame:
    """The log areas are printed to three decimals, but the logs of any column of means are a line in the
    unrounded ones, and give about one digit more."""
    data, logs = jglmm.datasets.load("fish"), np.log(MEANS["normal"])
    slope, intercept = np.polyfit(data["log_area"], logs, 1)
    return data.assign(log_area=(logs - intercept) / slope)


def recipe(data: pd.DataFrame) -> Recipe:
    """Given β, exp(α) is gamma, and β is summed over a grid. The prior need not be a distribution."""
    x, y = data.to_numpy(float).T
    slope, intercept = np.polyfit(x, np.log(y), 1)
    delta = -2 * intercept / slope
    f, shape = delta / np.exp(intercept), delta + 1 + y.sum()
    beta, step = np.linspace(-0.6, 0.6, 2401, retstep=True)
    powers = np.exp(np.outer(beta, x))
    rate = f + np.exp(beta * delta / 2) + powers.sum(axis=1)
    logs = beta * (delta / 2 + x @ y) - shape * np.log(rate)
    weights = special.softmax(logs)
    first = np.array([shape / rate, np.exp(beta)]) @ weights
    losses = np.array([shape * (shape + 1) / rate**2, np.exp(2 * beta)]) @ weights / first**2 - 1
    ratio = np.exp(-shape * np.log(f + 1 + len(y)) - special.logsumexp(logs)) / step
    return Recipe(np.log(first) - losses / 2, losses, weights * shape / rate @ powers, ratio)


def normal_factor(name: str, data: pd.DataFrame, variance: float, added: bool) -> float:
    """Theorem 2.6, with its stray 1/√(2π). A prior `variance` may be `added` to the estimates'."""
    variances = variance + added * jglmm.bayes(FORMULAS[name], data, method="normal").sd.to_numpy() ** 2
    prior = {"kind": "normal", "sd": np.sqrt(variances).tolist()}
    posterior = jglmm.bayes(FORMULAS[name], data, prior=prior, method="normal")
    return np.exp(-posterior.bayes_factor(data.columns[0])) * stats.norm.pdf(0)


def factor_table() -> str:
    rows = []
    for name, data in {"triplets": jglmm.datasets.load("triplets"), "fish": unrounded_fish()}.items():
        ratio, priors = recipe(data).ratio, [(4.5, True), (4.5, False), (1.0, False)]
        values = [CONJUGATE_FACTORS[name], ratio, ratio / np.sqrt(len(data)), NORMAL_FACTORS[name]]
        values += [normal_factor(name, data, *prior) for prior in priors]
        rows.append([name, *(f"{value:.3e}" for value in values)])
    header = ["data", "conjugate, printed", "theorem 3.7", "over √n", "normal, printed"]
    return table([*header, "S = the variances + 4.5", "S = 4.5 I", "S = I"], rows)


def fish_means(data: pd.DataFrame) -> dict[tuple[str, str], np.ndarray]:
    """By the printed column, and how we compute it."""
    formula, X, own = FORMULAS["fish"], np.c_[np.ones(len(data)), data["log_area"]], recipe(data)
    flat = jglmm.bayes(formula, data, method="laplace")
    return {
        ("poisson", "fit"): np.asarray(jglmm.fit(formula, data, "poisson").fitted),
        ("genpoisson", "fit"): np.asarray(jglmm.fit(formula, data, "genpoisson").fitted),
        ("normal", "at the mean"): np.exp(X @ jglmm.bayes(formula, data, method="normal").mean.to_numpy()),
        ("pseudo_bayes", "recipe"): np.exp(X @ own.estimates),
        ("bayes", "recipe"): own.means,
        ("pseudo_bayes", "flat prior"): flat.pseudo_fitted.to_numpy(),
        ("bayes", "flat prior"): flat.fitted.to_numpy(),
    }


def means_table() -> str:
    rounded, unrounded = fish_means(jglmm.datasets.load("fish")), fish_means(unrounded_fish())
    rows = [
        [*key, *(f"{np.abs(ours[key] - MEANS[key[0]]).max():.4f}" for ours in (rounded, unrounded))]
        for key in rounded
    ]
    return table(["column", "ours", "largest gap", "with the areas unrounded"], rows)


def main() -> None:
    own = recipe(unrounded_fish())
    ours = -jglmm.bayes(
        FORMULAS["triplets"], jglmm.datasets.load("triplets"), prior="conjugate"
    ).bayes_factor("period")
    print(factor_table(), f"The triplets' true conjugate factor: {np.exp(ours):.4g}", sep="\n\n")
    print("", f"Table 4.3.1: {own.estimates}, {own.losses}", "", means_table(), sep="\n")


if __name__ == "__main__":
    main()
