"""An unnormalised density: the likelihood of some rows, times a normal kernel."""

import dataclasses
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import Distribution
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.solvers.planning.ordering import bucket

_FEWEST_ROWS, _COLUMN_STEP, _PAD_COLUMNS_BELOW = 128, 8, 4096


@pytree
class Target:
    """exp(Σ log f(y | offset + x'X) - |root x - centre|² / 2), as a function of the vector x.

    With `free`, x[0] is the log of the dispersion's excess over the family's least, and the first row
    of X is zero; otherwise the dispersion is `held`. The other entries are whitened coefficients.

    y, weights, offset, trials: (rows,). X: (size, rows). root: (size, size).
    observed: the weights again, but zero for a prior's pseudo-observations, which have no normaliser.
    start, scale: (size,), a point of positive density and the length of a large move from it.
    """

    y: Leaf
    weights: Leaf
    observed: Leaf
    offset: Leaf
    trials: Leaf | None
    X: Leaf
    root: Leaf
    centre: Leaf
    start: Leaf
    scale: Leaf
    held: Leaf
    distribution: Distribution = static()
    free: bool = static()

    @property
    def size(self) -> int:
        return len(self.start)

    def log_density(self, x: Array) -> Array:
        """NaN or -inf where some row's mean is one that the family cannot have."""
        family, eta = self.distribution, self.offset + x @ self.X
        dispersion = family.least_dispersion + jnp.exp(x[0]) if self.free else self.held
        if family.transform.mirrored:
            # Without this the density would have a mirror image at -η.
            eta = eta * jnp.where(eta > 0, 1.0, jnp.nan)
        rows = self.weights * family.kernel(self.y, eta, dispersion, self.trials)
        constant = family.normaliser(self.y, dispersion, self.trials, self.observed).sum()
        return rows.sum() + constant - 0.5 * ((self.root @ x - self.centre) ** 2).sum()

    def restricted(self, subspace: np.ndarray) -> "Target":
        """The density of u at x = subspace @ u, for orthonormal columns that keep the dispersion first."""
        rotation, root = np.linalg.qr(self.root @ subspace)
        start, scale = self.start @ subspace, self.scale[: subspace.shape[1]]
        # What this drops of `centre` is a constant factor, the same in a prior and in its posterior.
        X, centre = subspace.T @ self.X, self.centre @ rotation
        return dataclasses.replace(self, X=X, root=root, centre=centre, start=start, scale=scale)

    @cached_property
    def padded(self) -> "Target":
        """With weightless copies of a row and unused parameters, so that other data share a program."""
        count = len(self.y)
        rows = (0, bucket(count, _FEWEST_ROWS) - count)
        step = _COLUMN_STEP if count <= _PAD_COLUMNS_BELOW else 1
        spare = (0, max(self.size + -self.size % step, step) - self.size)
        copies = np.minimum(np.arange(count + rows[1]), count - 1)
        changes: dict[str, Any] = {
            name: np.pad(getattr(self, name), rows) for name in ("weights", "observed")
        }
        changes |= {name: np.pad(getattr(self, name), spare) for name in ("root", "centre", "start", "scale")}
        trials = None if self.trials is None else self.trials[copies]
        y, offset, X = self.y[copies], self.offset[copies], np.pad(self.X[:, copies], (spare, (0, 0)))
        return dataclasses.replace(self, y=y, offset=offset, trials=trials, X=X, **changes)
