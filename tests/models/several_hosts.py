"""One of two processes: runs the docs' example, and then calls that differ. Run by test_several_hosts.py."""

import json
import re
import sys
from pathlib import Path

import jax
import numpy as np

import jglmm

FORMULA, REPLICATES = "Reaction ~ Days + (Days | Subject)", 20


def example():
    page = (Path(__file__).parents[2] / "docs" / "guides" / "devices.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n([^`]*distributed\.initialize[^`]*)```", page)
    names = {}
    exec(code.replace("100_000", str(REPLICATES)), names)
    return names["fit"], names["bootstrap"]


def numbers(fit, bootstrap):
    return [fit.loglik, *fit.coef, *fit.se, *bootstrap.loglik]


def differing_calls(fit, rank):
    sleep = jglmm.datasets.load("sleepstudy")
    y = sleep["Reaction"].to_numpy()

    def spread(data=sleep, **options):
        return jglmm.fit(FORMULA, data, devices=jax.devices(), **options)

    return {
        "one value": lambda: spread(sleep.assign(Reaction=y + 0.01 * rank * (sleep.index == 170))),
        "sign": lambda: spread(sleep.assign(Reaction=y * (-1) ** rank)),
        "groups": lambda: spread(sleep.assign(Subject=np.roll(sleep["Subject"], rank))),
        "rows": lambda: spread(sleep[90 * rank :]),
        "weights": lambda: spread(weights=1 + rank * sleep["Days"]),
        "family": lambda: spread(family=["gaussian", "gamma"][rank]),
        "reml": lambda: spread(reml=bool(rank)),
        "responses": lambda: jglmm.fit_many(FORMULA, sleep, [y, y * (-1) ** rank]),
        "replicates": lambda: fit.bootstrap(REPLICATES + 1000 * rank),
        "seed": lambda: fit.simulate(seed=rank),
        "nothing": spread,
    }


def is_refused(call):
    try:
        call()
    except jglmm.InputError as error:
        return "different data, parameters or seeds" in str(error)
    return False


if __name__ == "__main__":
    fit, bootstrap = example()
    calls = differing_calls(fit, jax.process_index())
    accepted = [name for name, call in calls.items() if not is_refused(call)]
    result = {"processes": jax.process_count(), "numbers": numbers(fit, bootstrap), "accepted": accepted}
    sys.stdout.write(json.dumps(result) + "\n")
