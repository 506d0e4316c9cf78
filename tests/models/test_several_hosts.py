"""The docs' example for several hosts, and calls that differ among them, in two processes on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.models import several_hosts


def slurm(rank):
    names = "JOB_ID", "STEP_NODELIST", "NTASKS", "PROCID", "LOCALID"
    return {
        f"SLURM_{name}": value for name, value in zip(names, (1, "127.0.0.1", 2, rank, rank), strict=True)
    }


def open_mpi_4(rank):
    world = {"SIZE": 2, "RANK": rank, "LOCAL_RANK": rank}
    uri = {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1"}
    return uri | {f"OMPI_COMM_WORLD_{name}": value for name, value in world.items()}


@pytest.mark.exhaustive
@pytest.mark.parametrize("launcher", [slurm, open_mpi_4])
def test_the_example_runs_and_calls_that_differ_are_refused(launcher, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = {key: value for key, value in os.environ.items() if not key.startswith(("SLURM_", "OMPI_"))}
    common |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": 1, "JAX_COORDINATOR_PORT": port}
    common |= {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    common.pop("JAX_COORDINATOR_ADDRESS", None)
    paths, processes = [tmp_path / str(rank) for rank in range(2)], []
    with contextlib.ExitStack() as stack:
        for rank, path in enumerate(paths):
            environment = {key: str(value) for key, value in (common | launcher(rank)).items()}
            command, output = [sys.executable, several_hosts.__file__], stack.enter_context(path.open("w"))
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment, stdout=output)))
            stack.callback(processes[-1].kill)
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    alone = jglmm.fit(several_hosts.FORMULA, jglmm.datasets.load("sleepstudy"))
    expected = several_hosts.numbers(alone, alone.bootstrap(several_hosts.REPLICATES))
    for path in paths:
        result = json.loads(path.read_text().splitlines()[-1])
        assert (result["processes"], result["accepted"]) == (2, ["nothing"])
        assert_allclose(result["numbers"], expected, rtol=1e-6)
