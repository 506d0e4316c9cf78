"""Information criteria, for the population and for the groups at hand."""

from typing import TYPE_CHECKING

import numpy as np

from jglmm.core import influence
from jglmm.core.programs import run
from jglmm.errors import InputError
from jglmm.inference.reference import check_estimates

if TYPE_CHECKING:
    from jglmm.models.result import Fit


def _conditional_aic(fit: "Fit") -> float:
    model, columns = fit._model, len(fit._model.frame.basis)
    structure = model.lay_out(padded=True)
    root = structure.inverse_basis @ fit._estimates.root
    found = run(
        influence.smoother, model.problem(structure, padded=True), root @ root.T, np.float64(fit.dispersion),
        structure.arrange(fit._eta),
    )  # fmt: skip
    shared = np.linalg.solve(found.information[:columns, :columns], found.shared[:columns, :columns])
    freedom = columns + found.effects - np.trace(shared) + model.distribution.has_dispersion
    return float(2 * (freedom - found.loglik))


def criterion(fit: "Fit", name: str = "aic", scale: str = "marginal") -> float:
    """An information criterion, "aic" or "bic"; smaller is better.

    scale: "marginal" judges predictions for new groups, and gives `fit.aic` or `fit.bic`. "conditional"
        judges those for the groups in the data, by the AIC of Vaida and Blanchard (2005): minus twice the
        log-likelihood given the modes, plus twice the trace of the hat matrix, plus 2 for a dispersion.
        The effects' covariance counts as known. A generalised model takes the hat matrix of its working
        linear model.
    """
    if not isinstance(name, str) or name not in ("aic", "bic"):
        raise InputError(f"Unknown criterion {name!r}. Choose 'aic' or 'bic'.")
    if not isinstance(scale, str) or scale not in ("marginal", "conditional"):
        raise InputError(
            f"The scale {scale!r} is not available for a fit by the {fit.method} likelihood. Choose "
            "'marginal' or 'conditional'."
        )
    if scale == "conditional" and name == "bic":
        raise InputError(
            "BIC approximates a marginal likelihood and has no conditional form. Use name='aic'."
        )
    check_estimates(fit)
    return _conditional_aic(fit) if scale == "conditional" else fit.aic if name == "aic" else fit.bic
