"""Any function of all the linear predictors, the dispersion and the shapes, with its delta-method error."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jglmm.formula import Frame, NewRows
from jglmm.inference import binding
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction import kriging, predictors, states
from jglmm.inference.prediction.states import Function, State
from jglmm.inference.uncertainty import new_rows
from jglmm.inference.uncertainty.information import joint_covariance
from jglmm.specification.model import Model

# The relative step of central differences, whose error is then about 1e-10.
_STEP = 1e-5


class Dispersions(NamedTuple):
    """Some rows' dispersions without random terms, and the (rows, k) slopes of their logarithms in δ."""

    values: np.ndarray
    columns: np.ndarray

    @classmethod
    def unread(cls, model: Model, count: int) -> "Dispersions":
        """For a function that does not depend on them."""
        return cls(np.ones(count), np.zeros((count, model.dispersions)))


def dispersions(fit: Fitted, count: int, rows: NewRows | None = None) -> Dispersions:
    """Those of the coded `rows` of a dispersion formula; by default the fitted rows', or the common one."""
    model, formula = fit.model, fit.model.dispersion
    if rows is None:
        own = model.log_dispersion.X if isinstance(formula, Frame) and model.log_dispersion else 1.0
        columns = np.broadcast_to(own, (count, model.dispersions))
        return Dispersions(np.broadcast_to(fit.row_dispersion, count), columns)
    assert isinstance(formula, Frame)
    columns = rows.X[:, ~formula.aliased]
    logs = columns @ fit.estimates.delta[: model.dispersions]
    return Dispersions(np.exp(logs if rows.offset is None else logs + rows.offset), columns)


def new_dispersions(fit: Fitted, data: Any, count: int) -> Dispersions:
    """Those of the rows of `data`, or of the fitted rows if it is None."""
    formula = fit.model.dispersion
    if data is None or not isinstance(formula, Frame):
        return dispersions(fit, count)
    return dispersions(fit, count, formula.coding.encode(data, factors=()))


