"""The process that times one package on one workload. `benchmarks.measure` starts it.

It reports on standard output, a marked line of JSON when it is ready and one after each call.
"""

import gc
import json
import math
import os
import pickle
import re
import resource
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.measure import MARKER, Job
from benchmarks.packages import FITTERS, R_PEERS

LATER_CALLS = 7
LATER_BUDGET = 4.0  # seconds for all the later calls, of which there is at least one
ONCE_ABOVE = 10.0  # a peer whose first call takes longer is not called again: it has nothing to compile


def peak_bytes() -> int:
    """The peak resident memory. Linux's `ru_maxrss` can be inherited from the parent, so it comes second."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def wants_another(package: str, seconds: list[float]) -> bool:
    # jglmm may put off compiling until its second call.
    if not (later := seconds[2 if package == "jglmm" else 1 :]):
        return package == "jglmm" or seconds[0] <= ONCE_ABOVE
    return len(later) < LATER_CALLS and sum(later) + later[-1] <= LATER_BUDGET


def report(**fields: object) -> None:
    print(f"\n{MARKER}{json.dumps(fields)}", flush=True)


def time_in_python(job: Job, data: pd.DataFrame) -> None:
    fitter = FITTERS[job.package](job.workload)
    report()
    seconds: list[float] = []
    while not seconds or wants_another(job.package, seconds):
        gc.collect()
        start = time.perf_counter()
        outcome = fitter(data)
        seconds.append(time.perf_counter() - start)
        loglik = float(outcome.loglik) if math.isfinite(outcome.loglik) else None
        report(seconds=seconds[-1], loglik=loglik, converged=bool(outcome.converged), peak_bytes=peak_bytes())


def time_in_r(job: Job, data: pd.DataFrame, scratch: Path) -> None:
    """Writes the columns in binary, which is exact and quick to read, and turns this process into R."""
    workload = job.workload
    formulas = f"{workload.formula} {workload.correlation} {workload.zero_inflation}"
    for name in data.columns.intersection(re.findall(r"\w+", formulas)):
        if pd.api.types.is_numeric_dtype(data[name]):
            data[name].to_numpy("float64").tofile(scratch / f"{name}.float64")
        else:
            pd.Categorical(data[name]).codes.astype("int32").tofile(scratch / f"{name}.int32")
    script = Path(__file__).with_suffix(".R")
    model = (job.package, scratch, workload.formula, workload.family, workload.reml, workload.correlation)
    model += (workload.zero_inflation or "~ 0",)
    protocol = (MARKER, LATER_CALLS, LATER_BUDGET, ONCE_ABOVE)
    os.execvp("Rscript", ["Rscript", *map(str, (script, *model, *protocol))])


def main(scratch: Path) -> None:
    job: Job = pickle.loads((scratch / "job").read_bytes())
    data = job.workload.load(job.folder)
    if job.package in R_PEERS:
        time_in_r(job, data, scratch)
    else:
        time_in_python(job, data)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
