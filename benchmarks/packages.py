"""How each package fits a workload, from a data frame to standard errors, and where it can.

Every optimiser is at its defaults. A package is imported only in the process that times it.
"""

import re
import shutil
import subprocess
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import pandas as pd

from benchmarks.workloads import Workload

PEERS = ("glmm", "lme4", "glmmTMB", "gpboost", "nlme")
R_PEERS = ("lme4", "glmmTMB", "nlme", "ordinal")
TERM = re.compile(r"\s*\+\s*\(([^|()]+?)\s*\|\s*(\w+)\)")


class Outcome(NamedTuple):
    loglik: float
    converged: bool
    se: object


Fitter = Callable[[pd.DataFrame], Outcome]


def version(package: str) -> str | None:
    """The installed version, or None if the package is absent."""
    if package not in (*R_PEERS, "lmerTest"):
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return None
    if shutil.which("Rscript") is None:
        return None
    query = f"cat(format(packageVersion('{package}')))"
    answer = subprocess.run(["Rscript", "-e", query], capture_output=True, text=True, check=False)
    return answer.stdout.strip() if answer.returncode == 0 else None


def supports(package: str, workload: Workload) -> bool:
    """GPBoost has neither REML nor correlated slopes. Only nlme has correlated residuals."""
    if package == "nlme" or workload.correlation:
        return package in ("jglmm", "nlme") and workload.correlation is not None
    intercepts_only = all(effects == "1" for effects, _ in TERM.findall(workload.formula))
    return package != "gpboost" or (intercepts_only and not workload.reml)


def jglmm_fitter(workload: Workload) -> Fitter:
    import jglmm

    linear = workload.family == "gaussian"
    options = {"reml": workload.reml, "correlation": workload.correlation} if linear else {}
    options |= {"zero_inflation": workload.zero_inflation} if workload.zero_inflation else {}

    def call(data: pd.DataFrame) -> Outcome:
        fit = jglmm.fit(workload.formula, data, workload.family, **options)
        return Outcome(fit.loglik, fit.converged, fit.se)

    return call


def glmm_fitter(workload: Workload) -> Fitter:
    import glmm

    # By default glmm also computes Satterthwaite's degrees of freedom, and refits a Poisson model for each
    # term's likelihood-ratio test. No other package is asked for these, so it is not charged for them.
    options = {"reml": workload.reml, "satterthwaite": False} if workload.family == "gaussian" else {}

    def call(data: pd.DataFrame) -> Outcome:
        fit = glmm.fit(data, workload.formula, workload.family, anova_test="Wald", **options)
        return Outcome(fit.loglik, fit.converged, fit.se)

    return call


def gpboost_fitter(workload: Workload) -> Fitter:
    import formulaic
    import gpboost

    likelihood = "bernoulli_logit" if workload.family == "binomial" else workload.family
    factors = [factor for _, factor in TERM.findall(workload.formula)]
    fixed = TERM.sub("", workload.formula)

    def call(data: pd.DataFrame) -> Outcome:
        y, X = formulaic.model_matrix(fixed, data)
        groups = pd.DataFrame({factor: data[factor].cat.codes for factor in factors})
        model = gpboost.GPModel(group_data=groups, likelihood=likelihood)
        model.fit(y=y.to_numpy(float).ravel(), X=X.to_numpy(float))
        se = model.get_coef(std_err=True).iloc[1]
        # The status has no public accessor; this is the one that GPBoost's own summary reads.
        return Outcome(-model.get_current_neg_log_likelihood(), model._get_convergence_status() == 0, se)

    return call


FITTERS = {"jglmm": jglmm_fitter, "glmm": glmm_fitter, "gpboost": gpboost_fitter}
