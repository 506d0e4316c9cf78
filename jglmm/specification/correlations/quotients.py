"""Covariance matrices that are sparse, or whose inverses are, in one form for the host's algebra."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Quotient(NamedTuple):
    """The matrix `top` times the inverse of `bottom`."""

    top: sparse.csr_array
    bottom: sparse.csr_array

    @classmethod
    def of(cls, matrix: Any) -> "Quotient":
        return cls(sparse.csr_array(matrix), sparse.eye_array(matrix.shape[0], format="csr"))

    @classmethod
    def of_inverse(cls, precision: Any) -> "Quotient":
        return cls(*cls.of(precision)[::-1])

    def scaled(self, sd: np.ndarray) -> "Quotient":
        """With its rows and its columns multiplied by these."""
        top, bottom = sparse.diags_array(sd) @ self.top, sparse.diags_array(1 / sd) @ self.bottom
        return Quotient((top @ sparse.diags_array(sd)).tocsr(), (bottom @ sparse.diags_array(sd)).tocsr())

    def on(self, places: np.ndarray) -> "Quotient":
        """The block of some places that are unrelated to all others."""
        return Quotient(self.top[places][:, places], self.bottom[places][:, places])


class SparseCorrelation(NamedTuple):
    """A correlation matrix: `rest`, plus `shared` for every pair of rows of one series."""

    rest: Quotient
    shared: float = 0.0
