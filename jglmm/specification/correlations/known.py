"""`correlation=matrix`: a known covariance of the residuals, up to the dispersion."""

import dataclasses
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.covariances.residuals.known import Blocks, KnownCovariance
from jglmm.core.solvers.mixing import Pairs
from jglmm.core.solvers.planning.ordering import bucket
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import first_row
from jglmm.specification.correlations import base, matrices
from jglmm.specification.correlations.quotients import Quotient, SparseCorrelation

TEXT = "the known matrix"
# The most entries of all blocks together; and the most products of two effects over those entries, if the
# effects' factors change within the blocks.
MOST_ENTRIES, _MOST_PRODUCTS = 25_000_000, 100_000_000
# A row must keep this share of its variance given the rows before it.
_LEAST_PIVOT = 1e-10
# Blocks up to this size are padded, so that similar data share a program.
_SMALL = 32


def _inverse_roots(stack: np.ndarray) -> np.ndarray:
    """L⁻¹ for each LL', or NaN for one that is not clearly positive definite."""
    try:
        roots = np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        halves = np.array_split(stack, 2)
        return np.nan * stack if len(stack) == 1 else np.concatenate([*map(_inverse_roots, halves)])
    small = stack.shape[1] <= _SMALL
    inverses = np.linalg.inv(roots) if small else np.array([lapack.dtrtri(L, lower=True)[0] for L in roots])
    inverses[np.linalg.diagonal(roots).min(axis=1) ** 2 < _LEAST_PIVOT] = np.nan
    return inverses


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix(base.Series):
    """A series is a block: rows that covary with no others."""

    matrix: sparse.csr_array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        """For a symmetric matrix with a positive diagonal."""
        codes = connected_components(matrix, directed=False)[1]
        return cls(TEXT, codes, base.first_rows(codes), matrix)

    @classmethod
    def given(cls, matrix: Any, frame: Frame) -> Self:
        """From the user's matrix."""
        return cls.of(matrices.on_rows_used(matrix, frame, MOST_ENTRIES))._checked(frame)

    @classmethod
    def restored(cls, saved: dict[str, Any], frame: Frame) -> Self:
        """The inverse of `saved`."""
        lower = sparse.csr_array((saved["values"], (saved["rows"], saved["columns"])), [len(frame.index)] * 2)
        return cls.given(lower + sparse.tril(lower, -1).T, frame)

    def saved(self) -> dict[str, Any]:
        lower = sparse.tril(self.matrix, format="coo")
        return {"kind": self.kind, "rows": lower.row, "columns": lower.col, "values": lower.data}

    @property
    def _entries(self) -> float:
        return float(np.square(np.bincount(self.codes), dtype=float).sum())

    def _checked(self, frame: Frame) -> Self:
        if self._entries > MOST_ENTRIES:
            raise matrices.too_large(self.longest, MOST_ENTRIES)
        for blocks in self._blocks:
            for at in np.flatnonzero(np.isnan(blocks.inverse_root[:, 0, 0]))[:1]:
                rows = np.isin(np.arange(len(self.codes)), blocks.rows[at])
                least = np.linalg.eigvalsh(blocks.matrix[at])[0]
                cure = (
                    "Check its covariances against its variances; if they were rounded, shrink them a little."
                    if least < -1e-8
                    else "Drop rows that others determine, or assume correlations below 1."
                )
                raise InputError(
                    f"The matrix of correlation= is not positive definite: among the {rows.sum():,} rows "
                    f"that begin with {first_row(frame.index, rows)}, the correlations have an eigenvalue of "
                    f"{least:.2g}. {cure}"
                )
        return self

    def check(self, factors: list[RandomFactor], intercepts: list[str], alike: bool) -> None:
        if not any(factor.changes for factor in factors):
            return
        width = sum(term.shape[1] for factor in factors for term in factor.terms)
        if self._entries * width**2 > _MOST_PRODUCTS:
            raise InputError(
                f"The matrix of correlation= ties up to {self.longest:,} rows together, across the levels of "
                f"{next(factor.name for factor in factors if factor.changes)}. With {width} random effects a "
                f"row, its blocks may hold {_MOST_PRODUCTS // width**2:,} entries, and they have "
                f"{self._entries:,.0f}. Set negligible covariances to zero, or use fewer random terms."
            )

    @property
    def kind(self) -> str:
        return "known"

    @cached_property
    def variances(self) -> np.ndarray:
        return self.matrix.diagonal()

    def on(self, frame: Frame, keep: np.ndarray) -> Self:
        return self.of(self.matrix[keep][:, keep])

    def extended(self, added: int) -> Self:
        return self

    @cached_property
    def _blocks(self) -> list[Blocks]:
        """On the fitted rows, with -1 for padding. Sizes up to each power of two go together."""
        sizes, place, sd = np.bincount(self.codes), base.places_within(self.codes), self.variances**0.5
        classes, entries, found = np.ceil(np.log2(np.maximum(sizes, 4))), self.matrix.tocoo(), []
        for size in np.unique(classes):
            chosen = classes == size
            count, size, block = chosen.sum(), int(2**size), (np.cumsum(chosen) - 1)[self.codes]
            count, size = (bucket(int(count), 8), size) if size <= _SMALL else (count, sizes[chosen].max())
            rows, own = np.full((count, size), -1), np.flatnonzero(chosen[self.codes])
            rows[block[own], place[own]] = own
            stack, inside = np.tile(np.eye(size), (count, 1, 1)), chosen[self.codes][entries.row]
            i, j = entries.row[inside], entries.col[inside]
            stack[block[i], place[i], place[j]] = entries.data[inside] / sd[i] / sd[j]
            found.append(Blocks(rows, stack, _inverse_roots(stack)))
        return found

    @cached_property
    def _pairs(self) -> list[np.ndarray]:
        """Both rows of each pair, its place among the entries of all blocks, and its precision."""

        def by_class() -> Iterator[tuple[np.ndarray, ...]]:
            before = 0
            for own in self._blocks:
                left, right = np.broadcast_arrays(own.rows[:, :, None], own.rows[:, None])
                real, precision = (left >= 0) & (right >= 0), own.inverse_root.mT @ own.inverse_root
                yield left[real], right[real], before + np.flatnonzero(real), precision[real]
                before += real.size

        return [np.concatenate(parts) for parts in zip(*by_class(), strict=True)]

    def arranged(self, structure: Structure, crossed: bool) -> KnownCovariance:
        size = len(structure.real)
        place = np.append(structure.positions()[: len(self.codes)], np.int32(size))
        blocks = tuple(dataclasses.replace(own, rows=place[own.rows]) for own in self._blocks)
        rows = np.concatenate([own.rows.ravel() for own in blocks])
        slot, sd, member = np.zeros(size + 1, np.int32), np.ones(size), np.zeros(size, bool)
        slot[rows], sd[place[:-1]], member[place[:-1]] = np.arange(len(rows)), self.variances**0.5, True
        pairs = precision = None
        if crossed and structure.layout.complement is not None:
            left, right, entry, precision = self._pairs
            pairs = Pairs.of(structure.layout, place[left], place[right], entry)
            precision = np.pad(precision, (0, len(pairs.left) - len(left)))
        return KnownCovariance(blocks, slot[:-1], sd, member, pairs, precision, structure.complete)

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        return SparseCorrelation(Quotient.of(self.matrix).scaled(self.variances**-0.5))

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        sd = self.variances[rows] ** 0.5
        return (self.matrix[rows][:, rows] @ (values / sd).T).T / sd, ()

    def decorrelate(self, kappa: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row's innovation, given the rows before it in the table."""
        padded, found = np.append(values, 0.0), np.empty(len(values) + 1)
        for own in self._blocks:
            found[own.rows] = np.einsum("bij,bj->bi", own.inverse_root, padded[own.rows])
        return found[:-1]

    @property
    def identity(self) -> list[np.ndarray]:
        return [self.matrix.indptr, self.matrix.indices, self.matrix.data]

    @property
    def labels(self) -> list[str]:
        return []

    def values(self, kappa: np.ndarray) -> np.ndarray:
        return kappa

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        return kappa

    def kappa(self, value: Any) -> np.ndarray:
        if isinstance(value, float) and np.isnan(value):
            return np.zeros(0)
        raise InputError("A known matrix leaves no correlation to set. Leave that value out.")

    def report(self, kappa: np.ndarray) -> float:
        return np.nan

    def describe(self, kappa: np.ndarray) -> list[str]:
        count = self.codes.max() + 1
        blocks = "one block" if count == 1 else f"{count:,} blocks of up to {self.longest:,} rows"
        shape = "diagonal" if self.longest == 1 else blocks
        return [f"Residual covariance: the dispersion times a known matrix ({shape})"]

    def start_from(self, other: base.Series, kappa: np.ndarray) -> None:
        return None

    def edges(self, smaller: base.Series | None) -> list[int] | None:
        other = sparse.eye_array(len(self.codes)) if smaller is None else getattr(smaller, "matrix", None)
        if other is None:
            return None
        inverse = sparse.diags_array(self.variances**-0.5)
        return [] if abs(inverse @ (self.matrix - other) @ inverse).max() < 1e-10 else None
