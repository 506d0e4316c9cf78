"""Fits problems with jglmm or glmm, one for each line of standard input, as `runner` asks."""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import MARKER

Answer = dict[str, Any]


def fit_jglmm(data: pd.DataFrame, formula: str, family: str, link: str, reml: bool, zero: str = "") -> Answer:
    import jglmm

    fit = jglmm.fit(formula, data, family, link=link, reml=reml, zero_inflation=zero or None)
    return {
        "converged": bool(fit.converged),
        "loglik": fit.loglik,
        "beta": fit.coef.tolist(),
        "covariances": {factor: np.ravel(matrix).tolist() for factor, matrix in fit.varcorr.items()},
        "dispersion": fit.dispersion,
        "zero": fit.zero_coef.tolist() if zero else [],
        "shapes": (fit.thresholds if family == "ordinal" else fit.family_parameters).tolist(),
    }


def fit_glmm(data: pd.DataFrame, formula: str, family: str, link: str, reml: bool) -> Answer:
    import glmm

    options = {"gaussian": {"reml": reml, "satterthwaite": False}, "exponential": {"dispersion": 1.0}}
    name = {"negbin": "negativebinomial", "exponential": "gamma"}.get(family, family)
    fit = glmm.fit(data, formula, name, link=link, anova_test="Wald", **options.get(family, {}))
    covariances = {}
    for (factor, columns), packed in zip(fit.re_groups, fit.varcorr, strict=False):
        matrix, upper = np.zeros((len(columns), len(columns))), np.triu_indices(len(columns))
        matrix[upper] = matrix.T[upper] = packed
        covariances[factor] = matrix.ravel().tolist()
    return {
        "converged": bool(fit.converged),
        "loglik": fit.loglik,
        "beta": fit.beta.tolist(),
        "covariances": covariances,
        "dispersion": fit.dispersion,
    }


def main(package: str) -> None:
    fitter = {"jglmm": fit_jglmm, "glmm": fit_glmm}[package]
    for line in sys.stdin:
        path, formula, family, link, reml, zero = line.rstrip("\n").split("\t")
        data = pd.read_csv(path, float_precision="round_trip")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = fitter(data, formula, family, link, reml == "True", *filter(None, [zero]))
            except Exception as error:
                answer = {"error": f"{type(error).__name__}: {error}"}
        answer |= {"warnings": [str(warning.message) for warning in caught], "clock": time.process_time()}
        print(f"\n{MARKER}{json.dumps(answer)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
