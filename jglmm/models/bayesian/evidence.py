"""Marginal likelihoods, of the whole model and of the model without a term."""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from jglmm.core.bayesian.approximation import Approximation
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import suggestion
from jglmm.models.bayesian.integration import Setting, doubts, integrate


def check_evidence(setting: Setting, what: str) -> None:
    """Refuse a quantity that needs a proper prior."""
    if setting.method.name == "hierarchical":
        raise InputError(
            f"There is no {what} under method='hierarchical': its prior is scaled by the counts themselves, "
            "and is improper unless power > 1. Use another method with prior='normal' or 'conjugate'."
        )
    if setting.prior.kind == "flat":
        raise InputError(
            f"There is no {what} under a flat prior: that prior is improper, so its height is arbitrary, and "
            "the result would be too. Use prior='normal' or prior='conjugate'."
        )


def log_evidence(setting: Setting, posterior: Approximation) -> tuple[float, list[str]]:
    """The log of the posterior's integral over the prior's, and any doubts about the latter."""
    target, rows, method = setting.target, setting.prior.rows, setting.method
    if rows is None:
        constant = 0.5 * target.size * math.log(2 * math.pi) - np.linalg.slogdet(target.root)[1]
        return float(posterior.log_integral - constant), []
    # A prior is worth only a few rows, so Laplace's expansion would be far too rough for it.
    exact = method._replace(name="quadrature") if method.name == "laplace" else method
    prior = integrate(setting.frame, rows, exact)
    return float(posterior.log_integral - prior.log_integral), doubts(prior, "the conjugate prior")


def _columns_of(frame: Frame, terms: Any) -> np.ndarray:
    """Which of the columns that are not aliased belong to the terms."""
    known = dict(frame.coding.term_columns) | {name: (i,) for i, name in enumerate(frame.columns)}
    names = list(terms) if isinstance(terms, list | tuple) else [terms]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"term must name a term or a coefficient, or be a list of such names, not {terms!r}."
        )
    chosen = np.zeros(len(frame.columns), bool)
    for name in names:
        if name not in known:
            raise InputError(f"The model has no term {name!r}.{suggestion(name, list(known))}")
        if frame.aliased[list(known[name])].all():
            raise InputError(
                f"{name} is aliased with other terms, so the data cannot speak for it. Remove it."
            )
        chosen[list(known[name])] = True
    return chosen[~frame.aliased]


def log_evidence_without(setting: Setting, terms: Any) -> tuple[float, list[str]]:
    """With the terms' coefficients at zero, under the prior conditioned on that."""
    frame, target, prior, method = setting
    left = ~_columns_of(frame, terms)
    spanned = solve_triangular(frame.basis, np.eye(len(left)))[:, left]
    subspace = np.linalg.qr(spanned / np.linalg.norm(spanned, axis=0))[0]
    if target.free:
        subspace = block_diag(np.eye(1), subspace)
    target = target.restricted(subspace)
    prior = prior._replace(rows=None if prior.rows is None else prior.rows.restricted(subspace))
    posterior = integrate(frame, target, method)
    value, found = log_evidence(Setting(frame, target, prior, method), posterior)
    return value, doubts(posterior, "the posterior without the term") + found
