"""The effects of a spatial term at new places.

With the correlations a between a new place and the fitted ones, and A among those, its effect is λ'b for
λ = A⁻¹a, plus a part of its own that has the share 1 - λ'a of the variance.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jglmm.core.covariances.levels.spatial import JITTER, Spatial
from jglmm.formula import NewRows
from jglmm.inference.fitted import Fitted

# The most correlations that are held at once.
_MOST = 2**22


class Kriging(NamedTuple):
    """rows: the positions of those at new places. places: (coordinates, all rows). root: L, for A = LL'."""

    rows: np.ndarray
    places: np.ndarray
    prior: Spatial
    values: np.ndarray
    root: np.ndarray

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        """L⁻¹a for each row. It is no longer than one, however ill-conditioned A is."""
        correlations = self.prior.correlations(self.values, self.places[:, rows])
        return solve_triangular(self.root, correlations.T, lower=True, check_finite=False).T

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """λ, as (rows, levels)."""
        return solve_triangular(self.root, self._whitened(rows).T, lower=True, trans=1, check_finite=False).T

    def effects(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `rows`: λ'b, and the share of the variance that is the place's own."""
        spherical, found = solve_triangular(self.root, modes, lower=True, check_finite=False), []
        for rows in np.array_split(self.rows, 1 + len(self.rows) * len(modes) // _MOST):
            white = self._whitened(rows)
            found.append([white @ spherical, np.maximum(1 + JITTER - np.square(white).sum(axis=1), 0)])
        mean, share = np.hstack(found)
        return mean, share


@dataclasses.dataclass(frozen=True, eq=False)
class KrigedRows(NewRows):
    """Rows whose offsets include λ'b. Their codes stay -1.

    shares: by factor, what multiplies the variance of each row's effect if its level is new.
    """

    kriging: dict[str, Kriging] = dataclasses.field(default_factory=dict)
    shares: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


def kriged(fit: Fitted, rows: NewRows) -> NewRows:
    """The rows, told what the fitted places say of any new ones."""
    model, found, shares = fit.model, {}, {}
    offsets = [rows.offset, *rows.further_offsets]
    for factor, places in rows.places.items():
        if not len(new := np.flatnonzero(rows.complete & (rows.codes[factor] < 0))):
            continue
        prior, values = model.priors[factor], fit.estimates.delta[model.prior_spans[factor]]
        assert isinstance(prior, Spatial)
        found[factor] = Kriging(new, places, prior, values, np.asarray(fit.known[factor].root))  # type: ignore[attr-defined]
        means, shares[factor] = np.zeros(len(rows.index)), np.ones(len(rows.index))
        means[new], shares[factor][new] = found[factor].effects(fit.estimates.modes[factor][:, 0])
        own = offsets[owner := model.effect_owners[factor][0]]
        offsets[owner] = means if own is None else own + means
    if not found:
        return rows
    fields: Any = vars(rows) | {"offset": offsets[0], "further_offsets": tuple(offsets[1:])}
    return KrigedRows(**fields, kriging=found, shares=shares)


def new_share(rows: NewRows, factor: str) -> np.ndarray:
    """For each row, the share of the variance of a factor's effect that no fitted level accounts for."""
    shares = rows.shares if isinstance(rows, KrigedRows) else {}
    return (rows.codes[factor] < 0) * shares.get(factor, 1.0)


def kriging_of(rows: NewRows) -> dict[str, Kriging]:
    return rows.kriging if isinstance(rows, KrigedRows) else {}


def uses_modes(rows: NewRows) -> bool:
    """Whether any row's prediction depends on a fitted effect."""
    return isinstance(rows, KrigedRows) or any((codes >= 0).any() for codes in rows.codes.values())
