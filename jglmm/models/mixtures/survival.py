"""SEM's own choice of the number of components (Celeux and Diebolt; Martinez, 2006, section 3.2.2.3).

Nothing holds the share of a spare component in place, so the drawn labels move it at random until it is
too small. That takes about as many steps as there are units.
"""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jglmm.errors import InputError
from jglmm.inference.mixtures.estimates import Estimates

_SHARE = 0.05
_STEPS_A_UNIT, _LEAST_STEPS, _MOST_STEPS = 2, 200, 4000
# Poor starts lose a component even where the number is right, so a majority would ask too much.
_QUORUM = 1 / 3


def least_share(criterion: str | None, method: str, min_share: Any) -> float:
    """The share of the units below which a drawn class ends its start; zero under another criterion."""
    if criterion != "survival":
        if min_share is not None:
            raise InputError("min_share applies to criterion='survival'. Leave it out.")
        return 0.0
    if method != "sem":
        raise InputError(f"criterion='survival' needs method='sem', not {method!r}. Or use 'bic' or 'icl'.")
    if min_share is not None and not (isinstance(min_share, Real) and 0 < float(min_share) < 0.5):
        raise InputError(f"min_share must be a number above 0 and below 0.5, not {min_share!r}.")
    return _SHARE if min_share is None else float(min_share)


def default_steps(units: int) -> int:
    return int(np.clip(_STEPS_A_UNIT * units, _LEAST_STEPS, _MOST_STEPS))


def choose(found: Sequence[Estimates], steps: int, units: int) -> tuple[int, Estimates]:
    """Of fits with ever more components, the place of the last to survive, and it with its warnings."""
    lasting = [place for place, each in enumerate(found) if each.survival >= _QUORUM]
    place = max(lasting, default=0)
    chosen, doubts = found[place], []
    if not lasting and chosen.converged:
        doubts.append(
            f"Even with {len(chosen.proportions)} components, only {chosen.survival:.0%} of the starts kept "
            "them all. Let the range begin at 1, or lower min_share."
        )
    if place and steps < units:
        doubts.append(
            f"{steps:,} steps are too few for a spare component to die out among {units:,} groups or rows, "
            f"so too many may have been chosen. Raise max_iter to {_STEPS_A_UNIT * units:,}, or use "
            "criterion='bic'."
        )
    return place, dataclasses.replace(chosen, messages=(*chosen.messages, *doubts))
