"""The `Path`s that hold an SD or a correlation of a structured term, in the term's own θ."""

import math
from typing import Any

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.correlated import Correlated
from jglmm.core.postfit import tangents
from jglmm.core.postfit.profile import Minimum, Slice, Tie
from jglmm.core.runtime.programs import run
from jglmm.inference.intervals.profile_coordinates import Path, Search, Space
from jglmm.inference.intervals.signed_root import ProfileError

_ANGLE_STEP, _FIRST_STIFFNESS, _MOST_ROUNDS = 0.5, 1e3, 20
# A tie holds when its quadratic term is below this share of a unit of deviance.
_TIGHT = 1e-6


class _Entry(Path):
    """Holds one entry of θ."""

    def __init__(self, space: Space, entry: int) -> None:
        super().__init__(space)
        self._entry = self._theta.start + entry

    def hold(self, x: np.ndarray, t: float) -> Slice:
        on = self._free(x)
        on.origin[self._entry], on.directions[:, self._entry] = t, 0
        return on

    def coordinate(self, x: np.ndarray) -> float:
        return float(x[self._entry])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x))[self._entry]


class _Deviation(_Entry):
    """The coordinate is the root of an SD, which is `length` times larger for the user."""

    edges = (0.0, math.inf)

    def __init__(self, space: Space, entry: int, length: float) -> None:
        super().__init__(space, entry)
        self._length = length

    def to_user(self, t: Any) -> Any:
        return self._length * t**2


class _FirstAngle(_Entry):
    """A term's first correlation depends on its first angle alone."""

    edges = (-math.pi / 2, math.pi / 2)

    def __init__(self, space: Space, entry: int, term: Correlated) -> None:
        super().__init__(space, entry)
        self._term = term

    def step(self, x: np.ndarray) -> float:
        return _ANGLE_STEP

    def to_user(self, t: Any) -> Any:
        found = run(tangents.correlations, np.full(len(self._term.shared), t), fixed=(self._term,))[0][0]
        return math.copysign(1, found) if abs(found) > 1 - 1e-14 else found


class _Tied(Path):
    """Holds the correlation sin t that is at `index` among the term's, and depends on several angles."""

    edges = (-math.pi / 2, math.pi / 2)

    def __init__(self, space: Space, entry: int, term: Correlated, index: int) -> None:
        super().__init__(space)
        self._term, self._index, self._stiffness = term, index, _FIRST_STIFFNESS
        self._angles = slice(self._theta.start + entry, self._theta.start + entry + len(term.shared))

    def _correlation(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = run(tangents.correlations, x[self._angles], fixed=(self._term,))
        return float(np.clip(values[self._index], -1, 1)), slopes[self._index]

    def minimum(self, search: Search, x: np.ndarray, t: float, extra: Any) -> Minimum:
        row, target = np.eye(len(self._term.shared))[self._index], np.float64(math.sin(t))
        on, multiplier, last = self._free(x), 0.0, math.inf
        for _ in range(_MOST_ROUNDS):
            weights = np.float64(multiplier), np.float64(self._stiffness)
            found = search(on._replace(tie=Tie(row, target, *weights, self._term, self._angles.start)), extra)
            distance = self._correlation(found.x)[0] - target
            if not found.converged or self._stiffness * distance**2 < _TIGHT:
                return found
            multiplier += self._stiffness * distance
            self._stiffness *= 10 if abs(distance) > 0.1 * last else 1
            on, extra, last = self._free(found.x)._replace(origin=found.x), found.extra, abs(distance)
        return found._replace(converged=False)

    def coordinate(self, x: np.ndarray) -> float:
        return math.asin(self._correlation(x)[0])

    def tangent(self, x: np.ndarray) -> np.ndarray:
        (value, slopes), tangent = self._correlation(x), np.zeros(len(x))
        tangent[self._angles] = slopes * math.sqrt(1 - value**2) / max(slopes @ slopes, 1e-20)
        return tangent

    def step(self, x: np.ndarray) -> float:
        return _ANGLE_STEP

    def to_user(self, t: Any) -> Any:
        return np.sin(t)


def term_path(space: Space, at: covariance.Placed, entry: tuple[int, int], length: float) -> Path:
    """For the parameter that an entry of the term's Σ has. `length` takes its row's SD to the user's."""
    if not isinstance(term := at.term, Correlated):
        raise ProfileError(f"the parameters of {term.name}() have no profile")
    index = next(index for index, named in enumerate(term.named()) if entry in named.entries)
    if index < term.sds:
        if not length:
            raise ProfileError("the effect's column is zero")
        return _Deviation(space, at.theta.start + index, length)
    if index == term.sds:
        return _FirstAngle(space, at.theta.start + index, term)
    return _Tied(space, at.theta.start + term.sds, term, index - term.sds)
