"""Times a Poisson model with a latent AR(1), `y ~ x + ar1(0 + time | g)`, beside glmmTMB.

jglmm's first call is in a new process with no cache of programs. Its warm time is the median of the
last three fits. Both packages give standard errors. The exit status is 1 if the log-likelihoods differ.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import machine, output, packages
from benchmarks.comparison import PEER_TOLERANCE
from benchmarks.replicates import in_new_process

SHAPES = ["200x10", "20x300", "1x2000"]
SD, CORRELATION = 0.6, 0.7


def counts(groups: int, times: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(groups, times))
    for at in range(1, times):
        effects[:, at] = CORRELATION * effects[:, at - 1] + (1 - CORRELATION**2) ** 0.5 * effects[:, at]
    (g, when), x = np.divmod(np.arange(effects.size), times), rng.normal(size=effects.size)
    y = rng.poisson(np.exp(1 + 0.3 * x + SD * effects.ravel()))
    return pd.DataFrame({"y": y, "x": x, "time": pd.Categorical(when), "g": g})


def time_jglmm(data: pd.DataFrame, calls: int) -> tuple[np.ndarray, float]:
    """Wall and CPU seconds of each call, and the log-likelihood."""
    import jglmm

    seconds = []
    for _ in range(calls):
        start, cpu_start = time.perf_counter(), time.process_time()
        fit = jglmm.fit("y ~ x + ar1(0 + time | g)", data, family="poisson")
        seconds.append([time.perf_counter() - start, time.process_time() - cpu_start])
    return np.array(seconds), fit.loglik if fit.converged else np.nan


def time_peer(data: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "counts.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path)]
        return np.array(subprocess.run(command, capture_output=True, check=True).stdout.split(), float)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.latent", description=__doc__)
    parser.add_argument("shapes", nargs="*", metavar="GROUPSxTIMES", help=f"default: {' '.join(SHAPES)}")
    parser.add_argument("--calls", type=int, default=6)
    args = parser.parse_args()
    hardware, peer = machine.describe("cpu"), packages.version("glmmTMB")
    environment = machine.environment("cpu")
    os.environ.clear()
    os.environ.update(environment)
    rows, agree = [], True
    for shape in args.shapes or SHAPES:
        data = counts(*map(int, shape.split("x")))
        seconds, loglik = in_new_process(time_jglmm, data, max(args.calls, 4))
        warm, compared = np.median(seconds[-3:], axis=0), [""] * 4
        if peer:
            theirs = time_peer(data)
            agree &= bool(abs(loglik - theirs[2]) < PEER_TOLERANCE)
            compared = [*map(output.figure, [theirs[0], *theirs[:2] / warm]), f"{loglik - theirs[2]:.1e}"]
        rows.append([shape, *map(output.figure, [*seconds[:2, 0], warm[0]]), *compared])
    print(f"{hardware}, {f'glmmTMB {peer}' if peer else 'glmmTMB is not installed'}.\n")
    header = ["groups x times", "first call, s", "second, s", "warm, s", "glmmTMB, s", "warm speed-up"]
    print(output.table([*header, "in CPU time", "loglik less glmmTMB's"], rows))
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
