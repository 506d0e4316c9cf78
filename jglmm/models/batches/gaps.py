"""Replicates whose missing values leave variances undetermined, though the whole design determines them."""

import numpy as np

from jglmm.core.estimators.interface import LINEARISED
from jglmm.formula.tables.table import listing
from jglmm.inference.diagnosis import identification
from jglmm.inference.replicates import Replicates, Status

# A check costs about as much as a replicate's fit, so only so many of the sparsest replicates have one.
_MOST_CHECKED = 8


def undetermined_by_gaps(fits: Replicates) -> list[str]:
    """A warning that names such replicates, and says what the first of them leaves open."""
    model, linearised = fits.model, fits.method.name in LINEARISED
    # A replicate that lacks a level of the dispersion formula already shows that, by NaN.
    sound = (fits.status == Status.CONVERGED) & ~np.isnan(fits.outcome.delta).any(axis=1)
    gapped = np.flatnonzero(sound & (fits.nobs < model.rows))
    sparsest = gapped[np.argsort(fits.nobs[gapped], kind="stable")[:_MOST_CHECKED]]
    found = {
        position: message
        for position in sparsest
        for message in identification.messages(fits.source.model_of(position), linearised=linearised)
    }
    if not found:
        return []
    names = listing(fits.labels[list(found)], _MOST_CHECKED)
    others = ", and perhaps in others" * (len(gapped) > len(sparsest))
    return [f"Missing values leave too little in the replicates {names}{others}. {found[next(iter(found))]}"]
