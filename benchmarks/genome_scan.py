"""A genome scan with a kinship matrix, beside the least that any exact scan must do.

That is NumPy's eigendecomposition of the matrix, and its product with the markers. The first call includes
compilation. The exit status is 1 if a sampled marker's log-likelihood differs from a direct search's.
"""

import argparse
import os
import sys
import time

import numpy as np
import pandas as pd

os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)

import jglmm
from benchmarks import output
from benchmarks.animal import spectral_reml
from benchmarks.worker import peak_bytes

SIBLINGS, KINSHIP_MARKERS, CHECKED = 10, 5000, 3


def study(
    markers: int, count: int, covariates: int, missing: float
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Families of full siblings, and a trait of heritability one half. Complete genotypes are int8."""
    generator, families = np.random.default_rng(0), -(-count // SIBLINGS)
    genotypes = np.empty((markers, count), np.float32 if missing else np.int8)
    for block in np.array_split(genotypes, -(-markers // 500)):
        parents = generator.binomial(
            2, generator.uniform(0.05, 0.5, (len(block), 1)), (2, len(block), families)
        )
        chances = parents.repeat(SIBLINGS, axis=2)[..., :count] / 2
        block[:] = (generator.random(chances.shape) < chances).sum(axis=0)
    centred = genotypes[:KINSHIP_MARKERS] - genotypes[:KINSHIP_MARKERS].mean(
        axis=1, keepdims=True, dtype=float
    )
    centred /= np.sqrt((centred**2).sum() / count)
    data = pd.DataFrame({f"x{index}": generator.normal(size=count) for index in range(covariates)})
    y = data.to_numpy().sum(axis=1) if covariates else 0.0
    y += generator.normal(size=len(centred)) @ centred + generator.normal(size=count)
    for row in genotypes if missing else ():
        row[generator.random(count) < missing] = np.nan
    return data.assign(y=y, id=range(count)), genotypes, centred.T @ centred


def numpy_seconds(kinship: np.ndarray, genotypes: np.ndarray) -> float:
    """The markers are converted to doubles outside the clock."""
    start = time.perf_counter()
    vectors = np.linalg.eigh(kinship)[1]
    seconds = time.perf_counter() - start
    for block in np.array_split(genotypes, -(-len(genotypes) // 5000)):
        values, start = block.astype(float), time.perf_counter()
        np.matmul(values, vectors)
        seconds += time.perf_counter() - start
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markers", type=int, default=20_000)
    parser.add_argument("--individuals", type=int, default=1000)
    parser.add_argument("--covariates", type=int, default=1)
    parser.add_argument("--missing", type=float, default=0.0, help="the share of missing calls")
    options = parser.parse_args()
    data, genotypes, kinship = study(
        options.markers, options.individuals, options.covariates, options.missing
    )
    names = [f"x{index}" for index in range(options.covariates)]
    formula = f"y ~ {' + '.join([*names, 'snp'])} + (1 | id)"

    least, rows = min(numpy_seconds(kinship, genotypes) for _ in range(3)), []
    for call in ("first", "second"):
        start = time.perf_counter()
        fits = jglmm.fit_many(
            formula, data, columns={"snp": genotypes}, covariance={"id": pd.DataFrame(kinship)}
        )
        fitted = time.perf_counter() - start
        fits.coef_table()
        tested = time.perf_counter() - start
        rows.append([call, *map(output.figure, (fitted, fitted / least, tested, tested / least))])
    print(fits)
    print(f"{options.individuals:,} individuals; NumPy {least:.2f} s; peak {peak_bytes() / 1e9:.2f} GB\n")
    print(output.table(["call", "fits (s)", "/ NumPy", "with Satterthwaite's tests (s)", "/ NumPy"], rows))

    gaps = []
    for marker in np.flatnonzero(fits.converged)[:CHECKED]:
        kept = ~np.isnan(genotypes[marker])
        X = np.column_stack([np.ones(len(data)), data[names], genotypes[marker]])[kept]
        gaps.append(fits.loglik[marker] - spectral_reml(kinship[kept][:, kept], X, data.y.to_numpy()[kept]))
    print(f"\nlargest difference from a direct search's log-likelihood: {np.abs(gaps).max():.1e}")
    sys.exit(int(not np.abs(gaps).max() < 1e-4))


if __name__ == "__main__":
    main()
