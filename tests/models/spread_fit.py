"""Fit on all of JAX's devices, and print the result. Run by test_spread_fit.py.

python spread_fit.py CASE [PORT PROCESS]
"""

import json
import sys

import jax
import numpy as np
import pandas as pd

import jglmm
from jglmm.core.runtime import sharding
from jglmm.core.runtime.devices import device_mesh
from jglmm.specification.building import build_model

CASES = {
    "slopes": ("y ~ x + (x | g)", "gaussian"),
    "crossed": ("y ~ x + (1 | g) + (1 | school) + (1 | h)", "gaussian"),
    "counts": ("count ~ x + (1 | g)", "poisson"),
}


def table():
    rng = np.random.default_rng(3)
    g, h, x = rng.integers(0, 101, 1500), rng.integers(0, 7, 1500), rng.normal(size=1500)
    eta = 0.3 * x + rng.normal(size=101)[g] * (0.6 + 0.2 * x) + 0.3 * rng.normal(size=101)[g] * x
    eta += 0.4 * rng.normal(size=7)[h] + 0.5 * rng.normal(size=51)[g // 2]
    y, count = eta + rng.normal(size=1500), rng.poisson(np.exp(eta))
    return pd.DataFrame({"g": g, "h": h, "school": g // 2, "x": x, "y": y, "count": count})


def numbers(fit):
    parts = [fit.coef, fit.se, [fit.loglik, fit.converged], *fit.varcorr.values(), *fit.ranef.values()]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    formula, family = CASES[sys.argv[1]]
    model, mesh = build_model(formula, table(), family), device_mesh(None)
    problem = sharding.distribute(mesh, model.problem(model.lay_out(shards=mesh.size)))
    result = {
        "devices": mesh.size,
        "share": problem.X.addressable_shards[0].data.size / problem.X.size,
        "spread": numbers(jglmm.fit(formula, table(), family, devices=jax.devices())),
    }
    sys.stdout.write(json.dumps(result) + "\n")
