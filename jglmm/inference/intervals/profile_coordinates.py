"""Coordinates in which one of the user's parameters can be held while all the others move freely.

The fit's own coordinates are whitened, so a user's coefficient, SD or correlation is none of them. A
`Path` picks a root of the effects' covariance in which holding its parameter leaves a flat slice of the
vector x of `core.profile`. Only the held effects leave the whitened basis, which keeps the rest well scaled.
A structured term keeps its own θ.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.postfit import tangents
from jglmm.core.postfit.profile import Minimum, Slice
from jglmm.core.runtime.programs import run

# A large change of the log dispersion, and of the angle whose sine is a correlation.
_LOG_STEP, _ANGLE_STEP = 2.5, 0.5

# From a slice and a start for the modes, to the least value on the slice.
Search = Callable[[Slice, Any], Minimum]


class Place(NamedTuple):
    """The parameters in the problem's units, with any root of Σ."""

    beta: np.ndarray
    root: np.ndarray
    log_dispersion: np.ndarray


class Space(NamedTuple):
    """The terms' covariances; a large change of each entry of β (zero for padding); each effect's smallest
    meaningful SD; and the least value of each entry of δ."""

    terms: covariance.Terms
    beta_steps: np.ndarray
    units: np.ndarray
    floors: np.ndarray


class Path:
    """Holds nothing. A subclass holds a coordinate t within `edges`, which `to_user` maps to its parameter.

    `effects` are rows that give some of one term's user effects from the working ones. They become the
    term's leading coordinates, with Cholesky's columns; the rest of the root stays symmetric.
    """

    edges = (-math.inf, math.inf)

    def __init__(self, space: Space, effects: Sequence[np.ndarray] = ()) -> None:
        self.space, size, count = space, len(space.units), covariance.count(space.terms)
        self._theta = slice(len(space.beta_steps), len(space.beta_steps) + count)
        placed = covariance.placed(space.terms)
        self._structured = [at for at in placed if covariance.structured((at.term,))]
        self._plain = [at for at in placed if at not in self._structured]
        # The entries of θ that are those of a root, and their places in it.
        self._entries = np.array([i for at in self._plain for i in range(count)[at.theta]], int)
        places = [np.add(np.tril_indices(at.term.width), at.effects.start) for at in self._plain]
        self._rows, self._columns = np.hstack([np.zeros((2, 0), int), *places])
        self._leading, self._forward = np.zeros(size, bool), np.eye(size)
        if effects:
            _, term, span = next(at for at in self._plain if effects[0][at.effects].any())
            given = np.array([row[term] / np.linalg.norm(row) for row in effects])
            rest = np.linalg.qr(given.T, mode="complete")[0].T[len(given) :]
            self._forward[term, term] = np.vstack([given, rest])
            self._leading[term][: len(given)] = True
            self._first = self._theta.start + span.start
        self._back, own = np.linalg.inv(self._forward), np.zeros((count, size, size))
        own[self._entries, self._rows, self._columns] = own[self._entries, self._columns, self._rows] = 1
        self.generators = self._back @ (own * ~np.triu(np.outer(self._leading, np.ones(size, bool)), 1))

    def encode(self, place: Place) -> np.ndarray:
        """x at a place."""
        root, theta = np.zeros_like(self._forward), np.zeros(len(self.generators))
        for _, at, _ in self._plain:
            lower = np.linalg.qr((self._forward @ place.root)[at].T)[1].T
            lower *= np.where(np.diag(lower) < 0, -1, 1)
            rest = slice(self._leading[at].sum(), None)
            vectors, lengths, _ = np.linalg.svd(lower[rest, rest])
            lower[rest, rest] = (vectors * lengths) @ vectors.T
            root[at, at] = lower
        theta[self._entries] = root[self._rows, self._columns]
        for term, at, span in self._structured:
            theta[span] = run(tangents.located, place.root[at] @ place.root[at].T, fixed=(term,))
        return np.concatenate([place.beta, theta, place.log_dispersion])

    def _around(self, x: np.ndarray) -> Iterator[tuple[covariance.Placed, tuple[np.ndarray, ...]]]:
        for at in self._structured:
            yield (
                at,
                run(
                    tangents.around, x[self._theta][at.theta], self.space.units[at.effects], fixed=(at.term,)
                ),
            )

    def decode(self, x: np.ndarray) -> Place:
        root = np.tensordot(x[self._theta], self.generators, 1)
        for at, (own, _, _) in self._around(x):
            at.block(root)[:] = own
        return Place(x[: self._theta.start], root, x[self._theta.stop :])

    def _steps(self, x: np.ndarray) -> np.ndarray:
        """A large change of each entry of x."""
        lengths = np.linalg.norm(self._forward @ np.tensordot(x[self._theta], self.generators, 1), axis=1)
        spread = np.maximum(lengths, self.space.units / np.linalg.norm(self._back, axis=0))
        own, other, by_theta = spread[self._rows], spread[self._columns], np.zeros(len(self.generators))
        by_theta[self._entries] = np.where(self._leading[self._columns], own, np.sqrt(own * other))
        for at, (_, scales, _) in self._around(x):
            by_theta[at.theta] = scales
        return np.concatenate(
            [self.space.beta_steps, by_theta, np.full(len(x) - self._theta.stop, _LOG_STEP)]
        )

    def _free(self, x: np.ndarray) -> Slice:
        lower = np.full(len(x), -np.inf)
        lower[self._theta.stop :] = np.minimum(self.space.floors - x[self._theta.stop :], 0) / _LOG_STEP
        origin = x.copy()
        for at, (_, _, inside) in self._around(x):
            origin[self._theta][at.theta] = inside
        return Slice(origin, np.diag(self._steps(x)), lower)

    def hold(self, x: np.ndarray, t: float) -> Slice:
        """The slice on which the coordinate is t, with its origin near x."""
        return self._free(x)

    def minimum(self, search: Search, x: np.ndarray, t: float, extra: Any) -> Minimum:
        """The best point at which the coordinate is t."""
        return search(self.hold(x, t), extra)

    def coordinate(self, x: np.ndarray) -> float:
        return 0.0

    def tangent(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the slice's origin in t."""
        return np.zeros(len(x))

    def step(self, x: np.ndarray) -> float:
        """A large change of t."""
        return float(1 / np.linalg.norm(self.tangent(x) / np.where(self._steps(x) > 0, self._steps(x), 1)))

    def to_user(self, t: Any) -> Any:
        return t


class Coefficient(Path):
    """Holds `row @ β`. The others start where the `curvature` in β expects them."""

    def __init__(self, space: Space, row: np.ndarray, curvature: np.ndarray) -> None:
        super().__init__(space)
        self._row, used = row, int(np.count_nonzero(space.beta_steps))
        curvature = curvature[:used, :used]
        along = np.linalg.solve(curvature + 1e-14 * np.trace(curvature) * np.eye(used), row[:used])
        self._along = along / (along @ row[:used])
        self._across = np.linalg.qr(row[:used, None], mode="complete")[0] * (np.arange(used) > 0)

    def hold(self, x: np.ndarray, t: float) -> Slice:
        on, used = self._free(x + (t - self.coordinate(x)) * self.tangent(x)), len(self._across)
        on.directions[:used, :used] @= self._across
        return on

    def coordinate(self, x: np.ndarray) -> float:
        return float(self._row @ x[: len(self._row)])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        return np.pad(self._along, (0, len(x) - len(self._along)))


class Spread(Path):
    """Holds the SD of one effect."""

    edges = (0.0, math.inf)

    def __init__(self, space: Space, effect: np.ndarray) -> None:
        super().__init__(space, [effect])
        self._length = np.linalg.norm(effect)
        self._column = self._theta.start + self._entries[self._leading[self._columns]]

    def hold(self, x: np.ndarray, t: float) -> Slice:
        """Over a moderate change the other effects keep their regression on this one, which the data may
        fix far more tightly than any SD."""
        if 0.25 * t < x[self._first] < 4 * t:
            x = x.copy()
            x[self._column] *= t / x[self._first]
        on = self._free(np.where(self.tangent(x), t, x))
        on.directions[:, self._first], on.lower[self._first] = 0, -np.inf
        return on

    def coordinate(self, x: np.ndarray) -> float:
        return float(x[self._first])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x))[self._first]

    def to_user(self, t: Any) -> Any:
        return self._length * t


