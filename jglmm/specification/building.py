"""From a formula, a table and the options to a `Model`, and the models that are refused."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jglmm.core.estimators.interface import check_plain
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.inputs import check_solver
from jglmm.errors import InputError
from jglmm.formula.coding.categories import scores_of
from jglmm.formula.coding.frame import Frame, build_frame
from jglmm.formula.language.dot import expand_dots
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.table import Table
from jglmm.specification import dispersion as dispersions
from jglmm.specification.correlations.registry import parse_correlation, read_series
from jglmm.specification.model import LinearPredictor, Model
from jglmm.specification.places import check_places, spatial_priors
from jglmm.specification.predictors import curves, zeros
from jglmm.specification.predictors.named import NamedModel, join
from jglmm.specification.relations import read_relations
from jglmm.specification.wide import wide_priors


def _free_residual(model: Model) -> bool:
    """Whether the residual adds to the predictor as a random intercept does, with a variance to estimate."""
    return model.distribution.innermost.linear and bool(model.dispersions)


def _check_series(model: Model) -> None:
    if model.series is not None:
        alike = model.frame.weights is None and not isinstance(model.dispersion, Frame)
        intercepts = [name for name, effects in model.effect_names.items() if "Intercept" in effects]
        model.series.check(model.factors, intercepts * _free_residual(model), alike)


def with_scores(family: Any, frame: Frame) -> Distribution:
    """The family, told of the response's categories if it has any."""
    return family if frame.categories is None else family.with_scores(scores_of(frame.categories))


def build_model(
    formula: str,
    data: Any,
    family: str | Distribution,
    *,
    link: str | None = None,
    solver: str = "auto",
    seed: int = 0,
    dispersion: Any = None,
    zero_inflation: Any = None,
    parameters: Any = None,
    correlation: Any = None,
    covariance: Any = None,
    linearised: bool = False,
    **frame_options: Any,
) -> Model:
    """Code a table for a formula and a family; the other options are those of `build_frame`.

    linearised: whether the method needs no likelihood, so that any family may be given a dispersion.
    """
    env = frame_options.get("env")
    time, groups = (None, []) if correlation is None else parse_correlation(correlation)
    extra = [*frame_options.pop("extra", ()), *groups]
    text, named = formula, curves.read_parameters(formula, family, parameters, data, env, link)
    if named is not None:
        curves.check_options(named, frame_options.get("offset"), zero_inflation)
        formula, family, link = named.first, named.family, None
    further = {} if named is None else dict(list(named.formulas.items())[1:])
    if parse_formula(formula).dots:
        # A column that the variance or the correlation depends on may be a predictor too.
        taken = [name for key in ("weights", "offset") if isinstance(name := frame_options.get(key), str)]
        text = formula = expand_dots(formula, Table(data).names, [*extra, *taken])
    extra += [name for own in further.values() for name in dispersions.formula_columns(own, data, env)]
    extra += [*dispersions.dispersion_columns(dispersion, data, env), *([] if time is None else [time])]
    distribution = dispersions.family_with(registry.resolve(family, link), dispersion, linearised)
    if (zero := zeros.zero_formula(zero_inflation, formula)) is not None:
        extra += dispersions.formula_columns(zero, data, env)
        distribution = zeros.inflated(distribution)
    if correlation is not None:
        check_plain(distribution, "correlation=", "Leave it out; a random term can correlate a group's rows.")
    frame = build_frame(
        formula,
        data,
        support=distribution.support,
        fractions=distribution.quasi,
        zeros=distribution.has_zeros,
        extra=extra,
        narrow=None if named else covariance if isinstance(covariance, Mapping) else (),
        **frame_options,
    )
    distribution = with_scores(distribution, frame)
    series = None if correlation is None else read_series(correlation, frame)
    given = dispersions.read_dispersion(dispersion, frame, distribution, env)
    linear = {"mean": LinearPredictor(frame)}
    if named is not None:
        frames = [
            frame,
            *(dispersions.further_frame(own, frame, env, narrow=None) for own in further.values()),
        ]
        linear = {
            name: LinearPredictor(own, f"{name}:") for name, own in zip(named.formulas, frames, strict=True)
        }
    if isinstance(given, Frame) and given.terms:
        linear["dispersion"] = LinearPredictor(given, "dispersion:", separate=True, fixed=False)
    if zero is not None:
        linear["zero"] = LinearPredictor(dispersions.further_frame(zero, frame, env), "zero:", separate=True)
        zeros.check_zeros(frame, linear["zero"].frame, distribution)
    model = join(linear, distribution, solver=solver, seed=seed, dispersion=given, series=series)
    if isinstance(model, NamedModel):
        model = dataclasses.replace(model, text=text)
    frame, known = read_relations(model.frame, covariance)
    check_places(frame, known)
    model = dataclasses.replace(model.with_levels(frame), known=known | spatial_priors(frame))
    model = dataclasses.replace(model, known={**model.known, **wide_priors(model)}) if model.wide else model
    _check_series(model)
    check_solvable(model)
    return model


def check_solvable(model: Model) -> None:
    """Refuse a solver that does not serve the model."""
    check_solver(model.solver)
    if model.solver != "iterative":
        return
    if len(model.frame.groups) < 2:
        raise InputError(
            "solver='iterative' is for models with two or more grouping factors; with fewer, the direct "
            "solver is exact and linear in the data. Leave `solver` out."
        )
    if any(factor.known or factor.changes for factor in model.factors):
        raise InputError(
            "solver='iterative' serves no known covariance, no spatial term, and no factor that changes "
            "within a series of correlated rows. Leave `solver` out."
        )


def check_estimable(model: Model) -> None:
    """Refuse a model whose residual variance the data cannot show."""
    for part in model.parts:
        frame = part.frame
        zeros.check_hurdle(part)
        if part.dispersions and part.rows <= len(frame.basis):
            raise InputError(
                f"The model has {len(frame.basis)} coefficients for {part.rows} rows, which leaves nothing "
                "to estimate the dispersion from. Remove terms, or add data."
            )
        for term in part.conditional.terms if _free_residual(part) and part.series is None else ():
            constant = "Intercept" in term.columns and term.factor not in part.known
            if constant and len(frame.groups[term.factor].levels) == part.rows:
                raise InputError(
                    f"The grouping factor {term.factor} has as many levels as there are rows ({part.rows}), "
                    "so its variance cannot be told from the residual variance. Remove the term, or group "
                    "more coarsely."
                )
