"""Times new processes that import jglmm, read a table and analyse it.

The baseline is a process that only imports jax, pandas and formulaic. The programs take turns, so that a
change in the machine's load falls on all alike.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import machine, output

BASELINE = "import jax, pandas, formulaic"
FITS = {
    "linear with slopes": '"y ~ x + (x | subject)"',
    "Poisson": '"count ~ x + (1 | subject)", family="poisson"',
    "crossed": '"y ~ x + (1 | subject) + (1 | item)"',
}
ANALYSIS = """
data = jglmm.datasets.load("Salamanders")
fits = [
    jglmm.fit("count ~ mined + (1 | site)", data, "poisson"),
    jglmm.fit("count ~ mined + spp + (1 | site)", data, "poisson"),
    jglmm.fit("count ~ mined + spp + (1 | site)", data, "negbin"),
    jglmm.fit("count ~ mined + (1 | site) + (1 | spp)", data, "negbin"),
]
best = fits[2]
print(jglmm.compare(*fits), best.summary(), best.emmeans("mined", scale="response"))
print(best.confint({method!r}), best.predict(data.head(), interval="confidence"))
"""
TIMEOUT = 120.0


def table(subjects: int = 150, items: int = 20) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    subject, item = np.indices((subjects, items)).reshape(2, -1)
    x, own = rng.standard_normal(subject.size), 0.5 * rng.standard_normal((2, subjects))[:, subject]
    y = (0.3 + own[1]) * x + own[0] + 0.4 * rng.standard_normal(items)[item] + rng.standard_normal(x.size)
    count = rng.poisson(np.exp(0.3 * x + own[0]))
    return pd.DataFrame({"subject": subject, "item": item, "x": x, "y": y, "count": count})


def programs_in(folder: Path) -> dict[str, str]:
    """By label, each process's source. The folder takes the table and the cache."""
    table().to_csv(path := folder / "table.csv", index=False)
    read = f"import jglmm, pandas; data = pandas.read_csv({str(path)!r})"
    programs = {BASELINE: BASELINE, "import jglmm": "import jglmm"}
    for label, model in FITS.items():
        programs[f"fit and summary, {label}"] = f"{read}; print(jglmm.fit({model}, data=data).summary())"
    cached = f"import jglmm; jglmm.enable_cache({str(folder / 'cache')!r})"
    for label, method in {"an analysis": "wald", "with profile intervals": "profile"}.items():
        programs[label] = "import jglmm" + ANALYSIS.format(method=method)
        programs[f"{label}, warm cache"] = cached + ANALYSIS.format(method=method)
    return programs


def wall_time(program: str, device: str) -> float:
    environment = machine.environment(device)
    start = time.perf_counter()
    # With a pipe the wait ends when the process does; without one, a wait with a time-out polls.
    subprocess.run(
        [sys.executable, "-c", program],
        cwd=machine.ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
        timeout=TIMEOUT,
    )
    return time.perf_counter() - start


def interleaved(programs: dict[str, str], repeats: int, device: str) -> dict[str, list[float]]:
    """One round is not counted: it fills jglmm's cache, Python's bytecode and the system's file cache."""
    rounds = [
        {label: wall_time(code, device) for label, code in programs.items()} for _ in range(repeats + 1)
    ]
    return {label: [times[label] for times in rounds[1:]] for label in programs}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.startup", description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="default: 5")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every measurement here")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    hardware = machine.describe(args.device)
    with tempfile.TemporaryDirectory() as folder:
        seconds = interleaved(programs_in(Path(folder)), args.repeats, args.device)
    output.save(args.json, machine=hardware, seconds=seconds)

    rows = []
    for label, times in seconds.items():
        median = statistics.median(times)
        figures = (median, min(times), max(times), median / statistics.median(seconds[BASELINE]))
        rows.append([label, *map(output.figure, figures)])
    print(f"{hardware}. Seconds, over {args.repeats} runs.\n")
    print(output.table(["process", "median", "least", "most", "ratio"], rows))


if __name__ == "__main__":
    main()
