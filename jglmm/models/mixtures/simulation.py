"""Responses drawn from a fitted mixture."""

from typing import Any

import numpy as np

from jglmm.core.design import Params
from jglmm.core.estimators.interface import whole_number
from jglmm.core.runtime import memory
from jglmm.core.runtime.devices import device_mesh
from jglmm.errors import InputError
from jglmm.inference.mixtures.fitted import FittedMixture, params
from jglmm.models.simulation import simulated_responses, warn_of_weights


def simulate(mixture: FittedMixture, n: int = 1, seed: int = 0, *, labels: bool = False) -> Any:
    """Draw `n` responses as an array (n, nobs), each with new components and new random effects.

    seed: replicate i depends on the seed and on i alone.
    labels: whether to return the drawn components too, as a second array (n, rows of `posterior`).

    The units are those of `jglmm.simulate`.
    """
    count, seed, model = whole_number(n, "n", 1), whole_number(seed, "seed", 0), mixture.model
    if not isinstance(labels, bool | np.bool_):
        raise InputError(f"labels must be True or False, not {labels!r}.")
    if not mixture.estimates.converged:
        raise InputError("This mixture did not converge, so it has no estimates to simulate from.")
    if (size := 40 * count * model.rows) > memory.host_limit():
        raise InputError(
            f"{count:,} responses of {model.rows:,} rows would need {size / 2**30:,.1f} GB, more than the "
            "memory here. Lower n."
        )
    warn_of_weights(model)
    units, generator, mesh = mixture.setting.units, np.random.default_rng(seed), device_mesh(None)
    seeds = generator.integers(2**63, size=mixture.components)
    drawn = generator.choice(mixture.components, (count, len(units.levels)), p=mixture.estimates.proportions)
    y, by_row = np.empty((count, model.rows)), drawn[:, units.codes]
    for k, own in enumerate(zip(*params(mixture), strict=True)):
        responses = simulated_responses(model, Params(*own), count, int(seeds[k]), mesh)
        np.copyto(y, responses.read(np.arange(count)), where=by_row == k)
    return (y, drawn) if labels else y
