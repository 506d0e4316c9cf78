"""The Wald tests of every replicate of a batch, by the formulas of a single fit's."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jglmm.core.postfit.replicates import Units, result_bytes
from jglmm.core.runtime import memory
from jglmm.core.solvers.layout import spans
from jglmm.errors import InputError, check_choice
from jglmm.inference.replicates import Replicates, Status
from jglmm.inference.testing import hypotheses, multiplicity
from jglmm.inference.testing.estimable import term_functions, whiten_functions
from jglmm.inference.testing.reference import Joint, Reference, covariance_root, reference, reference_kind
from jglmm.inference.uncertainty.batched import small_sample, units_of
from jglmm.models.batches.tables.meaning import with_columns_of
from jglmm.models.estimation import fit_model
from jglmm.models.progress import progress_bar
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like

# The bytes that one block's arrays may take, and the rows that it may read between two steps of the bar.
_BLOCK_BYTES, _BLOCK_ROWS = 2**24, 2**21
# Blocks beyond this many bytes are computed again at each use.
_MOST_KEPT = 2**28
_NO_T = dict.fromkeys(("estimate", "se", "df", "statistic", "p_value"), np.nan)


class Block(NamedTuple):
    """Replicates whose hypotheses are those of one model.

    change: (replicates, p, p). A row over the model's whitened columns, times this, is one over those of
        `known`, which are each replicate's own.
    metric: gives a root of each one's X'X, for the model's whitened columns.
    """

    positions: np.ndarray
    model: Model
    known: Reference
    change: np.ndarray
    metric: Callable[[], np.ndarray]


def terms_of(model: Model, type: int = 3, block: Block | None = None) -> dict[str, np.ndarray]:
    """Each term's hypothesis over the whitened columns of all responses, for a block's replicates."""
    if len(model.parts) == 1 and not model.distribution.linear:
        return hypotheses.model_terms(model, type, None if block is None else block.change @ block.known.root)
    tests, rank = {}, len(model.frame.basis)
    for part, at in zip(model.parts, spans([len(part.frame.basis) for part in model.parts]), strict=True):
        prefix, metric = "" if part is model else f"{part.frame.response_name}:", None
        if block is not None and type != 3:
            if part.distribution.linear:
                metric = block.metric()[..., at, at]
            else:
                # The rows of a generalised model count by their information.
                root = (block.change @ block.known.root)[..., at, :]
                metric = np.linalg.inv(np.linalg.qr(root.mT).R)
        for term, rows in term_functions(part.frame, type, metric).items():
            tests[prefix + term] = rows @ np.eye(rank)[at]
    return tests


def _usable(beta: np.ndarray, *covariances: np.ndarray) -> list[np.ndarray]:
    """A covariance that is not finite would stop the whole block's algebra, so β is NaN in its stead."""
    known = np.isfinite(np.sum(covariances, axis=(0, 2, 3)))[:, None]
    stand_in = np.eye(beta.shape[1])
    return [
        np.where(known, beta, np.nan),
        *(np.where(known[..., None], own, stand_in) for own in covariances),
    ]


def _pairs(replicates: pd.Index, labels: pd.Index) -> pd.MultiIndex:
    """Levels are in order of appearance, so that the index counts as sorted."""
    found: Any = [own.to_flat_index().factorize() for own in (replicates, labels)]
    (outer, first), (inner, second) = found
    codes: Any = [outer.repeat(len(inner)), np.tile(inner, len(outer))]
    names = ["replicate" if replicates.name is None else replicates.name, labels.name]
    return pd.MultiIndex([first.to_flat_index(), second.to_flat_index()], codes, names=names)


def _t_tests(known: Reference, rows: np.ndarray, estimate: np.ndarray, target: Any) -> dict[str, np.ndarray]:
    columns = hypotheses.t_tests(known, rows, estimate, target)
    unknown = np.isnan(estimate + known.values(rows))
    return {name: np.where(unknown, np.nan, values) for name, values in columns.items()}


def _no_joint(df: Any) -> dict[str, Any]:
    return Joint(np.nan, df, np.nan, np.nan)._asdict()


