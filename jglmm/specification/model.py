"""A coded table with its family: the bridge from the formula layer to the engine."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jglmm.core.arrangement import RandomFactor, Structure, aligned, build_structure
from jglmm.core.covariances import covariance
from jglmm.core.covariances.covariance import Terms
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.registry import STRUCTURES
from jglmm.core.covariances.terms.unstructured import Unstructured
from jglmm.core.design import Design, Labels, labelled
from jglmm.core.estimators.interface import Traits
from jglmm.core.families.distribution import Distribution
from jglmm.core.problem import Owners, Problem, Residuals
from jglmm.core.solvers import Known, LevelPrior
from jglmm.core.solvers.layout import spans
from jglmm.formula import Frame, NewRows, RandomTerm, TermStructure
from jglmm.formula.coding.wide import Shown, shown_terms
from jglmm.formula.language.terms import parse_formula
from jglmm.specification import dispersion as dispersions
from jglmm.specification.correlations.base import Series

# Up to this many rows, spare columns of X cost less than a program for each number of columns.
_PAD_COLUMNS_BELOW = 4096
_CHUNK = 4096


class LinearPredictor(NamedTuple):
    """One of a family's linear predictors.

    prefix: what its coefficients' names begin with in the model.
    separate: whether it is a model apart from the conditional one. Its factors' names then have the prefix,
        and its effects are independent of all others. Otherwise the effects' names have it.
    fixed: whether its fixed columns and offset count here. Those of the dispersion belong to δ.
    """

    frame: Frame
    prefix: str = ""
    separate: bool = False
    fixed: bool = True

    def key(self, factor: str) -> str:
        return self.prefix + factor if self.separate else factor

    def effect(self, name: str) -> str:
        return name if self.separate else self.prefix + name


def _covariances(term: RandomTerm) -> list[TermCovariance]:
    """The engine's class for a term, or one for each of its independent columns."""
    width, own = len(term.columns), term.structure
    if own is None or width == 1:
        return [Unstructured(1)] * width if term.independent else [Unstructured(width)]
    return [STRUCTURES[own.kind](width, *[own.rank] * bool(own.rank))]


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines a likelihood. `seed` fixes the iterative solver's probes and a sampler.

    dispersion: a known value, the frame of a formula, or None for the family's own.
    series: the correlation of the residuals. known: the covariance among the levels of some factors.
    """

    frame: Frame
    distribution: Distribution
    solver: str = "auto"
    seed: int = 0
    dispersion: Frame | float | None = None
    series: Series | None = None
    known: Mapping[str, Known] = field(default_factory=dict)

    @property
    def parts(self) -> tuple["Model", ...]:
        """The model of each response."""
        return (self,)

    def with_parts(self, parts: Sequence["Model"]) -> "Model":
        """Other models of the responses, joined as its own are."""
        return parts[0]

    @property
    def row_spans(self) -> list[slice]:
        """Each response's rows."""
        return spans([part.rows for part in self.parts])

    @property
    def predictors(self) -> Mapping[str, LinearPredictor]:
        """The linear predictors, in the family's order and by its names."""
        return {"mean": LinearPredictor(self.frame)}

    @property
    def formula(self) -> str:
        return self.frame.coding.formula

    def spelled_out(self, coef: Any) -> Any:
        """Coefficients with any short names in full."""
        return coef

    @property
    def conditional(self) -> Frame:
        """The first predictor's own frame, with the response."""
        return self.frame

    @property
    def named_family(self) -> Distribution:
        """The family without the wrapper that each separate predictor has put around it."""
        family: Any = self.distribution
        for part in self.predictors.values():
            family = family.base if part.separate else family
        return family

    @property
    def column_spans(self) -> dict[str, slice]:
        """Each predictor's columns among those of `frame`."""
        counts = [len(part.frame.columns) * part.fixed for part in self.predictors.values()]
        return dict(zip(self.predictors, spans(counts), strict=True))

    @property
    def shown_columns(self) -> np.ndarray:
        """The positions of the coefficients that are a result's `coef`: those of the conditional model."""
        separate = np.array([part.separate for part in self.predictors.values()])
        return np.flatnonzero(~separate[self.column_owners])[int(self.has_thresholds) :]

    @property
    def has_thresholds(self) -> bool:
        """Whether the first coefficient is an intercept that users see only as part of the thresholds."""
        return self.distribution.support == "ordinal"

    @cached_property
    def column_owners(self) -> np.ndarray:
        """The position of each column's predictor."""
        counts = [at.stop - at.start for at in self.column_spans.values()]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def effect_owners(self) -> dict[str, np.ndarray]:
        """The position of the predictor of each of `effect_names`."""
        return {factor: np.zeros(len(names), int) for factor, names in self.effect_names.items()}

    @property
    def further_offsets(self) -> tuple[np.ndarray | None, ...]:
        """Those of the predictors after the first, whose own is the frame's."""
        return tuple(part.frame.offset if part.fixed else None for part in self.predictors.values())[1:]

    def own_rows(self, factors: Collection[str]) -> NewRows:
        """The fitted rows in the form of new ones, with the terms on these factors."""
        frame = self.frame
        terms = tuple(term for term in frame.terms if term.factor in factors)
        codes = {name: frame.groups[name].codes for name in factors}
        complete = np.ones(self.rows, bool)
        return NewRows(frame.X, terms, codes, frame.offset, complete, frame.index, self.further_offsets)

    def encode(
        self, data: Any, *, factors: Collection[str], offset: Any = None, grouped: bool = True
    ) -> NewRows:
        """`Coding.encode` for all predictors together."""
        return self.frame.coding.encode(data, factors=factors, offset=offset, grouped=grouped)

    def with_frames(self, change: Callable[[Frame], Frame]) -> "Model":
        """With the frame of each of its formulas changed alike, such as cut to some rows."""
        dispersion = change(self.dispersion) if isinstance(self.dispersion, Frame) else self.dispersion
        return replace(self, frame=change(self.frame), dispersion=dispersion)

    def with_levels(self, frame: Frame) -> "Model":
        """With a frame that differs from its own in the levels of factors alone."""
        return replace(self, frame=frame)

    def family_given(self, further: Mapping[str, Any], delta: Any) -> Distribution:
        """The family given the values of its predictors after the first, and the shapes in δ."""
        values = {**further, **dict(zip(self.shape_names, delta[self.shape_span], strict=True))}
        return self.distribution.given(**values) if values else self.distribution

    def rows_with(self, factor: str) -> np.ndarray:
        """Which rows have effects of a factor. The others are of responses without it, and their codes
        mean nothing."""
        return np.repeat([factor in p.frame.groups for p in self.parts], [p.rows for p in self.parts])

    def reporting(self, delta: np.ndarray) -> "Model":
        """With the lag settled at which these estimates' correlation is reported, unless it is already."""
        series = self.series and self.series.reporting(delta[..., self.kappa_span])
        return self if series is self.series else replace(self, series=series)

    def suited_to(self, y: np.ndarray) -> "Model":
        """The same model, in working units that suit responses like y."""
        return self

    @cached_property
    def log_dispersion(self) -> dispersions.LogDispersion | None:
        """The model of the dispersion, unless it is the family's own."""
        return None if self.dispersion is None else dispersions.log_dispersion(self.dispersion, self.rows)

    @property
    def dispersion_names(self) -> list[str]:
        """The coefficients of the log dispersion."""
        own = self.log_dispersion
        return ["Intercept"] * self.distribution.has_dispersion if own is None else list(own.names)

    @property
    def dispersions(self) -> int:
        return len(self.dispersion_names)

    @property
    def shape_names(self) -> list[str]:
        """The family's scalars besides the dispersion."""
        return [shape.name for shape in self.distribution.shapes]

    @property
    def shape_span(self) -> slice:
        """Where they stand in δ."""
        return slice(self.dispersions, self.dispersions + len(self.shape_names))

    @cached_property
    def priors(self) -> dict[str, LevelPrior]:
        """Those of `known` that have parameters, in the order of the factors."""
        pairs = ((name, self.known.get(name)) for name in self.frame.groups)
        return {name: own for name, own in pairs if isinstance(own, LevelPrior)}

    @property
    def prior_span(self) -> slice:
        """Where their parameters stand in δ."""
        return slice(start := self.shape_span.stop, start + sum(own.count for own in self.priors.values()))

    @property
    def prior_spans(self) -> dict[str, slice]:
        """The same for each of them."""
        start, places = self.shape_span.stop, spans([own.count for own in self.priors.values()])
        return {
            n: slice(start + at.start, start + at.stop) for n, at in zip(self.priors, places, strict=True)
        }

    def held(self, delta: np.ndarray) -> np.ndarray:
        """Which entries of δ a level prior has at an end of their range; leading axes are kept."""
        marked = np.zeros(delta.shape, bool)
        for name, at in self.prior_spans.items():
            marked[..., at] = self.priors[name].held(delta[..., at])
        return marked

    @property
    def kappa_span(self) -> slice:
        """Where the parameters of the residuals' correlation stand in δ: at its end."""
        return slice(self.delta_size - (0 if self.series is None else self.series.count), self.delta_size)

    @property
    def delta_basis(self) -> np.ndarray:
        """The user's δ is this times the engine's."""
        basis = np.eye(self.delta_size)
        if self.log_dispersion is not None:
            basis[: self.dispersions, : self.dispersions] = self.log_dispersion.basis
        return basis

    @property
    def delta_size(self) -> int:
        """The number of parameters of the residuals: the dispersion's, the shapes, the correlation's."""
        return self.prior_span.stop + (0 if self.series is None else self.series.count)

    @property
    def structured(self) -> bool:
        """Whether the residuals are anything but independent with the family's own dispersion. A linear
        model with a level prior goes the same way, since it cannot profile out all of δ."""
        linear_prior = bool(self.priors) and self.distribution.linear
        return self.log_dispersion is not None or self.series is not None or linear_prior

    @property
    def traits(self) -> Traits:
        kind: Any = "own" if self.log_dispersion is None else "formula" if self.dispersions else "known"
        return Traits(
            self.distribution,
            self.widths,
            self.rows,
            kind,
            self.series is not None,
            bool(self.known),
            structures=covariance.names(self.term_covariances),
            estimated=bool(self.priors),
            known_residuals=self.series is not None and not self.series.count,
        )

    @cached_property
    def precisions(self) -> np.ndarray | None:
        """The weights, over any variances of a known matrix of the residuals."""
        weights, variances = self.frame.weights, None if self.series is None else self.series.variances
        return weights if variances is None else (1.0 if weights is None else weights) / variances

    def dispersion_at(self, delta: np.ndarray) -> Any:
        """The dispersion for δ in the user's units: a number, or one for each row."""
        gamma = delta[: self.dispersions]
        return np.exp(gamma.sum()) if self.log_dispersion is None else self.log_dispersion.at(gamma)

    def working_delta(self, delta: np.ndarray) -> np.ndarray:
        """δ in the engine's units, from the user's."""
        gamma = np.linalg.solve(self.delta_basis, np.nan_to_num(delta))
        return np.where(np.isnan(delta), np.nan, gamma)

    @property
    def rows(self) -> int:
        return len(self.frame.index)

    @cached_property
    def effect_names(self) -> dict[str, list[str]]:
        """Each factor's effects, its terms one after another."""
        terms = self.frame.terms
        return {
            name: [c for term in terms if term.factor == name for c in term.columns]
            for name in self.frame.groups
        }

    @cached_property
    def shown(self) -> dict[str, list[Shown]]:
        """The terms on each factor as the user wrote them, which differ from the frame's if one is wide."""
        terms = shown_terms(self.frame.terms, self.frame.groups)
        order = sorted(terms, key=lambda term: list(self.frame.groups).index(term.key))
        return {first.factor: [term for term in terms if term.factor == first.factor] for first in order}

    @property
    def wide(self) -> dict[str, Shown]:
        """The wide `ar1` terms, by the names of their own factors."""
        return {term.key: term for terms in self.shown.values() for term in terms if term.time is not None}

    @property
    def widths(self) -> list[int]:
        return [len(names) for names in self.effect_names.values()]

    @cached_property
    def factors(self) -> list[RandomFactor]:
        """A term with `||` counts as one term a column."""
        factors = []
        for name, grouping in self.frame.groups.items():
            own = [term for term in self.frame.terms if term.factor == name]
            terms = [Z for t in own for Z in (np.hsplit(t.Z, t.Z.shape[1]) if t.independent else [t.Z])]
            series = None if self.series is None or self.series.within(grouping.codes) else self.series.link
            levels, owners = len(grouping.levels), tuple(self.effect_owners[name].tolist())
            known, kinds = self.known.get(name), tuple(each for term in own for each in _covariances(term))
            factors.append(RandomFactor(name, grouping.codes, levels, terms, known, series, owners, kinds))
        return factors

    @property
    def term_covariances(self) -> Terms:
        """The structure of each block of the covariance of all effects."""
        return tuple(term for factor in self.factors for term in factor.covariances)

    @property
    def term_structures(self) -> list[TermStructure | None]:
        """The structure of each block of the covariance of all effects."""
        terms = [term for name in self.frame.groups for term in self.frame.terms if term.factor == name]
        return [own for t in terms for own in [t.structure] * (len(t.columns) if t.independent else 1)]

    @property
    def term_widths(self) -> tuple[int, ...]:
        """The size of each block of the covariance of all effects."""
        return tuple(term.shape[1] for factor in self.factors for term in factor.terms)

    @cached_property
    def proportions(self) -> bool:
        """Whether the user's binomial response is a share of its trials, and not `cbind` counts."""
        response = parse_formula(self.frame.coding.formula).response
        return self.frame.trials is not None and not (response is not None and response.calls("cbind"))

    @cached_property
    def shares(self) -> np.ndarray | None:
        """What divides the design's y to give the user's response, if anything."""
        return self.design.trials if self.proportions else None

    def level_variances(self, factor: str, codes: np.ndarray) -> Any:
        """What multiplies Σ for each of these levels. A new one, coded -1, is like the average level."""
        if factor not in self.known:
            return 1.0
        own = self.known[factor].variances
        return np.append(own, own.mean())[codes]

    def lay_out(self, **options: Any) -> Structure:
        """The structure of the random effects; the options are those of `solvers.plan`."""
        options = {"solver": self.solver, "tiled": not self.distribution.linear, "seed": self.seed, **options}
        return build_structure(self.factors, self.rows, **options)

    def padded_columns(self, count: int) -> int:
        """`count` with the spare columns that let small models with other fixed effects share a program."""
        return max(8, count + -count % 8) if self.rows <= _PAD_COLUMNS_BELOW else count

    def residuals(self, structure: Structure) -> Residuals:
        """The structure of the residuals, in working order."""
        crossed, own = any(factor.changes for factor in self.factors), self.log_dispersion
        correlation = None if self.series is None else self.series.arranged(structure, crossed)
        if own is None:
            return Residuals(correlation=correlation)
        known = structure.arrange(own.known) if np.ndim(own.known) else own.known
        D = structure.arrange(own.basis.T @ own.X.T)
        return Residuals(D, own.basis, np.linalg.inv(own.basis), known, correlation)

    def _whitened(self, structure: Structure, padded: bool) -> tuple[np.ndarray, np.ndarray]:
        """The orthogonal columns of X in working order, and their basis."""
        frame, kept = self.frame, ~self.frame.aliased
        real = len(frame.basis)
        columns = self.padded_columns(real) if padded else real
        basis = np.zeros((columns, columns))
        basis[:real, :real] = frame.basis
        mixing = np.zeros((columns, len(kept)))
        mixing[:, kept] = basis[:real].T
        X = aligned((columns, len(structure.real)))
        given = frame.X.T if structure.source is None else np.ascontiguousarray(frame.X.T)
        # By chunks, the rows are whitened while they are in cache.
        for start in range(0, X.shape[1], _CHUNK):
            at = slice(start, start + _CHUNK)
            part = given[:, at] if structure.source is None else given.take(structure.source[at], 1)
            np.matmul(mixing, part, out=X[:, start : start + part.shape[1]])
        if structure.source is None:
            X[:, self.rows :] = X[:, :1]
        return X, basis

    def problem(self, structure: Structure, padded: bool = False, X: np.ndarray | None = None) -> Problem:
        """The engine's input, in NumPy arrays. A model without a response gets zeros for it.

        X: the user's columns in working order, to stand for the whitened ones.
        """
        frame = self.frame
        X, basis = self._whitened(structure, padded) if X is None else (X, np.eye(len(X)))
        y = structure.arrange(np.zeros(self.rows) if frame.y is None else frame.y)
        weights = (
            structure.real if frame.weights is None else structure.real * structure.arrange(frame.weights)
        )
        trials = (
            None if frame.trials is None or (frame.trials == 1).all() else structure.arrange(frame.trials)
        )
        data: dict[str, Any] = {
            "y": y,
            "X": X,
            "weights": weights,
            "offset": structure.arrange(frame.offset),
            "trials": trials,
        }
        if len(self.predictors) > 1:
            further = zip(list(self.predictors)[1:], self.further_offsets, strict=True)
            data["offsets"] = {
                name: structure.arrange(own) for name, own in further if own is not None
            } or None
            data["owners"] = Owners(tuple(self.column_owners[~frame.aliased].tolist()), structure.owners)
        return structure.problem(self.distribution, self.residuals(structure), x_basis=basis, **data)

    @cached_property
    def design(self) -> Design:
        """The pytree for `jglmm.core`."""
        frame, ones = self.frame, np.ones(self.rows)
        y = np.zeros(self.rows) if frame.y is None else frame.y
        weights, trials = ones if frame.weights is None else frame.weights, frame.trials
        if self.proportions and trials is not None and frame.weights is None:
            y, weights, trials = y / trials, trials, None
        offset = 0 * ones if frame.offset is None else frame.offset
        y, X, weights, offset, trials = jax.tree.map(np.array, (y, frame.X, weights, offset, trials))
        aliased, structure = tuple(frame.aliased.tolist()), self.lay_out()
        further = zip(list(self.predictors)[1:], self.further_offsets, strict=True)
        design = Design(
            *(y, X, weights, offset, trials, structure, self.distribution, aliased),
            _residuals=self.residuals(structure),
            _owners=tuple(self.column_owners.tolist()) if len(self.predictors) > 1 else (),
            _offsets={name: np.array(own) for name, own in further if own is not None},
        )
        return labelled(design, Labels(frame.index, frame.columns, self.effect_names))
