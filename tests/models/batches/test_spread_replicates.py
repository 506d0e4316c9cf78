"""Replicates spread over devices and processes equal those on one device."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from tests.models.batches import spread_replicates


def results(devices, *commands):
    """What each of some processes, started together, prints."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    with contextlib.ExitStack() as stack:
        # A full pipe would stop one process, and the other would wait for it.
        outputs, processes = [stack.enter_context(tempfile.TemporaryFile()) for _ in commands], []
        for arguments, output in zip(commands, outputs, strict=True):
            command = [sys.executable, spread_replicates.__file__, *map(str, arguments)]
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment, stdout=output)))
            stack.callback(processes[-1].kill)
        assert [process.wait(timeout=240) for process in processes] == [0] * len(commands)
        for output in outputs:
            output.seek(0)
        return [json.loads(output.readlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def alone():
    return spread_replicates.numbers()


def test_three_devices(alone):
    (result,) = results(3, ())
    assert result["devices"] == 3
    np.testing.assert_allclose(result["numbers"], alone, rtol=1e-9)


@pytest.mark.exhaustive
def test_two_processes_on_loopback_both_get_every_replicate(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for result in results(2, (port, 0), (port, 1)):
        assert result["devices"] == 4
        np.testing.assert_allclose(result["numbers"], alone, rtol=1e-9)
        assert "different data, parameters or seeds" in result["disagreement"]
