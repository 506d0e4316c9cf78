"""The hardware and software that a benchmark runs on, and the environment of its processes."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

_PROBE = """
import sys, jax, jglmm, tomllib, pathlib
version = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]["version"]
device = jax.devices(sys.argv[1])[0]
print(f"jglmm {version}, JAX {jax.__version__} on {device.device_kind}")
"""
_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENBLAS_CORETYPE", "XLA_FLAGS")


def environment(device: str) -> dict[str, str]:
    """The caller's environment, with JAX on `device` and with no disk cache to hide compilation."""
    removed = ("JAX_COMPILATION_CACHE_DIR", "JAX_PLATFORMS")
    kept = {name: value for name, value in os.environ.items() if name not in removed}
    return kept | {"JAX_PLATFORMS": "cpu"} if device == "cpu" else kept


def describe(device: str) -> str:
    """Ends the program if JAX has no such device, where it would otherwise fall back to the CPU."""
    command = [sys.executable, "-c", _PROBE, device]
    probe = subprocess.run(
        command, cwd=ROOT, env=environment(device), capture_output=True, text=True, check=False
    )
    if probe.returncode != 0:
        sys.exit(f"{probe.stderr}\njglmm cannot run on the device {device!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    settings = "".join(f", {name}={os.environ[name]}" for name in _SETTINGS if name in os.environ)
    return (
        f"{_processor()}, {cores} cores, {memory:.0f} GiB, {platform.system()}{settings}. "
        f"Python {platform.python_version()}, {probe.stdout.strip()}"
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()
