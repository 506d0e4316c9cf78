"""Compiles jglmm's programs for an A100 without one, and prints the device memory that the compiler plans.

`make check-gpu` installs the compiler and runs this. Nothing is executed. The exit status is 1 if a program
does not compile, calls the host, outgrows the card, or holds a loop that serves only a CPU.
"""

import argparse
import dataclasses
import functools
import importlib.util
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jglmm
from benchmarks import output
from benchmarks.workloads import WORKLOADS, Factor, Public, Workload, simulated
from jglmm import core
from jglmm.core.numerics import chunks
from jglmm.core.runtime import batching, programs, targets
from jglmm.models import estimation

# By default JAX takes three quarters of a card.
CARD = targets.Target("gpu", 30 * 2**30)
# Enough rows for a CPU to cut up its sums and products.
ROWS = 40_000
REPLICATES = 256


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    solver: str = ""


class _LaunchedError(Exception):
    """Carries a fit's program out of it, in place of running it."""


def of_call(formula: str, data: pd.DataFrame, family: str, **options: Any) -> Program:
    """The very program that `jglmm.fit` would run."""

    def intercept(function: Callable[..., Any], *arguments: Any, fixed: tuple[Any, ...] = ()) -> None:
        raise _LaunchedError(functools.partial(function, *fixed), arguments)

    try:
        with mock.patch.object(estimation, "run", intercept):
            jglmm.fit(formula, data, family, **options)
    except _LaunchedError as launched:
        function, arguments = launched.args
        complement = arguments[0].layout.complement
        return Program(function, arguments, "nested" if complement is None else complement.name)
    raise RuntimeError("The fit ended without running a program.")


def of_fit(workload: Workload, folder: Path | None = None, **options: Any) -> Program:
    options |= {"reml": workload.reml, "correlation": workload.correlation}
    return of_call(workload.formula, workload.load(folder), workload.family, **options)


def of_panel(terms: str, family: str, **options: Any) -> Program:
    """For 200 subjects, each at a place of its own, with 4 visits of 3 days."""
    rng, (subject, day) = np.random.default_rng(0), np.divmod(np.arange(2_400), 12)
    east, north = rng.random((2, 200))[:, subject]
    columns = {"g": subject, "day": pd.Categorical(day), "visit": pd.Categorical(day // 3), "east": east}
    data = pd.DataFrame(columns | {"north": north, "y": rng.poisson(3, len(day))})
    return of_call(f"y ~ {terms}", data, family, **options)


def of_batch(workload: Workload) -> Program:
    _, shared, solver = of_fit(workload)
    responses = np.tile(shared[0].y, (REPLICATES, 1))
    fit = jax.vmap(batching.OnProblem(batching.fit_problem), (None, 0))
    return Program(fit, (shared, ({"y": responses}, None)), solver)


def of_design(function: Callable[[core.Design, jax.Array], Any]) -> Program:
    """`function(design, y)`, for a Poisson model with one factor."""
    workload = simulated(2_000, "poisson", Factor("g", 100))
    design = jglmm.design(workload.formula, workload.load(), workload.family)
    return Program(functools.partial(function, design), (design.y,))


def expecting(solver: str, program: Program) -> Program:
    if program.solver != solver:
        raise RuntimeError(f"The case for the {solver} solver got the {program.solver} one.")
    return program


NESTED = simulated(ROWS, "gaussian", Factor("g", 2_000, 2), Factor("h", 100, contains="g"))
CROSSED = simulated(ROWS, "gaussian", Factor("g", 2_000), Factor("h", 300))
THREE = simulated(ROWS, "gaussian", Factor("g", 2_000), Factor("h", 300), Factor("k", 200))
KINSHIP = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(np.arange(300), np.arange(300))))
CASES: dict[str, Callable[[], Program]] = {
    "nested solver": lambda: expecting("nested", of_fit(NESTED)),
    "dense solver": lambda: expecting("dense", of_fit(CROSSED)),
    "sparse solver": lambda: expecting("sparse", of_fit(WORKLOADS["worker_firm"])),
    "iterative solver": lambda: expecting("iterative", of_fit(THREE, solver="iterative")),
    "known covariance": lambda: of_fit(CROSSED, covariance={"h": KINSHIP}),
    "Laplace": lambda: of_fit(dataclasses.replace(CROSSED, family="binomial", reml=False)),
    "zero inflation": lambda: of_fit(
        dataclasses.replace(CROSSED, family="negbin", reml=False), zero_inflation="~ x1 + (1 | g)"
    ),
    "Tweedie": lambda: of_fit(dataclasses.replace(NESTED, family="tweedie", reml=False)),
    "ordinal": lambda: of_fit(dataclasses.replace(CROSSED, family="ordinal", reml=False)),
    "reduced rank": lambda: of_panel("rr(0 + day | g)", "poisson"),
    "covariance structures": lambda: of_panel("cs(0 + visit | g) + spatial(east, north)", "gaussian"),
    "long series": lambda: expecting("sparse", of_panel("ar1(0 + day | g)", "poisson")),
    "MMRM": lambda: of_panel("day", "gaussian", correlation="us(day | g)", dispersion="~ day"),
    "batch": lambda: of_batch(simulated(2_000, "poisson", Factor("g", 100), Factor("h", 50))),
    "MCEM": lambda: of_design(lambda design, y: core.estimate(design.replace(y=y), method="mcem")),
    "mixture": lambda: of_design(
        lambda design, y: core.estimate_mixture(jax.random.key(0), design.replace(y=y), 2)
    ),
}


