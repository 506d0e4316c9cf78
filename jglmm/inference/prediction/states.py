"""All that decides some rows' distributions, functions of it, and their means over normal predictors."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from jglmm.core.families.distribution import Distribution
from jglmm.inference.prediction.host_families import possible_mean

# So many rows, counted once a node, are evaluated at a time.
_CHUNK = 2**17
# The Gauss-Hermite nodes on each axis, by the number of axes; more than these take Sobol's points.
_NODES, _SOBOL = {3: 15, 4: 9, 5: 6}, 2**13


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """family: with its shapes bound. eta: (predictors, rows). size: each row's trials or precision."""

    family: Distribution
    eta: np.ndarray
    dispersion: np.ndarray
    size: np.ndarray

    def __len__(self) -> int:
        return self.eta.shape[1]

    @property
    def bound(self) -> Distribution:
        """The family, given these rows' further predictors."""
        return self.family.given(**dict(zip(list(self.family.predictors)[1:], self.eta[1:], strict=True)))

    @property
    def mean(self) -> np.ndarray:
        """The `mean` that the family's methods take."""
        return possible_mean(self.family, self.eta[0])

    def take(self, rows: Any) -> "State":
        return State(self.family, self.eta[:, rows], self.dispersion[rows], self.size[rows])

    def moved(self, change: np.ndarray) -> "State":
        return dataclasses.replace(self, eta=self.eta + change)

    def at_nodes(self, root: np.ndarray, nodes: np.ndarray) -> "State":
        """Each row in turn at all the (nodes, axes), which its (predictors, axes) root carries to η."""
        change = np.einsum("npd,md->pnm", root, nodes).reshape(len(self.eta), -1)
        return self.take(np.repeat(np.arange(len(self)), len(nodes))).moved(change)


Function = Callable[[State], np.ndarray]


def roots(covariance: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """(rows, predictors, axes) roots of covariances, with an axis for each predictor that varies at all, or
    that `axes` marks. They are continuous in the covariances, and do not depend on units."""
    covariance = np.nan_to_num(covariance)
    sd = np.sqrt(np.maximum(np.linalg.diagonal(covariance), 0))
    unit, varies = np.where(sd > 0, sd, np.inf), sd.any(axis=0) if axes is None else axes
    values, vectors = np.linalg.eigh(covariance / unit[:, :, None] / unit[:, None])
    return (sd[:, :, None] * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT)[..., varies]


@functools.cache
def scattered_rule(axes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol's points for a standard normal, with their weights. They suit an integrand with steps, and are
    spread a little wider than the normal so that more of them fall in its tails."""
    from scipy.stats import qmc

    shares = qmc.Sobol(axes, scramble=False).random(count) + 0.5 / count
    width = 1 + 0.8 / axes
    nodes = width * ndtri(shares)
    weights = np.exp(-0.5 * (1 - width**-2) * (nodes**2).sum(axis=1))
    return nodes, weights / weights.sum()


def smooth_rule(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a function that is smooth on the scale of a link. On one or two axes they are
    the trapezoid rule's, which resolves such a function under any spread; beyond that they cannot be."""
    axes = root.shape[2]
    if axes > max(_NODES):
        return scattered_rule(axes, _SOBOL)
    if axes > 2:
        points, weights = np.polynomial.hermite_e.hermegauss(_NODES[axes])
    else:
        widest = float(np.linalg.norm(root, axis=2).max(initial=0))
        count = int(np.clip(36 * widest, 31, 2000 if axes == 1 else 160)) | 1
        points = np.linspace(-1, 1, count) * (7 + 2 * min(widest, 3))
        weights = np.exp(-0.5 * points**2)
    places = np.indices([len(points)] * axes).reshape(axes, len(points) ** axes).T
    product = (weights / weights.sum())[places].prod(axis=1)
    return points[places], product


def chunks(rows: int, nodes: int) -> Iterator[slice]:
    step = max(1, _CHUNK // nodes)
    return (slice(start, start + step) for start in range(0, rows, step))


def average(
    function: Function, state: State, root: np.ndarray, rule: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """The mean of a function over predictors that are normal about the state's, with these `roots`."""
    with np.errstate(all="ignore"):
        if not root.shape[2] or not len(state):
            return np.array(np.broadcast_to(function(state), len(state)), float)
        nodes, weights = rule or smooth_rule(root)
        parts = (function(state.take(at).at_nodes(root[at], nodes)) for at in chunks(len(state), len(nodes)))
        return np.concatenate([np.reshape(part, (-1, len(nodes))) @ weights for part in parts])


def distinct(state: State, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind among the complete ones, and each row's place among those; -1 if incomplete."""
    table = np.column_stack(
        [*state.eta, state.dispersion, state.size, covariance.reshape(len(state), len(state.eta) ** 2)]
    )
    complete, places = np.flatnonzero(~np.isnan(table).any(axis=1)), np.full(len(state), -1)
    _, first, own = np.unique(table[complete], axis=0, return_index=True, return_inverse=True)
    places[complete] = own.ravel()
    return complete[first], places


def spread_back(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From the `distinct` rows, on the last axis, to all; NaN for the incomplete ones."""
    return np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)[..., places]
