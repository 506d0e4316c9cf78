"""Simulates an unbalanced design of 12 groups, to see whether tests and intervals hold their level."""

import argparse
import dataclasses
import math
import operator
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import jglmm
from benchmarks import output
from jglmm.inference.estimates import Estimates
from jglmm.inference.fitted import Fitted
from jglmm.inference.testing.reference import DDF

SIZES = (2, 3, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20)
ARMS = "abcbcacbcabc"
COEF = {"Intercept": 1.0, "arm[T.b]": 0.0, "arm[T.c]": 0.0, "x": 0.5}
INTERCEPTS, SLOPES, GROUP_SD = "(1 | g)", "(x | g)", "sd(Intercept | g)"


@dataclasses.dataclass(frozen=True)
class Scenario:
    """`larger` adds to the true random term a variance that is zero. The residual SD is 1."""

    term: str
    covariance: Any
    larger: str | None = None


SCENARIOS = {
    "SD 0": Scenario(INTERCEPTS, [[0.0]]),
    "SD 0.3": Scenario(INTERCEPTS, [[0.09]], SLOPES),
    "SD 1": Scenario(INTERCEPTS, [[1.0]], SLOPES),
    "SD 1, slopes 0.5": Scenario(SLOPES, [[1.0, 0.15], [0.15, 0.25]]),
}


def design() -> pd.DataFrame:
    """Three arms of 3, 4 and 5 groups, and a covariate that varies within the groups."""
    group = np.repeat(np.arange(len(SIZES)), SIZES)
    x = np.random.default_rng(0).normal(size=len(group))
    return pd.DataFrame({"g": group, "arm": np.array(list(ARMS))[group], "x": x})


def fit_each(
    formula: str, responses: np.ndarray, reml: bool, data: pd.DataFrame | None = None
) -> Iterator[jglmm.Fit | None]:
    """Fit all responses as one batch, and give each replicate as a `Fit`; None if it failed."""
    fits = jglmm.fit_many(formula, design() if data is None else data, responses, reml=reml)
    model = fits._record.model
    for index, y in enumerate(responses):
        own = jax.tree.map(operator.itemgetter(index), fits._record.outcome)._asdict()
        estimates = Estimates(**own, modes={}, error=0.0, decrement=0.0, solver="one factor")
        single = dataclasses.replace(model, frame=dataclasses.replace(model.frame, y=y))
        yield jglmm.Fit(Fitted(single, fits._record.method, estimates)) if estimates.converged else None


def rejects(p_value: float) -> float:
    return math.nan if math.isnan(p_value) else p_value < 0.05


def covers(limits: pd.Series, truth: float) -> float:
    return math.nan if limits.isna().any() else limits["lower"] <= truth <= limits["upper"]


def wald_outcomes(fit: jglmm.Fit) -> dict[str, float]:
    outcomes: dict[str, float] = {"singular fits": fit.singular}
    for ddf in DDF:
        limits = fit.confint(parameters="fixed", ddf=ddf)
        outcomes[f"level: arm, {ddf}"] = rejects(fit.test(np.eye(4)[1:3], ddf=ddf)["p_value"].item())
        for name in ("arm[T.b]", "x"):
            outcomes[f"coverage: {name}, {ddf}"] = covers(limits.loc[name], COEF[name])
    return outcomes


def profile_outcomes(fit: jglmm.Fit, scenario: Scenario) -> dict[str, float]:
    truths = {"arm[T.b]": COEF["arm[T.b]"], "x": COEF["x"], GROUP_SD: math.sqrt(scenario.covariance[0][0])}
    limits = fit.confint("profile", parameters=list(truths))
    return {
        f"coverage: {'group SD' if name == GROUP_SD else name}, profile": covers(limits.loc[name], truth)
        for name, truth in truths.items()
    }


def ratio_tests(responses: np.ndarray, small: str, large: str, reml: bool) -> list[float]:
    pairs = zip(fit_each(small, responses, reml), fit_each(large, responses, reml), strict=True)
    return [rejects(jglmm.compare(a, b)["p_value"].iloc[1]) if a and b else math.nan for a, b in pairs]


def study(scenario: Scenario, replicates: int, profiles: int, seed: int) -> dict[str, pd.Series]:
    """For each measure, whether it happened in each replicate; NaN where there was no result."""
    formula = f"y ~ arm + x + {scenario.term}"
    truth = {"coef": COEF, "varcorr": {"g": np.array(scenario.covariance)}, "dispersion": 1.0}
    responses = jglmm.simulate(formula, design(), **truth, n=replicates, seed=seed)
    fits = fit_each(formula, responses, reml=True)
    outcomes = dict(pd.DataFrame([wald_outcomes(fit) if fit else {} for fit in fits], dtype=float))
    if profiles:
        fits = fit_each(formula, responses[:profiles], reml=False)
        outcomes |= dict(
            pd.DataFrame([profile_outcomes(f, scenario) if f else {} for f in fits], dtype=float)
        )
    tests = {"level: arm, likelihood ratio": (f"y ~ x + {scenario.term}", formula, False)}
    if scenario.larger:
        tests["level: slope variance, likelihood ratio"] = (formula, f"y ~ arm + x + {scenario.larger}", True)
    elif not np.any(scenario.covariance):
        tests["level: group variance, likelihood ratio"] = ("y ~ arm + x", formula, True)
    return outcomes | {name: pd.Series(ratio_tests(responses, *t), dtype=float) for name, t in tests.items()}


def cell(outcomes: pd.Series | None) -> str:
    if outcomes is None:
        return ""
    share, lost = outcomes.mean(), outcomes.isna().sum()
    error = math.sqrt(share * (1 - share) / outcomes.count())
    return f"{100 * share:.1f} ± {100 * error:.1f}" + (f" ({lost} without a result)" if lost else "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    add = parser.add_argument
    add("--replicates", type=int, default=2000, metavar="N", help="default: 2000")
    add(
        "--profiles", type=int, default=1000, metavar="N", help="replicates that are profiled (default: 1000)"
    )
    add("--only", choices=SCENARIOS, help="run one scenario")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    # Failures are counted in the table.
    warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
    results = {
        name: study(scenario, args.replicates, args.profiles, args.seed + index)
        for index, (name, scenario) in enumerate(SCENARIOS.items())
        if args.only in (None, name)
    }
    measures = sorted({measure for result in results.values() for measure in result})
    rows = [[measure, *(cell(result.get(measure)) for result in results.values())] for measure in measures]
    print(output.table(["per cent", *results], rows))
    print("\nNominal: level 5, coverage 95. After ± stands the Monte Carlo standard error.")


if __name__ == "__main__":
    main()
