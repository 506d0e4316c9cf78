"""How much power does a trial lose when its subjects drop out?

A treatment changes the slope over five visits. Every simulated trial has its own dropout, and so its own
table. Each is analysed as the real one will be: by REML, with Satterthwaite's degrees of freedom.
"""

import numpy as np
import pandas as pd
from scipy import stats

import jglmm

FORMULA, TERM = "y ~ time * treated + (time | id)", "time:treated"
SUBJECTS, VISITS, TRIALS, ALPHA = 80, 5, 500, 0.05
EFFECT, SLOPE_SD, RESIDUAL_SD = 0.35, 0.4, 1.0
rng = np.random.default_rng(1)


def trial(effect: float, dropout: float) -> pd.DataFrame:
    """After each visit a subject leaves with the probability `dropout`, or twice that after a high value."""
    time, treated = np.arange(VISITS), np.arange(SUBJECTS) % 2
    slopes = effect * treated + SLOPE_SD * rng.normal(size=SUBJECTS)
    y = rng.normal(size=(SUBJECTS, 1)) + np.outer(slopes, time)
    y += RESIDUAL_SD * rng.normal(size=y.shape)
    leaves = rng.random(y.shape) < dropout * (1 + (y > 1))
    who, visit = np.nonzero(leaves.cumsum(axis=1) - leaves == 0)
    return pd.DataFrame({"id": who, "time": visit, "treated": treated[who], "y": y[who, visit]})


def study(effect: float, dropout: float) -> dict[str, float]:
    fits = jglmm.fit_many(FORMULA, [trial(effect, dropout) for _ in range(TRIALS)])
    tests = fits.coef_table().xs(TERM, level="coefficient")
    return {
        "effect": effect,
        "dropout": dropout,
        "visits kept": fits.nobs.mean() / (SUBJECTS * VISITS),
        "mean estimate": fits.coef[TERM].mean(),
        "rejected": (tests["p_value"] < ALPHA).mean(),
    }


results = pd.DataFrame([study(EFFECT, 0.0), study(EFFECT, 0.15), study(0.0, 0.15)])
print(results.round(3).to_string(index=False))
complete, with_dropout, type_one_error = results["rejected"]

# Without dropout the test is the two-sample t test of the subjects' own slopes, whose power is known.
error = np.sqrt((SLOPE_SD**2 + RESIDUAL_SD**2 / (VISITS * np.arange(VISITS).var())) * 4 / SUBJECTS)
exact = stats.nct.sf(stats.t.isf(ALPHA / 2, SUBJECTS - 2), SUBJECTS - 2, EFFECT / error)
print(f"\nDropout lowers the power from {complete:.2f} (exactly {exact:.2f}) to {with_dropout:.2f}.")
assert abs(complete - exact) < 3 * np.sqrt(exact * (1 - exact) / TRIALS)
assert with_dropout < complete
# Dropout that depends only on what was observed leaves the estimate and the type I error sound.
assert (results["mean estimate"] - results["effect"]).abs().max() < 0.03
assert abs(type_one_error - ALPHA) < 3 * np.sqrt(ALPHA * (1 - ALPHA) / TRIALS)
