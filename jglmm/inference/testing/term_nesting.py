"""Whether some random terms can give the rows every covariance that others can, and on what boundary.

Unstructured terms are linear in their parameters, so least squares decides for all of them together. A
structured term must hold smaller terms whole, and their sum must then have its structure.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from jglmm.core.arrangement import RandomFactor
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms import host
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.solvers.layout import spans

# The share of a vector's length, or of a matrix's sum of squares, that rounding may leave unexplained.
_LEFT, _LEFT_SQUARES = 1e-7, 1e-10
_MOST_WAYS = 256


class Edge(NamedTuple):
    """Where a term of the larger model is when it reproduces the smaller one.

    lost: how many of its variances are zero.
    spare: where some of its parameters have no meaning, the ratio has no chi-square limit (Davies 1977). It
        is at most the ratio for the linear span of the structure, which has so many more parameters.
    """

    lost: int
    spare: int = 0


class _Term(NamedTuple):
    """A random term's level for each row, and its columns. If it is unstructured they are orthogonal, and
    in any case of about mean square one."""

    codes: np.ndarray
    levels: int
    Z: np.ndarray
    structure: TermCovariance | None

    def typical(self, generator: np.random.Generator, side: int) -> np.ndarray:
        """A covariance of its effects that has no special property."""
        if self.structure is not None:
            root = host.root_and_derivatives(self.structure, host.typical_theta(self.structure, side))[0]
            return generator.uniform(1, 2) * root @ root.T
        root = generator.normal(size=(self.Z.shape[1],) * 2)
        return np.eye(len(root)) + root @ root.T / len(root)


def _terms(factors: list[RandomFactor]) -> list[_Term]:
    terms = []
    for factor in factors:
        for Z, own in zip(factor.terms, factor.covariances, strict=True):
            lengths = np.maximum(np.linalg.norm(Z, axis=0), 1e-300)
            if covariance.structured((own,)):
                columns = Z / (lengths.max() if own.whitening == "common" else lengths)
                terms.append(_Term(factor.codes, factor.levels, columns * np.sqrt(len(Z)), own))
            elif (columns := linalg.orth(Z / lengths, 1e-11)).size:
                terms.append(_Term(factor.codes, factor.levels, columns * np.sqrt(len(Z)), None))
    return terms


class _Span:
    """The n × n covariances that some unstructured terms can give the rows. Inner products of such matrices
    need only sums over the cells in which a level of one term meets a level of another."""

    def __init__(self, terms: list[_Term]) -> None:
        self._terms, self._widths = terms, [term.Z.shape[1] for term in terms]
        self._cells: dict[tuple[int, int], Any] = {}

    def _sums(self, a: _Term, b: _Term) -> np.ndarray:
        """(cells, a's columns, b's columns): the products of the columns."""
        if (key := (id(a.codes), id(b.codes))) not in self._cells:
            cell = np.unique(a.codes.astype(np.int64) * b.levels + b.codes, return_inverse=True)[1]
            self._cells[key] = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        return np.stack([self._cells[key] @ (column[:, None] * b.Z) for column in a.Z.T], axis=1)

    def _overlap(self, a: _Term, b: _Term) -> np.ndarray:
        """M, for which vec(A)' M vec(B) is the inner product when the effects have covariances A and B."""
        sums = self._sums(a, b)
        return np.tensordot(sums, sums, (0, 0)).transpose(0, 2, 1, 3).reshape(a.Z.shape[1] ** 2, -1)

    def _shared(self, a: _Term, matrix: np.ndarray, b: _Term) -> np.ndarray:
        """vec(A)' M, without M."""
        sums = self._sums(a, b)
        return np.tensordot(matrix @ sums, sums, ([0, 1], [0, 1])).ravel()

    @cached_property
    def _inverse(self) -> np.ndarray:
        gram = np.block([[self._overlap(a, b) for b in self._terms] for a in self._terms])
        size = np.sqrt(np.diag(gram))
        return linalg.pinvh(gram / np.outer(size, size), rtol=1e-12) / np.outer(size, size)

    def edges(self, inner: list[tuple[_Term, np.ndarray]]) -> list[Edge] | None:
        """Those of its terms when they reproduce others with these covariances; None if they cannot."""
        if not inner or not self._terms:
            return None if inner else [Edge(width) for width in self._widths]
        total = np.zeros(len(self._inverse))
        for term, matrix in inner:
            squares = self._shared(term, matrix, term) @ matrix.ravel()
            shared = np.concatenate([self._shared(term, matrix, other) for other in self._terms])
            if squares - shared @ self._inverse @ shared > _LEFT_SQUARES * squares:
                return None
            total += self._inverse @ shared
        blocks = zip(spans([width**2 for width in self._widths]), self._widths, strict=True)
        spectra = [np.linalg.eigvalsh(total[at].reshape(width, width)) for at, width in blocks]
        if min(values[0] for values in spectra) < -_LEFT:
            return None
        return [Edge(int((values < _LEFT).sum())) for values in spectra]


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    return len(np.unique(pairs)) == len(np.unique(first)) == len(np.unique(second))


