"""One fit spread over devices and processes equals the fit on one device."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jglmm
from tests.models import spread_fit


def start(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, spread_fit.__file__, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def check(processes, case, devices):
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    formula, family = spread_fit.CASES[case]
    alone = spread_fit.numbers(jglmm.fit(formula, spread_fit.table(), family))
    for process, (output, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
        result = json.loads(output.splitlines()[-1])
        assert result["devices"] == devices
        assert result["share"] == pytest.approx(1 / devices)
        np.testing.assert_allclose(result["spread"], alone, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("case", ["crossed", "counts"])
def test_three_devices(case):
    check([start(3, case)], case, 3)


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check([start(1, "slopes", port, process) for process in range(2)], "slopes", 2)


def test_devices_must_be_devices():
    with pytest.raises(jglmm.InputError, match=r"jax\.devices"):
        jglmm.fit("y ~ x + (1 | g)", spread_fit.table(), devices="gpu")


def test_one_named_device():
    fit = jglmm.fit("Reaction ~ Days", jglmm.datasets.load("sleepstudy"), devices=jax.devices()[0])
    assert fit.coef["Days"] == pytest.approx(10.467286)
