"""`Fitted`, the record of one fit, from which all inference starts."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.design import Params
from jglmm.core.estimators.interface import SAMPLED, Method
from jglmm.core.families.distribution import Distribution
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.core.solvers import Known
from jglmm.formula import NewRows
from jglmm.inference import binding, wide
from jglmm.inference.estimates import Estimates, count_parameters, of_response
from jglmm.specification.model import Model
from jglmm.specification.origin import Origin
from jglmm.specification.places import ranges_of
from jglmm.specification.stacked import StackedModel

Value = TypeVar("Value")

# The engine's input is a second copy of the data. Beyond this many bytes it is laid out at each use.
_MOST_KEPT = 2**26


class Uncertainty(enum.Enum):
    """Where a fit's standard errors come from."""

    EXACT = "the linear model's own formulas"
    OBSERVED = "the observed information of an approximate likelihood"
    WORKING = "the last working linear model"
    SAMPLED = "draws of the effects"


def joined(results: Mapping[str, Any]) -> Any:
    """The responses' tables one below another, with the response as the first level of the index."""
    return pd.concat(results, names=["response"])


def once_a_fit(function: Callable[["Fitted"], Value]) -> Callable[["Fitted"], Value]:
    """Keep the result while the fit lives; it is neither pickled nor saved with it."""

    @functools.wraps(function)
    def remembered(fit: "Fitted") -> Value:
        if function not in fit.memo:
            fit.memo[function] = function(fit)
        return fit.memo[function]

    return remembered


def _by_response(member: Callable[["Fitted"], Any]) -> Callable[["Fitted"], Any]:
    """With several responses, join their values of a member: by row if any of them has one a row."""

    @functools.wraps(member)
    def for_all(fit: "Fitted") -> Any:
        if not fit.views:
            return member(fit)
        values, label = {name: member(view) for name, view in fit.views.items()}, member.__name__
        if not any(isinstance(value, pd.Series) for value in values.values()):
            return pd.Series(values, name=label).rename_axis("response")
        rows = zip(values.items(), fit.model.parts, strict=True)
        return joined({name: pd.Series(value, part.frame.index, name=label) for (name, value), part in rows})

    return for_all


