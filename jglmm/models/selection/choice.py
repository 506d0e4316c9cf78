"""The best model of a path, and the reasons to doubt it."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jglmm.errors import ConvergenceWarning, DataWarning, JglmmWarning, warn
from jglmm.formula.tables.table import listing
from jglmm.models.selection.search import Step

# A model with this share of the columns that are allowed may have been cut short.
_NEAR_CAP = 0.8


def choose(
    steps: Sequence[Step], table: pd.DataFrame, criterion: str, cap: int, names: Sequence[str]
) -> Step | None:
    """The best of the sound steps, with a warning if a better one may have been passed over."""
    status, values, sizes = (table[name].to_numpy() for name in ("status", criterion, "columns"))
    sound = (status == "ok") & np.isfinite(values)
    best = int(np.where(sound, values, np.inf).argmin())
    found, size = (steps[best], sizes[best]) if sound.any() else (None, -1)
    # A separated model cannot be cross-validated, but the supremum of its likelihood gives it a BIC.
    judge = table["bic" if criterion == "cv" else criterion].to_numpy()
    beaten = (status == "separated") & (judge < (judge[best] if found else math.inf))
    larger = np.flatnonzero(sizes > size)

    def terms(position: int) -> str:
        return listing([names[index] for index in steps[position].subset], 8) or "no penalised term"

    category: type[JglmmWarning] = ConvergenceWarning
    if beaten.any():
        message = (
            f"The model with {terms(int(beaten.argmax()))} predicts some responses perfectly (separation). "
            "It has no finite estimates, so it was passed over although it fits best. Look at those terms: "
            "merge levels, or name the term in unpenalised= to keep it."
        )
    elif len(larger) and status[larger[0]] == "not converged":
        message = (
            f"The model with {terms(larger[0])} did not converge, so the smaller one that was chosen may "
            "lack terms. Check whether these reproduce the response exactly, or simplify the random terms."
        )
    elif found is None:
        message = (
            f"No model on the path could be scored by {criterion} (see its status), so no penalised term "
            "was selected. Give larger lambdas."
        )
    elif (status == "too large").any() and found.size >= _NEAR_CAP * cap:
        category = DataWarning
        message = (
            f"The chosen model has {found.size} penalised columns, close to the {cap} that were allowed. "
            "Raise max_columns if so many can matter, or use the stricter criterion='ebic'."
        )
    else:
        return found
    warn(message, category)
    return found
