"""Times a new process that imports jglmm, fits sleepstudy and makes the summary.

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

from benchmarks import machine, output

BASELINE = "import jax, pandas, formulaic"
FIT = 'str(jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy")).summary())'
TIMEOUT = 120.0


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
    with tempfile.TemporaryDirectory() as cache:
        programs = {
            BASELINE: BASELINE,
            "import, fit and summary": f"import jglmm; {FIT}",
            "the same, with a warm cache": f"import jglmm; jglmm.enable_cache({cache!r}); {FIT}",
        }
        seconds = interleaved(programs, args.repeats, args.device)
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
