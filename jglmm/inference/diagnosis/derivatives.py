"""The derivatives of V = ZΣZ' + R in the variance parameters, as random contrasts of the rows see them.

With k random contrasts as the rows of U, each derivative becomes the k × k matrix U(∂V)U'. A combination of
these vanishes just when no contrast's variance changes along it, and they take one pass over the rows.
V is linear in Σ, and R is taken at an arbitrary point, so no estimate enters.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.arrangement import RandomFactor
from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms import host
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.solvers import LevelPrior
from jglmm.formula import Frame
from jglmm.inference.uncertainty.term_parameters import named_slopes
from jglmm.specification.dispersion import constant_dispersion
from jglmm.specification.model import Model

# A combination of a term's columns counts as zero if the contrasts see less than this share of its length.
_UNSEEN = 1e-9
# Under these links a family's variance on the link's scale is the same at every mean.
_STABILISED = {("gamma", "log"), ("exponential", "log"), ("poisson", "sqrt"), ("quasipoisson", "sqrt")}


class Block(NamedTuple):
    """Some derivatives as (parameters, k, k), each of about unit size, in coordinates of their own.
    A row of `to_user` gives one of the user's parameters from those, up to its unit."""

    derivatives: np.ndarray
    to_user: np.ndarray


def is_binary(model: Model) -> bool:
    """Whether each row is a single trial."""
    family, trials = model.distribution, model.frame.trials
    return family.support == "binomial" and not family.quasi and (trials is None or bool(trials.max() <= 1))


def _contrasts(frame: Frame, rows: Any, normal: np.ndarray) -> np.ndarray:
    """What the fixed effects leave of these vectors."""
    X = frame.X[rows][:, ~frame.aliased]
    if len(X) < len(frame.index):
        Q, sizes, _ = np.linalg.svd(X @ frame.basis, full_matrices=False)
        Q = Q[:, sizes > 1e-12 * sizes.max(initial=0)]
        return normal - normal @ Q @ Q.T
    for _ in range(2):
        normal = normal - normal @ X @ frame.basis @ frame.basis.T @ X.T / len(X)
    return normal


def _of_structure(
    factor: RandomFactor, term: TermCovariance, codes: np.ndarray, Z: np.ndarray, contrasts: list[np.ndarray]
) -> Block:
    """In the named parameters of a structured term, at a typical value of them."""
    lengths, levels = np.linalg.norm(Z, axis=0), factor.levels if factor.known else 0
    lengths = lengths.max(keepdims=True) if term.whitening == "common" else lengths
    pairs = zip(Z.T / np.where(lengths > 0, lengths, 1.0)[:, None], contrasts, strict=True)
    sums = related = np.array([[np.bincount(codes, z * u, levels) for u in U] for z, U in pairs])
    if factor.known:
        related = factor.known.host_times(sums.reshape(-1, levels)).reshape(sums.shape)
        related /= factor.known.variances.mean()
    root, changes = host.root_and_derivatives(term, host.typical_theta(term))
    changes = np.tensordot(np.linalg.pinv(named_slopes(term, root, changes).T, 1e-10), changes, 1)
    # Loadings are more than are free, since their rotation is a convention.
    axes = np.eye(len(changes))
    if term.free < len(changes):
        axes = np.linalg.svd(changes.reshape(len(changes), -1), full_matrices=False)[0][:, : term.free]
        changes = np.tensordot(axes.T, changes, 1)
    seen = [np.tensordot(np.tensordot(change, sums, 1), related, ([0, 2], [0, 2])) for change in changes]
    return Block(np.array(seen) / sums.shape[1], axes)


