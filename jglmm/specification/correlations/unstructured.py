"""`correlation="us(visit | id)"`: a correlation for each pair of visits."""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from jglmm.alignment import by_name
from jglmm.core.arrangement import Structure
from jglmm.core.covariances.residuals.unstructured import SINGULAR, Unstructured, pair_places
from jglmm.core.solvers.planning.ordering import bucket
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node
from jglmm.formula.tables.levels import find_levels
from jglmm.formula.tables.table import first_row
from jglmm.specification.correlations import base
from jglmm.specification.correlations.autoregressive import Times
from jglmm.specification.correlations.exchangeable import Groups
from jglmm.specification.correlations.quotients import Quotient, SparseCorrelation

_MOST_VISITS, _MOST_SHOWN = 50, 12
# A search that fails with an eigenvalue below this was on its way to zero.
_NEARLY_SINGULAR = 1e-3


@dataclass(frozen=True, eq=False)
class Visits(base.Series):
    """`link` is the first row of each row's series, and `visit` its place among the `names`."""

    visit: np.ndarray
    names: pd.Index

    @classmethod
    def columns(cls, call: Node) -> tuple[str | None, list[str]]:
        name, group = super().columns(call)
        if not group:
            raise InputError(f"Name the subjects whose visits correlate, as in 'us({name} | id)'.")
        return name, group

    @classmethod
    def read(cls, text: str, call: Node, frame: Frame, saved: dict[str, Any] | None = None) -> "Visits":
        name, columns = cls.columns(call)
        assert name is not None
        visits, codes = find_levels(frame.source_columns[name], name), base.series_codes(text, frame, columns)
        return cls.of(text, codes, visits.codes, visits.levels.rename(name), frame.index)

    @classmethod
    def of(cls, text: str, codes: np.ndarray, visit: np.ndarray, names: pd.Index, index: pd.Index) -> Self:
        """From each row's series and visit, if these determine every correlation."""
        if len(names) > _MOST_VISITS:
            raise InputError(
                f"{text} has {len(names):,} visits, with a correlation for each pair, and takes up to "
                f"{_MOST_VISITS}. Number the scheduled visits, or use ar1(time | group)."
            )
        series = cls(text, codes, base.first_rows(codes), visit, names)
        if (repeated := series._grid(np.arange(len(codes)), -1)[visit, codes] != np.arange(len(codes))).any():
            raise InputError(
                f"The visit {names[visit[repeated.argmax()]]} repeats within a series of {text}, first in "
                f"{first_row(index, repeated)}. Name finer groups, as in us(visit | a:b), or average "
                "the repeats."
            )
        seen = series._grid(np.ones(len(codes)), 0.0)
        if len(apart := np.argwhere(np.triu(seen @ seen.T == 0))):
            more = f" ({len(apart)} pairs are never seen together)" * (len(apart) > 1)
            raise InputError(
                f"No series of {text} has both the visits {names[apart[0, 0]]} and {names[apart[0, 1]]}"
                f"{more}, so the data say nothing of their correlation. Merge or leave out rare visits, "
                "or use ar1(time | group)."
            )
        return series

    def _grid(self, values: np.ndarray, absent: Any, series: int | None = None) -> np.ndarray:
        """(visits, series), from a value for each row."""
        grid = np.full((len(self.names), series or self.codes.max() + 1), absent, values.dtype)
        grid[self.visit, self.codes] = values
        return grid

    @property
    def kind(self) -> str:
        return "us"

    def on(self, frame: Frame, keep: np.ndarray) -> Self:
        codes = np.unique(self.codes[keep], return_inverse=True)[1]
        return replace(self, codes=codes, link=base.first_rows(codes), visit=self.visit[keep])

    def extended(self, added: int) -> Self:
        return self

    def arranged(self, structure: Structure, crossed: bool) -> Unstructured:
        series, place = int(self.codes.max()) + 1, structure.positions()[: len(self.codes)].astype(np.int32)
        series = bucket(series, 16) if len(structure.real) > structure.rows else series
        slot = np.full(len(structure.real), -1, np.int32)
        slot[place] = self.visit.astype(np.int32) * series + self.codes
        return Unstructured(
            self._grid(place, -1, series), slot, crossed and structure.layout.complement is not None
        )

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        member = sparse.eye_array(self.codes.max() + 1, format="csr")[self.codes]
        left, right = (member @ member.T).nonzero()
        entries = self.matrix(kappa)[self.visit[left], self.visit[right]]
        return SparseCorrelation(Quotient.of(sparse.csr_array((entries, (left, right)))))

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        count, visit = len(self.names), self.visit[rows]
        codes = np.unique(self.codes[rows], return_inverse=True)[1]
        grid = np.zeros((len(values), count, codes.max() + 1))
        grid[:, visit, codes] = values
        matrix = np.corrcoef(np.random.default_rng(0).normal(size=(count, 2 * count + 2)))
        slopes = (
            grid[:, a, codes] * (visit == b) + grid[:, b, codes] * (visit == a)
            for a, b in itertools.combinations(range(count), 2)
        )
        return (matrix @ grid)[:, visit, codes], slopes

    def decorrelate(self, kappa: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row's innovation, given the earlier visits that its series has."""
        matrix, grid = self.matrix(kappa), self._grid(values, 0.0)
        patterns, kinds = np.unique(
            self._grid(np.ones(len(values), bool), False), axis=1, return_inverse=True
        )
        for kind, seen in enumerate(patterns.T):
            at = np.ix_(seen, kinds.ravel() == kind)
            grid[at] = np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(seen, seen)]), grid[at])
        return grid[self.visit, self.codes]

    @property
    def identity(self) -> list[np.ndarray]:
        return [self.codes, self.visit]

    @cached_property
    def labels(self) -> list[str]:
        return [f"correlation({a}, {b})" for a, b in itertools.combinations(self.names, 2)]

    def values(self, kappa: np.ndarray) -> np.ndarray:
        return np.tanh(kappa)

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        return np.cosh(kappa) ** -2.0

    def value_of(self, index: int, entry: Any) -> Any:
        return np.tanh(entry)

    def matrix(self, kappa: np.ndarray) -> np.ndarray:
        return np.append(1.0, np.tanh(kappa))[pair_places(len(self.names))]

    def kappa(self, value: Any) -> np.ndarray:
        count, what = len(self.names), f"The correlation of {self.text}"
        if isinstance(value, pd.DataFrame):
            names = [str(name) for name in self.names]
            value = by_name(value.rename(index=str, columns=str), names, what)
        matrix = np.asarray(value, float)
        matrix = matrix + (1 - matrix) * np.eye(count) if matrix.ndim == 0 else matrix
        if matrix.shape != (count, count):
            raise InputError(
                f"{what} must be a number or a {count} x {count} matrix, as `fit.correlation` is."
            )
        proper = np.allclose(matrix, matrix.T, 0, 1e-8) and np.allclose(np.diag(matrix), 1, 0, 1e-8)
        if not proper or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"{what} must be symmetric and positive definite, with ones on its diagonal.")
        return np.arctanh(matrix[np.triu_indices(count, 1)])

    def report(self, kappa: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.matrix(kappa), self.names.copy(), self.names.copy())

    def describe(self, kappa: np.ndarray) -> list[str]:
        head, names, matrix = (
            f"Residual correlation, {self.text}:",
            list(map(str, self.names)),
            self.matrix(kappa),
        )
        if len(names) > _MOST_SHOWN:
            values = self.values(kappa)
            return [f"{head} from {values.min():.3f} to {values.max():.3f}; `correlation` has the matrix"]
        side, width = max(map(len, names)), max(6, *map(len, names))
        cells = [names[:-1], *([f"{value:.3f}" for value in matrix[i, :i]] for i in range(1, len(names)))]
        rows = zip(["", *names[1:]], cells, strict=True)
        return [head, *(f"  {name:<{side}}" + "".join(f" {c:>{width}}" for c in own) for name, own in rows)]

    def _least(self, kappa: np.ndarray) -> tuple[float, np.ndarray]:
        """The least eigenvalue, and its vector."""
        values, vectors = np.linalg.eigh(self.matrix(np.nan_to_num(kappa)))
        return values[0], vectors[:, 0]

    def is_flat(self, kappa: np.ndarray) -> bool:
        return bool(self._least(kappa)[0] < SINGULAR)

    def _dependent(self, vector: np.ndarray) -> str:
        names = ", ".join(map(str, self.names[np.abs(vector) > 0.01 * np.abs(vector).max()]))
        return (
            f"the correlation matrix of {self.text} runs to a singular one, in which the residuals of "
            f"{names} are linearly dependent. Too few series have these visits together, or one visit "
            "repeats the others. Leave a visit out, or use ar1 or cs"
        )

    def doubts(self, kappa: np.ndarray) -> list[str]:
        least, vector = self._least(kappa)
        return [f"Standard errors and tests are unreliable: {self._dependent(vector)}."] * bool(
            least < SINGULAR
        )

    def stalled(self, kappa: np.ndarray) -> str | None:
        least, vector = self._least(kappa)
        return self._dependent(vector) if least < _NEARLY_SINGULAR else None

    def start_from(self, other: base.Series, kappa: np.ndarray) -> Any:
        return None if other.is_flat(kappa) or np.isnan(kappa).any() else super().start_from(other, kappa)

    @property
    def meaning(self) -> Hashable:
        return self.kind, tuple(map(str, self.names))

    def edges(self, smaller: base.Series | None) -> list[int] | None:
        if smaller is None:
            return []
        if not isinstance(smaller, Visits | Times | Groups):
            return None
        if not np.array_equal(base.first_rows(smaller.codes), self.link):
            return None
        if isinstance(smaller, Visits):
            return [] if np.array_equal(base.first_rows(smaller.visit), base.first_rows(self.visit)) else None
        if isinstance(smaller, Times):
            # Each pair of visits must be equally far apart in every series.
            time = np.ma.masked_invalid(self._grid(smaller.time, np.nan))
            return [] if all((np.ma.ptp(abs(time - own), axis=1) < 1e-9).all() for own in time) else None
        return []
