"""Whether the likelihoods of some fits are likelihoods of the same thing, and what tells the fits apart."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.testing.nesting import fixed_within
from jglmm.specification.model import Model


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Equal up to rounding, where None stands for ones."""
    one, other = (1.0 if values is None else values for values in (first, second))
    return np.allclose(one, other, rtol=1e-12, atol=0)


def _difference(first: Model, second: Model) -> str | None:
    """How two models differ in what they are models of, and the cure."""
    one, other = first.frame, second.frame
    same_response = first.rows == second.rows and _same(one.y, other.y) and _same(one.trials, other.trials)
    # A table may have been relabelled, so equal responses suffice unless both fits dropped rows.
    dropped = one.rows is not None and other.rows is not None
    if first.rows != second.rows or ((dropped or not same_response) and not one.index.equals(other.index)):
        return (
            f"use different rows ({first.rows:,} and {second.rows:,} of them), or the same in another order. "
            "If missing values are the cause, drop the incomplete rows before fitting any of the models"
        )
    if not same_response:
        return "have different responses. A transformed response counts as another; use a link instead"
    if not _same(one.weights, other.weights):
        return "have different weights. Give every model the same"
    if first.distribution.discrete != second.distribution.discrete:
        return "have a discrete and a continuous family, and probabilities cannot be set against densities"
    if first.distribution.has_zeros != second.distribution.has_zeros and not np.all(one.y):
        return (
            "give the zeros a probability and a density, which cannot be set against each other. Add "
            "zero_inflation= to the one that has no mass at zero"
        )
    if (
        not _same(one.weights, None)
        and first.distribution.has_precisions != second.distribution.has_precisions
    ):
        return "read their weights differently: as precisions, and as multiples of a row. Fit without weights"
    return None


def _scale(fit: Fitted) -> str:
    """What a fit's criteria measure. A working response depends on the method and on the link."""
    if fit.uncertainty is Uncertainty.WORKING:
        return f"the working response of {fit.method.name} with the {fit.link} link"
    return "the response itself"


def difference_of_fits(first: Fitted, second: Fitted) -> str | None:
    """The end of a sentence on how two fits differ in what their likelihoods are of, and then any cure."""
    one, other = first.model.parts, second.model.parts
    if len(one) != len(other):
        return f"have different responses ({len(one)} and {len(other)} of them). Give both the same"
    if difference := next(filter(None, map(_difference, one, other)), None):
        return difference
    if _scale(first) != _scale(second):
        return (
            f"are on different scales: the criteria of one are for {_scale(first)}, and those of the other "
            f"for {_scale(second)}. Fit all by the same method and link, those without random terms too"
        )
    return None


def check_comparable(fits: Sequence[Fitted]) -> None:
    """Refuse anything but two or more converged fits on one scale, to the same rows, response and weights."""
    for fit in fits:
        if not fit.converged:
            raise InputError(
                f"The fit of {fit.formula} did not converge, so its likelihood cannot be compared. Its "
                "`diagnostics` say why; refit it first."
            )
    if len(fits) < 2:
        raise InputError("compare needs at least two fits. To test the terms of one, use fit.anova().")
    for fit in fits[1:]:
        if difference := difference_of_fits(fits[0], fit):
            raise InputError(f"The fits of {fits[0].formula} and {fit.formula} {difference}.")


def share_restricted_likelihood(fits: Sequence[Fitted]) -> bool:
    """Whether all are REML fits with the same fixed effects. Recoding the same effects changes the
    restricted likelihood by a constant, unless it keeps the determinant of X'X."""
    if not all(fit.reml for fit in fits):
        return False
    first, *others = (fit.model for fit in fits)
    volumes = [np.linalg.slogdet(fit.model.frame.basis)[1] for fit in fits]
    return np.ptp(volumes) < 1e-9 and all(fixed_within(first, m) and fixed_within(m, first) for m in others)


def _dispersion_text(model: Model) -> str:
    given = model.dispersion
    return given.coding.formula if isinstance(given, Frame) else "" if given is None else f"= {given:g}"


def _offset_text(model: Model) -> str:
    """Of an offset that is not in the formula."""
    given = model.frame.coding.offset_argument
    return "" if given is False else "an offset" if given is True else f"offset {given}"


def _predictors_text(model: Model) -> str:
    """The formulas of the zero inflation and of named parameters."""
    return ", ".join(
        f"{name} ~{part.frame.coding.formula.partition('~')[2]}"
        for name, part in model.predictors.items()
        if part.prefix and part.fixed and name not in model.distribution.covariates
    )


def _options(fit: Fitted) -> tuple[str, ...]:
    """What defines a model besides its formula; empty text for an option that is left out."""
    model = fit.model
    dispersions = [_dispersion_text(part) for part in model.parts]
    known = [name for name in model.known if name not in model.priors]
    return (
        fit.family,
        fit.link,
        "; ".join(filter(None, map(_offset_text, model.parts))),
        f"dispersion {'; '.join(text or '~ 1' for text in dispersions)}" if any(dispersions) else "",
        _predictors_text(model),
        "" if model.series is None else model.series.text,
        f"covariance of {', '.join(known)}" if known else "",
    )


def labels(fits: Sequence[Fitted]) -> list[str]:
    """The formulas, with the options and the method where these differ, and a position if need be."""
    options = [_options(fit) for fit in fits]
    varying = [len(set(values)) > 1 for values in zip(*options, strict=True)]
    # A model without random terms is exact under any approximation, which is no difference of method.
    methods = {fit.method.name for fit in fits if fit.method.name != "exact" or fit.model.factors}
    found = [
        ", ".join(filter(None, [fit.formula, *compress(own, varying), fit.method.name * (len(methods) > 1)]))
        for fit, own in zip(fits, options, strict=True)
    ]
    return [f"{label} [{i}]" if found.count(label) > 1 else label for i, label in enumerate(found)]
