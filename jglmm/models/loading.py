"""`jglmm.load`."""

import os
from collections.abc import Mapping
from typing import Any

from jglmm.dialects import entry_point
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted
from jglmm.models.multivariate import make_fit
from jglmm.storage.reading import read


@entry_point
def load(path: str | os.PathLike[str], *, env: Mapping[str, Any] | None = None, family: Any = None) -> Any:
    """Read the `Fit` or `Mixture` that this or an earlier release saved at `path`. Nothing in the file is
    run.

    env: your own functions that the formula calls; they are needed only to code new rows.
    family: your own `Family`, if the model was fitted with one; for several responses, a list.

    A file that is damaged, of another kind or of a newer format raises `InputError`.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.save("sleep.jglmm")
        >>> jglmm.load("sleep.jglmm").coef.equals(fit.coef)
        True
    """
    if env is not None and not isinstance(env, Mapping):
        raise InputError(f"env must be a dict of functions, not {type(env).__name__}.")
    record = read(path, env, family)
    if isinstance(record, Fitted):
        return make_fit(record)
    from jglmm.models.mixtures import Mixture  # Here, so that `import jglmm` stays quick.

    return Mixture(record)
