"""Wald tests with the CR2 covariance: Satterthwaite's t, and the approximate Hotelling test (HTZ)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jglmm.core.solvers.layout import spans
from jglmm.errors import DataWarning, InputError, check_choice, warn
from jglmm.inference.clustered.clusters import cluster_codes
from jglmm.inference.fitted import Fitted
from jglmm.inference.testing.reference import DDF, Joint, check_estimates

if TYPE_CHECKING:
    from jglmm.inference.clustered.adjustment import Adjusted

# A function has no test if a larger share of its variance is hidden from the residuals.
_MOST_HIDDEN = 0.1
# The square of a cluster's term with itself, beyond which subtracting it from a sum would cost digits.
_HEAVY = 100.0
_BLOCK_ENTRIES = 2**22


def _moments(blocks: np.ndarray) -> float:
    """The sum of tr(P²) + tr(P)² over matrices P on the last two axes."""
    return float((blocks * blocks.mT).sum() + (np.linalg.trace(blocks) ** 2).sum())


def _between(H: np.ndarray) -> float:
    """`_moments` of H[j] H[k]' for all j ≠ k: pair by pair, or from sums over clusters if that is cheaper."""
    count, rows, columns = H.shape
    by_pairs = ((H**2).sum(axis=(1, 2)) ** 2 > _HEAVY) | (count <= columns)
    light = H[~by_pairs]
    total, flat = 0.0, light.reshape(len(light), rows * columns)
    for s in range(rows if len(light) else 0):
        sums = (light[:, s].T @ flat).reshape(columns, rows, columns)
        total += (sums * sums.T).sum() + (sums**2).sum()
    total -= _moments(light @ light.mT)
    chosen, step = np.flatnonzero(by_pairs), max(_BLOCK_ENTRIES // (count * rows**2), 1)
    for at in (chosen[start : start + step] for start in range(0, len(chosen), step)):
        blocks = np.tensordot(H[at], H, (2, 2)).swapaxes(1, 2)
        blocks[np.arange(len(at)), at] = 0
        total += _moments(blocks) + _moments(blocks[:, ~by_pairs])
    return total


@dataclass(frozen=True)
class Clustered:
    """Stands for a `Reference`. `root` takes a function of the whitened coefficients to one of the scaled
    coefficients of `adjustment`, and so is a root of the model's covariance.

    influence: (scaled coefficients, clusters), a root of their CR2 covariance.
    hidden: the orthonormal directions that one cluster alone determines.
    """

    ddf: str
    beta: np.ndarray
    root: np.ndarray
    influence: np.ndarray
    hidden: np.ndarray
    clusters: list["Adjusted"]

    def values(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.beta

    def _is_hidden(self, scaled: np.ndarray) -> bool:
        """For orthonormal functions of the scaled coefficients."""
        return bool(self.hidden.size and np.linalg.norm(scaled @ self.hidden.T, 2) ** 2 > _MOST_HIDDEN)

    def _unit(self, rows: np.ndarray) -> np.ndarray:
        scaled = rows @ self.root
        return scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)

    def se(self, rows: np.ndarray) -> np.ndarray:
        hidden = np.array([self._is_hidden(row[None]) for row in self._unit(rows)], bool)
        if hidden.any():
            _warn_of_hidden()
        return np.where(hidden, np.nan, np.linalg.norm(rows @ self.root @ self.influence, axis=-1))

    def df(self, rows: np.ndarray) -> np.ndarray:
        return np.array(
            [np.nan if self._is_hidden(r) else self._wishart(r) for r in self._unit(rows)[:, None]]
        )

    def _wishart(self, scaled: np.ndarray) -> float:
        """The df of the Wishart distribution that has the total variance of the functions' estimated
        covariance, once that is scaled to a mean of I."""
        if self.ddf == "normal":
            return np.inf
        own, H = [], []
        for each in self.clusters:
            loads = scaled @ each.directions.mT
            own.append(loads @ each.own @ loads.mT)
            H.append(loads @ each.cross @ each.directions)
        within = np.concatenate(own)
        values, vectors = np.linalg.eigh(within.sum(axis=0))
        if values[0] < 1e-12:
            return np.nan
        unit = (vectors / np.sqrt(values)).T
        total = _moments(unit @ within @ unit.T) + _between(unit @ np.concatenate(H))
        return len(scaled) * (len(scaled) + 1) / total

    def joint(self, rows: np.ndarray, target: np.ndarray | float = 0.0) -> Joint:
        """The test that linearly independent functions all equal their targets."""
        count = len(rows)
        untested = Joint(np.nan, count, np.nan, np.nan)
        if count == 0:
            return untested
        basis, triangle = np.linalg.qr((rows @ self.root).T)
        if self._is_hidden(basis.T):
            _warn_of_hidden()
            return untested
        vectors, sizes, _ = np.linalg.svd(basis.T @ self.influence, full_matrices=False)
        clusters = self.influence.shape[1]
        wishart = self._wishart(basis.T) if count < clusters and sizes[-1] > 1e-7 * sizes[0] else np.nan
        if not (df := wishart - count + 1) > 0:
            warn(
                f"{clusters:,} clusters tell too little of the covariance of {count} contrasts for a robust "
                "test of them together, so it is NaN. Test fewer at a time, or leave cluster out.",
                DataWarning,
            )
            return untested
        distance = np.linalg.solve(triangle.T, self.values(rows) - target)
        statistic = ((distance @ vectors / sizes) ** 2).sum()
        if self.ddf == "normal":
            return Joint(statistic, count, np.inf, special.chdtrc(count, statistic))
        statistic *= df / (wishart * count)
        return Joint(statistic, count, df, special.fdtrc(count, df, statistic))


def _warn_of_hidden() -> None:
    warn(
        "Some estimates rest on a single cluster, as a cluster's own dummy does, or a treatment that one "
        "alone received. No residual shows their error, so their robust errors and tests are NaN.",
        DataWarning,
    )


def corrected(fit: Fitted, codes: np.ndarray) -> Clustered:
    """For a whole fit and checked clusters. The fit remembers the last one."""
    # These load SciPy's sparse solvers, which a plain fit does without.
    from jglmm.inference.clustered.adjustment import adjust
    from jglmm.inference.clustered.marginal import linear_model

    check_estimates(fit)
    if (last := fit.memo.get(corrected)) is not None and np.array_equal(last[0], codes):
        return last[1]
    model, beta = linear_model(fit), fit.model.frame.whitened_coefficients(fit.estimates.beta)
    if not len(beta):
        return Clustered(DDF[0], beta, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), [])
    root, clusters = adjust(model, codes)
    influence = np.concatenate([(each.scores[:, None] @ each.directions)[:, 0] for each in clusters]).T
    hidden = np.concatenate([each.directions[each.alone] for each in clusters])
    fit.memo[corrected] = codes, (found := Clustered(DDF[0], beta, root, influence, hidden, clusters))
    return found


def clustered_reference(fit: Fitted, ddf: str, cluster: Any) -> Clustered:
    """The reference of a fit, or of one response's share of it, for the user's `ddf` and `cluster`."""
    check_choice(ddf, "ddf", DDF)
    if ddf == "kenward_roger":
        raise InputError(
            "ddf='kenward_roger' trusts the model's covariance, and cluster= does not. Leave one of them out."
        )
    whole, index = fit.whole or (fit, 0)
    found = corrected(whole, cluster_codes(whole, cluster))
    if fit.whole is None:
        return replace(found, ddf=ddf)
    # A response's own whitened columns have a mean square of 1 on its rows alone.
    at = spans([len(part.frame.basis) for part in whole.model.parts])[index]
    scale = (whole.model.rows / fit.model.rows) ** 0.5
    return replace(found, ddf=ddf, beta=scale * found.beta[at], root=scale * found.root[at])
