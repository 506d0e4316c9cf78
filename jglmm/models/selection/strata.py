"""The price, in the extended BIC, of terms that few groups inform."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln

from jglmm.core.arrangement import Structure
from jglmm.core.likelihoods.maximum import Solution
from jglmm.core.selection.candidates import Candidates
from jglmm.models.selection.search import Subset
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel


class Stratum(NamedTuple):
    """A random effect, as the `direction` among all effects, and the fixed columns that it could mimic, as
    a random intercept does a covariate of the groups. `rows` are those of its response."""

    factor: str
    direction: np.ndarray
    levels: int
    rows: int
    mimics: np.ndarray


def _mimicked(X: np.ndarray, z: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The columns that are a multiple of z within each level."""
    squares = np.bincount(codes, z * z)[codes]
    slopes = sparse.csr_array((z / np.where(z != 0, squares, 1.0), (codes, np.arange(len(z))))) @ X
    return np.abs(X - z[:, None] * slopes[codes]).max(axis=0) <= 1e-11 * np.abs(X).max(axis=0)


def _strata(model: Model) -> Iterator[Stratum]:
    start, count = 0, sum(model.widths)
    by_part = model.effect_places if isinstance(model, StackedModel) else [list(range(count))]
    for part, places in zip(model.parts, by_part, strict=True):
        X, effects = part.frame.X, iter(np.eye(count)[places])
        around = (start, len(model.frame.columns) - start - X.shape[1])
        start += X.shape[1]
        for factor in part.factors:
            codes = part.frame.groups[factor.name].codes
            for Z in factor.terms:
                own = [(z, next(effects)) for z in Z.T]
                # The effects of (0 + f | g) add up to an intercept.
                if len(own) > 1 and (Z.sum(axis=1) == 1).all():
                    own.append((np.ones(len(Z)), sum(direction for _, direction in own)))
                for z, direction in own:
                    if (levels := len(np.unique(codes[z != 0]))) < len(z):
                        mimics = np.pad(_mimicked(X, z, codes), around)
                        yield Stratum(factor.name, direction, levels, len(z), mimics)


def multiplicity(offered: int, chosen: int) -> float:
    """Twice the log of the number of models with `chosen` of the `offered` terms."""
    return -2 * (math.log(offered + 1) + betaln(offered - chosen + 1, chosen + 1))


class Prices:
    """What the extended BIC charges for a model's penalised columns, apart from their `multiplicity`.

    A column costs log N, for the N rows of its response. If random effects could mimic a whole term, each
    of its columns belongs to the stratum with the fewest levels, m, and two things change.

    The effective sample size is r m + (1 - r) N, where r is the share of the effect's variance that its
    modes have. With equal groups of n rows and an intraclass correlation ρ, that is N / (1 + (n - 1) ρ).

    If the column leaves the stratum ν degrees of freedom, its likelihood ratio is by chance not χ²(1) but
    m / (ν - 1/2) times that (Bartlett's factor). Its price, with its share of the multiplicity of such
    terms, is multiplied alike. The factor stops growing at ν = 1, so that every model has a score.
    """

    def __init__(self, model: Model, structure: Structure, candidates: Candidates) -> None:
        self._structure, self._candidates, self._known = structure, candidates, model.known
        self._strata = sorted(_strata(model), key=lambda stratum: stratum.levels)
        self._home = np.full(len(model.frame.columns), -1)
        for index, stratum in reversed(list(enumerate(self._strata))):
            self._home[stratum.mimics] = index
        free = np.zeros(len(self._home), bool)
        free[[column for term in candidates.terms if not term.penalised for column in term.columns]] = True
        self._spare = [s.levels - _rank(model.frame.X[:, free & s.mimics]) for s in self._strata]

    def _effective_size(self, stratum: Stratum, solution: Solution | None) -> float:
        if solution is None:
            return stratum.rows
        if stratum.factor in self._known:
            return stratum.levels
        structure, names = self._structure, [factor.name for factor in self._structure.factors]
        own = stratum.direction[structure.user_columns[names.index(stratum.factor)]]
        modes = structure.by_factor(np.asarray(solution.effects))[stratum.factor] @ own
        variance = ((stratum.direction @ structure.basis @ np.asarray(solution.root)) ** 2).sum()
        share = min(modes @ modes / (stratum.levels * variance), 1.0) if variance > 0 else 0.0
        return share * stratum.levels + (1 - share) * stratum.rows

    def of(self, subset: Subset, solution: Solution | None) -> float:
        """For these terms, whose refit is `solution` if it has a maximum."""
        candidates, price = self._candidates, 0.0
        between: list[list[int]] = []
        for index in subset:
            own = list(candidates.terms[index].columns)
            if candidates.sizes[index] and (self._home[own] >= 0).all():
                between.append(own[: candidates.sizes[index]])
            else:
                price += candidates.sizes[index] * math.log(candidates.rows[candidates.responses[index]])
        if not between:
            return price
        columns, offered = np.concatenate(between), candidates.eligible.sum()
        share = multiplicity(offered, min(len(between), offered)) / len(columns)
        for index, count in zip(*np.unique(self._home[columns], return_counts=True), strict=True):
            stratum = self._strata[index]
            left = self._spare[index] - stratum.mimics[columns].sum() + np.arange(count)
            factors = stratum.levels / (np.maximum(left, 1) - 0.5)
            size = self._effective_size(stratum, solution)
            price += factors.sum() * (math.log(size) + share) - count * share
        return price


def _rank(X: np.ndarray) -> int:
    lengths = np.linalg.norm(X, axis=0)
    return int(np.linalg.matrix_rank(X / np.where(lengths > 0, lengths, 1.0))) if X.size else 0
