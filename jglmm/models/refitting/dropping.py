"""`fit.drop1`: a likelihood-ratio test of each term that can be dropped."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.formula import Frame
from jglmm.formula.language.editing import spelt_right, with_right
from jglmm.formula.language.terms import Bar, Formula, Term, parse_formula, term_name
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.models.estimation import fit_model
from jglmm.models.refitting.ratio_tests import bootstrap_options, ratio_columns, ratio_test
from jglmm.models.refitting.settling import settle
from jglmm.models.refitting.updating import named_start
from jglmm.specification import restating
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings, settings_like
from jglmm.specification.origin import table_positions
from jglmm.specification.responses import with_shared_levels


class _Drop(NamedTuple):
    """The arguments of a response's model without one term. `fixed`: whether that changes the mean's X."""

    label: str
    fixed: bool
    response: int
    arguments: Mapping[str, Any]


def _highest(terms: Collection[Term]) -> list[Term]:
    """Those that no other contains."""
    return [term for term in terms if term and not any(set(term) < set(other) for other in terms)]


def _without(terms: Collection[Term], dropped: Term) -> tuple[Term, ...]:
    return tuple(term for term in terms if term != dropped)


def _reductions(bar: Bar, formula: Formula, factors: Collection[str]) -> Iterator[tuple[str, list[Bar]]]:
    """Each part of a random term that can go, and what is left. `factors` are the categorical predictors."""
    whole = formula.spelt(bar)
    categorical = [term for term in bar.terms if term and set(term) <= set(factors)]
    if bar.kind != "us" or len(bar.terms) == 1:
        # An unstructured effect for each level of a factor has the random intercept as a special case.
        taken = any(() in other.terms and other.factor == bar.factor for other in formula.random)
        if bar.kind == "us" and categorical and not bar.independent and not taken:
            yield f"{term_name(bar.terms[0])} in {whole}", [bar._replace(terms=((),))]
        else:
            yield whole, []
        return
    # Without the intercept a factor would be coded otherwise.
    alone: list[Term] = [()] * (bar.independent and () in bar.terms and not categorical)
    for term in [*alone, *_highest(bar.terms)]:
        yield f"{term_name(term)} in {whole}", [bar._replace(terms=_without(bar.terms, term))]


def _smaller(frame: Frame, constant: bool) -> Iterator[tuple[str, bool, str]]:
    """Each term that can go from a frame's formula, whether it is a fixed one, and the right side without it.

    constant: whether an intercept takes the place of the last fixed term.
    """
    formula = parse_formula(frame.coding.formula)
    for term in _highest(formula.fixed):
        fixed = _without(formula.fixed, term) or ((),) * constant
        yield term_name(term), True, spelt_right(dataclasses.replace(formula, fixed=fixed))
    for place, bar in enumerate(formula.random):
        for label, left in _reductions(bar, formula, frame.coding.levels):
            random = (*formula.random[:place], *left, *formula.random[place + 1 :])
            yield label, False, spelt_right(dataclasses.replace(formula, random=random))


def _drops(part: Model, response: int, prefix: str, given: Mapping[str, Any]) -> Iterator[_Drop]:
    named = given["parameters"] or {}
    if curve_of(part.distribution) is None:
        own = prefix + next(iter(part.predictors.values())).prefix
        for label, fixed, right in _smaller(part.conditional, False):
            yield _Drop(
                own + label, fixed, response, {**given, "formula": with_right(given["formula"], right)}
            )
    for name in named:
        for label, fixed, right in _smaller(part.predictors[name].frame, True):
            yield _Drop(
                f"{name}:{label}", fixed, response, {**given, "parameters": named | {name: f"~ {right}"}}
            )
    if given["zero_inflation"]:
        for label, fixed, right in _smaller(part.predictors["zero"].frame, True):
            yield _Drop(f"zero:{label}", fixed, response, {**given, "zero_inflation": f"~ {right}"})
    if isinstance(part.dispersion, Frame):
        for label, _, right in _smaller(part.dispersion, True):
            yield _Drop(f"{prefix}dispersion:{label}", False, response, {**given, "dispersion": f"~ {right}"})


def _reduced(model: Model, drop: _Drop) -> Model:
    parts, old = list(model.parts), model.parts[drop.response]
    new = restating.rebuilt(old, drop.arguments)
    new = restating.in_table(new, table_positions(old), old.frame)
    if len(parts) > 1:
        new = with_shared_levels(new, old.frame.coding.group_levels, old.known)
    parts[drop.response] = new
    crossed = len({name for part in parts for name in part.frame.groups}) > 1
    solver = model.solver if crossed or model.solver != "iterative" else "auto"
    return model.with_parts([dataclasses.replace(part, solver=solver) for part in parts])


def _refit(model: Model, like: Fitted, reml: bool) -> Fitted:
    """By the fit's method, unless no random term is left for it. A second try starts from its estimates."""
    options = like.origin.options if like.origin else {}
    limits = {name: options.get(name) for name in ("max_iter", "tol")}
    method, settings = (
        settings_like(model, like.method, reml, **limits)
        if model.factors
        else read_settings(model, reml=reml)
    )
    first = fit_model(model, method, settings, named_start(model, like))
    return first if first.converged else fit_model(model, method, settings, like)