class Described:
    """What any record of a maximised likelihood says of itself, given `model`, `loglik` and `n_params`."""

    model: Model

    @property
    def loglik(self) -> float:
        raise NotImplementedError

    @property
    def n_params(self) -> int:
        raise NotImplementedError

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self.model.formula

    @property
    def family(self) -> str:
        """The name of the response's distribution."""
        return self.model.distribution.name

    @property
    def link(self) -> str:
        """The name of the link function."""
        return self.model.distribution.link

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.rows

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `loglik` and `n_params`; smaller is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, from `loglik`, with the number of rows as the sample size."""
        return math.log(self.nobs) * self.n_params - 2 * self.loglik


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted(Described):
    """A model, the method that fitted it, what that found, and the warnings that it deserves.

    whole: for one response's share of a multivariate fit, that fit and the response's position.
    origin: the call, if this is the live result of one.
    memo: what has been computed from the other fields. A copy starts without it.
    """

    model: Model
    method: Method
    estimates: Estimates
    messages: tuple[str, ...] = ()
    whole: tuple["Fitted", int] | None = None
    origin: Origin | None = dataclasses.field(default=None, repr=False)
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model.reporting(self.estimates.delta))

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the dataclasses have their fields, and none of their cached properties.
        model = dataclasses.replace(self.model, frame=dataclasses.replace(self.model.frame))
        return type(self), (model, self.method, self.estimates, self.messages, self.whole)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.method.maximises:
            return Uncertainty.EXACT if self.model.distribution.linear else Uncertainty.OBSERVED
        return Uncertainty.SAMPLED if self.method.name in SAMPLED else Uncertainty.WORKING

    def keep(self, **laid_out: Structure | Problem) -> None:
        """Remember the padded `structure` or `problem`, in host arrays, unless the data are large."""
        model = self.model
        if 8 * model.rows * (len(model.frame.basis) + sum(model.widths) + 4) <= _MOST_KEPT:
            self.memo.update(laid_out)

    def structure(self) -> Structure:
        """The padded arrangement of the random effects, with any level priors bound."""
        structure = self.memo.get("structure") or self.model.lay_out(padded=True, complete=True)
        self.keep(structure=(structure := self.bound(structure)))
        return structure

    def bound(self, structure: Structure) -> Structure:
        """A structure of the model's factors, with its level priors at their estimates."""
        layout, values = structure.layout, self.estimates.delta[self.model.prior_span]
        if not layout.priors or layout.values is not None:
            return structure
        known = list(layout.known)
        for index, prior, at in layout.prior_places:
            known[index] = prior.on_host(values[at])
        layout = dataclasses.replace(layout, known=tuple(known), values=values)
        return dataclasses.replace(structure, layout=layout)

    @cached_property
    def known(self) -> dict[str, Known]:
        """The covariances among levels, with any priors at their estimates."""
        model, delta = self.model, self.estimates.delta
        bound = {name: model.priors[name].on_host(delta[at]) for name, at in model.prior_spans.items()}
        return {**model.known, **bound}

    def laid_out(self) -> tuple[Structure, Problem]:
        """That arrangement, and the engine's input in it."""
        structure = self.structure()
        self.keep(problem=(problem := self.memo.get("problem") or self.model.problem(structure, padded=True)))
        return structure, problem

    @cached_property
    def views(self) -> dict[str, "Fitted"]:
        """If there are several responses, each one's share, which turns to this fit for its uncertainty."""
        if not isinstance(model := self.model, StackedModel):
            return {}
        return {
            name: Fitted(part, self.method, of_response(model, self.estimates, k), self.messages, (self, k))
            for k, (name, part) in enumerate(zip(model.names, model.parts, strict=True))
        }

    @property
    def responses(self) -> list["Fitted"]:
        """Each response's share of the fit."""
        return list(self.views.values()) or [self]

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.model.frame.columns)

    @property
    def reml(self) -> bool:
        """Whether the model was fitted by restricted maximum likelihood (REML)."""
        return self.method.reml

    @property
    def coef(self) -> pd.Series:
        """The fixed effects of all predictors; NaN for an aliased column."""
        return pd.Series(self.estimates.beta, self.names, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.estimates.vcov)), self.names, name="se")

    def of_predictor(self, values: pd.Series, name: str) -> pd.Series:
        """A predictor's part of `coef` or `se`, under its own names; empty unless it is a separate one."""
        if (part := self.model.predictors.get(name)) is None or not part.separate:
            return values.iloc[:0]
        own = values.iloc[self.model.column_spans[name]]
        return own.set_axis(pd.Index([*part.frame.columns]))

    @property
    def zero_coef(self) -> pd.Series:
        """The coefficients of the logit of a structural zero; empty without `zero_inflation=`."""
        return self.of_predictor(self.coef, "zero").rename("zero_coef")

    @property
    def zero_se(self) -> pd.Series:
        """The standard errors of `zero_coef`."""
        return self.of_predictor(self.se, "zero").rename("zero_se")

    @property
    def family_parameters(self) -> pd.Series:
        """What the family estimates besides its dispersion, such as Tweedie's power or Student's df."""
        family = self.model.family_given({}, self.estimates.delta)
        values = {} if self.model.has_thresholds else family.shape_values()
        return pd.Series(
            {name: float(v) for name, v in values.items()}, name="family_parameters", dtype=float
        )

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """The variance components: `{grouping factor: covariance matrix of its random effects}`."""
        names = wide.effect_names(self.model)
        matrices = wide.matrices(self.model, self.estimates.root, self.estimates.delta)
        return {f: pd.DataFrame(matrix, names[f], names[f]) for f, matrix in matrices.items()}

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects (BLUPs, or conditional modes): `{grouping factor: table}`, with a row
        for each level."""
        return wide.by_level(self.model, self.estimates.modes)

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        """Each group's own coefficients, as R's `coef(m)` gives: `{grouping factor: table}` of the fixed
        effects plus the BLUPs.

        A column that has only one of the two takes the other as zero. A factor of a separate formula, such as
        that of the zero inflation, has that formula's fixed effects.
        """
        fixed, tables = {"zero": self.zero_coef, "dispersion": self.dispersion_coef}, {}
        for factor, modes in self.ranef.items():
            name, part = list(self.model.predictors.items())[
                self.model.effect_owners[self.model.shown[factor][0].key][0]
            ]
            coef = fixed[name] if part.separate else self.coef.iloc[self.model.shown_columns]
            names = coef.index.union(modes.columns, sort=False)
            tables[factor] = modes.reindex(columns=names, fill_value=0.0) + coef.reindex(
                names, fill_value=0.0
            )
        return tables

    @cached_property
    def row_dispersion(self) -> Any:
        """What `distribution` is to be given, so without random terms: a number, or one for each row."""
        model, estimates = self.model, self.estimates
        return estimates.dispersion if model.log_dispersion is None else model.dispersion_at(estimates.delta)

    @property
    @_by_response
    def dispersion(self) -> Any:
        """The dispersion parameter, such as the Gaussian residual variance σ², the negative binomial θ or
        beta's precision; 1 for a family without one.

        Each family's is defined in docs/guides/families.md. Under a dispersion formula it is a Series, with a
        value for each row used.
        """
        given = self.model.dispersion
        if given is None or isinstance(given, float):
            return self.estimates.dispersion if given is None else given
        effects = [self.etas[name] for name, part in self.model.predictors.items() if not part.fixed]
        values = self.row_dispersion * np.exp(sum(effects))
        return pd.Series(values, self.model.frame.index.copy(), name="dispersion")

    @property
    @_by_response
    def sigma(self) -> Any:
        """The residual SD of a Gaussian model, the root of `dispersion`; NaN for other families."""
        sigma = self.dispersion**0.5 if self.model.distribution.has_sigma else math.nan
        return sigma.rename("sigma") if isinstance(sigma, pd.Series) else sigma

    @property
    def dispersion_coef(self) -> pd.Series:
        """The coefficients of the log dispersion, without aliased ones; empty if it is not estimated."""
        names = self.model.dispersion_names
        return pd.Series(self.estimates.delta[: len(names)], names, name="dispersion_coef", copy=True)

    @property
    def correlation(self) -> Any:
        """The correlation of the residuals; NaN without `correlation=`.

        For AR(1) it is that at `correlation_lag`, and with a nugget it holds both parameters. An unstructured
        correlation is a labelled matrix.
        """
        series = self.model.series
        return math.nan if series is None else series.report(self.estimates.delta[self.model.kappa_span])

    @property
    def ranges(self) -> pd.Series:
        """The range of each spatial term, in the unit of its coordinates; NaN if its variance is zero."""
        found = ranges_of(self.model, self.estimates.root, self.estimates.delta)
        return pd.Series({name: float(value) for name, value in found.items()}, name="ranges", dtype=float)

    @property
    def correlation_lag(self) -> float:
        """The lag, in the unit of the times, to which an AR(1) `correlation` refers; otherwise NaN."""
        return math.nan if self.model.series is None else self.model.series.reported_lag

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood with all constants; the restricted one if `reml`. NaN for a
        method that has no likelihood."""
        return self.estimates.loglik

    @property
    def n_params(self) -> int:
        """The number of coefficients that are not aliased, and of variance parameters of all kinds."""
        return count_parameters(self.model)

    @property
    def converged(self) -> bool:
        """Whether the search met its criterion: for a likelihood, a Newton decrement within `tol`."""
        return self.estimates.converged

    @property
    def singular(self) -> bool:
        """Whether the fit is singular: a variance component is zero, or effects correlate perfectly."""
        return self.estimates.singular

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the fit went, as a dict. A method may add figures of its own to these.

        solver, iterations: the solver that was used, and the number of steps.
        decrement: the squared Newton decrement, about the squared distance to the maximum in standard errors.
        loglik_error: the Monte Carlo error of `loglik`.
        aliased: the columns that were left out because the others determine them.
        missing_rows, zero_weight_rows: the numbers of rows that were left out.
        messages: the warnings.
        """
        frame, estimates = self.model.frame, self.estimates
        return {
            "solver": estimates.solver,
            "iterations": estimates.iterations,
            "decrement": estimates.decrement,
            "loglik_error": estimates.error,
            "aliased": [name for name, aliased in zip(frame.columns, frame.aliased, strict=True) if aliased],
            "missing_rows": frame.n_missing,
            "zero_weight_rows": frame.n_zero_weight,
            "messages": list(self.messages),
            **{name: value.item() for name, value in estimates.details.items() if not value.ndim},
        }

    def on_rows(self, rows: NewRows, factors: Collection[str]) -> tuple[dict[str, np.ndarray], Distribution]:
        """Each linear predictor's values with the modes of these factors, and the family given them."""
        found = self.estimates
        modes = {factor: found.modes[factor] for factor in factors}
        return binding.bind(self.model, found.beta, modes, found.delta, rows)

    @cached_property
    def _bound(self) -> tuple[dict[str, np.ndarray], Distribution]:
        return self.on_rows(self.model.own_rows(self.model.effect_names), self.model.effect_names)

    @property
    def etas(self) -> dict[str, np.ndarray]:
        """Each linear predictor on the fitted rows, given the modes."""
        return self._bound[0]

    @property
    def eta(self) -> np.ndarray:
        """The first of them."""
        return next(iter(self.etas.values()))

    @property
    def mean(self) -> np.ndarray:
        """The inverse link of `eta`, which is what the family's methods call the mean."""
        return self.model.distribution.transform.host_mean(self.eta)

    @property
    def distribution(self) -> Distribution:
        """The family on the fitted rows, given its shapes and all predictors but `eta`."""
        return self._bound[1]

    @property
    @_by_response
    def fitted(self) -> pd.Series:
        """The fitted values of the rows used: the expected responses given the predicted random effects,
        structural zeros included. They are probabilities for a binomial model."""
        means = self.distribution.expectation(self.mean, self.row_dispersion)
        return pd.Series(means, self.model.frame.index.copy(), name="fitted")

    @property
    def params(self) -> Params:
        """The estimates, for `jglmm.core`."""
        estimates = self.estimates
        theta = run(covariance.to_cholesky, estimates.root, fixed=(self.model.term_covariances,))
        gamma, kappa = np.split(estimates.delta.copy(), [self.model.dispersions])
        return Params(np.where(self.model.frame.aliased, 0.0, estimates.beta), np.append(theta, kappa), gamma)
