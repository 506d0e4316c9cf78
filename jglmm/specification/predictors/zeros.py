"""`zero_inflation=`: a formula for the logit of a structural zero."""

from typing import Any

import numpy as np

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.wrappers import ZeroInflated
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.formula.language.terms import Formula, parse_formula
from jglmm.formula.tables.table import listing
from jglmm.specification.model import Model
from jglmm.specification.subsets import ranked


def _right_side(formula: Formula) -> str:
    """The fixed and random terms, without the offsets."""
    return " + ".join([formula.spelt_sum(formula.fixed), *map(formula.spelt, formula.random)])


def zero_formula(given: Any, conditional: str) -> str | None:
    """The argument with `.` written out as the conditional model's terms; None if it asks for nothing."""
    if given is None:
        return None
    parsed = parse_formula(given) if isinstance(given, str) and "~" in given else None
    if parsed is None or parsed.response is not None:
        raise InputError(
            "zero_inflation must be a formula with nothing to the left of its '~', such as '~ 1' for one "
            f"probability of a structural zero or '~ x + (1 | g)', not {given!r}."
        )
    if parsed.dots:
        (start, end), added = parsed.dots[0]
        if len(parsed.dots) > 1 or not added:
            raise InputError(
                "In zero_inflation, '.' stands for the conditional model's terms, and others can only be "
                f"added to it or subtracted, as in '~ . - x'. Write out the terms of {given!r}."
            )
        parsed = parse_formula(
            parsed.text[:start] + _right_side(parse_formula(conditional)) + parsed.text[end:]
        )
    return parsed.text if parsed.fixed or parsed.random or parsed.offsets else None


def inflated(family: Distribution) -> Distribution:
    """The family with structural zeros, if it can have them."""
    if family.quasi:
        raise InputError(
            f"zero_inflation= needs a likelihood, and the {family.name} family has none. Use a family such "
            "as negbin, nbinom1 or betabinomial."
        )
    if str(family.support) == "ordinal":
        raise InputError(
            "An ordinal response has categories, and no zeros to inflate. Leave zero_inflation out."
        )
    if "zero" in family.predictors:
        raise InputError(
            "The family has a parameter called 'zero' already. Rename it, or leave zero_inflation out."
        )
    return ZeroInflated.of(family)


def check_zeros(conditional: Frame, zero: Frame, family: Distribution) -> None:
    """Refuse data in which structural zeros cannot be told from others."""
    if conditional.response_name in zero.source_columns:
        raise InputError(
            f"The response {conditional.response_name} is also in zero_inflation. Remove it from there."
        )
    if family.support == "binomial" and conditional.trials is not None and conditional.trials.max() == 1:
        raise InputError(
            "With one trial a row, a structural zero cannot be told from a failure. Leave zero_inflation "
            "out, or give counts of several trials as cbind(successes, failures)."
        )


def check_hurdle(model: Model) -> None:
    """Beyond a hurdle only the rows that are not zero inform the conditional model."""
    family, frame = model.distribution, model.conditional
    if not family.has_zeros or family.conditional.has_zeros or frame.y is None or not len(frame.basis):
        return
    lost = ranked(frame, frame.y != 0).aliased & ~frame.aliased
    if lost.any():
        raise InputError(
            f"The rows where {frame.response_name} is not zero do not determine "
            f"{listing(np.array(frame.columns)[lost].tolist())}, and only they inform a hurdle's conditional "
            "model. A level may hold nothing but zeros: merge or drop it, or keep the term in zero_inflation "
            "alone."
        )
