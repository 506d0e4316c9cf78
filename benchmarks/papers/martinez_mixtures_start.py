"""Why model B of Martinez (2006), tables 3.5 and 3.7, has a middle variance near zero.

    python -m benchmarks.papers.martinez_mixtures_start

k-means cuts the middle class off on both sides, so its variance by moments is negative, and EM never
leaves a variance of zero. This is the thesis's EM in NumPy, from that start, on our data sets.
"""

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from benchmarks.output import table
from benchmarks.papers.martinez_mixtures import PRINTED_REPLICATES, data_sets, truth
from benchmarks.papers.martinez_mixtures_printed import TABLES

STEPS = 500


def plain_em(y: np.ndarray) -> tuple[np.ndarray, bool]:
    """The estimates for y (groups, repeats), and whether the middle variance started at zero."""
    means, repeats, within = y.mean(axis=1), y.shape[1], y.var(axis=1)
    labels = kmeans2(means, np.quantile(means, [1 / 6, 1 / 2, 5 / 6]), iter=50, minit="matrix")[1]
    parts, residual = [means[labels == k] for k in range(3)], within.mean() * repeats / (repeats - 1)
    shares, beta = np.bincount(labels) / len(labels), np.array([part.mean() for part in parts])
    variance = np.maximum([part.var() - residual / repeats for part in parts], 0)
    zero = bool(variance[1] == 0)
    for _ in range(STEPS):
        total, gaps = variance + residual / repeats, means[:, None] - beta
        posterior = softmax(np.log(shares) - 0.5 * (np.log(total) + gaps**2 / total), axis=1)
        effects, doubt = gaps * variance / total, variance * (1 - variance / total)
        sizes = posterior.sum(axis=0)
        shares, variance = sizes / len(means), (posterior * effects**2).sum(axis=0) / sizes + doubt
        beta = (posterior * (means[:, None] - effects)).sum(axis=0) / sizes
        misses = (means[:, None] - beta - effects) ** 2 + doubt
        residual = within.mean() + (posterior * misses).sum() / len(means)
    return np.append(np.column_stack([shares, beta, variance]), residual), zero


def main() -> None:
    column = TABLES["3.5"][0]
    responses = [
        data["y"].reshape(-1, column.setting.repeats)
        for data in data_sets(column.setting, PRINTED_REPLICATES)
    ]
    estimates, zero = map(np.array, zip(*map(plain_em, responses), strict=True))
    rows = [
        [name, f"{mean:.3f} ({sd:.3f})", f"{values.mean():.3f} ({values.std(ddof=1):.3f})"]
        for name, mean, sd, values in zip(
            truth(column.setting), column.means, column.sds, estimates.T, strict=True
        )
    ]
    print(table(["", "thesis", "plain EM from moments"], rows))
    print(f"\nThe middle variance starts at zero in {zero.sum()} of {len(zero)} data sets.")
    print(f"The mean variance within groups is {np.mean([y.var(axis=1, ddof=1) for y in responses]):.3f}.")


if __name__ == "__main__":
    main()
