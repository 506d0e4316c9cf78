"""`parameters=`: a linear predictor for each parameter of a nonlinear mean, or of a user's family."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jglmm.core.families import registry
from jglmm.core.families.custom import check_parameter_name
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.nonlinear import Nonlinear
from jglmm.errors import InputError
from jglmm.formula.language.curves import read_curve
from jglmm.formula.language.spellings import respell
from jglmm.formula.language.syntax import Node, check_text, names_in, parse_sides
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.table import Table, listing, suggestion


class Named(NamedTuple):
    """A family, the formula of each of its predictors, and the left side, which is empty if there is none."""

    family: Distribution
    formulas: dict[str, str]
    response: str

    @property
    def first(self) -> str:
        """The ordinary formula of the response and the first predictor."""
        return f"{self.response} {next(iter(self.formulas.values()))}".strip()


def _read_formulas(parameters: Any) -> dict[str, str]:
    if not isinstance(parameters, Mapping):
        raise InputError(
            "parameters must be a dict from each name to its formula, such as {'a': '~ 1 + (1 | g)', "
            f"'rate': '~ 1'}}, not {parameters!r}."
        )
    for name, text in parameters.items():
        check_parameter_name(name)
        parsed = parse_formula(text) if isinstance(text, str) and "~" in text else None
        if parsed is None or parsed.response is not None or parsed.dots:
            cure = f" A starting value goes into start={{'coef': {{{name!r}: ...}}}}."
            raise InputError(
                f"The formula of {name} must be '~' and then named terms, such as '~ 1' or '~ x + (1 | g)', "
                f"not {text!r}.{'' if isinstance(text, str) else cure}"
            )
    return dict(parameters)


def _of_family(family: Distribution, given: dict[str, str], right: Node, text: str) -> dict[str, str]:
    """The right side is the first parameter's predictor, unless it only names that, or is 1."""
    first = family.named[0]
    if first in given and right.text not in ("1", first):
        raise InputError(
            f"The formula's right side is the linear predictor of {first}, the family's first parameter, "
            f"and parameters= has one too. Leave {first!r} out there, or write the right side as '~ {first}'."
        )
    return {first: f"~ {text}"} | dict.fromkeys(family.named[1:], "~ 1") | given


def read_parameters(
    formula: str, family: Any, parameters: Any, data: Any, env: Any, link: str | None = None
) -> Named | None:
    """None for a model without named parameters."""
    base = registry.resolve(family, link)
    if parameters is None and not base.named:
        return None
    check_text(formula)
    given, columns = _read_formulas({} if parameters is None else parameters), Table(data).names
    formula = respell(formula, lambda word: word in columns or word in given or word in (env or ()))
    left, right = parse_sides(formula)
    response = "" if left is None else formula[slice(*left.span)]
    own = [name for name in given if name not in base.named]
    if base.named and not own:
        return Named(base, _of_family(base, given, right, formula[slice(*right.span)]), response)
    if not own:
        raise InputError("parameters is empty. Name the parameters of a nonlinear mean, or leave it out.")
    if base.named and set(own).isdisjoint(names_in([right])):
        raise InputError(
            f"The family {base.name!r} has no parameter {own[0]!r}; its parameters are "
            f"{listing(base.named)}.{suggestion(own[0], list(base.named))}"
        )
    if base.named[:1] and base.named[0] in given:
        raise InputError(f"The formula writes {base.named[0]} out, so it takes no entry in parameters=.")
    if base.quasi or base.support == "ordinal":
        raise InputError(f"A nonlinear mean cannot go with the {base.name} family. Choose another family.")
    if left is not None and (both := set(own) & set(names_in([left]))):
        raise InputError(f"{min(both)!r} is both in the response and a parameter. Rename the parameter.")
    curve = read_curve(right, own, columns, env)
    base = registry.resolve(base, link or "identity")
    whole = Nonlinear.around(base, curve.expression, tuple(own), len(curve.covariates))
    data_parts = {
        n: f"~ 0 + offset({text})" for n, text in zip(whole.covariates, curve.covariates, strict=True)
    }
    return Named(whole, {name: given.get(name, "~ 1") for name in whole.named} | data_parts, response)


def check_options(named: Named, offset: Any, zero_inflation: Any) -> None:
    """Refuse what would quietly fall to the first parameter of a nonlinear mean."""
    if not isinstance(named.family, Nonlinear):
        return
    if offset is not None:
        raise InputError(
            "offset= has no meaning beside a nonlinear mean. Write the column into the mean, or as offset() "
            "into a parameter's formula."
        )
    if isinstance(zero_inflation, str) and parse_formula(zero_inflation).dots:
        raise InputError("Beside a nonlinear mean, '.' in zero_inflation stands for nothing. Name the terms.")
