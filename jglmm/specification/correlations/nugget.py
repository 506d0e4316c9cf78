"""`correlation="ar1(time | group, nugget=True)"`: AR(1) plus independent noise."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit

from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.covariances.residuals.nugget import Nugget
from jglmm.core.solvers.mixing import Pairs
from jglmm.errors import InputError
from jglmm.formula.language.syntax import Node
from jglmm.specification.correlations import base
from jglmm.specification.correlations.autoregressive import Times
from jglmm.specification.correlations.quotients import Quotient, SparseCorrelation

# Where a factor changes within a series: the most that the rows times the longest series may be.
_MOST_PAIRS = 10_000_000


def has_nugget(call: Node) -> bool:
    """From the keywords of a call of ar1."""
    given = [(name, value.text) for name, value in dict(call.keywords).items()]
    if given not in ([("nugget", word)] for word in ("True", "TRUE", "False", "FALSE")):
        raise InputError(f"The only option of {call.text} is nugget=True, which estimates a nugget.")
    return given[0][1].lower() == "true"


@dataclasses.dataclass(frozen=True, eq=False)
class NoisyTimes(Times):
    """The nugget is the noise's share of the residual variance, as in nlme."""

    def check(self, factors: list[RandomFactor], intercepts: list[str], alike: bool) -> None:
        for factor in (factor for factor in factors if factor.changes):
            if alike and factor.levels == len(self.codes) and factor.name in intercepts and not factor.known:
                raise InputError(
                    f"The nugget of {self.text} and the random intercept of {factor.name}, which has a level "
                    "for each row, are the same variance. Keep one of them."
                )
            if self.longest * len(self.codes) > _MOST_PAIRS:
                raise InputError(
                    f"{factor.name} changes within the series of {self.text}, which with up to "
                    f"{self.longest:,} rows are too long for that. Leave nugget=True out, and add a random "
                    "intercept with a level for each row: it is the same model."
                )

    def arranged(self, structure: Structure, crossed: bool) -> Nugget:
        plain, pairs, visits = super().arranged(structure, crossed), None, None
        if plain.crossed:
            place, size = structure.positions(), len(structure.real)
            visit, member = (
                base.places_within(self.codes),
                sparse.eye_array(len(self.codes), format="csr")[self.codes],
            )
            left, right = (member @ member.T).nonzero()
            pairs = Pairs.of(structure.layout, place[left], place[right], visit[right] * size + place[left])
            visits = np.zeros((self.longest + -self.longest % 4, size), bool)
            visits[visit, place[: len(visit)]] = True
        return Nugget(**vars(plain), pairs=pairs, visits=visits)

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        share = self.nugget(kappa)
        if (1 - self._at_step(kappa[0])) * self._steps.max() * self.longest < 1e-9 * share:
            # At ρ = 1 the signal has no precision: it is one value for the whole series.
            return SparseCorrelation(Quotient.of(share * sparse.eye_array(len(self.codes))), 1 - share)
        top, bottom = super().in_sparse_form(kappa).rest
        return SparseCorrelation(Quotient((1 - share) * top + share * bottom, bottom))

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        product, slopes = super().times(rows, values)
        return 0.7 * product + 0.3 * values, [*slopes, values - product]

    def nugget(self, kappa: np.ndarray) -> float:
        return float(self.values(kappa)[1])

    @property
    def labels(self) -> list[str]:
        return ["correlation", "nugget"]

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(-math.inf, math.inf), (0.0, math.pi / 2)]

    def values(self, kappa: np.ndarray) -> np.ndarray:
        return np.stack([self.rho(kappa[..., 0]), np.sin(np.clip(kappa[..., 1], 0, np.pi / 2)) ** 2], -1)

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        angle = kappa[..., 1]
        return np.stack([super().slopes(kappa[..., 0]), np.sin(2 * angle) * (angle < np.pi / 2)], -1)

    def wald(self, index: int, kappa: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The nugget's are on the logit scale. A boundary is one limit, and leaves the other unknown."""
        if index == 0:
            return super().wald(index, kappa, reach)
        if (nugget := self.values(kappa)[1]) in (0, 1):
            return np.where(np.arange(2) == nugget, nugget, np.nan)
        return expit(logit(nugget) + reach / (nugget * (1 - nugget)))

    def kappa(self, value: Any) -> np.ndarray:
        both = [value[name] for name in self.labels if name in value] if hasattr(value, "keys") else value
        if np.shape(both) != (2,) or not 0 <= both[1] <= 1:
            raise InputError(
                f"{self.text} has two parameters. Give {{'correlation': ..., 'nugget': ...}}, with a nugget "
                f"between 0 and 1, and not {value!r}."
            )
        return np.append(super().kappa(both[0]), math.asin(math.sqrt(both[1])))

    def report(self, kappa: np.ndarray) -> pd.Series:
        return pd.Series(self.values(kappa), self.labels)

    def describe(self, kappa: np.ndarray) -> list[str]:
        nugget = self.values(kappa)[1]
        return [*super().describe(kappa), f"Nugget, as a share of the residual variance: {nugget:.4g}"]

    def start_from(self, other: base.Series, kappa: np.ndarray) -> Any:
        if (rho := super().start_from(other, kappa)) is None:
            return None
        return rho, other.values(kappa)[1] if isinstance(other, NoisyTimes) else 0.1

    @property
    def meaning(self) -> Hashable:
        return "nugget", super().meaning

    def edges(self, smaller: base.Series | None) -> list[int] | None:
        if smaller is None:
            return [1]
        same = isinstance(smaller, Times) and np.array_equal(smaller.time, self.time)
        if not (same and np.array_equal(smaller.link, self.link)):
            return None
        return [] if isinstance(smaller, NoisyTimes) else [1]

    def loses_meaning(self, factors: list[RandomFactor]) -> bool:
        return True
