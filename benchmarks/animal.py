"""An animal model: one record each for related individuals, with their relationship matrix.

    python -m benchmarks.animal [individuals]

The time is that of a first call in a new process, so it includes inverting the matrix and compiling. The
log-likelihood is checked against the same model written in the matrix's eigenvectors.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy import optimize

import jglmm

GENERATIONS, HERITABILITY = 10, 0.4


def relationships(count: int, generator: np.random.Generator) -> np.ndarray:
    """Discrete generations, each bred from a tenth of the last one's males and all of its females."""
    A, size = np.eye(count), count // GENERATIONS
    for child in range(size, count):
        first = (min(child // size, GENERATIONS - 1) - 1) * size
        sire, dam = first + generator.integers(size // 20), first + generator.integers(size // 2, size)
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    return A


def spectral_reml(A: np.ndarray, X: np.ndarray, y: np.ndarray) -> float:
    """The maximum of the restricted log-likelihood, by a search over the ratio of the variances."""
    values, vectors = np.linalg.eigh(A)
    X, y, freedom = vectors.T @ X, vectors.T @ y, len(y) - X.shape[1]

    def deviance(log_ratio: float) -> float:
        variances = 1 + np.exp(log_ratio) * values
        information = X.T / variances @ X
        residual = y - X @ np.linalg.solve(information, X.T / variances @ y)
        scale = residual**2 @ (1 / variances) / freedom
        return (
            np.log(variances).sum()
            + np.linalg.slogdet(information)[1]
            + freedom * (1 + np.log(2 * np.pi * scale))
        )

    return -optimize.minimize_scalar(deviance, (-2, 0)).fun / 2


def main(count: int = 3000) -> None:
    generator = np.random.default_rng(0)
    A, x = relationships(count, generator), generator.normal(size=count)
    genes = np.linalg.cholesky(A) @ generator.normal(size=count)
    y = 10 + x + HERITABILITY**0.5 * genes + (1 - HERITABILITY) ** 0.5 * generator.normal(size=count)
    data = pd.DataFrame({"y": y, "x": x, "animal": np.arange(count)})
    for call in ("first", "second"):
        start = time.perf_counter()
        fit = jglmm.fit("y ~ x + (1 | animal)", data, covariance={"animal": pd.DataFrame(A)})
        print(f"{count:,} individuals, {call} call: {time.perf_counter() - start:.1f} s")
    genetic = fit.varcorr["animal"].iloc[0, 0]
    print(f"converged {fit.converged} in {fit.diagnostics['iterations']} steps")
    print(f"heritability {genetic / (genetic + fit.dispersion):.3f}, simulated with {HERITABILITY}")
    print(
        f"log-likelihood {fit.loglik:.6f}, spectral "
        f"{spectral_reml(A, np.column_stack([0 * x + 1, x]), y):.6f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
