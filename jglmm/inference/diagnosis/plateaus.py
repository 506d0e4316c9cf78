"""Which of a user's parameters the data cannot determine at some values of them."""

import numpy as np

from jglmm.core.families.nonlinear import curve_of
from jglmm.core.likelihoods.named.pilot import Outlook
from jglmm.specification.model import Model

# A standard error this many times the range over which a parameter acts linearly means a plateau.
_PLATEAU = 30.0
# The least eigenvalue of a correlation matrix of gradients that are not linearly dependent.
_DEPENDENT = 1e-12


def _judged(model: Model) -> dict[str, int]:
    """The position of each named predictor that has coefficients."""
    owners = model.column_owners[~model.frame.aliased]
    names = enumerate(model.predictors)
    return {name: i for i, name in names if name in model.distribution.named and i in owners}


def _spectrum(model: Model, outlook: Outlook) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of the information scaled to a unit diagonal, and that scaling."""
    count = len(model.frame.basis)
    information = np.nan_to_num(outlook.information[:count, :count], posinf=0.0, neginf=0.0)
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return *np.linalg.eigh(information / sizes / sizes[:, None]), sizes


def without_effect(model: Model, outlook: Outlook) -> list[str]:
    """The parameters of a curve in which its gradient is zero."""
    own = getattr(curve_of(model.distribution), "parameters", ())
    return [name for name, i in _judged(model).items() if name in own and not np.isfinite(outlook.unit[i])]


def dependent(model: Model, outlook: Outlook) -> list[str]:
    """The parameters of a curve in which its gradient is rank-deficient."""
    own, (values, vectors, _) = (
        getattr(curve_of(model.distribution), "parameters", ()),
        _spectrum(model, outlook),
    )
    involved = np.linalg.norm(vectors[:, np.abs(values) < _DEPENDENT], axis=1) > 1e-3
    owners = model.column_owners[~model.frame.aliased][involved]
    return [name for name, i in _judged(model).items() if name in own and i in owners]


def vagueness(model: Model, outlook: Outlook, vcov: np.ndarray | None = None) -> dict[str, float]:
    """Each parameter's largest standard error in any row, over the range in which it acts linearly.

    vcov: of the coefficients that are not aliased; by default from the outlook.
    """
    frame, owners = model.frame, model.column_owners[~model.frame.aliased]
    columns = frame.X[:, ~frame.aliased]
    with np.errstate(all="ignore"):
        if vcov is None:
            values, vectors, sizes = _spectrum(model, outlook)
            root = frame.basis @ (vectors / sizes[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-16)))
            vcov = root @ root.T

        def largest(own: np.ndarray) -> float:
            return np.einsum("np,np->n", columns[:, own] @ vcov[np.ix_(own, own)], columns[:, own]).max()

        ratios = {
            name: np.sqrt(largest(owners == i)) / outlook.reach[i] for name, i in _judged(model).items()
        }
    return {name: float(np.nan_to_num(ratio, nan=np.inf)) for name, ratio in ratios.items()}


def undetermined(model: Model, outlook: Outlook, vcov: np.ndarray | None = None) -> list[str]:
    """The parameters that have no effect, are dependent, or are on a plateau."""
    vague = [name for name, ratio in vagueness(model, outlook, vcov).items() if ratio > _PLATEAU]
    found = {*without_effect(model, outlook), *dependent(model, outlook), *vague}
    return [name for name in model.predictors if name in found]
