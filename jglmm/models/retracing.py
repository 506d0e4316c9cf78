"""The optimiser's path, which a compiled fit does not keep."""

import numpy as np
import pandas as pd

from jglmm.models.fitting import fit_model
from jglmm.models.result import Fit
from jglmm.specification.options import settings_like

# Every step up to 12 and then ever fewer, since each point costs a fit.
_STEPS = (*range(13), *np.geomspace(15, 200, 10).round().astype(int).tolist())


def optimiser_path(fit: Fit) -> pd.Series:
    """The log-likelihood after each step from the default start, by step.

    Fits are deterministic and `max_iter` is no part of the compiled program, so fits with a growing
    limit retrace the path. That of a fit which did not converge ends where the fit did.
    """
    model, method, path = fit._model, fit._method, {}
    last = _STEPS[-1] if fit.converged else fit._estimates.iterations
    for limit in [*(step for step in _STEPS if step < last), last]:
        partial = fit_model(model, *settings_like(model, method, max_iter=limit))._estimates
        path[partial.iterations] = partial.loglik
        if partial.converged or partial.iterations < limit:
            break
    return pd.Series(path, name="loglik").rename_axis("step")
