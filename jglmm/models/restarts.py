"""Further searches for a fit that may have ended at a lesser maximum.

They differ from the first in one input, `Settings.restart`, and so run the same program.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.correlated import Correlated
from jglmm.core.covariances.terms.reduced_rank import ReducedRank, reduced
from jglmm.core.estimators.interface import Method
from jglmm.core.likelihoods.latent.start import SPARE
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.runtime.programs import run
from jglmm.inference.diagnosis import failures, variances
from jglmm.inference.estimates import count_effects
from jglmm.specification.model import Model

# The SDs of a start, as multiples of the usual ones, and of an effect that a start all but leaves out.
LARGE, _RAISED, SMALL, _LEFT_OUT = 10.0, 3.0, 0.2, 0.05
# A search is cheap within so many rows, effects, and parameters times columns of patterned terms.
_MOST_ROWS, _MOST_EFFECTS, _MOST_PATTERNED = 5000, 1000, 300
# Data are scarce with fewer levels of a factor than this, or fewer rows for each effect.
_FEW_LEVELS, _FEW_ROWS = 5, 2
_DIRECTIONS, _MOST_LEFT_OUT = 2, 6
_LEAST_LATENT, _MOST_LATENT = 2, 14
# Log-likelihoods within this belong to the same maximum.
SAME = 1e-4
# A search with a decrement below this is all but at a maximum, which is worth a warning if so much higher.
NEAR = 1e-2
# Terms overlap from this `overlap` on, which is judged on so many rows. A finer difference is rounding.
OVERLAP, _SAMPLE, _REPEATED = 5.0, 1000, 1e-7


def overlap(model: Model) -> float:
    """How many times larger the effects of a factor's independent terms must be, to show what tells their
    columns apart. With (year || g) one maximum may have one of the effects, and another both, and huge."""
    most = 1.0
    for factor in model.factors:
        if len(factor.terms) > 1:
            rows = np.random.default_rng(0).integers(model.rows, size=_SAMPLE)
            rows = rows if model.rows > _SAMPLE else np.arange(model.rows)
            bases = np.hstack([linalg.orth(term[rows]) for term in factor.terms])
            sizes = np.linalg.svd(bases, compute_uv=False)
            most = max(most, 1 / sizes[sizes > _REPEATED].min(initial=1))
    return most


def is_cheap(model: Model) -> bool:
    work = sum(term.count * term.width for term in model.term_covariances if isinstance(term, Correlated))
    return model.rows <= _MOST_ROWS and count_effects(model) <= _MOST_EFFECTS and work <= _MOST_PATTERNED


def has_few_levels(model: Model) -> bool:
    return min(factor.levels for factor in model.factors) < _FEW_LEVELS


def has_few_rows(model: Model) -> bool:
    return model.rows < _FEW_ROWS * count_effects(model)


def is_bounded(model: Model) -> bool:
    """With rows to spare a linear model's likelihood is, so any higher value shows a higher maximum."""
    return model.distribution.linear and not model.structured and count_effects(model) < model.rows


def wider_starts(widths: covariance.Widths) -> Iterator[np.ndarray]:
    """Roots of Σ with moderate effects, with terms of nearly rank one, and without one effect each."""
    size, generator = sum(widths), np.random.default_rng(0)
    yield _RAISED * np.eye(size)
    for _ in range(_DIRECTIONS if max(widths) > 1 else 0):
        direction = generator.normal(size=size)
        direction /= np.sqrt(covariance.same_term(widths) @ direction**2)
        yield _RAISED * np.outer(direction, direction) + _LEFT_OUT * np.eye(size)
    for effect in range(min(size, _MOST_LEFT_OUT) if size > 1 else 0):
        yield np.diag(np.where(np.arange(size) == effect, _LEFT_OUT, _RAISED))


def patterned_starts(terms: covariance.Terms) -> Iterator[np.ndarray]:
    """Roots of Σ with the other starts of each structured term in turn. A correlation may have a maximum
    of either sign; and where an SD is zero it has no slope, though at another value the SD might grow."""
    for at in covariance.placed(terms):
        for matrix in at.term.other_starts():
            root, (values, vectors) = np.eye(sum(covariance.widths_of(terms))), np.linalg.eigh(matrix)
            at.block(root)[:] = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            yield root