def _of_term(factor: RandomFactor, codes: np.ndarray, Z: np.ndarray, contrasts: list[np.ndarray]) -> Block:
    """In the entries of a term's covariance: its lower triangle, row by row. Each column has its U."""
    lengths, levels = np.linalg.norm(Z, axis=0), factor.levels if factor.known else 0
    columns = Z.T / np.where(lengths > 0, lengths, 1.0)[:, None]
    pairs = zip(columns, contrasts, strict=True)
    sums = np.array([[np.bincount(codes, z * u, levels) for u in U] for z, U in pairs])
    sums /= math.sqrt(sums.shape[1])
    # Whitening the sums takes out the columns' units, origins and outliers.
    _, sizes, axes = np.linalg.svd(np.linalg.qr(sums.reshape(len(sums), -1).T, mode="r"))
    seen = sizes > _UNSEEN
    basis = axes.T / np.where(seen, sizes, 1.0)
    sums = related = np.tensordot((basis * seen).T, sums, 1)
    if known := factor.known:
        known = known.on_host(known.typical()) if isinstance(known, LevelPrior) else known
        related = known.host_times(sums.reshape(-1, levels)).reshape(sums.shape)
        related /= known.variances.mean()
    i, j = np.tril_indices(len(sums))
    halves = np.tensordot(sums, related, (2, 2))[i, :, j]
    return Block(halves + halves.mT, basis[i][:, i] * basis[j][:, j] + basis[i][:, j] * basis[j][:, i])


def _of_residuals(
    model: Model, rows: Any, U: np.ndarray, generator: np.random.Generator, linearised: bool
) -> Iterator[Block]:
    """In δ, and then in the variance of each binary response's latent residual. A binary row does not show
    that variance, so the effects must be told from it as from one that is estimated."""
    own = model.log_dispersion or constant_dispersion(model.distribution, model.rows)
    member = np.searchsorted([at.stop for at in model.row_spans], np.arange(model.rows)[rows], "right")
    D = (own.X[rows] @ own.basis).T
    logs = np.broadcast_to(own.known, model.rows)[rows] + generator.normal(0, 0.3 / (len(D) or 1), len(D)) @ D
    # In any other family than the Gaussian a row's variance follows its mean, which is arbitrary here.
    # Where it does not, a likelihood still sees the family's shape, but a linearised method cannot.
    families = [part.distribution for part in model.parts]
    steady = np.array([f.linear or (linearised and (f.name, f.link) in _STABILISED) for f in families])
    variances = np.exp(logs) * np.where(steady[member], 1.0, generator.uniform(1, 3, len(member)))
    variances /= 1.0 if model.precisions is None else model.precisions[rows]
    scaled = U * np.sqrt(variances)
    times, slopes = (scaled, ()) if model.series is None else model.series.times(rows, scaled)
    sizes = (scaled**2).sum(axis=0) + _UNSEEN**2 * variances
    if len(D):
        norms = np.abs(D) @ sizes + 1e-300
        halves = np.array([(scaled * column) @ times.T for column in D / norms[:, None]])
        yield Block(halves + halves.mT, own.basis / norms * norms.min())
    for slope in slopes:
        yield Block((scaled @ slope.T)[None] / sizes.sum(), np.ones((1, 1)))
    for index in np.flatnonzero([is_binary(part) for part in model.parts]):
        latent = U[:, member == index]
        yield Block((latent @ latent.T)[None] / max(latent.size, 1), np.ones((1, 1)))


def seen_by_contrasts(model: Model, rows: Any, fixed: bool = True, linearised: bool = False) -> list[Block]:
    """For these rows, as positions or a slice: a block for each term, then those of the residuals.
    Without `fixed` the model is taken to have no fixed effects."""
    generator = np.random.default_rng(0)
    count = sum(min(term.width, term.free) for term in model.term_covariances)
    count += math.isqrt(2 * (model.delta_size + len(model.parts))) + 4
    shape, blocks = (count, model.rows if isinstance(rows, slice) else len(rows)), []
    # Each linear predictor shows in the rows in a way of its own, as another response would.
    own = []
    for part in model.predictors.values():
        U = generator.normal(size=shape)
        own.append(_contrasts(part.frame, rows, U) if fixed else U)
    for factor in model.factors:
        codes = factor.codes[rows]
        if len(codes) < factor.levels and not factor.known:
            codes = np.unique(codes, return_inverse=True)[1]
        owners = iter(model.effect_owners[factor.name])
        for Z, term in zip(factor.terms, factor.covariances, strict=True):
            seen = codes, Z[rows], [own[next(owners)] for _ in Z.T]
            plain = not covariance.structured((term,))
            blocks.append(_of_term(factor, *seen) if plain else _of_structure(factor, term, *seen))
    return [*blocks, *_of_residuals(model, rows, own[0], generator, linearised)]