class _Embedding(NamedTuple):
    """A smaller term's effects times `mixing` are a larger one's. If the smaller has a level for each
    level and column of the larger, they are `apart`: independent from column to column."""

    mixing: np.ndarray
    apart: bool

    def of(self, matrix: np.ndarray) -> np.ndarray:
        whole = self.mixing @ matrix @ self.mixing.T
        return np.diag(np.diag(whole)) if self.apart else whole


def _embedding(small: _Term, large: _Term, inverse: np.ndarray) -> _Embedding | None:
    """`inverse` is that of the larger term's columns."""
    used = large.Z != 0
    cells = large.codes.astype(np.int64) * used.shape[1] + used.argmax(axis=1)
    apart = not _same_partition(small.codes, large.codes)
    if apart and not (used.sum(axis=1).max() == 1 and _same_partition(small.codes, cells)):
        return None
    mixing = inverse @ small.Z
    exact = np.linalg.norm(large.Z @ mixing - small.Z) <= _LEFT * np.linalg.norm(small.Z)
    return _Embedding(mixing, apart) if exact else None


def _in_structure(term: _Term, matrix: np.ndarray) -> Edge | None:
    """The edge of a structured term with this covariance; None if it has not the structure."""
    own = term.structure
    assert own is not None
    whole = host.completed(own, matrix, np.abs(term.Z).max(axis=0) > 0)
    if whole is None:
        return None
    variances = np.diag(whole)
    varies = variances > _LEFT * variances.max()
    spread = np.sqrt(variances[varies])
    rank = int((np.linalg.eigvalsh(whole[np.ix_(varies, varies)] / np.outer(spread, spread)) > 1e-5).sum())
    usual = np.linalg.matrix_rank(host.root_and_derivatives(own, host.typical_theta(own))[0])
    if rank == usual:
        return Edge(0)
    if varies.all() and (correlations := sum(named.kind == "cor" for named in own.named())):
        # Only they are at an end of their range.
        return Edge(min(own.width - rank, correlations))
    span = own.width if own.whitening == "common" else own.width * (own.width + 1) // 2
    return Edge(own.width - rank, span - own.free)


def _ways(inner: Sequence[_Term], homes: list[dict[int, _Embedding]]) -> Iterator[list[int | None]]:
    """For each smaller term, one of the structured terms that can hold it, or None for the unstructured
    ones. The terms of a `diag`, one a level, stay together."""
    keys = [
        (id(term.codes), *own) if term.Z.shape[1] == 1 and (np.abs(term.Z) < _LEFT).any() else place
        for place, (term, own) in enumerate(zip(inner, homes, strict=True))
    ]
    choices = {key: [None, *own] for key, own in zip(keys, homes, strict=True)}
    for choice in itertools.islice(itertools.product(*choices.values()), _MOST_WAYS):
        chosen = dict(zip(choices, choice, strict=True))
        yield [chosen[key] for key in keys]


def term_edges(small: list[RandomFactor], large: list[RandomFactor]) -> list[Edge] | None:
    """For each random term of `large`, its edge when it reproduces a typical covariance of `small`; None if
    it cannot."""
    inner, outer = _terms(small), _terms(large)
    plain, others = ([term for term in outer if (term.structure is None) == own] for own in (True, False))
    hosts = [(other, np.linalg.pinv(other.Z, 1e-11)) for other in others]
    homes = [{j: way for j, own in enumerate(hosts) if (way := _embedding(term, *own))} for term in inner]
    span, generator = _Span(plain), np.random.default_rng(0)
    sides = (1, -1) if any(term.structure for term in inner) else (1,)
    trials = [[term.typical(generator, side) for term in inner] for side in sides]

    def edges(way: list[int | None], matrices: list[np.ndarray]) -> list[Edge] | None:
        found = []
        for j, other in enumerate(others):
            held = (own[j].of(m) for home, own, m in zip(way, homes, matrices, strict=True) if home == j)
            if (edge := _in_structure(other, sum(held, np.zeros((other.Z.shape[1],) * 2)))) is None:
                return None
            found.append(edge)
        rest = [(term, m) for home, term, m in zip(way, inner, matrices, strict=True) if home is None]
        return None if (of_plain := span.edges(rest)) is None else found + of_plain

    found = [
        edges(way, trials[0])
        for way in _ways(inner, homes)
        if all(edges(way, m) is not None for m in trials[1:])
    ]
    possible = [each for each in found if each is not None]
    # Several ways mean that the smaller model leaves some parameters free, so the worst one counts.
    return max(possible, key=lambda each: sum(edge.spare for edge in each), default=None)