def _row(drop: _Drop, full: Fitted, options: tuple[int, int, bool | None]) -> dict[str, Any]:
    if not full.converged:
        return {"reference": "not converged"}
    try:
        small = _refit(_reduced(full.model, drop), full, full.reml)
    except InputError as error:
        warn(
            f"The model without {drop.label} cannot be fitted, so it is not tested. {error}",
            ConvergenceWarning,
        )
        return {"reference": "not fitted"}
    if not small.converged:
        cure = "Fit it with update to see why."
        warn(
            f"The fit without {drop.label} did not converge, so it is not tested. {cure}", ConvergenceWarning
        )
        return {"reference": "not converged"}
    (small, large), errors = settle([small, full], criteria=True)
    return {"aic": small.aic, "delta_aic": small.aic - large.aic} | ratio_test(
        small, large, errors[0, 1], *options
    )


def drop1(
    fit: Fitted, *, bootstrap: int = 0, seed: int | None = None, progress: bool | None = None
) -> pd.DataFrame:
    """Likelihood-ratio tests of single terms, fixed and random: lme4's `drop1` and lmerTest's `ranova`.

    Each row refits the model on the same rows without one term. Marginality is respected: a main effect
    stays while its interaction does, and a random intercept while a slope is correlated with it. A
    structured term such as `ar1` goes as a whole. The terms of `zero_inflation=`, `dispersion=` and
    `parameters=`, and those of each of several responses, have a prefix such as `zero:`.

    The columns are `statistic`, `df` and `p_value`; the `aic` without the term; `delta_aic`, which is that
    less the full model's, so positive if the term is worth keeping; and `reference` and `likelihood` as in
    `jglmm.compare`. A REML fit is refitted by ML for its fixed terms and stays REML for the others, so an
    `aic` compares only with those on the same `likelihood`. A variance is tested against a mixture of
    chi-squares, which gives smaller p-values than `ranova`. A term whose correlation means nothing without
    its variance, such as a spatial one, has only a bootstrap p-value. A refit that fails gives a warning and
    no test. With few groups, `anova` keeps the type I error of fixed terms better.

    bootstrap, seed, progress: as in `jglmm.compare`; they add the column `p_bootstrap`.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.drop1()["statistic"].round(2).to_dict()
        {'Days': 23.54, 'Days in (Days | Subject)': 42.84}
    """
    if fit.uncertainty is Uncertainty.WORKING:
        raise InputError(
            f"drop1 needs a likelihood, and a fit by {fit.method.name} has none. Use fit.anova() for Wald "
            "tests, or refit with method='laplace' and a family that has a likelihood."
        )
    options = bootstrap_options([fit], bootstrap, seed, progress)
    if not fit.converged:
        raise InputError("The fit did not converge, so its likelihood cannot be tested. Refit it first.")
    env = restating.stored_env(fit.model)
    drops: list[_Drop] = []
    for place, part in enumerate(fit.model.parts):
        given = restating.stored_arguments(part, env)
        restating.check_restated(part, given, "drop1")
        drops += _drops(part, place, f"{part.frame.response_name}:" if fit.views else "", given)
    by_ml = _refit(fit.model, fit, False) if fit.reml and any(drop.fixed for drop in drops) else fit
    if not by_ml.converged:
        warn("The refit by ML did not converge, so the fixed terms are not tested.", ConvergenceWarning)
    rows = []
    for drop in drops:
        full = by_ml if drop.fixed else fit
        likelihood = "REML" if full.reml else "ML (refitted)" if fit.reml else "ML"
        rows.append(_row(drop, full, options) | {"likelihood": likelihood})
    columns = [*ratio_columns([fit], options[0]), "aic", "delta_aic", "reference", "likelihood"]
    return pd.DataFrame(rows, pd.Index([drop.label for drop in drops], name="term"), columns)
