"""The distribution of a new response whose family has several predictors, which are jointly normal."""

import numpy as np
from scipy.special import ndtri

from jglmm.core.families.discrete.ordinal import Ordinal
from jglmm.inference.prediction import host_families, states
from jglmm.inference.prediction.quantities import expectation, row_variance
from jglmm.inference.prediction.states import State

_NODES, _MOST_DOUBLINGS = 1024, 200


class _Mixture:
    """Some rows' distribution functions. A binomial response counts successes."""

    def __init__(self, state: State, root: np.ndarray) -> None:
        self.state, self._root, axes = state, root, root.shape[2]
        self._rule = states.scattered_rule(axes, _NODES) if axes else (np.zeros((1, 0)), np.ones(1))

    def __call__(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        nodes, weights = self._rule
        at = self.state.take(rows).at_nodes(self._root[rows], nodes)
        given = host_families.cumulative(at.bound, np.repeat(y, len(nodes)), at.mean, at.dispersion, at.size)
        return given.reshape(len(rows), len(nodes)) @ weights


def _least_count(mixture: _Mixture, share: float, guess: np.ndarray) -> np.ndarray:
    """By doubling until the share is passed, and then by halving."""
    state = mixture.state
    most = state.size if state.family.support == "binomial" else np.full(len(state), np.inf)
    below, above = np.full(len(state), -1.0), most.copy()
    if isinstance(state.family, Ordinal):
        below[:], above[:] = state.family.scores[0] - 1, state.family.scores[-1]
    for _ in range(2 * _MOST_DOUBLINGS):
        if not len(rows := np.flatnonzero(above - below > np.maximum(1, 1e-9 * below))):
            break
        wider = np.maximum(2 * below[rows] + 2, guess[rows])
        y = np.floor(np.where(np.isinf(above[rows]), wider, 0.5 * (below[rows] + above[rows])))
        reached = mixture(y, rows) >= share
        above[rows[reached]], below[rows[~reached]] = y[reached], y[~reached]
    return above / np.where(np.isinf(most), 1.0, most)


def _least_value(mixture: _Mixture, share: float, centre: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For a continuous response, which may have a mass at zero."""
    from scipy.optimize import elementwise

    state, family = mixture.state, mixture.state.family
    rows, found = np.arange(len(state)), np.zeros(len(state))
    if family.has_zeros:
        just_below = mixture(np.full(len(rows), -1e-300), rows) if family.support == "real" else -1.0
        rows = rows[(mixture(np.zeros(len(rows)), rows) < share) | (just_below >= share)]

    def response(u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return host_families.response_at(family, u, centre[rows], unit[rows], 1.0)

    def excess(u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(int)
        return ndtri(np.clip(mixture(response(u, rows), rows), 1e-300, 1 - 2**-53)) - ndtri(share)

    if len(rows):
        bracket = elementwise.bracket_root(excess, -1.0, 1.0, args=(rows,), maxiter=10)
        tolerances = {"xatol": 1e-7, "fatol": 1e-6}
        root = elementwise.find_root(excess, bracket.bracket, args=(rows,), tolerances=tolerances)
        found[rows] = np.where(bracket.f_bracket[1] < 0, np.inf, response(root.x, rows))
    return found


def _exactly(state: State, root: np.ndarray, tail: float) -> list[np.ndarray]:
    rule, mixture = states.smooth_rule(root), _Mixture(state, root)
    centre = states.average(expectation, state, root, rule)

    def square(at: State) -> np.ndarray:
        return (expectation(at) - np.repeat(centre, len(at) // len(centre))) ** 2 + row_variance(at)

    deviation = np.sqrt(square(state.at_nodes(root, rule[0])).reshape(len(state), -1) @ rule[1])
    if state.family.discrete:
        guess = np.nan_to_num(np.minimum(expectation(state) + 2 * deviation, 1e15))
        return [deviation, *(_least_count(mixture, p, guess * (p > 0.5)) for p in (tail, 1 - tail))]
    # A heavy tail leaves no mean or variance to start from.
    centre = np.where(np.isfinite(expectation(state)), expectation(state), state.mean)
    unit = np.where(np.isfinite(deviation), deviation, np.sqrt(state.dispersion))
    return [deviation, *(_least_value(mixture, p, centre, unit) for p in (tail, 1 - tail))]


def _sampled(state: State, root: np.ndarray, tail: float) -> list[float]:
    """For one row, from one block of draws. Every row has the same seed, so none depends on the others."""
    generator = np.random.default_rng(0)
    at = state.at_nodes(root, generator.standard_normal((host_families.BLOCK, root.shape[2])))
    drawn = host_families.draw(at.bound, generator, at.mean, at.dispersion, at.size)
    drawn /= at.size if state.family.support == "binomial" else 1.0
    return [drawn.std(), *np.quantile(drawn, [tail, 1 - tail], method="inverted_cdf")]


def new_response(state: State, covariance: np.ndarray, level: float) -> np.ndarray:
    """(3, rows): the SD and the equal-tailed limits. A binomial response is a proportion of its trials."""
    rows, places = states.distinct(state, covariance)
    state, root, tail = state.take(rows), states.roots(covariance[rows]), (1 - level) / 2
    found = np.empty((3, len(rows)))
    with np.errstate(all="ignore"):
        if state.family.has_cumulative:
            for at in states.chunks(len(rows), max(_NODES, len(states.smooth_rule(root)[1]))):
                found[:, at] = _exactly(state.take(at), root[at], tail)
        else:
            for row in range(len(rows)):
                found[:, row] = _sampled(state.take([row]), root[[row]], tail)
    return states.spread_back(found, places)
