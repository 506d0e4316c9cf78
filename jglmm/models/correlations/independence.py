"""The likelihood-ratio statistic of a multivariate model against independent effects of its responses."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.estimators.interface import Method, whole_number
from jglmm.core.runtime.devices import device_mesh
from jglmm.dialects.advice import unknown_option
from jglmm.errors import InputError
from jglmm.inference.estimates import covariances
from jglmm.inference.fitted import Fitted
from jglmm.inference.testing.ratios import SHORTFALL, ratio_statistic
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.replicates import refit
from jglmm.models.estimation import fit_model
from jglmm.models.simulation import fitted_truth, refuse_weights, simulated_responses
from jglmm.specification.arguments import for_model
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings, settings_like
from jglmm.specification.responses import build_models, is_list
from jglmm.specification.stacked import StackedModel, stack

_OF_MODEL = ("link", "weights", "offset", "dispersion", "covariance", "solver", "missing", "env", "seed")
_OF_SEARCH = ("max_iter", "tol", "optimizer")
_OPTIONS = [*_OF_MODEL, *_OF_SEARCH, "correlation", "method", "reml", "nodes", "devices", "progress"]


class Joint(NamedTuple):
    """The positions of some responses, their joint model, its method, and the test's degrees of freedom."""

    members: Sequence[int]
    model: StackedModel
    method: Method
    df: int


class Ratio(NamedTuple):
    """The statistic, which is NaN if a fit failed, and its Monte Carlo error; the statistics of the null
    replicates; the fits; and the warnings that all this deserves. `null` is the fit with independent effects
    where correlated residuals keep it from being the `separate` ones."""

    statistic: float
    error: float
    df: int
    null_statistics: np.ndarray
    joint: Fitted
    null: Fitted | None
    separate: dict[str, Fitted]
    messages: list[str]


def _degrees_of_freedom(model: StackedModel) -> int:
    """The number of covariances between effects of different responses."""
    df = covariance.free(model.term_covariances) - sum(
        covariance.free(p.term_covariances) for p in model.parts
    )
    if not df:
        raise InputError(
            f"The responses {' and '.join(model.names)} share no random term, so there is no correlation to "
            "test. Give their formulas a term on the same grouping factor."
        )
    return df


def _start_from(model: StackedModel, fits: Sequence[Fitted]) -> dict[str, Any]:
    """The separate estimates, as a start for the joint model."""
    root = np.zeros((sum(model.widths), sum(model.widths)))
    for places, fit in zip(model.effect_places, fits, strict=True):
        root[np.ix_(places, places)] = fit.estimates.root
    return {
        "coef": np.concatenate([fit.estimates.beta for fit in fits]),
        "varcorr": covariances(model, root),
        "dispersion": [fit.dispersion if fit.model.dispersions else None for fit in fits],
    }


def _start_from_null(model: StackedModel, null: Fitted) -> dict[str, Any]:
    """The same from one fit with independent effects, which stand in another order."""
    assert isinstance(null.model, StackedModel)
    root = np.zeros_like(null.estimates.root)
    root[np.concatenate(model.effect_places)] = null.estimates.root[np.concatenate(null.model.effect_places)]
    return {
        "coef": null.estimates.beta,
        "varcorr": covariances(model, root),
        "dispersion": [view.dispersion if view.model.dispersions else None for view in null.responses],
        "correlation": null.correlation,
    }


