"""Animal models: related individuals, with their pedigree or their dense relationship matrix.

    python -m benchmarks.animal [case ...]

Each case has a new process, so its first call includes compilation and its peak memory is its own. The
log-likelihood of `dense` is checked against the same model written in the matrix's eigenvectors.
"""

import multiprocessing
import os
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

import jglmm
from benchmarks.worker import peak_bytes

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


def dense(count: int = 3000) -> None:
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


def population(count: int, generations: int, offspring: int, herds: int) -> pd.DataFrame:
    """Discrete generations, mated at random; a sire has so many `offspring` on average, and a dam two."""
    generator, size = np.random.default_rng(0), count // generations
    first = np.repeat(np.arange(-1, generations - 1) * size, size)
    sire = first + generator.integers(size // offspring, size=count)
    dam = first + generator.integers(size // 2, size, count)
    genes, herd = generator.normal(size=count), generator.integers(herds, size=count)
    for at in np.arange(count).reshape(generations, size)[1:]:
        genes[at] = (genes[sire[at]] + genes[dam[at]]) / 2 + genes[at] / 2**0.5
        herd[at] = herd[dam[at]]
    x, noise = generator.normal(size=(2, count))
    y = x + HERITABILITY**0.5 * genes + (1 - HERITABILITY) ** 0.5 * noise + generator.normal(size=herds)[herd]
    parents = {name: np.where(first < 0, np.nan, own) for name, own in (("sire", sire), ("dam", dam))}
    return pd.DataFrame({"animal": np.arange(count), **parents, "herd": herd, "x": x, "y": y})


def bred(count: int, generations: int = 5, offspring: int = 20, herds: int = 1, fitted: bool = True) -> None:
    data = population(count, generations, offspring, herds)
    start = time.perf_counter()
    related = {"animal": jglmm.pedigree(data)}
    print(
        f"{count:,} animals in {generations} generations: pedigree {time.perf_counter() - start:.1f} s",
        end="",
    )
    if fitted:
        for call in ("first", "second"):
            start = time.perf_counter()
            fit = jglmm.fit("y ~ x + (1 | animal)" + " + (1 | herd)" * (herds > 1), data, covariance=related)
            print(f", {call} fit {time.perf_counter() - start:.1f} s", end="")
        genetic = fit.varcorr["animal"].iloc[0, 0]
        print(f", converged {fit.converged}, heritability {genetic / (genetic + fit.dispersion):.3f}", end="")
    print(f", peak {peak_bytes() / 1e9:.1f} GB")


CASES = {
    "dense": dense,
    "10k": partial(bred, 10_000),
    "30k": partial(bred, 30_000),
    "100k": partial(bred, 100_000),
    "deep": partial(bred, 30_000, generations=20),
    "few_sires": partial(bred, 300_000, offspring=500),
    "herds": partial(bred, 30_000, herds=300),
    "million": partial(bred, 1_000_000, fitted=False),
}


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for name in names or CASES:
        print(f"{name}: ", end="", flush=True)
        process = multiprocessing.get_context("spawn").Process(target=CASES[name])
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{name} failed")


if __name__ == "__main__":
    main(sys.argv[1:])