def latent_starts(terms: covariance.Terms) -> Iterator[np.ndarray]:
    """Roots of Σ that mix the principal components of the reduced-rank terms, whose likelihoods often have
    several maxima. The first leaves out the last component used for the next; the rest are a fixed sample."""
    generator = np.random.default_rng(0)
    for index in range(_MOST_LATENT if reduced(terms) else 0):
        root = np.eye(sum(covariance.widths_of(terms)))
        for at in covariance.placed(terms):
            if isinstance(term := at.term, ReducedRank):
                count = min(term.rank + SPARE, term.width)
                axes = np.zeros((term.width, term.rank))
                axes[:count] = np.linalg.qr(generator.normal(size=(count, term.rank)))[0]
                if not index and term.rank < count:
                    axes = np.delete(np.eye(term.width, term.rank + 1), -2, axis=1)
                at.block(root)[:] = axes @ axes.T
        yield root


def least_latent(model: Model) -> int:
    """How many of those a fit tries, if all end at one maximum."""
    return _LEAST_LATENT * (3 if is_cheap(model) else 1)


def restart_at(model: Model, terms: covariance.Terms, root: np.ndarray) -> np.ndarray:
    """`Settings.restart` for a symmetric root of Σ, in which the usual start's SDs are one."""
    if covariance.structured(terms):
        theta = run(covariance.to_theta, root @ root, fixed=(terms,))
    else:
        theta = root[covariance.triangle(covariance.widths_of(terms))]
    return np.append(theta, np.nan) if model.priors else theta


def prior_starts(model: Model, terms: covariance.Terms) -> list[np.ndarray]:
    """`Settings.restart` for other values of the level priors. The likelihood of a range may have a maximum
    for each scale of the field, and has no slope in it where the SD is zero."""
    shares = sorted({share for prior in model.priors.values() for share in prior.shares})
    return [np.append(np.full(covariance.count(terms), np.nan), share) for share in shares]


def _agree(first: Solution, others: list[Solution]) -> bool:
    return all(other.converged and abs(other.loglik - first.loglik) < SAME for other in others)


def _starts(
    model: Model, terms: covariance.Terms, first: Solution, others: list[Solution]
) -> Iterator[np.ndarray]:
    """The roots of Σ that are worth a search. `others` gains the end of each before the next is drawn."""
    widths = covariance.widths_of(terms)
    eye = np.eye(sum(widths))
    if (size := overlap(model)) > OVERLAP:
        yield size * eye
    for count, root in enumerate(latent_starts(terms)):
        # Without any maximum so far, more searches would only run as long.
        settled = _agree(first, others) or not any(own.converged for own in (first, *others))
        if settled and count >= least_latent(model):
            break
        yield root
    if reduced(terms) and _agree(first, others) and not has_few_levels(model):
        return
    if is_cheap(model) or (covariance.structured(terms) and not variances.is_peak(first)):
        for root in patterned_starts(terms):
            yield root
            # Where a search is dear, one that agrees is enough, unless an SD of zero hides correlations.
            if not is_cheap(model) and first.root.any(axis=1).all() and _agree(first, others[-1:]):
                break
    if not is_cheap(model) or (not has_few_levels(model) and variances.is_peak(first)):
        return
    yield LARGE * eye
    if first.root.any():
        yield SMALL * eye
    if not _agree(first, others) or (first.singular and has_few_rows(model)):
        yield from wider_starts(widths)


def best_maximum(
    model: Model,
    method: Method,
    terms: covariance.Terms,
    settings: Settings,
    first: Solution,
    search: Callable[[np.ndarray], Solution],
) -> tuple[Solution, list[str]]:
    """The first solution, or a better one that `search` finds from another θ; and any warning about that.

    terms: in working order.
    """
    if settings.optimizer is not None or first.error or first.iterations >= settings.max_iter:
        return first, []
    others: list[Solution] = []
    for root in _starts(model, terms, first, others):
        others.append(search(restart_at(model, terms, root)))
    if is_cheap(model) or not variances.is_peak(first):
        others += map(search, prior_starts(model, terms))

    def is_spurious(other: Solution) -> bool:
        return failures.saturates(model, method, other.root) > failures.saturates(model, method, first.root)

    best = first
    for other in others:
        # A maximum replaces a search that failed, unless that had got higher.
        higher = other.loglik > best.loglik + (SAME if best.converged else -SAME)
        if other.converged and higher and not is_spurious(other):
            best = other
    bounded = is_bounded(model)
    missed = [o for o in others if o.loglik > best.loglik + NEAR and (bounded or 0 <= o.decrement < NEAR)]
    if not (missed and best.converged):
        return best, []
    top = max(missed, key=lambda other: float(other.loglik))
    warning = failures.saturated_elsewhere if is_spurious(top) else failures.stalled_elsewhere
    return best, [warning(float(top.loglik - best.loglik))]
