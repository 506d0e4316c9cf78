"""The 2,000 problems. Each is a function of its number alone, and draws its difficulties independently."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

# Each term is a factor and the columns that vary over it.
Terms = tuple[tuple[str, tuple[str, ...]], ...]
STRUCTURES: dict[str, Terms] = {
    "intercept": (("g", ("1",)),),
    "slope": (("g", ("1", "x")),),
    "uncorrelated": (("g", ("1",)), ("g", ("x",))),
    "two slopes": (("g", ("1", "x", "z")),),
    "nested": (("g", ("1",)), ("h", ("1",))),
    "crossed": (("g", ("1",)), ("h", ("1",))),
    "crossed slopes": (("g", ("1", "x")), ("h", ("1", "x"))),
    "maximal": (("g", ("1", "x", "z")), ("h", ("1", "x", "z"))),
}


class Kind(NamedTuple):
    """`trials`: whether a binomial row has more than one. `zero`: the formula of the zero inflation."""

    family: str
    link: str
    structure: str
    trials: bool = False
    zero: str = ""

    @property
    def label(self) -> str:
        if not self.zero:
            return self.family
        return (
            self.family.replace("truncated_", "hurdle ")
            if "truncated" in self.family
            else f"inflated {self.family}"
        )


COUNTS = {
    Kind("gaussian", "identity", "intercept"): 80,
    Kind("gaussian", "identity", "slope"): 140,
    Kind("gaussian", "identity", "uncorrelated"): 60,
    Kind("gaussian", "identity", "two slopes"): 100,
    Kind("gaussian", "identity", "nested"): 80,
    Kind("gaussian", "identity", "maximal"): 100,
    Kind("gaussian", "log", "intercept"): 30,
    Kind("binomial", "logit", "intercept"): 130,
    Kind("binomial", "logit", "slope"): 130,
    Kind("binomial", "logit", "crossed"): 70,
    Kind("binomial", "logit", "crossed slopes"): 40,
    Kind("binomial", "logit", "slope", trials=True): 80,
    Kind("binomial", "probit", "intercept"): 60,
    Kind("binomial", "cloglog", "intercept", trials=True): 60,
    Kind("poisson", "log", "intercept"): 100,
    Kind("poisson", "log", "slope"): 130,
    Kind("poisson", "log", "nested"): 60,
    Kind("poisson", "log", "crossed slopes"): 40,
    Kind("poisson", "identity", "intercept"): 40,
    Kind("negbin", "log", "intercept"): 70,
    Kind("negbin", "log", "slope"): 20,
    Kind("genpoisson", "log", "intercept"): 80,
    Kind("gamma", "log", "intercept"): 70,
    Kind("gamma", "log", "slope"): 60,
    Kind("gamma", "inverse", "intercept"): 30,
    Kind("exponential", "log", "intercept"): 40,
    Kind("beta", "logit", "intercept"): 60,
    Kind("beta", "logit", "slope"): 40,
}
# Shuffled, so that the first few hundred are a fair sample.
_LISTED = [kind for kind, count in COUNTS.items() for _ in range(count)]
KINDS = [_LISTED[place] for place in np.random.default_rng(0).permutation(len(_LISTED))]
COLUMNS = ("1", "x", "z", "w")
Columns = dict[str, np.ndarray]
# From the linear predictor, and the design's columns and codes, to the response's columns.
Respond = Callable[[np.random.Generator, Kind, np.ndarray, Columns], Columns]


class Problem(NamedTuple):
    kind: Kind
    data: pd.DataFrame
    reml: bool

    @property
    def terms(self) -> Terms:
        return STRUCTURES[self.kind.structure]

    @property
    def formula(self) -> str:
        bars = (f"({'' if '1' in own else '0 + '}{' + '.join(own)} | {factor})" for factor, own in self.terms)
        return f"{'cbind(y, failures)' if self.kind.trials else 'y'} ~ x + z + w + {' + '.join(bars)}"


def _codes(rng: np.random.Generator, rows: int, levels: int) -> np.ndarray:
    """Balanced, skewed, or with most levels holding a single row."""
    shares = [np.ones(levels), rng.lognormal(0, 1.5, levels), 1.0 * (np.arange(levels) <= levels // 4)]
    share = shares[rng.integers(3)]
    return np.append(np.arange(levels), rng.choice(levels, rows - levels, p=share / share.sum()))


def _groups(rng: np.random.Generator, structure: str) -> dict[str, np.ndarray]:
    rows = rng.choice([24, 50, 100, 200])
    levels = rng.integers(2, 6) if rng.random() < 0.35 else rng.integers(6, min(0.7 * rows, 40))
    if structure == "nested":
        g = _codes(rng, rows, levels + 2)
        return {"g": g, "h": _codes(rng, levels + 2, rng.integers(2, min(levels + 2, 9)))[g]}
    groups = {"g": _codes(rng, rows, levels)}
    if any(factor == "h" for factor, _ in STRUCTURES[structure]):
        groups["h"] = rng.permutation(np.arange(rows) % rng.integers(2, 9))
    return groups


def _effects(rng: np.random.Generator, levels: int, width: int, large: float) -> np.ndarray:
    """Each SD is zero, tiny, moderate or large; four times in ten the correlations are all ±1."""
    spread = rng.choice([0, 0.03, 0.4, 1, large], width, p=[0.25, 0.15, 0.25, 0.2, 0.15])
    shared = rng.choice([0, 0.6, 1], p=[0.3, 0.3, 0.4])
    common = rng.normal(size=(levels, 1)) * rng.choice([-1, 1], width)
    return spread * (np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=(levels, width)))


def _generalised_poisson(rng: np.random.Generator, mean: np.ndarray, phi: float) -> np.ndarray:
    """Over-dispersed counts are the totals of a branching process. Under-dispersed ones are binomial."""
    if phi < 1:
        trials = np.ceil(mean / (1 - phi**2))
        return rng.binomial(trials.astype(int), mean / trials)
    total = born = rng.poisson(mean / phi)
    while born.any():
        born = rng.poisson((1 - 1 / phi) * born)
        total = total + born
    return total


def _counts(rng: np.random.Generator, kind: Kind, eta: np.ndarray) -> np.ndarray:
    if kind.link == "identity":
        return rng.poisson(np.maximum(rng.choice([2, 5, 30]) + eta, 0.05))
    level = rng.choice([-3, 0, 2, 7, 14], p=[0.2, 0.2, 0.25, 0.15, 0.2])
    mean = np.exp(np.minimum(level + eta, 20))
    if kind.family == "genpoisson":
        return _generalised_poisson(rng, mean, rng.choice([0.7, 1, 1.5, 4]))
    if kind.family == "negbin":
        theta = rng.choice([0.2, 2, 30, 1e9])
        mean = rng.gamma(theta, mean / theta)
    return rng.poisson(mean)


def _response(rng: np.random.Generator, kind: Kind, eta: np.ndarray, _: Columns) -> dict[str, np.ndarray]:
    noise = rng.normal(size=len(eta))
    match kind.family, kind.link:
        case "gaussian", "identity":
            y = (eta + noise + rng.choice([0, 0, 1e4])) * rng.choice([1, 1, 1e-5, 1e6])
        case "gaussian", _:
            y = np.abs(np.exp(2 + eta) + rng.choice([0.1, 2]) * noise)
        case "binomial", link:
            eta = eta + rng.choice([0, -1.5, -3.5]) * (0.55 if link == "probit" else 1)
            means = {"logit": special.expit, "probit": special.ndtr}
            mean = means[link](eta) if link in means else -np.expm1(-np.exp(eta))
            trials = rng.integers(1, rng.choice([4, 30, 100_000]), len(eta)) if kind.trials else 1
            y = rng.binomial(trials, mean)
            return {"y": y, "failures": trials - y}
        case "gamma" | "exponential", link:
            shape = rng.choice([0.3, 2, 20, 2000]) if kind.family == "gamma" else 1
            mean = np.exp(eta) if link == "log" else 1 / np.maximum(4 + eta, 0.2)
            y = rng.gamma(shape, mean / shape) * rng.choice([1, 1, 1e-4, 1e6])
        case "beta", _:
            mean, precision = special.expit(eta + rng.choice([0, -3])), rng.choice([1, 8, 100, 5000])
            y = np.clip(rng.beta(mean * precision, (1 - mean) * precision + 1e-12), 1e-9, 1 - 1e-9)
        case _:
            y = _counts(rng, kind, eta)
    return {"y": y}


def draw(rng: np.random.Generator, kind: Kind, respond: Respond) -> Problem:
    """An awkward design, with the response that `respond` gives it."""
    linear = kind[:2] == ("gaussian", "identity")
    groups = _groups(rng, kind.structure)
    rows = len(groups["g"])
    columns = {"1": np.ones(rows), "x": rng.normal(size=rows)}
    columns["z"] = 1.0 * rng.permutation(np.arange(rows) < rng.choice([0.5, 0.15]) * rows)
    columns["w"] = rng.normal(size=rows) * rng.choice([1, 1, 1, 0.01]) + columns["x"]
    eta = 0.4 * columns["x"] - 0.5 * columns["z"]
    for factor, own in STRUCTURES[kind.structure]:
        codes = groups[factor]
        effects = _effects(rng, codes.max() + 1, len(own), rng.choice([10, 300]) if linear else 2.5)
        eta = eta + (effects[codes] * np.column_stack([columns[name] for name in own])).sum(1)
    response = {name: 1.0 * values for name, values in respond(rng, kind, eta, columns | groups).items()}
    if rng.random() < 0.3:
        for name in "xw":
            columns[name] = (columns[name] + rng.choice([0, 5, 100])) * 10.0 ** rng.integers(-4, 6)
    labels = {factor: [f"{factor}{code:02}" for code in codes] for factor, codes in groups.items()}
    data = pd.DataFrame(response | {name: columns[name] for name in COLUMNS[1:]} | labels)
    return Problem(kind, data, linear and bool(rng.integers(2)))


def problem(number: int) -> Problem:
    """Numbers from 2,000 on give further problems of the same kinds."""
    return draw(np.random.default_rng([1, number]), KINDS[number % len(KINDS)], _response)
