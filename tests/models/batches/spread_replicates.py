"""Simulate and fit on all of JAX's devices, and print the result. Run by test_spread_replicates.py.

python spread_replicates.py [PORT PROCESS]
"""

import json
import sys
import warnings

import jax
import numpy as np

import jglmm

MODEL = ("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
TRUTH = {"coef": [250, 10], "varcorr": {"Subject": [600, 35]}, "dispersion": 650}


def numbers():
    """The count fills no whole number of chunks or devices, and one replicate fails."""
    responses = jglmm.simulate(*MODEL, **TRUTH, n=1001, seed=5)
    responses[700] = 1.0
    with warnings.catch_warnings(action="ignore", category=jglmm.ConvergenceWarning):
        fits = jglmm.fit_many(*MODEL, responses)
    columns = [responses[:, ::60], fits.coef, fits.se, fits.loglik, fits.converged, fits.singular]
    return np.column_stack(columns).tolist()


def disagreement():
    try:
        jglmm.simulate(*MODEL, **TRUTH, seed=jax.process_index())
    except jglmm.InputError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    result = {"devices": jax.device_count(), "numbers": numbers(), "disagreement": disagreement()}
    sys.stdout.write(json.dumps(result) + "\n")
