"""A replicate's rotated rows, and the sums over them that its likelihood and its tests are made of."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.numerics import blocks, cholesky
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.postfit import replicates
from jglmm.core.postfit.curvature import Moments
from jglmm.core.problem import Problem

# The products of each pair of shared columns are stored if they have no more entries than this.
_MOST_PRODUCTS = 2**22
# So many variances are multiplied before one logarithm is taken.
_GROUP = 8


class Rows(NamedTuple):
    """Columns of the covariance I + λ diag(`values`).

    shared: those of X that all replicates have. Kept apart, they make a chunk's sums one product of matrices.
    own: the others of X, then the residual, then the indicator of each missing row, then zeros.
    order: where each column of X, and then the residual, is among `shared` followed by `own`.
    """

    values: Array
    shared: Array
    own: Array
    order: np.ndarray

    def _sums(self, weights: Array) -> Array:
        """For each row of `weights`, the weighted products of X, the residual and the indicators."""
        shared, own = self.shared, self.own
        if len(shared) * shared.size <= _MOST_PRODUCTS:
            common = jnp.tensordot(weights, shared[:, None] * shared, (1, 2))
        else:
            common = (weights[:, None] * shared) @ shared.T
        weighted = weights[:, None] * own
        mixed = weighted @ shared.T
        sums = jnp.block([[common, mixed.mT], [mixed, weighted @ own.T]])
        order = np.append(self.order, np.arange(len(self.order), len(shared) + len(own)))
        return sums if (np.diff(order) == 1).all() else sums[:, order][:, :, order]

    def moments(self, relative: Array) -> tuple[Moments, Array]:
        """At λ = `relative`: the moments of X and the residual along λ, without axes for it; and log|V|.

        With E the indicators of the missing rows, V⁻¹ - V⁻¹E(E'V⁻¹E)⁻¹E'V⁻¹ is the precision of the others,
        and |V||E'V⁻¹E| the determinant of their covariance.
        """
        values, count = self.values, len(self.order)
        variances = 1 + relative * values
        inverse = 1 / variances
        ratios = inverse * values
        sums = self._sums(jnp.stack([inverse, inverse * ratios, inverse * ratios**2]))
        groups = jnp.pad(variances, (0, -len(values) % _GROUP), constant_values=1.0).reshape(_GROUP, -1)
        log_determinant = blocks.total(jnp.log(groups.prod(0)))
        trace, product = blocks.total(ratios), blocks.total(ratios**2)
        if sums.shape[1] == count:
            return Moments(sums[0], sums[1], sums[2], trace, product), log_determinant

        among = sums[:, count:, count:]
        gaps = cholesky.factor(among[0] + jnp.diag(jnp.diagonal(among[0]) == 0))
        spread = cholesky.inverse(gaps)
        without = jnp.hstack([jnp.eye(count), -sums[0, :count, count:] @ spread])
        half = without @ sums
        squares, first, second = half @ without.T
        across, turned = half[1, :, count:], spread @ among[1]
        second -= across @ spread @ across.T
        product += jnp.vdot(turned, turned.T) - 2 * jnp.vdot(spread, among[2])
        found = Moments(squares, first, second, trace - jnp.trace(turned), product)
        return found, log_determinant + cholesky.log_determinant(gaps)


@pytree
class Rotated(Problem):
    """A whole `Problem`, with a quicker way to its sums. Its weights are those of `rotation`, or zero.

    shared: the rotated columns of X but those that are `varying`.
    turned_columns, turned_response: those that vary and the `response`, if the host has rotated them.
    gaps: no more rows than this have the weight zero.
    first: the θ at which a search starts, in units of one level's sampling SD.
    """

    rotation: Leaf = None
    shared: Leaf = None
    first: Leaf = None
    turned_columns: Leaf = None
    turned_response: Leaf = None
    varying: tuple[int, ...] = static(default=())
    gaps: int = static(default=0)

    @property
    def response(self) -> Array:
        """y less its offset. Missing rows get the mean, which costs no digits when they are taken out."""
        values, present = self.without_offset(self.y), self.weights > 0
        return jnp.where(present, values, present @ values / self.rows) if self.gaps else values

    def rotated(self, beta: Array) -> Rows:
        """With the residual at β."""
        varying = np.array(self.varying, int)
        fixed = np.setdiff1d(np.arange(len(self.X)), varying)
        columns = self.rotation(self.X[varying]) if self.turned_columns is None else self.turned_columns
        # A response that the replicates share is rotated once for all.
        response = (
            self.rotation(self.response[None]) if self.turned_response is None else self.turned_response
        )
        own = [columns, response - beta[fixed] @ self.shared - beta[varying] @ columns]
        if self.gaps:
            before = jnp.cumsum(self.weights == 0)
            rows = (before <= jnp.arange(self.gaps)[:, None]).sum(1)
            real = rows < len(before)
            own.append(real[:, None] * self.rotation.indicators(jnp.where(real, rows, 0)))
        order = np.argsort(np.concatenate([fixed, varying, [len(self.X)]]))
        return Rows(self.rotation.values, self.shared, jnp.concatenate(own), order)


def along(found: Moments, sigma: Leaf, directions: Leaf) -> Moments:
    """`Rows.moments` as tests take them: along a direction of λ, and with the residual in units of σ.

    Any leading axes are kept, and NumPy stays NumPy.
    """
    step, last = directions[..., 0, :, :], np.arange(found.squares.shape[-1]) == found.squares.shape[-1] - 1
    scale = ~last + last / sigma[..., None]
    squares, first, second = (part * scale[..., None] * scale[..., None, :] for part in found[:3])
    return Moments(
        squares,
        (step * first)[..., None, :, :],
        (step**2 * second)[..., None, None, :, :],
        step[..., 0] * found.traces[..., None],
        step**2 * found.trace_products[..., None, None],
    )


@replicates.moments_of.register
def _moments_of(problem: Rotated, beta: Array, sigma: Array, relative: Array, directions: Array) -> Moments:
    return along(problem.rotated(beta).moments(relative[0, 0])[0], sigma, directions)
