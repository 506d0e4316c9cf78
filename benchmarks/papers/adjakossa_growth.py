"""The bivariate growth model that Adjakossa (2017) simulates in sections 2.3.1 and 3.4."""

import numpy as np
import pandas as pd

import jglmm

RESPONSES = ("weight", "height")
FORMULAS = [f"{name} ~ sex + nscore + age + (nscore | subject)" for name in RESPONSES]
COEF = np.array([50.67, -4.8, 14.0, 2.7, 13.2, -2.8, 27.0, 1.7])
SIGMA = np.array([5.8, 7.6])
# Equation 2.35, in which each effect of one response has this correlation with each of the other's.
GAMMA = np.array([
    [27.77, 18.80, 41.70, 4.93], [18.80, 36.00, 47.47, 5.62],
    [41.70, 47.47, 97.81, 8.91], [4.93, 5.62, 8.91, 1.37],
])  # fmt: skip
RHO = 0.8


def covariates(rows: int, subjects: int) -> pd.DataFrame:
    """The thesis leaves open that sex is a subject's coin toss, that age and nscore are drawn for each row,
    and that the rows are shared equally among the subjects."""
    rng, subject = np.random.default_rng(0), np.arange(rows) % subjects
    sex, nscore, age = rng.integers(0, 2, subjects), rng.uniform(20, 50, rows), rng.uniform(18, 37, rows)
    return pd.DataFrame({"subject": subject, "sex": sex[subject], "nscore": nscore, "age": age})


def draw(data: pd.DataFrame, replicates: int, rho: float = RHO) -> np.ndarray:
    """Responses as (replicates, 2, rows). Each correlation has a seed of its own."""
    within = np.kron(np.eye(2), np.ones((2, 2)))
    varcorr = {"subject": GAMMA * (within + (1 - within) * rho / RHO)}
    truth = {"coef": COEF, "varcorr": varcorr, "dispersion": list(SIGMA**2)}
    drawn = jglmm.simulate(FORMULAS, data, **truth, n=replicates, seed=round(100 * rho))
    return drawn.reshape(replicates, 2, len(data))
