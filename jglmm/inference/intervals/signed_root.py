"""One parameter's profile: where the root of the rise in deviance reaches a given height.

That root is nearly linear in the parameter, and its slope is free:
the other parameters are at their best, so only the deviance's partial derivative counts. Newton's method
therefore needs about three points a limit. A bracket guards it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MOST_POINTS, _MOST_FAILURES = 80, 12
# Newton's last step squares this error of the root.
_TOLERANCE = 1e-4
# A change of the root below this over several large steps is an asymptote.
_LEVEL = 1e-4


class ProfileError(Exception):
    """A limit could not be found. The message says why."""


class Sample(NamedTuple):
    """At t: the root of the rise in deviance, the slope of half the deviance, and a warm start."""

    t: float
    height: float
    slope: float
    state: Any


class Curve(NamedTuple):
    """A profile.

    at: the sample at t, searched for from another sample; None if that search fails.
    error: a guess at the standard error of t. step: a large change of t.
    ceiling: a height that the profile is known to stay under.
    check: a sample, or a lower one at its t that a search from elsewhere finds.
    """

    at: Callable[[float, Sample], Sample | None]
    best: Sample
    edges: tuple[float, float]
    error: float
    step: float
    ceiling: float = math.inf
    check: Callable[[Sample], Sample] = lambda sample: sample


def _levelled(curve: Curve, before: Sample, after: Sample) -> bool:
    """Whether the profile has stopped rising for good. One that has not yet begun to rise must be
    followed further, since the estimate itself may lie far out on an asymptote."""
    far = abs(after.t - curve.best.t) > 8 * curve.step or after.height > 0.1
    # Further out rounding may hide the level, so a slope that is all but gone counts too.
    level = _LEVEL * (10 if abs(after.slope) * curve.step < _LEVEL * after.height else 1)
    return far and abs(after.t - before.t) >= curve.step and abs(after.height - before.height) < level


def limit(curve: Curve, side: int, height: float) -> tuple[float, list[Sample]]:
    """The t below (`side` -1) or above (1) the estimate at which the profile reaches `height`, or the
    edge if it never does; and the samples that were taken on the way."""
    edge, inner, outer, failures = curve.edges[side > 0], curve.best, None, 0
    samples: list[Sample] = []
    if curve.ceiling < height or side * (edge - inner.t) <= 0:
        return edge, []
    t = inner.t + side * min(height * curve.error, curve.step)
    while len(samples) < _MOST_POINTS and failures < _MOST_FAILURES:
        t = edge if side * (t - edge) > 0 else t
        near = outer is not None and outer.t != edge and outer.height - height < height - inner.height
        start = outer if outer is not None and near else inner
        found = curve.at(t, start)
        if found is None:
            t, failures = 0.5 * (t + start.t), failures + 1
            continue
        jumps = outer is not None and abs(outer.t - inner.t) < 1e-3 * abs(outer.t - curve.best.t)
        if abs(found.height - height) < _TOLERANCE or (jumps and found.height > height):
            followed, found = found, curve.check(found)
            # The samples further out followed the same lesser maximum.
            outer = outer if found is followed else None
        samples.append(found)
        rising = side * found.slope > 0 and found.height > 0
        newton = t + (height - found.height) * found.height / found.slope if rising else side * math.inf
        if abs(found.height - height) < _TOLERANCE:
            return float(np.clip(newton if rising else t, *curve.edges)), samples
        if found.height > height:
            outer = found
        elif t == edge or (outer is None and math.isinf(edge) and _levelled(curve, inner, found)):
            return edge, samples
        else:
            inner = found
        if outer is None:
            travelled = abs(t - curve.best.t)
            longest = max(travelled, min(8 * travelled, curve.step))
            t += side * min(abs(newton - t), longest)
        elif abs(outer.t - inner.t) > 1e-6 * abs(outer.t - curve.best.t):
            t = newton if (newton - inner.t) * (outer.t - newton) > 0 else 0.5 * (inner.t + outer.t)
        else:
            raise ProfileError("the deviance jumps there, so the likelihood has several maxima")
    raise ProfileError("the other parameters could not be refitted on the way there")


def trace(curve: Curve, side: int, height: float, count: int) -> list[Sample]:
    """`count` evenly spaced samples out to `limit`; where there is none, as far as the profile rises."""
    end, samples = limit(curve, side, height)
    if math.isinf(end):
        end = next(sample.t for sample in samples if sample.height >= 0.99 * samples[-1].height)
    last, samples = curve.best, []
    for t in np.linspace(last.t, end, count + 1)[1:] if abs(end - last.t) > 1e-4 * curve.error else ():
        if (found := curve.at(t, last)) is not None:
            samples.append(last := curve.check(found))
    return samples
