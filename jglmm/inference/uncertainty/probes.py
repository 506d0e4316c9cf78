"""Keeping the noise of the iterative solver's probes out of a result: an exact solver where one is
affordable, or else a mean over fresh probes, whose spread gives its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jglmm.errors import ConvergenceWarning, warn
from jglmm.inference.fitted import Fitted, once_a_fit

# The numbers of sets of probes after which the error is looked at.
ROUNDS = (4, 8, 16)
# The error that an SD or an interval's limit may have, relative to the SD or to half of the interval.
TOLERANCE = 0.05
CURE = "Refit with solver='direct' if memory allows."


def is_probed(fit: Fitted) -> bool:
    return fit.estimates.solver == "iterative"


@once_a_fit
def exact_twin(fit: Fitted) -> Fitted | None:
    """The same estimates with an exact solver, if the iterative one was asked for and is not needed."""
    if not is_probed(fit) or fit.model.solver != "iterative":
        return None
    twin = dataclasses.replace(fit, model=dataclasses.replace(fit.model, solver="auto"))
    return None if twin.structure().layout.iterative else twin


def reseeded(fit: Fitted, index: int, seed: int | None = None) -> Fitted:
    """The same estimates with another set of probes, which `index` and a seed (the fit's) determine."""
    drawn = np.random.default_rng([fit.model.seed if seed is None else seed, index]).integers(2**63)
    return dataclasses.replace(fit, model=dataclasses.replace(fit.model, seed=int(drawn)))


class Mean(NamedTuple):
    """A mean over sets of probes, and its standard error."""

    value: Any
    error: Any


def average(draw: Callable[[int], Any], enough: Callable[[Mean], Any]) -> Mean | None:
    """The mean of `draw(0)`, `draw(1)` and so on, until that is `enough` or the rounds end.

    A draw of None has failed and is skipped; there is no mean if too few are left to tell its error. An
    entry that is ever infinite stays so, and its error is infinite too unless it always was.
    """
    mean = squares = infinities = np.zeros(())
    found, good = None, (value for index in range(ROUNDS[-1]) if (value := draw(index)) is not None)
    for count, value in enumerate(good, 1):
        infinite = np.isinf(value)
        change, infinities = np.where(infinite, 0.0, value) - mean, infinities + infinite * np.sign(value)
        mean, squares = mean + change / count, squares + change**2 * (1 - 1 / count)
        if count < ROUNDS[0]:
            continue
        ever, error = np.abs(infinities) > 0, np.sqrt(squares / (count * (count - 1)))
        found = Mean(
            np.where(ever, np.copysign(np.inf, infinities), mean),
            np.where(ever & (np.abs(infinities) < count), np.inf, error),
        )
        if count in ROUNDS and enough(found):
            break
    return found


def refined(fit: Fitted, compute: Callable[[Fitted], Any], excess: Callable[[Mean], Any], what: str) -> Any:
    """`compute(fit)`, freed of the probes' noise as far as may be; with a warning if that is not far enough.

    excess: the errors, over the most that they may be. what: the warning's subject, which says that most.
    """
    if not is_probed(fit):
        return compute(fit)
    if (twin := exact_twin(fit)) is not None:
        return compute(twin)
    found = average(lambda index: compute(reseeded(fit, index)), lambda mean: not np.any(excess(mean) > 1))
    assert found is not None
    if np.any(excess(found) > 1):
        warn(
            f"The iterative solver leaves {what}, up to {np.nanmax(excess(found)):.1f} times that. {CURE}",
            ConvergenceWarning,
        )
    return found.value


def excess_of_sd(variance: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The `excess` of the roots of variances."""
    return 0.5 * error / np.maximum(TOLERANCE * np.abs(variance), 1e-300)