class Slopes(NamedTuple):
    """Of a function of each row: in the (predictors, rows) η, and in the (rows, m) coordinates of
    `joint_covariance` that follow β."""

    eta: np.ndarray
    rest: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """Some rows under a fit: with the modes of their factors, or `marginal` over those factors' effects."""

    fit: Fitted
    rows: NewRows
    dispersions: Dispersions
    size: np.ndarray
    marginal: bool = False

    @cached_property
    def state(self) -> State:
        values = self.fit.on_rows(self.rows, () if self.marginal else self.rows.codes)[0]
        family = self.fit.model.family_given({}, self.fit.estimates.delta)
        return State(family, np.stack([*values.values()]), self.dispersions.values, self.size)

    def _loadings(self, only_new: bool) -> np.ndarray:
        """(rows, predictors, effects): how all factors' effects move each predictor."""
        model, rows, count = self.fit.model, self.rows, len(self.rows.index)
        parts, owners = [np.zeros((count, len(self.state.eta), 0))], np.arange(len(self.state.eta))[:, None]
        for factor, own in model.effect_owners.items():
            Z = np.zeros((count, len(own)))
            if factor in rows.codes:
                codes = rows.codes[factor][:, None]
                Z = predictors.random_matrix(rows, factor) * np.sqrt(model.level_variances(factor, codes))
                Z = Z * np.sqrt(kriging.new_share(rows, factor))[:, None] if only_new else Z
            parts.append(Z[:, None] * (own == owners))
        return np.concatenate(parts, axis=2)

    def between(self) -> np.ndarray:
        """(rows, predictors, predictors): the covariance that effects without modes give the predictors."""
        half = self._loadings(only_new=not self.marginal) @ self.fit.estimates.root
        return half @ half.mT

    @cached_property
    def _averaging(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The distinct rows, each row's place among them, their roots, and the rule."""
        if not self.marginal:
            every, root = np.arange(len(self.state)), np.zeros((*self.state.eta.T.shape, 0))
            return every, every, root, states.smooth_rule(root)
        between = self.between()
        kept, places = states.distinct(self.state, between)
        root = states.roots(between[kept])
        return kept, places, root, states.smooth_rule(root)

    def values(self, function: Function, state: State | None = None) -> np.ndarray:
        """The function at each row's state, or its mean over the effects."""
        kept, places, root, rule = self._averaging
        state = self.state if state is None else state
        return states.spread_back(states.average(function, state.take(kept), root, rule), places)

    def _in_delta(self, function: Function) -> np.ndarray:
        model, delta, state = self.fit.model, self.fit.estimates.delta, self.state
        slopes = np.zeros((len(state), model.delta_size))

        def slope(moved: Any) -> np.ndarray:
            return (self.values(function, moved(_STEP)) - self.values(function, moved(-_STEP))) / (2 * _STEP)

        if model.dispersions:
            in_log = slope(
                lambda step: dataclasses.replace(state, dispersion=state.dispersion * np.exp(step))
            )
            slopes[:, : model.dispersions] = in_log[:, None] * self.dispersions.columns
        for name, at in zip(model.shape_names, np.r_[model.shape_span], strict=True):

            def reshaped(step: float, name: str = name, at: int = at) -> State:
                return dataclasses.replace(state, family=state.family.given(**{name: delta[at] + step}))

            slopes[:, at] = slope(reshaped)
        return slopes

    def _in_covariance(self, function: Function, changes: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(self.state), len(changes)))
        if not self.marginal:
            return slopes
        (kept, _, _, rule), between = self._averaging, self.between()
        loadings, axes = (
            self._loadings(only_new=False),
            np.asarray(np.linalg.diagonal(between[kept]).any(axis=0)),
        )
        for index in np.flatnonzero(changes.any(axis=(1, 2))):
            change = _STEP * loadings @ changes[index] @ loadings.mT
            # Rows of one state may still answer a change differently.
            rows, own = states.distinct(self.state, between + change)
            state = self.state.take(rows)
            up, down = (
                states.average(function, state, states.roots((between + side * change)[rows], axes), rule)
                for side in (1, -1)
            )
            slopes[:, index] = states.spread_back((up - down) / (2 * _STEP), own)
        return slopes

    def _typical_error(self, index: int) -> float:
        """The root mean square error of a predictor's fixed part in the fitted rows; 1 if it has none."""
        model = self.fit.model
        own = np.flatnonzero(model.column_owners[~model.frame.aliased] == index)
        return np.sqrt(abs(joint_covariance(self.fit).covariance[own, own].sum())) if len(own) else 1.0

    def slopes(self, function: Function) -> Slopes:
        """By central differences. A predictor's step is relative to its size but well within its error, so
        the slopes depend neither on its units nor on its origin, which for a date is far away."""
        model, state, in_eta = self.fit.model, self.state, np.zeros_like(self.state.eta)
        effects = np.hstack([[], *model.effect_owners.values()])
        for index in np.unique(np.append(model.column_owners, effects)).astype(int):
            error, size, step = self._typical_error(index), np.abs(state.eta[index]), np.zeros_like(state.eta)
            step[index] = np.minimum(_STEP * (size + min(error, 1.0)), 1e-3 * error + 1e-12 * size)
            higher, lower = state.moved(step), state.moved(-step)
            change = self.values(function, higher) - self.values(function, lower)
            in_eta[index] = change / (higher.eta[index] - lower.eta[index])
        changes = joint_covariance(self.fit).changes
        return Slopes(in_eta, np.hstack([self._in_covariance(function, changes), self._in_delta(function)]))

    def gradient(self, slopes: Slopes) -> np.ndarray:
        """(rows, coordinates of `joint_covariance`), with the modes held."""
        model = self.fit.model
        X = self.rows.X * slopes.eta[model.column_owners].T
        return np.hstack([X[:, ~model.frame.aliased] @ model.frame.basis, slopes.rest])

    def variance(self, slopes: Slopes) -> np.ndarray:
        """That of a function's error, without what new groups add: z'Cz + d'Vd.

        z and d are its slopes in the effects and in the parameters, whose covariances are C and V. The modes
        move with β and δ, and d allows for that.
        """
        fit, rows = self.fit, self.rows
        gradient, variance = self.gradient(slopes), np.zeros(len(rows.index))
        if not self.marginal and kriging.uses_modes(rows):
            weights, columns = np.nan_to_num(slopes.eta), len(fit.model.frame.basis)
            Z = {
                f: predictors.random_matrix(rows, f) * weights[fit.model.effect_owners[f]].T
                for f in rows.codes
            }
            for at, own, absorbed in new_rows.row_uncertainty(
                fit, rows.codes, Z, True, kriging.kriging_of(rows)
            ):
                variance[at] += own
                gradient[at, :columns] -= absorbed[:, :columns] @ fit.model.frame.basis
                gradient[at, gradient.shape[1] - absorbed.shape[1] + columns :] -= absorbed[:, columns:]
        return variance + np.einsum("np,np->n", gradient @ joint_covariance(fit).covariance, gradient)

    def error(self, function: Function) -> np.ndarray:
        """The standard error of `values`, which a new group's effects widen."""
        slopes = self.slopes(function)
        variance = self.variance(slopes)
        if not self.marginal:
            variance += np.einsum("pn,npq,qn->n", slopes.eta, self.between(), slopes.eta)
        return np.sqrt(np.maximum(variance, 0))

    def predictor_covariance(self) -> np.ndarray:
        """(rows, predictors, predictors): that of a new response's predictors about their estimates.

        The logit of a rare zero has a vast error s that says little about its probability. A separate
        predictor therefore gets the variance log(1 + s²), which gives its exponential a relative error of s.
        """
        model, (size, count) = self.fit.model, self.state.eta.shape
        rest = np.zeros((count, len(joint_covariance(self.fit).changes) + model.delta_size))
        owned = [binding.of_predictor(model, self.rows, name) for name in model.predictors]
        used = [p for p, own in enumerate(owned) if own.X.any() or any(term.Z.any() for term in own.terms)]

        def variance(weights: np.ndarray) -> np.ndarray:
            return np.maximum(self.variance(Slopes(weights, rest)), 0)

        found, each = np.zeros((count, size, size)), np.eye(size)[:, :, None] * np.ones(count)
        sd = np.zeros((size, count))
        for p in used:
            sd[p], found[:, p, p] = np.sqrt(variance(each[p])), 1.0
        unit = np.where(sd > 0, sd, np.inf)
        for p, q in itertools.combinations(used, 2):
            both = variance((each[p] + each[q]) / unit)
            found[:, p, q] = found[:, q, p] = np.clip(both / 2 - 1, -1, 1)
        separate = np.array([part.separate for part in model.predictors.values()])
        sd[separate] = np.sqrt(np.log1p(sd[separate] ** 2))
        return found * sd.T[:, :, None] * sd.T[:, None] + self.between()