class WaldTests:
    """A batch, with what its tests have computed so far.

    A replicate that cannot estimate all the batch's parameters has hypotheses of its own, and is tested as
    a single fit.
    """

    def __init__(self, fits: Replicates) -> None:
        self.fits = fits
        self.memo: dict[tuple[str, int], Any] = {}
        self.room = _MOST_KEPT

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.fits,)

    def _remembered(self, name: str, at: np.ndarray, compute: Callable[[], Any]) -> Any:
        if (found := self.memo.get(key := (name, int(at[0])))) is None:
            found = compute()
            if (size := sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(found))) <= self.room:
                self.memo[key], self.room = found, self.room - size
        return found

    def _units(self, at: np.ndarray) -> Units:
        return self._remembered("units", at, lambda: units_of(self.fits, at))

    def _metric(self, at: np.ndarray) -> np.ndarray:
        units = self._units(at)
        back = np.linalg.solve(units.x_basis, self.fits.model.frame.basis)
        return back.mT @ np.linalg.cholesky(units.gram)

    def _reference(self, at: np.ndarray, ddf: str) -> tuple[Reference, np.ndarray]:
        frame, outcome = self.fits.model.frame, self.fits.outcome
        if ddf == "normal":
            kept = np.flatnonzero(~frame.aliased)
            beta = np.linalg.solve(frame.basis, outcome.beta[np.ix_(at, kept)].T).T
            beta, vcov = _usable(beta, outcome.vcov[np.ix_(at, kept, kept)])
            return Reference.normal(beta, frame.basis, vcov), np.eye(len(kept))
        units = self._units(at)
        found = small_sample(self.fits, at, units, ddf == "kenward_roger")
        beta, vcov, plain = _usable(found.beta, found.vcov, found.plain)
        known = Reference(ddf, beta, covariance_root(vcov), plain, found.slopes, found.spread)
        return known, np.linalg.solve(frame.basis, units.x_basis)

    def _alone(self, position: int, ddf: str) -> Iterator[Block]:
        """Nothing, if this fit has no such tests."""
        own = with_columns_of(self.fits.source.model_of(position), self.fits.model)
        fit = fit_model(own, *settings_like(own, self.fits.method))
        try:
            known = reference(fit, ddf) if fit.converged else None
        except InputError:
            return
        if known is not None:
            same = np.eye(len(known.beta))
            yield Block(np.array([position]), fit.model, known, same, same.copy)

    def _blocks(self, ddf: str, progress: bool | None) -> Iterator[Block]:
        fits, model, outcome = self.fits, self.fits.model, self.fits.outcome
        kind, rank = reference_kind(model, fits.method, ddf), len(model.frame.basis)
        fitted = np.isin(fits.status, (Status.CONVERGED, Status.SEPARATED)) & (rank > 0)
        lacking = np.isnan(outcome.beta)[:, ~model.frame.aliased].any(axis=1)
        lacking |= np.isnan(outcome.delta).any(axis=1) & (kind != "normal")
        usual = np.flatnonzero(fitted & ~lacking)
        each = result_bytes(model.term_covariances, rank, model.delta_size)
        size = max(min(_BLOCK_BYTES // each, _BLOCK_ROWS // model.rows), jax.device_count())
        with progress_bar(progress, int(fitted.sum()), "Testing") as advance:
            for at in (usual[start : start + size] for start in range(0, len(usual), size)):
                known, change = self._remembered(kind, at, functools.partial(self._reference, at, kind))
                yield Block(at, model, known, change, functools.partial(self._metric, at))
                advance(len(at))
            for position in np.flatnonzero(fitted & lacking).tolist():
                yield from self._alone(position, ddf)
                advance(1)

    @memory.explained()
    def _table(
        self,
        answer: Callable[[Block], Iterator[tuple[Any, Mapping[str, Any]]]],
        labels: pd.Index,
        blank: Mapping[str, Any],
        options: tuple[str, str, bool | None],
    ) -> pd.DataFrame:
        """`answer` gives places among the `labels`, each with its columns. Failed replicates stay `blank`."""
        (ddf, adjust, progress), replicates = options, self.fits.labels
        check_choice(adjust, "adjust", multiplicity.OF_P_VALUES)
        columns = {name: np.full((len(replicates), len(labels)), value) for name, value in blank.items()}
        for block in self._blocks(ddf, progress):
            for places, found in answer(block):
                at = np.ix_(block.positions, places) if np.ndim(places) else (block.positions, places)
                for name, values in found.items():
                    columns[name][at] = values
        if adjust != "none":
            columns["p_adjusted"] = columns["p_value"].copy()
            for p in columns["p_adjusted"].T:
                p[~np.isnan(p)] = multiplicity.adjusted_p(p[~np.isnan(p)], adjust)
        return pd.DataFrame(
            {name: values.ravel() for name, values in columns.items()}, _pairs(replicates, labels)
        )

    def coef_table(self, ddf: str, adjust: str, progress: bool | None) -> pd.DataFrame:
        reported = hypotheses.reported_columns(self.fits.model)

        def answer(block: Block) -> Iterator[tuple[Any, Mapping[str, Any]]]:
            frame = block.model.frame
            places = np.flatnonzero(~frame.aliased[reported])
            rows = frame.basis[np.isin(np.flatnonzero(~frame.aliased), reported)]
            estimate = self.fits.outcome.beta[np.ix_(block.positions, reported[places])]
            yield places, _t_tests(block.known, rows @ block.change, estimate, 0.0)

        labels = pd.Index(self.fits.model.frame.columns, name="coefficient")[reported]
        return self._table(answer, labels, _NO_T, (ddf, adjust, progress))

    def anova(self, type: int, ddf: str, adjust: str, progress: bool | None) -> pd.DataFrame:
        hypotheses.check_type(type)
        terms = terms_of(self.fits.model, type)
        labels = pd.Index(list(terms), name="term")

        def answer(block: Block) -> Iterator[tuple[Any, Mapping[str, Any]]]:
            same = type == 3 and block.model is self.fits.model
            for term, rows in (terms if same else terms_of(block.model, type, block)).items():
                yield labels.get_loc(term), block.known.joint(rows @ block.change)._asdict()

        blank = _no_joint(np.array([len(rows) for rows in terms.values()], int))
        return self._table(answer, labels, blank, (ddf, adjust, progress))

    def test(
        self, contrast: Any, rhs: Any, joint: bool, ddf: str, adjust: str, progress: bool | None
    ) -> pd.DataFrame:
        contrast = hypotheses.in_all_columns(self.fits.model, contrast)
        given, target, labels = hypotheses.read_hypothesis(self.fits.model.frame, contrast, rhs, joint)

        def answer(block: Block) -> Iterator[tuple[Any, Mapping[str, Any]]]:
            rows, known = whiten_functions(block.model.frame, given) @ block.change, block.known
            if not joint:
                yield np.arange(len(labels)), _t_tests(known, rows, known.values(rows), target)
            elif np.isfinite(rows).all():
                yield 0, known.joint(rows, target)._asdict()

        blank = _no_joint(len(given)) if joint else _NO_T
        return self._table(answer, labels.rename("contrast"), blank, (ddf, adjust, progress))