@dataclasses.dataclass
class Study:
    """Some responses, of which any two or more can be tested. Each one's own fit, and its null replicates,
    are computed once and serve every test that it is in."""

    model: StackedModel
    replicates: int
    options: dict[str, Any]
    _fits: dict[tuple[int, Method], Fitted] = dataclasses.field(default_factory=dict)
    _nulls: dict[Fitted, tuple[Responses, np.ndarray]] = dataclasses.field(default_factory=dict)

    @property
    def _search(self) -> dict[str, Any]:
        return {name: self.options.get(name) for name in _OF_SEARCH}

    def joint(self, members: Sequence[int]) -> Joint:
        """Check that these responses can be tested, without fitting anything."""
        whole, given = self.model, self.options
        model = (
            whole if len(members) == len(whole.parts) else whole.with_parts([whole.parts[k] for k in members])
        )
        df = _degrees_of_freedom(model)
        # Two Gaussian responses among others have an exact likelihood.
        nodes = None if model.distribution.linear and not whole.distribution.linear else given.get("nodes")
        reml = False if given.get("reml") is None and not whole.distribution.linear else given.get("reml")
        method = read_settings(model, given.get("method", "auto"), reml, nodes, **self._search)[0]
        if not method.maximises:
            raise InputError(
                f"The test compares maxima of the likelihood, which method={method.name!r} does not give. "
                "Leave `method` out, and use a family that has a likelihood."
            )
        return Joint(members, model, method, df)

    def _fit(self, model: Model, method: Method, start: Any = None) -> Fitted:
        options = settings_like(model, method, **self._search)
        return fit_model(model, *options, start, progress=self.options.get("progress"))

    def _separate(self, member: int, method: Method) -> Fitted:
        part = self.model.parts[member]
        if method.name in ("laplace", "agq") and (part.distribution.linear or not part.factors):
            method = Method("exact", False, 1)
        if (member, method) not in self._fits:
            self._fits[member, method] = self._fit(part, method)
        return self._fits[member, method]

    def _refit(self, fit: Fitted, responses: Responses) -> np.ndarray:
        devices, progress = self.options.get("devices"), self.options.get("progress")
        return refit(fit, responses, devices, progress=progress, **self._search).outcome.loglik

    def _null(self, members: Sequence[int], fit: Fitted) -> tuple[Responses, np.ndarray]:
        """Replicates of these responses, from a stream of their own, and their log-likelihoods."""
        if fit not in self._nulls:
            seed = np.random.SeedSequence([self.model.seed, *members]).generate_state(1, np.uint64)[0]
            mesh = device_mesh(self.options.get("devices"))
            drawn = simulated_responses(fit.model, fitted_truth(fit), self.replicates, int(seed), mesh)
            self._nulls[fit] = drawn, self._refit(fit, drawn)
        return self._nulls[fit]

    def _null_gains(self, members: Sequence[int], joint: Fitted, fits: Sequence[Fitted]) -> np.ndarray:
        """`fits` are one for each of the members, or one for all."""
        drawn, logliks = zip(
            *map(self._null, np.reshape(members, (len(fits), -1)).tolist(), fits), strict=True
        )
        together = drawn[0]._replace(read=lambda positions: np.hstack([own.read(positions) for own in drawn]))
        return self._refit(joint, together) - np.sum(logliks, axis=0)

    def ratio(self, tested: Joint) -> Ratio:
        """Test whether the effects of these responses are independent of each other."""
        members, model, method, df = tested
        separate = {name: self._separate(k, method) for name, k in zip(model.names, members, strict=True)}
        apart = None if model.series is None else self._fit(stack(model.parts, True, apart=True), method)
        fits, joint = [*separate.values()] if apart is None else [apart], self._fit(model, method)
        null, sound = sum(fit.loglik for fit in fits), all(fit.converged for fit in fits)
        if sound and not (joint.converged and joint.loglik > null - SHORTFALL):
            # The joint model contains the null one, so a search from its estimates cannot end lower.
            start = _start_from(model, fits) if apart is None else _start_from_null(model, apart)
            joint = self._fit(model, method, start)
        label = " and ".join(model.names)
        named = (separate if apart is None else {f"{label} with independent effects": apart}) | {label: joint}
        messages = [f"{name}: {text}" for name, fit in named.items() for text in fit.messages]
        error = math.hypot(*(fit.estimates.error for fit in named.values()))
        gain = joint.loglik - null if sound and joint.converged else math.nan
        statistic, draws = float(ratio_statistic(gain, model.rows, error)), np.full(self.replicates, np.nan)
        if math.isnan(statistic):
            messages.append(f"{label} are not tested, since a fit did not reach its maximum.")
        elif self.replicates:
            draws = ratio_statistic(self._null_gains(members, joint, fits), model.rows, error)
            if failed := np.count_nonzero(np.isnan(draws)):
                messages.append(
                    f"{label}: {failed:,} of {self.replicates:,} null replicates could not be fitted. "
                    "Bartlett's correction rests on the others."
                )
        return Ratio(statistic, 2 * error, df, draws, joint, apart, separate, messages)


def read_responses(formulas: Any, data: Any, family: Any, bartlett: Any, options: dict[str, Any]) -> Study:
    """Check a user's call, and code its table."""
    if unknown := [name for name in options if name not in _OPTIONS]:
        accepted = ["formulas", "data", "bartlett", "family", *_OPTIONS]
        raise unknown_option("A correlation test", unknown[0], accepted)
    if not is_list(formulas):
        raise InputError("formulas must be a list of two or more formulas, one for each response.")
    replicates = whole_number(bartlett, "bartlett", 0)
    if bartlett == 1:
        raise InputError("bartlett is the number of null replicates, such as 1000; one is too few.")
    if not replicates and options.get("devices") is not None:
        raise InputError("devices applies to the null replicates. Add bartlett=1000, or leave it out.")
    model = build_models(formulas, data, family, **for_model(options))
    assert isinstance(model, StackedModel)
    if replicates:
        refuse_weights(model)
    return Study(model, replicates, options)
