"""Profiles of the ML deviance in each parameter of a fit."""

import dataclasses
import functools
import math
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.likelihoods.linear.patterns import with_condensed
from jglmm.core.likelihoods.linear.structured import has_least_nugget, least_log_nugget
from jglmm.core.postfit import profile
from jglmm.core.runtime import memory
from jglmm.core.runtime.programs import engine_settings, launch, run, wait
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals import signed_root
from jglmm.inference.intervals.profile_coordinates import (
    Coefficient,
    Correlation,
    Dispersion,
    Path,
    Place,
    Space,
    Spread,
)
from jglmm.inference.intervals.requests import choose_parameters
from jglmm.inference.intervals.signed_root import Curve, ProfileError, Sample
from jglmm.inference.intervals.term_paths import term_path
from jglmm.inference.uncertainty.information import Parameter, from_delta, prior_of
from jglmm.inference.uncertainty.thresholds import thresholds

_MOST_STEPS, _TRACE_POINTS = 200, 8
# A log-likelihood this much above the fit's belongs to another maximum.
_BETTER = 1e-3
# So does a root of the deviance that is this much lower.
_LOWER = 1e-3
# The SDs of a second start: a share of the least meaningful ones, or a multiple of the present ones.
_SMALL, _LARGE = 0.1, 3.0


def _sigma(least: float, t: float) -> float:
    """From the log variance, whose bound stands for zero."""
    return 0.0 if t <= least else float(np.exp(t / 2))


