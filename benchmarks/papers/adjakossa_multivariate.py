"""Chapters 2 and 3 of Adjakossa (2017): tables 2.2, 3.3 and 3.4, and the correlation test's size and power.

python -m benchmarks.papers.adjakossa_multivariate [accuracy starts null power] [--replicates N]
"""

import argparse
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

import jglmm
from benchmarks.output import table
from benchmarks.papers.adjakossa_growth import COEF, FORMULAS, GAMMA, RESPONSES, SIGMA, covariates, draw

DF = 4
UPPER = np.triu_indices(4)
NAMES = [f"{response}: {name}" for response in RESPONSES for name in ("intercept", "sex", "nscore", "age")]
NAMES += ["σ₁", "σ₂", *(f"Γ{'₁₂₃₄'[i]}{'₁₂₃₄'[j]}" for i, j in zip(*UPPER, strict=True))]
TRUTH = np.concatenate([COEF, SIGMA, GAMMA[UPPER]])
# Table 2.2 and equation 2.36, from 1,000 replicates.
MEANS = [50.669, -4.779, 14.012, 2.700, 13.263, -2.796, 27.000, 1.699, 5.796, 7.602]
MEANS += [27.86, 18.71, 41.19, 4.93, 35.73, 47.09, 5.58, 95.93, 8.87, 1.36]
SDS = [0.763, 0.811, 0.345, 0.016, 1.077, 1.186, 0.068, 0.019, 0.062, 0.082]
SDS += [5.32, 2.99, 6.37, 0.63, 2.86, 5.11, 0.50, 13.73, 0.97, 0.11]
# Table 3.3, from 30 replicates: the means, and the least, mean and most iterations.
BY_START = {
    ("naive", "auto"): ([50.79, -5.00, 14.02, 2.70, 13.65, -2.80, 27.00, 1.68, 5.79, 7.61], "56, 71, 103"),
    ("naive", "em"): ([13.47, -4.79, -2.05, 2.69, -84.47, -2.75, 0.00, 1.68, 5.78, 7.59], "63, 109, 157"),
    ("advised", "auto"): ([50.80, -5.02, 14.02, 2.70, 13.65, -2.81, 27.00, 1.68, 5.78, 7.61], "48, 64, 89"),
    ("advised", "em"): ([50.78, -4.98, 14.02, 2.70, 13.68, -2.85, 27.00, 1.68, 5.79, 7.63], "14, 169, 645"),
}
# Table 3.4: the mean relative errors of the same runs. Only EM from the naive start has others.
RELATIVE = [0.01, 0.21, 0.02, 0.00, 0.07, 0.43, 0.00, 0.01, 0.01, 0.01]
RELATIVE_NAIVE_EM = [0.73, 0.21, 1.14, 0.00, 7.39, 0.43, 0.96, 0.01, 0.01, 0.01]
# Rows and subjects, then what the text says of figure 2.5 for each correlation.
AUC = {
    (600, 50): {0.7: "perfect"},
    (600, 60): {0.1: "", 0.3: "0.81 (0.73 to 0.88)", 0.5: ""},
    (3000, 50): {0.6: "detected"},
    (3000, 300): {0.1: "", 0.2: "0.96 (0.93 to 0.98)", 0.3: ""},
}


def _estimates(fits: jglmm.Fits) -> np.ndarray:
    return np.hstack([fits.coef, np.sqrt(fits.dispersion), fits.varcorr["subject"][:, *UPPER]])


def _separate(data: pd.DataFrame, responses: np.ndarray) -> list[jglmm.Fits]:
    return [jglmm.fit_many(text, data, responses[:, k], reml=False) for k, text in enumerate(FORMULAS)]


def _statistics(data: pd.DataFrame, replicates: int, rho: float) -> tuple[np.ndarray, float]:
    """The test's statistic for each replicate, and the share in which a separate fit is singular."""
    responses = draw(data, replicates, rho)
    joint, (first, second) = jglmm.fit_many(FORMULAS, data, responses, reml=False), _separate(data, responses)
    gain = joint.loglik - first.loglik - second.loglik
    return 2 * gain.dropna().to_numpy(), (first.singular | second.singular).mean()


def _mean(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / math.sqrt(len(values)):.{digits}f})"


def _gaps(values: np.ndarray, printed: Sequence[float], their_replicates: int) -> np.ndarray:
    """Our means less the printed ones, in Monte Carlo errors of that difference."""
    error = values.std(axis=0, ddof=1) * math.sqrt(1 / len(values) + 1 / their_replicates)
    return (values.mean(axis=0) - printed) / error


def accuracy(replicates: int = 1000) -> str:
    """Table 2.2: EM on 5,000 rows of 300 subjects."""
    data = covariates(5000, 300)
    values = _estimates(jglmm.fit_many(FORMULAS, data, draw(data, replicates), method="em", reml=False))
    columns = zip(NAMES, TRUTH, MEANS, SDS, values.T, _gaps(values, MEANS, 1000), strict=True)
    rows = [
        [name, f"{true:g}", f"{mean:g}", _mean(own, 3), f"{gap:.1f}", f"{sd:g}", f"{own.std(ddof=1):.3f}"]
        for name, true, mean, sd, own, gap in columns
    ]
    return table(["parameter", "true", "printed mean", "ours", "gap", "printed SD", "ours"], rows)


