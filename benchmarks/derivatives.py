"""Times the tracing and compiling of derivatives of `jglmm.core`, each in a new process.

The derivatives are those of every output, in y, the weights and X. `--against` names a checkout of another
version, which takes turns with this one. Seconds are CPU seconds. XLA takes about as long for each of the
kernels that it generates, so their number is a steady guide on a busy machine.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

SLEEP, HERDS = "Reaction ~ Days + ({} | Subject)", "cbind(incidence, size - incidence) ~ period + (1 | herd)"
# The formula, the data, and the options of `design` and of `estimate`.
MODELS: dict[str, tuple[str, str, dict[str, Any], dict[str, Any]]] = {
    "slopes": (SLEEP.format("Days"), "sleepstudy", {}, {}),
    "binomial": (HERDS, "cbpp", {"family": "binomial"}, {}),
    "intercept": (SLEEP.format(1), "sleepstudy", {}, {}),
    "crossed": (SLEEP.format(1) + " + (1 | Days)", "sleepstudy", {}, {}),
    "dispersion": (SLEEP.format("Days"), "sleepstudy", {"dispersion": "~ Days"}, {}),
    "quadrature": (HERDS, "cbpp", {"family": "binomial"}, {"method": "agq", "nodes": 7}),
    "pql": (HERDS, "cbpp", {"family": "binomial"}, {"method": "pql"}),
}
PROGRAMS = ("vmap-grad", "hessian", "vmap", "grad-loglik")
BATCH = 8
TUNED = "this, with core.compiler_options()"


def program(model: str, kind: str) -> tuple[Callable[[Any], Any], Any]:
    """A function and its argument. `vmap` takes no derivative, and so shows what the search alone costs."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jglmm
    from jglmm import core

    formula, table, described, options = MODELS[model]
    design = jglmm.design(formula, jglmm.datasets.load(table), **described)
    data = {name: np.asarray(getattr(design, name)) for name in ("y", "weights", "X")}

    def loss(data: dict[str, Any]) -> Any:
        found = core.estimate(design.replace(**data), **options)
        return jnp.log1p(jnp.nan_to_num(jnp.concatenate([*found.params, found.loglik[None]])) ** 2).sum()

    def along(amounts: Any) -> Any:
        waves = {name: np.cos(np.arange(own.size)).reshape(own.shape) for name, own in data.items()}
        return loss({name: data[name] * (1 + amounts[i] * waves[name]) for i, name in enumerate(data)})

    def loglik(both: tuple[Any, dict[str, Any]]) -> Any:
        return core.loglik(both[0], design.replace(**both[1]), **({} if model == "pql" else options))

    if kind == "hessian":
        return jax.hessian(along), np.zeros(len(data))
    if kind == "grad-loglik":
        return jax.grad(loglik), (core.make_params(design, np.full(design.X.shape[1], 0.1)), data)
    batch = {name: np.stack([own] * BATCH) for name, own in data.items()}
    return jax.vmap(jax.grad(loss) if kind == "vmap-grad" else loss), batch


def measure(model: str, kind: str, version: str) -> dict[str, float]:
    import jax

    from jglmm import core

    jax.config.update("jax_enable_x64", True)
    function, argument = program(model, kind)
    start = time.process_time()
    options = core.compiler_options() if version == TUNED else None
    lowered = jax.jit(function, compiler_options=options).lower(argument)
    traced = time.process_time()
    compiled = lowered.compile()
    ready, calls = time.process_time(), []
    for _ in range(50):
        before = time.perf_counter()
        result = jax.block_until_ready(compiled(argument))
        calls.append(time.perf_counter() - before)
    return {
        "trace": traced - start,
        "compile": ready - traced,
        "kernels": (compiled.as_text() or "").count("kind=kLoop"),
        "warm": min(calls),
        "size": sum(float(abs(leaf).sum()) for leaf in jax.tree.leaves(result)),
    }


def in_new_process(checkout: Path, case: list[str], environment: dict[str, str]) -> dict[str, float]:
    command = [sys.executable, "-P", __file__, "--worker", *case]
    environment = environment | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=["slopes", "binomial"])
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=PROGRAMS[:2])
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="a checkout to compare with")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        print(json.dumps(measure(*args.worker)))
        return
    if args.against and not (args.against / "jglmm").is_dir():
        parser.error(f"{args.against} has no folder jglmm")

    from benchmarks import machine, output

    checkouts, rows = {"this": machine.ROOT, TUNED: machine.ROOT}, []
    checkouts |= {"other": args.against} if args.against else {}
    for model in args.models:
        for kind in args.programs:
            for version, checkout in checkouts.items():
                own = in_new_process(checkout, [model, kind, version], machine.environment("cpu"))
                times = (own["trace"], own["compile"], own["trace"] + own["compile"], 1e3 * own["warm"])
                figures = [*map(output.figure, times), str(own["kernels"]), f"{own['size']:.9g}"]
                rows.append([f"{model}, {kind}", version, *figures])
                print(*rows[-1], file=sys.stderr)
    header = ["program", "version", "trace", "compile", "both", "warm call, ms", "kernels", "sum of |result|"]
    print(f"{machine.describe('cpu')}.\n\n{output.table(header, rows)}")


if __name__ == "__main__":
    main()