class Profiler:
    """A fit's ML deviance, minimised anew from its estimates; that turns a REML fit into an ML one.

    anchor: the position of a threshold, which then is minus the intercept and can be held.
    """

    def __init__(self, fit: Fitted, anchor: int | None = None) -> None:
        model, estimates = fit.model, fit.estimates
        if not fit.method.maximises:
            raise InputError(
                f"A fit by {fit.method.name} has no likelihood to profile. Use confint(method='bootstrap'), "
                "or refit with method='auto'."
            )
        self._model, (structure, problem) = model, fit.laid_out()
        self._nodes, self._goal = fit.method.nodes, np.float64(max(1e-9, 1e-12 * model.rows))
        self._effects, self._kept = structure.basis, np.cumsum(~model.frame.aliased) - 1
        columns = [structure.layout.columns[factor.position] for factor in structure.factors]
        self._working = np.array([index for at in columns for index in range(at.start, at.stop)], int)
        self._coefficients = np.asarray(problem.x_basis)
        coef = estimates.beta
        if anchor is not None:
            coef = np.append(-thresholds(fit).iloc[anchor], coef[1:])
            problem = dataclasses.replace(problem, covariates={"anchor": np.full_like(problem.y, anchor)})
        with engine_settings(), memory.explained():
            self._problem = jax.device_put(with_condensed(problem))
        log_dispersion = model.working_delta(estimates.delta)
        beta = model.frame.whitened_coefficients(coef, len(problem.X))
        near = beta if model.distribution.named else None
        self._prepared = launch(profile.prepare, self._problem, log_dispersion, near)

        units = wait(self._prepared.units)
        floors = np.full(model.delta_size, -np.inf)
        floors[: model.dispersions] = (
            math.log(problem.least_dispersion) if problem.least_dispersion else -np.inf
        )
        for name, at in model.prior_spans.items():
            floors[at] = model.priors[name].lower()
        if has_least_nugget(problem):
            floors[0] = run(least_log_nugget, self._problem)
        self._space = Space(
            structure.terms,
            units.predictor * self._coefficients.any(axis=1),
            units.effects,
            floors,
        )
        place, free = Place(beta, structure.inverse_basis @ estimates.root, log_dispersion), Path(self._space)
        self._best = self._minimise(free, 0.0, free.encode(place), self._prepared.extra)
        for other in self._elsewhere(place) if fit.method.reml else ():
            found = self._minimise(free, 0.0, free.encode(other), self._prepared.extra)
            if found.converged and found.value < self._best.value - _BETTER - found.noise:
                self._best = found
        self._place = free.decode(self._best.x)
        self._floors: dict[int, float] = {}

    def _minimise(self, path: Path, t: float, x: np.ndarray, extra: Any) -> profile.Minimum:
        problem = dataclasses.replace(self._problem, generators=path.generators)

        def search(on: profile.Slice, extra: Any) -> profile.Minimum:
            arguments = (self._prepared._replace(extra=extra), on, self._goal, np.int64(_MOST_STEPS))
            return run(profile.minimise_on, problem, *arguments, fixed=(self._nodes,))

        return path.minimum(search, x, t, extra)

    def _sample(self, path: Path, t: float, x: np.ndarray, extra: Any) -> Sample | None:
        found = self._minimise(path, t, x, extra)
        rise = float(found.value - self._best.value)
        if rise < -_BETTER - found.noise:
            raise ProfileError("it met a higher likelihood than the fit's; refit with other starting values")
        if not found.converged:
            return None
        return Sample(t, math.sqrt(max(2 * rise, 0)), float(found.gradient @ path.tangent(found.x)), found)

    def _elsewhere(self, place: Place) -> list[Place]:
        """Starts on the other side of a valley: with small effects, and if some are small with large ones
        and with a structured term's other correlations."""
        units = self._space.units
        sizes = np.linalg.svd(place.root / units[:, None], compute_uv=False)
        roots = [_SMALL * units] * bool((sizes > _SMALL).any())
        roots += [_LARGE * np.maximum(np.linalg.norm(place.root, axis=1), units)] * bool((sizes < 1).any())
        places = [place._replace(root=np.diag(root)) for root in roots]
        for at in covariance.placed(self._space.terms):
            spread = np.maximum(np.linalg.norm(place.root, axis=1), units)[at.effects, None]
            for matrix in at.term.other_starts() if (sizes < 1).any() else ():
                root = place.root.copy()
                root[at.effects] = 0
                at.block(root)[:] = spread * np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix)))
                places.append(place._replace(root=root))
        return places

    def _in_structure(self, parameter: Parameter) -> Path | None:
        """The path of a structured term's parameter."""
        row, column = self._working[[parameter.row, parameter.column]].tolist()
        at = next(at for at in covariance.placed(self._space.terms) if row < at.effects.stop)
        if not covariance.structured((at.term,)):
            return None
        entry = row - at.effects.start, column - at.effects.start
        return term_path(self._space, at, entry, self._effects[parameter.row, row])

    def _without(self, effect: int) -> float:
        """The height of the profile where an effect's SD is zero."""
        if effect not in self._floors:
            path = Spread(self._space, self._effects[effect])
            found = self._sample(path, 0.0, path.encode(self._place), self._best.extra)
            self._floors[effect] = math.inf if found is None else found.height
        return self._floors[effect]

    def path(self, parameter: Parameter) -> Path:
        """The coordinates that hold a parameter."""
        if not self._best.converged:
            raise ProfileError("the maximum of the ML likelihood was not found")
        if parameter.kind == "coef":
            return Coefficient(
                self._space, self._coefficients[self._kept[parameter.row]], self._best.curvature
            )
        if parameter.kind == "threshold":
            return Coefficient(self._space, -self._coefficients[0], self._best.curvature)
        if parameter.kind == "loading":
            raise ProfileError("the loadings of an rr() term have no profile, only Wald and bootstrap limits")
        if parameter.kind == "level":
            return self._along_prior(parameter)
        if parameter.kind not in ("sd", "cor"):
            to_user = functools.partial(from_delta, self._model, parameter)
            least = self._space.floors[parameter.row]
            if parameter.kind == "sigma":
                to_user = functools.partial(_sigma, least)
            along = Dispersion(self._space, self._model.delta_basis[parameter.row], to_user, least)
            if parameter.kind == "rho" and self._model.series is not None:
                along.edges = self._model.series.limits[parameter.row - self._model.kappa_span.start]
            return along
        if path := self._in_structure(parameter):
            return path
        effects = [self._effects[index] for index in sorted({parameter.row, parameter.column})]
        if not all(effect.any() for effect in effects):
            raise ProfileError("the effect's column adds nothing to the others of its term")
        if parameter.kind == "sd":
            return Spread(self._space, effects[0])
        return Correlation(self._space, effects)

    def _along_prior(self, parameter: Parameter) -> Path:
        """The coordinate rises with the user's parameter, which at an edge takes its extreme value."""
        prior = prior_of(self._model, parameter)
        edges = np.array(prior.edges())
        sign = float(np.sign(np.diff(prior.natural(edges))[0]))
        (low, high), ends = np.sort(sign * edges), prior.ends

        def to_user(t: float) -> float:
            return float(ends[0] if t <= low else ends[1] if t >= high else prior.natural(np.array(sign * t)))

        path = Dispersion(self._space, sign * self._model.delta_basis[parameter.row], to_user, low)
        path.edges = low, high
        return path

    def curve(self, parameter: Parameter, path: Path) -> Curve:
        """The profile along a parameter's path."""
        x, ceiling = path.encode(self._place), math.inf
        if isinstance(path, Correlation):
            # An effect without variance has every correlation, so no correlation fits worse than that.
            ceiling = min(self._without(parameter.row), self._without(parameter.column))
        elif parameter.kind == "level":
            ceiling = self._without(parameter.column)

        def at(t: float, start: Sample) -> Sample | None:
            found = self._sample(path, t, start.state.x, start.state.extra)
            return (
                found if found is None or found.height <= ceiling else found._replace(height=ceiling, slope=0)
            )

        def check(sample: Sample) -> Sample:
            for place in self._elsewhere(path.decode(sample.state.x)):
                found = self._sample(path, sample.t, path.encode(place), self._best.extra)
                if found is not None and found.height < sample.height - _LOWER:
                    sample = found
            return sample

        t, step, tangent = path.coordinate(x), path.step(x), path.tangent(x)
        centre = self._minimise(path, t, x, self._best.extra)
        error = min(step, max(float(tangent @ centre.curvature @ tangent), 1e-300) ** -0.5)
        return Curve(at, Sample(t, 0.0, 0.0, centre), path.edges, error, step, ceiling, check)