def absent_card() -> jax.Device:
    """A device that can only be compiled for. This must come before JAX's first computation."""
    if not all(map(importlib.util.find_spec, ("jax_cuda12_plugin", "nvidia", "nvidia.cuda_nvcc"))):
        sys.exit("JAX's CUDA compiler is not installed here. Run `make check-gpu`.")
    folder = importlib.import_module("nvidia.cuda_nvcc").__path__[0]
    # Tuning would need the card.
    flags = f"--xla_gpu_cuda_data_dir={folder} --xla_gpu_autotune_level=0"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    figures = Path(__file__).with_name("a100.txtpb").read_text()
    return topologies.get_topology_desc(platform="cuda", target_config=figures, topology="1x1x1").devices[0]


def compile_for(card: jax.Device, program: Program) -> jax.stages.Compiled:
    leaves, tree = jax.tree.flatten(program.arguments)
    on_card = jax.sharding.SingleDeviceSharding(card)
    shapes = [jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf), sharding=on_card) for leaf in leaves]
    with programs.engine_settings():
        flat = jax.jit(lambda *leaves: program.function(*tree.unflatten(leaves)))
        return flat.lower(*shapes).compile()


def faults(program: Program, text: str, size: int) -> list[str]:
    """What is wrong with a compiled program of this text and this many bytes."""
    layout = getattr(program.arguments[0], "layout", None)
    probes = len(layout.complement.probes) if layout and program.solver == "iterative" else 0
    steps = set(map(int, re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)))
    found = {
        "calls the host or LAPACK": re.search(r'custom_call_target="[^"]*(callback|lapack)', text),
        "holds a loop for the CPU's cache": chunks.SCOPE in text,
        "takes its probes one at a time": probes and steps & {probes, 2 * probes},
        "outgrows the card": size > CARD.memory,
    }
    return [fault for fault, present in found.items() if present]


def chosen_cases() -> dict[str, Callable[[], Program]]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compile_gpu", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="*", choices=WORKLOADS, help="these, or all, in place of a program of each kind")
    add("--data", type=Path, metavar="DIR", help="as for benchmarks.fit")
    args = parser.parse_args()
    if args.workloads is None:
        return CASES
    cases = {}
    for name in args.workloads or WORKLOADS:
        source = WORKLOADS[name].source
        if isinstance(source, Public) and source.path(args.data) is None:
            print(f"{name}: left out, it needs a --data folder with {source.name}.csv", file=sys.stderr)
        else:
            cases[name] = functools.partial(of_fit, WORKLOADS[name], args.data)
    return cases


def main() -> int:
    cases, card, rows = chosen_cases(), absent_card(), []
    for name, build in cases.items():
        with targets.using(CARD):
            program = build()
            compiled = compile_for(card, program)
        plan = compiled.memory_analysis()
        inputs = plan.argument_size_in_bytes
        size = inputs + plan.temp_size_in_bytes + plan.output_size_in_bytes
        verdict = "; ".join(faults(program, compiled.as_text(), size)) or "ok"
        rows.append([name, program.solver, output.figure(inputs / 1e6), output.figure(size / 1e6), verdict])
        print(*rows[-1], file=sys.stderr)
    print(output.table(["program", "solver", "inputs, MB", "in all, MB", "check"], rows))
    return 0 if rows and all(row[-1] == "ok" for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
