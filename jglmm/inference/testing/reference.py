"""The reference distributions of Wald statistics: normal, Satterthwaite's, and Kenward and Roger's.

A linear function of the coefficients is a row over the whitened columns of X, which keeps the algebra
well conditioned in any units. The formulas keep any leading axes, which are those of a batch of fits.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jglmm.core.estimators.interface import Method
from jglmm.core.solvers.layout import spans
from jglmm.errors import ConvergenceWarning, InputError, check_choice, warn
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.uncertainty.information import joint_covariance
from jglmm.inference.uncertainty.linear import kenward_roger, sensitivity
from jglmm.specification.model import Model

DDF = ("satterthwaite", "kenward_roger", "normal")
# With more levels than this, `benchmarks.singular` finds nothing to choose between the first two.
_FEW_LEVELS = 40


class Joint(NamedTuple):
    """An F statistic; where `den_df` is infinite, a chi-square, which is `df` times as large."""

    statistic: Any
    df: int
    den_df: Any
    p_value: Any


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The p-values of t statistics; `df` may be infinite."""
    return 2 * np.where(np.isinf(df), special.ndtr(-abs(statistic)), special.stdtr(df, -abs(statistic)))


def t_limit(tail: float, df: np.ndarray) -> np.ndarray:
    """The value that |t| exceeds with probability `tail`."""
    return -np.where(np.isinf(df), special.ndtri(tail / 2), special.stdtrit(df, tail / 2))