class Dispersion(Path):
    """Holds `row @ δ`, which the user sees through a `transform`."""

    def __init__(self, space: Space, row: np.ndarray, transform: Callable[[Any], Any], least: float) -> None:
        super().__init__(space)
        self._row, self._transform, self.edges = row, transform, (least, math.inf)
        # The entries that it does not involve keep their own directions, and so their bounds.
        self._held, self._across = np.flatnonzero(row), np.eye(len(row))
        turned = np.linalg.qr(row[self._held, None], mode="complete")[0] * (np.arange(len(self._held)) > 0)
        self._across[np.ix_(self._held, self._held)] = turned

    def hold(self, x: np.ndarray, t: float) -> Slice:
        on, last = self._free(x + (t - self.coordinate(x)) * self.tangent(x)), slice(self._theta.stop, None)
        on.directions[last, last] @= self._across
        on.lower[last][self._held] = -np.inf
        return on

    def coordinate(self, x: np.ndarray) -> float:
        return float(self._row @ x[self._theta.stop :])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        return np.pad(self._row / (self._row @ self._row), (self._theta.stop, 0))

    def to_user(self, t: Any) -> Any:
        return self._transform(t)


class Correlation(Path):
    """Holds the correlation sin t of two effects. Their rows of the root are (a, 0) and b (sin t, cos t),
    for any a, b ≥ 0."""

    edges = (-math.pi / 2, math.pi / 2)

    def hold(self, x: np.ndarray, t: float) -> Slice:
        a, b, pair = self._first, self._first + 1, slice(self._first + 1, self._first + 3)
        x, length, heading = x.copy(), np.linalg.norm(x[pair]), np.array([math.sin(t), math.cos(t)])
        x[pair] = length * heading
        on = self._free(x)
        on.lower[[a, b]] = -np.array([x[a], length]) / on.directions[[a, b], [a, b]]
        on.directions[pair, pair] = np.outer(heading, [on.directions[b, b], 0])
        return on

    def coordinate(self, x: np.ndarray) -> float:
        return math.atan2(x[self._first + 1], x[self._first + 2])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        tangent = np.zeros(len(x))
        tangent[self._first + 1 : self._first + 3] = x[self._first + 2], -x[self._first + 1]
        return tangent

    def step(self, x: np.ndarray) -> float:
        return _ANGLE_STEP

    def to_user(self, t: Any) -> Any:
        return np.sin(t)