def _each_side(fit: Fitted, chosen: list[Parameter], level: float, work: Any) -> list[list[Any]]:
    """`work(path, curve, side, height)` below and above each estimate; None and a warning where it fails."""
    anchored, height = (
        functools.lru_cache(1)(functools.partial(Profiler, fit)),
        NormalDist().inv_cdf(0.5 + level / 2),
    )
    results: list[list[Any]] = []
    failed: dict[str, list[str]] = {}
    for parameter in chosen:
        results.append([None, None])
        profiler = anchored(parameter.row if parameter.kind == "threshold" else None)
        if parameter.kind == "coef" and fit.model.frame.aliased[parameter.row]:
            continue
        curve = None
        for index, (side, word) in enumerate([(-1, "below"), (1, "above")]):
            try:
                if curve is None:
                    curve = profiler.curve(parameter, path := profiler.path(parameter))
                results[-1][index] = work(path, curve, side, height)
            except ProfileError as error:
                failed.setdefault(str(error), []).append(f"{word} {parameter.label}")
    for reason, places in failed.items():
        warn(
            f"The profile failed {', '.join(places)}: {reason}. The results there are missing; "
            "confint(method='bootstrap') does not depend on it.",
            ConvergenceWarning,
        )
    return results


def limits(fit: Fitted, chosen: list[Parameter], level: float) -> np.ndarray:
    """The lower and upper profile limits, a row a parameter; NaN where there is none."""

    def work(path: Path, curve: Curve, side: int, height: float) -> float:
        return path.to_user(signed_root.limit(curve, side, height)[0])

    return np.array(_each_side(fit, chosen, level, work), dtype=float).reshape(-1, 2)


def traces(fit: Fitted, parameters: Any = None, level: float = 0.99) -> pd.DataFrame:
    """Points of the profiles, out to the limits at `level`, as `parameter`, `value` and `signed_root`."""

    def work(path: Path, curve: Curve, side: int, height: float) -> list[tuple[float, float]]:
        samples = [curve.best, *signed_root.trace(curve, side, height, _TRACE_POINTS)]
        return [(path.to_user(sample.t), side * sample.height + 0.0) for sample in samples]

    chosen = choose_parameters(fit.model, parameters)
    rows = [
        (parameter.label, *point)
        for parameter, (below, above) in zip(chosen, _each_side(fit, chosen, level, work), strict=True)
        for point in sorted({*(below or ()), *(above or ())})
    ]
    return pd.DataFrame(rows, columns=["parameter", "value", "signed_root"])
