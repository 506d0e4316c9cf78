"""`correlation="cs(group)"`: compound symmetry, a random intercept whose variance may be negative."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.covariances.residuals.exchangeable import Exchangeable
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node
from jglmm.specification.correlations import base
from jglmm.specification.correlations.quotients import Quotient, SparseCorrelation


@dataclass(frozen=True, eq=False)
class Groups(base.Series):
    """`link` is the first row of each row's group."""

    @classmethod
    def columns(cls, call: Node) -> tuple[None, list[str]]:
        first, group = base.sides(call)
        if group and first.text != "1":
            raise InputError(f"Compound symmetry has no time. {base.FORMS}")
        return None, group or base.group_columns(first)

    @classmethod
    def read(cls, text: str, call: Node, frame: Frame, saved: dict[str, Any] | None = None) -> "Groups":
        codes = base.series_codes(text, frame, cls.columns(call)[1])
        return cls(text, codes, base.first_rows(codes))

    def check(self, factors: list[RandomFactor], intercepts: list[str], alike: bool) -> None:
        for factor in factors:
            if factor.changes:
                raise InputError(
                    f"With {self.text}, each group must lie within one level of {factor.name}. Write a "
                    "random intercept for the group instead; it is the same model if the correlation is "
                    "positive."
                )
            same = factor.known is None and factor.levels == self.codes.max() + 1
            if alike and same and factor.name in intercepts:
                raise InputError(
                    f"{self.text} and the random intercept of {factor.name} describe the same correlation, "
                    "so the data cannot tell them apart. Keep one of them."
                )

    @property
    def kind(self) -> str:
        return "cs"

    def on(self, frame: Frame, keep: np.ndarray) -> "Groups":
        return self.read(self.text, base.parse_call(self.text), frame)

    def extended(self, added: int) -> Self:
        return replace(self, link=np.append(self.link, len(self.link) + np.arange(added)))

    def arranged(self, structure: Structure, crossed: bool) -> Exchangeable:
        return Exchangeable(self.working_link(structure), np.float64(self.longest))

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        rho = self.report(kappa)
        return SparseCorrelation(Quotient.of((1 - rho) * sparse.eye_array(len(self.codes))), rho)

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        codes = self.codes[rows]
        others = np.array([np.bincount(codes, row)[codes] for row in values]) - values
        return values + 0.4 * others, [others]

    def decorrelate(self, kappa: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As in nlme: a group's first row takes its mean, and each other its Helmert contrast."""
        rho, place = self.values(kappa)[0], base.places_within(self.codes)
        sizes, totals = (np.bincount(self.codes, own)[self.codes] for own in (None, values))
        centred, order = values - totals / sizes, np.argsort(self.codes, kind="stable")
        earlier = np.empty(len(values))
        earlier[order] = np.cumsum(centred[order]) - centred[order]
        contrasts = (place * centred - earlier) / np.sqrt((1 - rho) * np.maximum(place * (place + 1), 1))
        return np.where(place > 0, contrasts, totals / np.sqrt(sizes * (1 + (sizes - 1) * rho)))

    def values(self, kappa: np.ndarray) -> np.ndarray:
        return 1 - self.longest / (np.exp(kappa) + self.longest - 1)

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        rho = self.values(kappa)
        return (1 - rho) * (1 + (self.longest - 1) * rho) / self.longest

    def kappa(self, value: Any) -> np.ndarray:
        rho, least = base.one_number(value), -1 / (self.longest - 1)
        if not least < rho < 1:
            raise InputError(
                f"The correlation of {self.text} must lie between {least:.3f} and 1, not at {rho!r}."
            )
        return np.array([math.log1p(self.longest * rho / (1 - rho))])

    def converted(self, other: base.Series, kappa: np.ndarray) -> np.ndarray | None:
        """Each table's longest series has a say in what its parameter means."""
        if not isinstance(other, Groups):
            return None
        return kappa if other.longest == self.longest else self.kappa(other.report(kappa))
