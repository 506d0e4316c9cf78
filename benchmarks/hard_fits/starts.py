"""What further starts gain, on problems that played no part in choosing them.

A fit is short if it converged more than 0.001 below the highest maximum that it or any of several random
starts reached. A maximum at which Laplace's approximation gives binomial effects an SD above 10 sets no mark.
"""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.hard_fits.problems import KINDS, Problem, problem
from benchmarks.hard_fits.verdicts import TOLERANCE
from benchmarks.output import table
from jglmm.core.covariances.covariance import same_term
from jglmm.errors import InputError
from jglmm.inference.diagnosis.failures import saturates
from jglmm.models.estimation import fit_model
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings
from jglmm.specification.responses import build_models

FAMILIES = {"gaussian": "identity", "poisson": "log", "binomial": "logit"}
NUMBERS, RANDOM_STARTS = range(2000, 4000), 8


def _random_start(model: Model, dispersion: float, rng: np.random.Generator) -> dict[str, Any]:
    """Effects in random directions, which move a row by 0.03 to 30 residual SDs."""
    matrices = {}
    for factor in model.factors:
        Z = np.hstack(factor.terms)
        root = rng.normal(size=(Z.shape[1],) * 2) * 10 ** rng.uniform(-1.5, 1.5, Z.shape[1])
        root = np.linalg.solve(np.linalg.qr(Z, mode="r"), root) * np.sqrt(dispersion * len(Z) / len(root))
        matrices[factor.name] = root @ root.T * same_term(tuple(term.shape[1] for term in factor.terms))
    return {"varcorr": matrices} | ({"dispersion": dispersion} if model.dispersions else {})


def _gaps(task: Problem, rng: np.random.Generator) -> dict[str, Any]:
    """An empty start is the default one, in the program that the random ones need."""
    model = build_models(task.formula, task.data, task.kind.family)
    method, settings = read_settings(model, reml=task.reml)
    one, fit = (fit_model(model, method, settings, {}, restart=restart) for restart in (False, True))
    starts = [_random_start(model, one.estimates.dispersion, rng) for _ in range(RANDOM_STARTS)]
    others = [fit_model(model, method, settings, start).estimates for start in starts]
    marks = [e.loglik for e in others if e.converged and not saturates(model, method, e.root)]
    best = max([fit.estimates.loglik, *marks])
    gaps = [best - own.estimates.loglik if own.estimates.converged else 0.0 for own in (one, fit)]
    return {"one": gaps[0], "further": gaps[1], "silent": gaps[1] * (not fit.messages)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_fits.starts", description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES, help="which to run")
    rows = []
    for family in parser.parse_args().families:
        found = {}
        kinds = {
            n: kind for n in NUMBERS if (kind := KINDS[n % len(KINDS)])[:2] == (family, FAMILIES[family])
        }
        for number in sorted(kinds, key=kinds.__getitem__):
            task = problem(number)
            if family == "gaussian" or (len(task.terms) == 1 and not task.kind.trials):
                try:
                    found[number] = _gaps(task, np.random.default_rng(number))
                except InputError as error:
                    print(number, error, file=sys.stderr)
        gaps = pd.DataFrame(found.values(), index=list(found))
        print(gaps[gaps["one"] > TOLERANCE], file=sys.stderr)
        cells = [f"{(own > TOLERANCE).sum()} ({max(own.max(), 0):.2f})" for _, own in gaps.items()]
        rows.append([family, str(len(gaps)), *cells])
    print(table(["family", "problems", "one search", "with further starts", "of these, no warning"], rows))


if __name__ == "__main__":
    main()