def _pooled(df: np.ndarray) -> np.ndarray:
    """The df of the F whose mean is that of the mean of squared t statistics (Fai and Cornelius 1996)."""
    alike = np.isclose(df, df[..., :1], rtol=1e-6).all(axis=-1) | np.isnan(df).any(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled = np.where((df <= 2).any(axis=-1), 2.0, 2 + df.shape[-1] / (1 / (df - 2)).sum(axis=-1))
    return np.where(alike, df.mean(axis=-1), pooled)


@np.errstate(invalid="ignore", divide="ignore")
def _matched(count: int, traces: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The df and the scale that match two moments of F, from A₁ and A₂ of Kenward and Roger (1997)."""
    size = (traces + 6 * squares) / (2 * count)
    g = ((count + 1) * traces - (count + 4) * squares) / ((count + 2) * squares)
    first, second, third = size * np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    inverse_mean = 1 - squares / count
    df = 4 + (count + 2) / ((1 + first) / (1 - third) * (inverse_mean / (1 - second)) ** 2 - 1)
    scale = inverse_mean * df / (df - 2)
    df, scale = np.where((df > 0) & (scale > 0), [df, scale], np.nan)
    # One stratum's F is exact. The general form agrees, but is 0/0 at 2 and at 4 df.
    exact = np.isclose(traces, count * squares, rtol=1e-6, atol=0)
    return np.where(exact, 2 * count / squares, df), np.where(exact, 1.0, scale)


class Reference(NamedTuple):
    """The whitened coefficients with their covariance, and how well that is known itself.

    root: a root of the covariance for standard errors. plain: the covariance before any adjustment.
    slopes, spread: the derivatives of `plain` in the variance parameters, and the covariance of those.
    """

    ddf: str
    beta: np.ndarray
    root: np.ndarray
    plain: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray

    @classmethod
    def normal(cls, beta: np.ndarray, basis: np.ndarray, vcov: np.ndarray) -> "Reference":
        """With a covariance that is taken as known. It is that of the user's coefficients, `basis @ beta`."""
        root = np.linalg.solve(basis, covariance_root(vcov))
        return cls("normal", beta, root, root @ root.mT, np.zeros((0, *basis.shape)), np.zeros((0, 0)))

    def values(self, rows: np.ndarray) -> np.ndarray:
        """The estimate of each row's function."""
        return (rows @ self.beta[..., None])[..., 0]

    def se(self, rows: np.ndarray) -> np.ndarray:
        """The standard error of each row's function."""
        return np.linalg.norm(rows @ self.root, axis=-1)

    def df(self, rows: np.ndarray) -> np.ndarray:
        """2v² / var(v), for the estimated variance v of each row's function."""
        if self.ddf == "normal":
            return np.where(np.isnan(rows).any(axis=-1), np.nan, np.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            rows = rows / np.sqrt((rows @ self.plain * rows).sum(axis=-1, keepdims=True))
            slopes = np.moveaxis(self.slopes, -3, 0)
            gradient = np.stack([(rows @ slope * rows).sum(axis=-1) for slope in slopes], axis=-2)
            return 2 / (self.spread @ gradient * gradient).sum(axis=-2)

    def joint(self, rows: np.ndarray, target: np.ndarray | float = 0.0) -> Joint:
        """The test that linearly independent functions all equal their targets."""
        count = rows.shape[-2]
        if count == 0:
            return Joint(np.nan, 0, np.nan, np.nan)
        se = self.se(rows)
        scaled, distance = rows / se[..., None], (self.values(rows) - target) / se
        if count > 1:
            triangle = np.linalg.qr((scaled @ self.root).mT).R
            distance = np.linalg.solve(triangle.mT, distance[..., None])[..., 0]
        statistic = (distance**2).sum(axis=-1)
        if self.ddf == "normal":
            return Joint(statistic, count, np.inf, special.chdtrc(count, statistic))
        if self.ddf == "satterthwaite":
            df = _pooled(self.df(_canonical(rows, self.root) if count > 1 else rows))
            statistic = statistic / count
        else:
            canonical = _canonical(rows, covariance_root(self.plain))[..., None, :, :]
            changes = canonical @ self.slopes @ canonical.mT
            traces, flat = np.linalg.trace(changes)[..., None], changes.reshape(*changes.shape[:-2], -1)
            moments = ((self.spread * (part @ part.mT)).sum((-2, -1)) for part in (traces, flat))
            df, scale = _matched(count, *moments)
            statistic = statistic * (scale / count)
        return Joint(statistic, count, df[()], special.fdtrc(count, df, statistic))


def _canonical(rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The principal components of some functions, each with a variance of one."""
    return np.linalg.solve(root.mT, np.linalg.svd(rows @ root, full_matrices=False)[2].mT).mT


def covariance_root(matrix: np.ndarray) -> np.ndarray:
    """A root of a covariance whose variances may differ vastly, as they do under separation."""
    scale = np.sqrt(np.abs(np.linalg.diagonal(matrix)))[..., None]
    values, vectors = np.linalg.eigh(matrix / (scale * scale.mT))
    return scale * vectors * np.sqrt(np.maximum(np.abs(values), 1e-16))[..., None, :]


def check_estimates(fit: Fitted) -> None:
    """Refuse a fit without estimates, and warn of one that did not converge."""
    estimates, kept = fit.estimates, ~fit.model.frame.aliased
    total = estimates.beta[kept].sum() + estimates.root.sum() + estimates.vcov[np.ix_(kept, kept)].sum()
    if not (np.isfinite(total) and 0 < estimates.dispersion < np.inf):
        raise InputError("This fit failed and has no estimates to work from. See its summary for the cause.")
    if not fit.converged:
        message = "This result comes from a fit that did not converge. Do not rely on it."
        warn(message, ConvergenceWarning)


def advice_on_df(fit: Fitted) -> list[str]:
    """A note for a fit after which Satterthwaite's tests are known to reject too often."""
    if not (fit.uncertainty is Uncertainty.EXACT and fit.converged and fit.singular and len(fit.coef)):
        return []
    few = {
        factor: count
        for part in fit.model.parts
        for factor, names in part.effect_names.items()
        if {*names} != {"Intercept"} and (count := len(part.frame.groups[factor].levels)) <= _FEW_LEVELS
    }
    if not few:
        return []
    cure = f"{'Use' if fit.reml else 'Refit with reml=True and use'} Kenward-Roger's: ddf='kenward_roger'"
    cure += " in coef_table, anova and emmeans"
    if fit.model.structured or fit.estimates.solver == "iterative":
        # Here Kenward and Roger's method holds the boundary too.
        cure = "Check a term with jglmm.compare(..., bootstrap=1000)"
    levels = " and ".join(f"{count} levels of {factor}" for factor, count in few.items())
    cause = f"After a singular fit with random slopes on only {levels}"
    return [f"{cause}, Satterthwaite's p-values can be much too small. {cure}."]


def _of_response(fit: Fitted, whole: Reference) -> Reference:
    """The share of one response, whose own whitened columns have a mean square of 1 on its rows alone."""
    assert fit.whole is not None
    stacked, index = fit.whole[0].model, fit.whole[1]
    at = spans([len(part.frame.basis) for part in stacked.parts])[index]
    square = stacked.rows / fit.model.rows
    beta, root = whole.beta[at] * square**0.5, covariance_root(square * whole.root[at] @ whole.root[at].T)
    plain, slopes = square * whole.plain[at, at], square * whole.slopes[:, at, at]
    return whole._replace(beta=beta, root=root, plain=plain, slopes=slopes)


def reference_kind(model: Model, method: Method, ddf: str) -> str:
    """The user's choice of `ddf`, checked. A generalised fit has only the normal reference."""
    check_choice(ddf, "ddf", DDF)
    linear = method.maximises and model.distribution.linear
    if ddf == "kenward_roger" and not (linear and method.reml):
        cure = "Refit with reml=True" if linear else "Leave ddf out for the normal reference"
        raise InputError(f"ddf='kenward_roger' is for linear models fitted by REML. {cure}.")
    return ddf if linear and (model.delta_size or model.factors) else "normal"


def reference(fit: Fitted, ddf: str) -> Reference:
    """The reference of one fit, for the user's choice of `ddf`."""
    if fit.whole is not None:
        return _of_response(fit, reference(fit.whole[0], ddf))
    frame, ddf = fit.model.frame, reference_kind(fit.model, fit.method, ddf)
    check_estimates(fit)
    kept = ~frame.aliased
    beta = frame.whitened_coefficients(fit.estimates.beta)
    if ddf == "normal":
        vcov = fit.estimates.vcov[np.ix_(kept, kept)]
        known = Reference.normal(beta, frame.basis, vcov)
        rounding = 2**-53 * (np.abs(np.linalg.inv(frame.basis)) @ np.sqrt(np.abs(np.diag(vcov)))) ** 2
        if fit.uncertainty is Uncertainty.OBSERVED and (rounding > 1e-4 * np.diag(known.plain)).any():
            # The columns are so nearly collinear that only the whitened covariance has the digits.
            whitened = joint_covariance(fit).covariance[: len(beta), : len(beta)]
            return Reference.normal(beta, np.eye(len(beta)), whitened)
        return known
    found = sensitivity(fit)
    vcov, spread = (found.vcov, found.observed.covariance) if ddf == "satterthwaite" else kenward_roger(fit)
    return Reference(ddf, beta, covariance_root(vcov), found.vcov, found.slopes, spread)
