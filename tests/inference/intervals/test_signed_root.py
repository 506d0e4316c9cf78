"""The search for a limit, on profiles that are known in closed form."""

import math

import pytest

from jglmm.inference.intervals.signed_root import Curve, ProfileError, Sample, limit

ANYWHERE = (-math.inf, math.inf)


def curve(deviance, slope, edges=ANYWHERE, reach=math.inf):
    """A profile with its minimum at zero, whose refits fail from further away than `reach`."""

    def at(t, start):
        return Sample(t, math.sqrt(deviance(t)), slope(t) / 2, None) if abs(t - start.t) <= reach else None

    return Curve(at, Sample(0.0, 0.0, 0.0, None), edges, 0.3, 1.0)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_skewed_profile_takes_few_points(side):
    def deviance(t):
        return 2 * (math.expm1(t) - t)

    found, samples = limit(curve(deviance, lambda t: 2 * math.expm1(t)), side, 2.0)
    assert side * found > 0
    assert deviance(found) == pytest.approx(4, abs=1e-7)
    assert len(samples) <= 6


def test_failed_refits_shorten_the_step():
    assert limit(curve(lambda t: t * t, lambda t: 2 * t, reach=0.4), 1, 2.0)[0] == pytest.approx(2)


def test_a_profile_that_stays_low_ends_at_its_edge():
    assert limit(curve(lambda t: t * t, lambda t: 2 * t, (-1.5, 9)), -1, 2.0)[0] == -1.5
    levelling = curve(lambda t: 3 * t * t / (1 + t * t), lambda t: 6 * t / (1 + t * t) ** 2)
    assert limit(levelling, 1, 2.0)[0] == math.inf


def test_a_jump_is_not_taken_for_a_limit():
    with pytest.raises(ProfileError, match="jumps"):
        limit(curve(lambda t: t * t + 9 * (t > 1), lambda t: 2 * t), 1, 2.0)
