"""How often the extended BIC admits a false covariate of the groups, and finds a true one.

python -m benchmarks.extended_bic [--replicates N]
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import comb

import jglmm
from benchmarks.output import table

# The rule was chosen with smaller seeds in view, so these must not serve to change it.
FIRST_SEED = 500_000
ROWS = 120
BETWEEN, WITHIN = [f"b{j}" for j in range(6)], [f"w{j}" for j in range(10)]
TRUTH = {"b0": 1.0, "w0": 0.5, "w1": 0.5}
# The family, the number of groups, the SD of their effects, and the replicates.
DESIGNS = [
    ("gaussian", 8, 1.0, 200),
    ("gaussian", 12, 1.0, 200),
    ("gaussian", 12, 0.3, 100),
    ("poisson", 12, 0.5, 100),
]


def simulate(seed: int, family: str, groups: int, spread: float) -> pd.DataFrame:
    """Standard normal covariates of the groups and of the rows. Counts have half the coefficients."""
    rng, g = np.random.default_rng([seed, groups]), np.arange(ROWS) % groups
    columns = np.vstack([rng.normal(size=(len(BETWEEN), groups))[:, g], rng.normal(size=(len(WITHIN), ROWS))])
    data = pd.DataFrame(columns.T, columns=BETWEEN + WITHIN)
    fixed, effects = data[list(TRUTH)] @ pd.Series(TRUTH), spread * rng.normal(size=groups)[g]
    if family == "poisson":
        return data.assign(g=g, y=rng.poisson(np.exp(1 + fixed / 2 + effects)))
    return data.assign(g=g, y=fixed + effects + rng.normal(size=ROWS))


def choices(selection: jglmm.Selection, between: Sequence[str], groups: int) -> dict[str, list[str]]:
    """The columns that each rule takes from one path: ours, and those that charge a covariate of the groups
    log(rows) or log(groups)."""
    path, inside = selection.path, selection.coef_path.drop(columns="Intercept") != 0
    plain = path["bic"] + 2 * np.log(comb(inside.shape[1], inside.sum(axis=1)))
    relief = inside[between].sum(axis=1) * np.log(selection.fit.nobs / groups)
    scores = {"ours": path["ebic"], "log(rows)": plain, "log(groups)": plain - relief}
    return {rule: list(inside.columns[inside.loc[score.idxmin()]]) for rule, score in scores.items()}


def outcomes(terms: Sequence[str]) -> list[bool]:
    chosen, false = set(terms), set(terms) - set(TRUTH)
    admitted = [bool(false & set(BETWEEN)), bool(false & set(WITHIN))]
    return [*admitted, "b0" in chosen, chosen >= {"w0", "w1"}, chosen == set(TRUTH)]


def study(family: str, groups: int, spread: float, replicates: int) -> list[list[str]]:
    """A row a rule: the percentage of each outcome, and its Monte Carlo error."""
    found = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + replicates):
        data = simulate(seed, family, groups, spread)
        selection = jglmm.select("y ~ . + (1 | g)", data, family, criterion="ebic", progress=False)
        for rule, terms in choices(selection, BETWEEN, groups).items():
            found[rule].append(outcomes(terms))
    rows = []
    for rule, own in found.items():
        cells = [
            f"{100 * p:.1f} ({100 * np.sqrt(p * (1 - p) / replicates):.1f})" for p in np.mean(own, axis=0)
        ]
        rows.append([f"{family}, {groups}, {spread:g}", rule, *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", jglmm.JglmmWarning)
    header = ["family, groups, SD", "rule", "false, of groups", "false, of rows"]
    print(table([*header, "true, of groups", "true, of rows", "exact"], []))
    for family, groups, spread, default in DESIGNS:
        for row in study(family, groups, spread, replicates or default):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
