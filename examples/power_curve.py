"""How many subjects does a sleep study need to show that reactions slow by 3 ms a day?

The variances come from a pilot, the sleepstudy data. Each design is simulated and fitted 1,000 times.
"""

import pandas as pd

import jglmm

FORMULA = "Reaction ~ Days + (Days | Subject)"
pilot = jglmm.fit(FORMULA, jglmm.datasets.load("sleepstudy"))


def power_with(subjects: int) -> pd.Series:
    design = pd.MultiIndex.from_product([range(subjects), range(10)], names=["Subject", "Days"])
    table = jglmm.power(
        FORMULA,
        design.to_frame(index=False),
        coef={"Intercept": pilot.coef["Intercept"], "Days": 3.0},
        varcorr=pilot.varcorr,
        dispersion=pilot.dispersion,
        n=1000,
    )
    return table.loc["Days", ["power", "lower", "upper", "failed"]]


curve = pd.DataFrame({subjects: power_with(subjects) for subjects in (20, 35, 50)}).T
print(curve.rename_axis("subjects").round(3))
enough = curve.index[curve["lower"] > 0.8]
print(f"\nThe smallest design with power clearly above 80 % has {enough[0]} subjects.")
