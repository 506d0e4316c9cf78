"""Before and after the fit of a model with named parameters: its starting values, and where they led."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from jglmm.core.arrangement import build_structure
from jglmm.core.design import Params
from jglmm.core.families.nonlinear import curve_of
from jglmm.core.likelihoods.named.pilot import Outlook, pilot
from jglmm.core.likelihoods.named.start import USUAL
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.formula.tables.table import first_row
from jglmm.inference.diagnosis import plateaus
from jglmm.inference.estimates import Estimates
from jglmm.specification.parameters import read_coef
from jglmm.specification.predictors.named import NamedModel

_STEPS = 60


class Pilot:
    """The model without its random effects. One program serves its searches and its looks at a point."""

    def __init__(self, model: NamedModel) -> None:
        self.model, self.structure = model, build_structure([], model.rows, padded=True)
        self.problem = model.problem(self.structure, padded=True)

    def working(self, beta: np.ndarray) -> np.ndarray:
        """Whitened coefficients. A predictor that has none given keeps its NaNs, and otherwise they are 0."""
        frame = self.model.frame
        beta, owners = beta[~frame.aliased], self.model.column_owners[~frame.aliased]
        whitened = solve_triangular(frame.basis, np.nan_to_num(beta)) if len(beta) else beta
        whitened = np.where(np.isin(owners, owners[~np.isnan(beta)]), whitened, np.nan)
        return np.pad(whitened, (0, len(self.problem.X) - len(beta)))

    def coefficients(self, outlook: Outlook) -> dict[str, float]:
        frame = self.model.frame
        names = np.array(frame.columns)[~frame.aliased].tolist()
        return dict(zip(names, (frame.basis @ outlook.beta[: len(names)]).tolist(), strict=True))

    def look(self, working: np.ndarray, steps: int = 0, usual: float = USUAL) -> Outlook:
        return run(pilot, self.problem, working, np.float64(usual), np.int64(steps))

    def search(self, working: np.ndarray, usual: float = USUAL) -> Outlook:
        """The second round has a dispersion that is no longer swollen by a poor start."""
        return self.look(self.look(working, _STEPS, usual).beta, _STEPS)

    def values(self, outlook: Outlook, names: list[str]) -> str:
        """Such as 'a = 200, b = 3': the average of each predictor."""
        coef, frame = self.coefficients(outlook), self.model.frame
        terms = frame.X.mean(0) * [coef.get(name, 0.0) for name in frame.columns]
        return ", ".join(f"{name} = {terms[self.model.column_spans[name]].sum():.4g}" for name in names)


def _as_dict(model: NamedModel, start: Any) -> Any:
    """Values for the parameters themselves, as R's nls takes them, are the coefficients."""
    if (
        isinstance(start, Mapping)
        and start
        and set(start) <= {*model.distribution.named, *model.frame.columns}
    ):
        return start if "coef" in start else {"coef": start}
    return {} if start is None else start


def _check_given(model: NamedModel, beta: np.ndarray) -> None:
    names, spans = getattr(curve_of(model.distribution), "parameters", ()), model.column_spans
    if lacking := [name for name in names if beta[spans[name]].size and np.isnan(beta[spans[name]]).all()]:
        example = ", ".join(f"{name!r}: ..." for name in names if beta[spans[name]].size)
        raise InputError(
            f"A nonlinear mean needs starting values, and there is none for {', '.join(lacking)}. Give "
            f"start={{'coef': {{{example}}}}}; rough values read from a plot will do."
        )


def _check_finite(trial: Pilot, first: Outlook) -> None:
    if first.finite.all() and np.isfinite(first.loglik):
        return
    model, owners = trial.model, trial.problem.x_owners
    names = [name for name in model.distribution.named if owners[list(model.predictors).index(name)].any()]

    def mends(name: str) -> bool:
        own = owners[list(model.predictors).index(name)] & trial.problem.used
        tried = (first.beta * factor + shift for factor, shift in ((1.1, 0.1), (-1, 0), (0.01, 0), (100, 0)))
        return any(np.isfinite(trial.look(np.where(own, beta, first.beta)).loglik) for beta in tried)

    bad, culprits = ~first.finite[: model.rows], list(filter(mends, names)) or names
    where = f" in {first_row(model.frame.index, bad)}, and in {bad.sum():,} rows in all" if bad.any() else ""
    what = "the log-density is not finite"
    if curve_of(model.distribution):
        what = f"the mean is not finite, or is not one that the {model.distribution.name} family can have,"
    raise InputError(
        f"At the starting values ({trial.values(first, names)}) {what}{where}. Give another value for "
        f"{' or '.join(culprits)} in start={{'coef': ...}}."
    )


