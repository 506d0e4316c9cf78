"""Martinez (2006), tables 3.2 to 3.12: mixtures of GLMs, LMMs and exponential GLMMs.

    python -m benchmarks.papers.martinez_mixtures [3.2 3.10 ...]

The classification rates of tables 3.6, 3.8 and 3.12 stand under the estimates of their settings. As in
the thesis, the classes have fixed sizes and each fit has one start, from k-means.
"""

import argparse
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jglmm
from benchmarks.output import table
from benchmarks.papers.martinez_mixtures_printed import TABLES, Column, Setting

PRINTED_REPLICATES = 100


class Outcome(NamedTuple):
    """A row for each fit that converged, in the order of `Column`."""

    estimates: np.ndarray
    errors: np.ndarray
    rates: np.ndarray
    converged: np.ndarray


def classes(setting: Setting) -> np.ndarray:
    return np.repeat(np.arange(len(setting.sizes)), setting.sizes)


def data_sets(setting: Setting, replicates: int) -> Iterator[dict[str, np.ndarray]]:
    """The same for every method, and different for each setting."""
    rng, kind = np.random.default_rng(zlib.crc32(repr(tuple(setting)).encode())), classes(setting)
    coef, g = np.array(setting.coef, float)[kind], np.repeat(np.arange(len(kind)), setting.repeats)
    x = rng.uniform(size=len(kind))
    for _ in range(replicates):
        if setting.repeats:
            eta = rng.normal(coef[:, 0], np.sqrt(setting.variances)[kind])[g]
        else:
            eta = coef[:, 0] + coef[:, 1] * x
        if setting.residual is not None:
            y = rng.normal(eta, np.sqrt(setting.residual))
        else:
            y = (rng.poisson if setting.family == "poisson" else rng.exponential)(np.exp(eta))
        yield {"y": y, "g": g} if setting.repeats else {"y": y, "x": x}


def _labels(setting: Setting, data: dict[str, np.ndarray], mixture: Any) -> np.ndarray:
    """The thesis classifies a Gumbel fit by its working model, in which a group's mean is normal."""
    if mixture.method != "gumbel":
        return mixture.labels.to_numpy()
    means = np.log(data["y"]).reshape(-1, setting.repeats).mean(axis=1, keepdims=True) + np.euler_gamma
    variances = np.array([own["g"].iloc[0, 0] for own in mixture.varcorr.values()])
    spread = np.sqrt(variances + np.pi**2 / 6 / setting.repeats)
    return np.argmax(mixture.proportions.to_numpy() * stats.norm.pdf(means, mixture.coef, spread), axis=1)


def _in_order(setting: Setting, values: np.ndarray) -> np.ndarray:
    """From a column of `Mixture.parameters`."""
    rows = np.roll(values.reshape(len(setting.sizes), -1), 1, axis=1)
    return rows.ravel() if setting.residual is None else np.append(rows[:, :-1], rows[0, -1])


def study(setting: Setting, replicates: int, **options: Any) -> Outcome:
    """Fit each data set; the options are those of `jglmm.mixture`."""
    formula, kind, rows, converged = "y ~ (1 | g)" if setting.repeats else "y ~ x", classes(setting), [], []
    options |= {
        "components": len(setting.sizes),
        "shared": None if setting.residual is None else "dispersion",
    }
    for seed, data in enumerate(data_sets(setting, replicates)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
            mixture = jglmm.mixture(formula, data, setting.family, seed=seed, progress=False, **options)
        converged.append(mixture.converged)
        if mixture.converged:
            right = np.bincount(kind, _labels(setting, data, mixture) == kind)
            parts = (_in_order(setting, values) for values in mixture.parameters.to_numpy().T)
            rows.append((*parts, 100 * right / setting.sizes))
    return Outcome(*map(np.array, zip(*rows, strict=True)), np.array(converged))


def truth(setting: Setting) -> dict[str, float]:
    """The parameters by name, with the components numbered from 1 as in the thesis."""
    values = {}
    for k, (size, coef) in enumerate(zip(setting.sizes, setting.coef, strict=True), 1):
        values[f"p{k}"] = size / sum(setting.sizes)
        values |= {f"β{k}{j if len(coef) > 1 else ''}": value for j, value in enumerate(coef, 1)}
        values |= {f"σ²{k}": setting.variances[k - 1]} if setting.repeats else {}
    return values if setting.residual is None else values | {"τ²": setting.residual}


def _ours(values: np.ndarray, printed: float, printed_sd: float, digits: int) -> str:
    """The mean ± its Monte Carlo error; bold if over 3 errors of the difference from the printed mean."""
    error = values.std(ddof=1) / np.sqrt(len(values))
    text = f"{values.mean():.{digits}f} ± {error:.{digits}f}"
    far = abs(values.mean() - printed) > 3 * np.hypot(error, printed_sd / np.sqrt(PRINTED_REPLICATES)) > 0
    return f"**{text}**" if far else text


def _cells(column: Column, outcome: Outcome) -> list[tuple[str, str]]:
    cells = [
        (f"{mean:.3f} ({sd:.3f})", f"{_ours(values, mean, sd, 3)} ({values.std(ddof=1):.3f})")
        for mean, sd, values in zip(column.means, column.sds, outcome.estimates.T, strict=True)
    ]
    # No SD is printed for the rates, so ours stands in.
    for rate, values in zip(column.rates, outcome.rates.T, strict=False):
        cells.append((f"{rate:.2f}", _ours(values, rate, values.std(ddof=1), 2)))
    return [*cells, ("", f"{outcome.converged.sum()} of {len(outcome.converged)}")]


def comparison(columns: list[Column], outcomes: list[Outcome]) -> str:
    """The printed values beside ours, as mean (SD)."""
    truths = [truth(column.setting) for column in columns]
    names = [
        name + " = " + ", ".join(dict.fromkeys(f"{each[name]:g}" for each in truths)) for name in truths[0]
    ]
    names += [*(f"class {k + 1}, % right" for k in range(len(columns[0].rates))), "converged"]
    header = ["", *(f"{column.label}: {whose}" for column in columns for whose in ("thesis", "jglmm"))]
    cells = zip(*(_cells(*pair) for pair in zip(columns, outcomes, strict=True)), strict=True)
    return table(header, [[name, *sum(row, ())] for name, row in zip(names, cells, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--replicates", type=int, default=PRINTED_REPLICATES)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    for number in options.tables or TABLES:
        columns = TABLES[number]
        outcomes = [study(c.setting, options.replicates, method=c.method, starts=1) for c in columns]
        print(f"Table {number}\n\n{comparison(columns, outcomes)}\n", flush=True)
        if len(columns) == 1:
            errors = ", ".join(f"{value:.3f}" for value in np.nanmedian(outcomes[0].errors, axis=0))
            print(f"Median standard errors: {errors}\n")
        if number == "3.9" and all(outcome.converged.all() for outcome in outcomes):
            gaps = np.abs(outcomes[0].estimates - outcomes[1].estimates) / outcomes[0].errors
            print(f"MCEM differs from EM by at most {np.nanmax(gaps):.3f} standard errors.\n")


if __name__ == "__main__":
    main()
