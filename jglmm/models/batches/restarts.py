"""Further searches for the replicates that may have ended at a lesser maximum.

The starts are those of a single fit. Each is one more pass, by the same program, over the replicates that
show a sign of needing it, so what a replicate gets does not depend on the others.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.estimators.interface import Method
from jglmm.core.runtime.batching import Outcome
from jglmm.inference.diagnosis import failures
from jglmm.models import restarts
from jglmm.specification.model import Model


def _is_scarce(model: Model) -> bool:
    return restarts.has_few_levels(model) or restarts.has_few_rows(model)


def are_likely(model: Model) -> bool:
    """Whether replicates that converge may still be searched again."""
    if covariance.structured(model.term_covariances) or restarts.prior_starts(model, ()):
        return True
    return restarts.overlap(model) > restarts.OVERLAP or (restarts.is_cheap(model) and _is_scarce(model))


class Restarts:
    """Keeps how high each replicate has got, and chooses among its searches.

    outcome: the batch's, which has the best so far of those that converged.
    """

    def __init__(self, model: Model, method: Method, outcome: Outcome) -> None:
        self.model, self.method, self.outcome, count = model, method, outcome, len(outcome.loglik)
        self.eligible, self._disagree = np.zeros(count, bool), np.zeros(count, bool)
        self._first, self._highest = np.full(count, np.nan), np.full(count, -np.inf)

    def note(self, positions: np.ndarray, found: Outcome, max_iter: int) -> None:
        """The end of a first search."""
        self._first[positions], self.eligible[positions] = found.loglik, found.iterations < max_iter

    def better(self, positions: np.ndarray, found: Outcome, model_at: Callable[[int], Model]) -> np.ndarray:
        """Which of these further searches replace what was found before."""
        converged, first = self.outcome.converged[positions], self._first[positions]
        self._disagree[positions] |= ~(found.converged & (np.abs(found.loglik - first) < restarts.SAME))
        self._highest[positions] = np.fmax(self._highest[positions], found.loglik)
        # A maximum replaces a search that failed, unless that had got higher.
        bar = np.where(converged, self.outcome.loglik[positions] + restarts.SAME, first - restarts.SAME)
        better = found.converged & (found.loglik > bar)
        if any(part.distribution.support in ("binomial", "ordinal") for part in self.model.parts):
            for at in np.flatnonzero(better).tolist():
                roots, model = (found.root[at], np.nan_to_num(self.outcome.root[positions[at]])), model_at(at)
                now, before = (failures.saturates(model, self.method, root) for root in roots)
                better[at] = now <= before
        return better

    def passes(self, terms: covariance.Terms) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Restarts, each with the replicates that get it. A pass must end before the next is drawn."""
        model, doubtful = self.model, ~self.outcome.converged | self.outcome.singular
        yield from ((restarts.restart_at(model, terms, root), chosen) for root, chosen in self._roots(terms))
        chosen = self.eligible & (doubtful | restarts.is_cheap(model))
        yield from ((start, chosen) for start in restarts.prior_starts(model, terms))

    def _roots(self, terms: covariance.Terms) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        model, widths = self.model, covariance.widths_of(terms)
        eye = np.eye(sum(widths))
        stalled, singular = ~self.outcome.converged, self.outcome.singular.copy()
        nonzero = (self.outcome.root != 0).any(axis=(1, 2))
        if (overlap := restarts.overlap(model)) > restarts.OVERLAP:
            yield overlap * eye, self.eligible
        for count, root in enumerate(restarts.latent_starts(terms)):
            unsettled = self._disagree & self.outcome.converged
            yield root, self.eligible & (unsettled | (count < restarts.least_latent(model)))
        doubtful = self.eligible & (stalled | singular | restarts.is_cheap(model))
        yield from ((root, doubtful) for root in restarts.patterned_starts(terms))
        if not restarts.is_cheap(model):
            return
        # Unlike a single fit, a batch trusts a singular end where data are plentiful: there it is common, and
        # hardly ever a lesser maximum.
        doubtful = self.eligible & (stalled | (singular & _is_scarce(model)))
        yield restarts.LARGE * eye, doubtful
        yield restarts.SMALL * eye, doubtful & nonzero
        doubtful = doubtful & (self._disagree | (singular & restarts.has_few_rows(model)))
        yield from ((root, doubtful) for root in restarts.wider_starts(widths))

    def missed(self) -> np.ndarray:
        """The replicates for which a search got higher than their maximum, and stalled."""
        higher = self.outcome.converged & (self._highest > self.outcome.loglik + restarts.NEAR)
        return higher & restarts.is_bounded(self.model)
