"""Times an expression study: many genes, each with its own weights, fitted and given Satterthwaite's tests.

jglmm runs in a new process, so its first call includes compilation. A loop over lmerTest is timed on the
first genes and scaled up. The exit status is 1 if the two disagree on those.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import machine, output, packages
from benchmarks.replicates import Timing, in_new_process, timed

FIXED = "y ~ disease + treated + age"
FORMULAS = {"paired": f"{FIXED} + (1 | donor)", "crossed": f"{FIXED} + (1 | donor) + (1 | batch)"}
SAMPLES, DONORS, BATCHES = 100, 50, 8
# For df and log p, relatively. lme4 stops early, and lmerTest differentiates numerically.
AGREEMENT = 0.02
# Where lme4 ends this far below jglmm's log-likelihood, it is at another point and its tests must differ.
SHORT = 1e-4


class Study(NamedTuple):
    """The arrays are (genes, samples)."""

    samples: pd.DataFrame
    expression: np.ndarray
    weights: np.ndarray


def simulate(genes: int, crossed: bool) -> Study:
    """Two samples a donor. A tenth of the genes differ by disease, and a tenth do not vary among donors."""
    rng, donor = np.random.default_rng(0), np.arange(SAMPLES) % DONORS
    batch, disease = rng.permutation(SAMPLES) % BATCHES, donor % 2
    columns = {"disease": disease, "treated": np.arange(SAMPLES) // DONORS}
    samples = pd.DataFrame(columns | {"age": rng.uniform(20, 80, DONORS)[donor]})
    samples = samples.assign(donor=[f"d{i}" for i in donor], batch=[f"b{i}" for i in batch])
    weights = rng.gamma(4, 0.25, (genes, SAMPLES)) * rng.lognormal(1, 0.7, (genes, 1))
    y = rng.normal(5, 2, (genes, 1)) + rng.normal(size=weights.shape) / np.sqrt(weights)
    y += (rng.random((genes, 1)) < 0.1) * rng.normal(size=(genes, 1)) * disease
    spread = (rng.random((genes, 1)) > 0.1) * rng.lognormal(-0.7, 0.5, (genes, 1))
    y += spread * rng.normal(size=(genes, DONORS))[:, donor]
    return Study(samples, y + crossed * 0.3 * rng.normal(size=(genes, BATCHES))[:, batch], weights)


def time_jglmm(formula: str, study: Study) -> tuple[Timing, np.ndarray]:
    """Also gives (genes, coefficients, 6): the columns of `coef_table`, and the log-likelihood."""
    import jglmm

    found = []

    def call() -> np.ndarray:
        fits = jglmm.fit_many(formula, study.samples, study.expression, weights=study.weights, progress=False)
        found[:] = fits.coef_table(adjust="fdr", progress=False), fits.loglik.to_numpy()
        return found[0]["p_adjusted"].xs("disease", level=1).to_numpy()

    timing, _ = timed(call)
    tables = found[0].to_numpy(copy=True).reshape(len(study.expression), -1, 6)
    tables[..., 5] = found[1][:, None]
    return timing, tables


def time_lmertest(formula: str, study: Study, count: int) -> tuple[float, np.ndarray]:
    """The seconds a gene, and the tables of the first genes."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study.samples.to_csv(folder / "samples.csv", index=False)
        study.expression[:count].tofile(folder / "expression")
        study.weights[:count].tofile(folder / "weights")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), name, formula]
        seconds = float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)
        return seconds / count, np.fromfile(folder / "tables").reshape(count, -1, 6)


def compare(ours: np.ndarray, theirs: np.ndarray) -> tuple[bool, str]:
    """Whether they agree, and in words how closely."""
    ahead = ours[:, 0, 5] - theirs[:, 0, 5]
    same = ahead < SHORT
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.abs(ours[same, :, 2] / theirs[same, :, 2] - 1).max()
        logs = np.log(np.maximum([ours[same, :, 4], theirs[same, :, 4]], 1e-300))
    p = (np.abs(logs[0] - logs[1]) / np.maximum(-logs[1], 1)).max()
    text = (
        f"df within {df:.1e} and log p within {p:.1e}, relatively, on the {same.sum()} of {len(same)} genes"
    )
    agree = df < AGREEMENT and p < AGREEMENT and (ahead > -SHORT).all()
    return bool(
        agree
    ), f"{text} where lme4 reached jglmm's likelihood; it exceeded it on {(ahead < -SHORT).sum()}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.genes", description=__doc__)
    parser.add_argument("--design", choices=list(FORMULAS), default="paired")
    parser.add_argument("--genes", type=int, default=15_000)
    parser.add_argument("--sample", type=int, default=300, help="the number of genes that lmerTest fits")
    args = parser.parse_args()
    hardware, peer, environment = (
        machine.describe("cpu"),
        packages.version("lmerTest"),
        machine.environment("cpu"),
    )
    os.environ.clear()
    os.environ.update(environment)
    formula, study = FORMULAS[args.design], simulate(args.genes, args.design == "crossed")
    ours, tables = in_new_process(time_jglmm, formula, study)
    print(f"{hardware}, {f'lmerTest {peer}' if peer else 'lmerTest is not installed'}.\n\n{formula}\n")
    cells = {
        "genes": f"{args.genes:,}",
        "tested": f"{ours.converged:,}",
        "peak MB": f"{ours.peak_bytes / 1e6:,.0f}",
    }
    costs = {"first call, s": ours.seconds[0], "its CPU s": ours.cpu_seconds[0], "later, s": ours.later}
    agree, words = True, ""
    if peer:
        count = min(max(args.sample, 2), args.genes)
        each, theirs = time_lmertest(formula, study, count)
        (agree, words), total = compare(tables[:count], theirs), each * args.genes
        costs |= {
            "lmerTest, s": total,
            "speed-up, first": total / ours.seconds[0],
            "later": total / ours.later,
        }
    cells |= {name: output.figure(value) for name, value in costs.items()}
    print(f"{output.table(list(cells), [list(cells.values())])}\n\n{words}")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