def _check_gradient(trial: Pilot, first: Outlook) -> None:
    model = trial.model
    if flat := plateaus.without_effect(model, first):
        fault = f"the mean does not change with {', '.join(flat)}"
    elif tied := plateaus.dependent(model, first):
        fault = f"the mean's gradient is rank-deficient: {', '.join(tied)} cannot be told apart"
    else:
        return
    raise InputError(
        f"At the starting values ({trial.values(first, list(model.distribution.named))}) {fault}, and a "
        "search from there did not mend that. Give a `start` whose curve passes through the data, and check "
        "that the formula has no parameter too many."
    )


def piloted(model: NamedModel, start: Any) -> tuple[NamedModel, Any]:
    """The model in units that suit its parameters, and a `start` with all its coefficients.

    They are searched for first without the random effects, unless the start is a whole set of estimates.
    """
    start = _as_dict(model, start)
    if not isinstance(start, Params | Mapping):
        return model, start
    coef = start.beta if isinstance(start, Params) else start.get("coef", model.anchor)
    if coef is model.anchor:
        coef = {name: value for name, value in model.anchor.items() if name in model.frame.columns}
    trial, beta = Pilot(model), read_coef(model, coef)
    _check_given(model, beta)
    working = trial.working(beta)
    best = first = trial.look(working)
    _check_finite(trial, first)
    whole = isinstance(start, Params) or (
        "varcorr" in start and not np.isnan(beta[~model.frame.aliased]).any()
    )
    if not whole:
        # A skewness cannot pass through zero, where it has no effect, so both signs are tried.
        signed = np.isnan(working).any() and any(
            model.distribution.predictors[name].reach == "real" for name in model.distribution.named[1:]
        )
        ends = [trial.search(working, usual) for usual in (USUAL, -USUAL)[: 1 + signed]]
        best = max(ends, key=lambda end: np.nan_to_num(end.loglik, nan=-np.inf))
        if not np.isfinite(best.loglik) or plateaus.undetermined(model, best):
            # The random effects may yet determine what the pooled rows do not.
            if plateaus.without_effect(model, best) or plateaus.dependent(model, best):
                _check_gradient(trial, first)
            best = first
    steps = np.fmin(best.unit, best.reach)
    sizes = {
        name: float(2.0 ** np.rint(np.log2(step))) if 0 < step < np.inf else 1.0
        for name, step in zip(model.predictors, steps, strict=True)
        if name in model.distribution.named
    }
    model = dataclasses.replace(model, anchor=trial.coefficients(best), sizes=sizes)
    return model, start if isinstance(start, Params) else {**start, "coef": model.anchor}


def judged(model: NamedModel, estimates: Estimates, messages: list[str]) -> tuple[Estimates, list[str]]:
    """A fit that has ended where some parameters no longer matter has failed, whatever its gradient."""
    kept = ~model.frame.aliased
    if not np.isfinite(estimates.beta[kept]).all():
        return estimates, messages
    trial, vcov = Pilot(model), estimates.vcov[np.ix_(kept, kept)] if estimates.converged else None
    end = trial.look(trial.working(estimates.beta))
    if names := plateaus.undetermined(model, end, vcov):
        message = (
            f"The search ended on a plateau ({trial.values(end, names)}), where the likelihood hardly "
            f"changes with {' or '.join(names)}. Either the starting values were poor, or the data cannot "
            "determine it. Give another `start`, or a model with fewer parameters. Do not rely on these "
            "estimates."
        )
        return dataclasses.replace(estimates, converged=False), [message]
    ratios = plateaus.vagueness(model, end)
    if estimates.converged or not any(ratios.values()):
        return estimates, messages
    vaguest = max(ratios, key=ratios.__getitem__)
    hint = (
        f"The search stopped at {trial.values(end, list(ratios))}, where {vaguest} is the least determined. "
        "The starting values may be poor, or a parameter may be running to infinity: try another `start`."
    )
    return estimates, [*messages, hint]
