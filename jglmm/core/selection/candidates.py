"""The columns that a penalty sees: each term's own, standardised."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

# A direction shorter than this, beside the columns that it comes from, is rounding.
_DEPENDENT = 1e-11


class Term(NamedTuple):
    """A fixed term: its coded columns, and all the terms that a model must hold if it holds this one."""

    columns: tuple[int, ...]
    needs: tuple[int, ...]
    penalised: bool
    response: int = 0


@dataclass(frozen=True, eq=False)
class Candidates:
    """Standardised columns, as (columns, rows). `member` is each row's response, and a column is zero
    outside its own. Means are weighted by `shares`, which are the weights over their response's total.

    fixed: spans the unpenalised terms, orthogonal with mean square 1; `free` counts them by response.
    X: the penalised terms in turn, `owner` being each column's. A term's columns are orthogonal to each
        other and to the terms that it needs, the intercept among them, and have mean square 1.
    eligible: by term, whether the penalty may let it in. A copy of an earlier term may not, nor one
        that adds nothing to the unpenalised terms.
    basis: the coded columns' coefficients are `basis @ [those of fixed, those of X]`.
    """

    terms: Sequence[Term]
    fixed: np.ndarray
    free: np.ndarray
    X: np.ndarray
    owner: np.ndarray
    eligible: np.ndarray
    basis: Any
    member: np.ndarray
    shares: np.ndarray
    totals: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each term's number of columns in X."""
        return np.bincount(self.owner, minlength=len(self.terms))

    @cached_property
    def responses(self) -> np.ndarray:
        """Each term's response."""
        return np.array([term.response for term in self.terms])

    @cached_property
    def rows(self) -> np.ndarray:
        """Each response's number of rows."""
        return np.bincount(self.member, self.shares > 0)

    @property
    def wide(self) -> bool:
        """Whether some response has more columns than rows."""
        return bool((self.free + self.counts(range(len(self.terms))) > self.rows).any())

    def subset(self, b: np.ndarray) -> tuple[int, ...]:
        """The penalised terms that have a coefficient in b, and those that they need."""
        inside = set(self.owner[b != 0].tolist())
        inside.update(*{self.terms[index].needs for index in inside})
        return tuple(sorted(index for index in inside if self.terms[index].penalised))

    def counts(self, subset: Iterable[int]) -> np.ndarray:
        """How many columns these terms give to each response."""
        chosen = list(subset)
        return np.bincount(self.responses[chosen], self.sizes[chosen], len(self.free)).astype(int)

    def span(self, subset: Sequence[int]) -> np.ndarray:
        """Orthogonal columns of mean square 1 for the unpenalised terms and these."""
        chosen, parts = np.isin(self.owner, subset), []
        for response, fixed in enumerate(np.split(self.fixed, np.cumsum(self.free)[:-1])):
            X = np.concatenate([fixed, self.X[chosen & (self.responses[self.owner] == response)]])
            values, vectors = np.linalg.eigh((X * self.shares) @ X.T)
            kept = values > 1e-13 * values.max(initial=0)
            parts.append((vectors[:, kept] / np.sqrt(values[kept])).T @ X)
        return np.concatenate(parts)


def _whitening(X: np.ndarray, root: np.ndarray) -> np.ndarray:
    """B for which the rows of B'X diag(root) are orthonormal, and span all but what is rounding."""
    _, lengths, directions = np.linalg.svd(np.linalg.qr((X * root).T, mode="r"), full_matrices=False)
    kept = lengths > _DEPENDENT
    return directions[kept].T / lengths[kept]


def _columns(terms: Sequence[Term], indices: Sequence[int]) -> list[int]:
    return [column for index in indices for column in terms[index].columns]


def _standardise(
    X: np.ndarray, shares: np.ndarray, terms: Sequence[Term]
) -> Iterator[tuple[int, np.ndarray, list[int], np.ndarray]]:
    """Each penalised term, its new columns, the coded ones that they mix, and how. Terms with the same
    needs are projected together."""
    root, alike = np.sqrt(shares), defaultdict(list)
    for index, term in enumerate(terms):
        if term.penalised:
            alike[term.needs].append(index)
    for needs, indices in alike.items():
        before = _columns(terms, needs)
        whitening = _whitening(X[before], root)
        margins, rest = whitening.T @ X[before], X[_columns(terms, indices)]
        loadings = np.zeros((len(margins), len(rest)))
        # The second pass takes up what rounding left of the first.
        for _ in range(2):
            part = (margins * shares) @ rest.T
            rest -= part.T @ margins
            loadings += part
        taken, lengths, at = -whitening @ loadings, np.sqrt(np.einsum("pn,pn,n->p", rest, rest, shares)), 0
        for index in indices:
            own = slice(at, at := at + len(terms[index].columns))
            if own.stop - own.start == 1:
                mixing = 1 / lengths[None, own][:, lengths[own] > _DEPENDENT]
            else:
                mixing = _whitening(rest[own], root)
            rows = [*terms[index].columns, *before]
            yield index, mixing.T @ rest[own], rows, np.concatenate([mixing, taken[:, own] @ mixing])


def _eligible(
    X: np.ndarray, fixed: np.ndarray, shares: np.ndarray, owner: np.ndarray, count: int
) -> np.ndarray:
    outside = 1 - (((fixed * shares) @ X.T) ** 2).sum(0)
    eligible = np.bincount(owner, outside, count) > 1e-12
    # Terms with one span have the same projections of any vector; two vectors tell all others apart.
    probes = np.random.default_rng(0).standard_normal((2, X.shape[1])) * np.sqrt(shares)
    keys = np.stack([np.sqrt(np.bincount(owner, (X @ probe) ** 2, count)) for probe in probes], axis=1)
    first = np.unique(keys.round(8), axis=0, return_index=True)[1]
    return eligible & np.isin(np.arange(count), first)


def standardise(X: np.ndarray, weights: np.ndarray, member: np.ndarray, terms: Sequence[Term]) -> Candidates:
    """From the coded columns, as (columns, rows). Rows of weight zero take no part, but are transformed."""
    totals = np.bincount(member, weights)
    shares = weights / np.where(totals > 0, totals, 1.0)[member]
    unit = np.maximum(X.max(axis=1), -X.min(axis=1))
    unit[unit == 0] = 1.0
    X, parts = X / unit[:, None], []
    for response in range(len(totals)):
        own = _columns(terms, [j for j, t in enumerate(terms) if t.response == response and not t.penalised])
        whitening = _whitening(X[own], np.sqrt(shares))
        parts.append((-1, whitening.T @ X[own], own, whitening))
    parts += sorted(_standardise(X, shares, terms), key=lambda part: part[0])
    indices, blocks, rows, mixings = zip(*parts, strict=True)
    widths = [len(block) for block in blocks]
    values = np.concatenate([mixing.ravel("F") for mixing in mixings])
    places = np.array([row for own, width in zip(rows, widths, strict=True) for row in own * width], int)
    ends = np.cumsum(np.repeat([len(own) for own in rows], widths))
    basis = sparse.csc_array((values / unit[places], places, np.append(0, ends)), (len(X), sum(widths)))
    free = np.array(widths[: len(totals)])
    (fixed, columns), owner = np.split(np.concatenate(blocks), [free.sum()]), np.repeat(indices, widths)
    owner = owner[owner >= 0]
    eligible = _eligible(columns, fixed, shares, owner, len(terms))
    return Candidates(terms, fixed, free, columns, owner, eligible, basis, member, shares, totals)