def _relative_errors(values: np.ndarray) -> str:
    errors = np.abs(values / TRUTH[:10] - 1)
    columns = zip(NAMES[:10], RELATIVE_NAIVE_EM, RELATIVE, errors.T, strict=True)
    rows = [[name, f"{em:.2f}", f"{rest:.2f}", _mean(own, 4)] for name, em, rest, own in columns]
    return table(["parameter", "naive, EM", "the other three", "ours"], rows)


def starts(replicates: int = 100) -> str:
    """Tables 3.3 and 3.4: EM and the profiled fit on 3,000 rows of 300 subjects, from two starts."""
    data = covariates(3000, 300)
    responses = draw(data, replicates)
    own = _separate(data, responses)
    advised = block_diag(*(fits.varcorr["subject"].mean(axis=0) for fits in own))
    points = {
        "naive": {"varcorr": {"subject": np.eye(4)}, "dispersion": [1.0, 1.0]},
        "advised": {"varcorr": {"subject": advised}, "dispersion": [fits.dispersion.mean() for fits in own]},
    }
    runs = [
        jglmm.fit_many(FORMULAS, data, responses, method=method, reml=False, start=points[start])
        for start, method in BY_START
    ]
    values, printed = [_estimates(fits)[:, :10] for fits in runs], [means for means, _ in BY_START.values()]
    gaps = _gaps(values[2], printed[2], 30)
    rows = [
        [
            NAMES[k],
            f"{TRUTH[k]:g}",
            *(f"{means[k]:.2f}" for means in printed),
            _mean(values[2][:, k], 3),
            f"{gaps[k]:.1f}",
        ]
        for k in range(10)
    ]
    labels = [f"{start}, {'EM' if method == 'em' else 'profiled'}" for start, method in BY_START]
    steps = [fits._record.outcome.iterations for fits in runs]
    best, spread = np.max([fits.loglik for fits in runs], axis=0), values[2].std(axis=0)
    each = zip(labels, BY_START.values(), steps, runs, values, strict=True)
    searches = [
        [
            label,
            theirs,
            f"{ours.min()}, {ours.mean():.0f}, {ours.max()}",
            f"{np.max(best - fits.loglik.to_numpy()):.0e}",
            f"{np.abs((found - values[2]) / spread).max():.0e}",
        ]
        for label, (_, theirs), ours, fits, found in each
    ]
    header = [
        "start, method",
        "printed iterations",
        "ours",
        "log-likelihood below the best",
        "difference, SDs",
    ]
    means = table(["parameter", "true", *labels, "ours", "gap"], rows)
    return "\n\n".join([means, table(header, searches), _relative_errors(values[2])])


def null(replicates: int = 1000) -> str:
    """Figures 2.2 to 2.4: the statistic against χ²(4), without and with Bartlett's correction."""
    rows, reference = [], stats.chi2(DF)
    for size, subjects in [(100, 20), (500, 100), (2000, 400), (15_000, 500)]:
        count = replicates if size < 10_000 else replicates // 2
        found, singular = _statistics(covariates(size, subjects), count, 0.0)
        cells = [f"{size:,}, {subjects}", f"{len(found):,}", f"{100 * singular:.0f}", _mean(found, 2)]
        for values in (found, DF * found / found.mean()):
            rejected = 100.0 * (values > reference.isf(0.05))
            cells += [_mean(rejected, 1), f"{stats.kstest(values, reference.cdf).pvalue:.2g}"]
        rows.append(cells)
    header = ["rows, subjects", "replicates", "singular, %", "mean", "size, %", "KS p"]
    return table([*header, "corrected size, %", "corrected KS p"], rows)


def _area(cases: np.ndarray, controls: np.ndarray) -> str:
    """The area under the ROC curve, with DeLong's standard error."""
    above = cases[:, None] > controls
    variance = sum(above.mean(axis=axis).var(ddof=1) / above.shape[1 - axis] for axis in (0, 1))
    return f"{above.mean():.3f} ({math.sqrt(variance):.3f})"


def power(replicates: int = 200) -> str:
    """Figure 2.5: how well the statistic tells correlated effects from independent ones."""
    rows = []
    for (size, subjects), printed in AUC.items():
        data = covariates(size, subjects)
        controls = _statistics(data, replicates, 0.0)[0]
        for rho, theirs in printed.items():
            cases = _statistics(data, replicates, rho)[0]
            rejected = _mean(100.0 * (cases > stats.chi2.isf(0.05, DF)), 1)
            rows.append([f"{size:,}, {subjects}", f"{rho:g}", theirs, _area(cases, controls), rejected])
    return table(["rows, subjects", "ρ", "printed AUC", "ours", "power at 5%, %"], rows)


STUDIES: dict[str, Callable[..., str]] = {study.__name__: study for study in (accuracy, starts, null, power)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()}")
    for name in options.studies or STUDIES:
        result = STUDIES[name]() if options.replicates is None else STUDIES[name](options.replicates)
        print(f"{STUDIES[name].__doc__}\n\n{result}\n", flush=True)


if __name__ == "__main__":
    main()
