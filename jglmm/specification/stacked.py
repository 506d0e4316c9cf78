"""Several responses as one model: their rows one after another, and their effects correlated."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jglmm.core.arrangement import Structure
from jglmm.core.families.stack import Stack
from jglmm.core.problem import Residuals
from jglmm.core.solvers.layout import spans
from jglmm.errors import InputError
from jglmm.formula.coding.coding import RandomTerm
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.levels import Grouping
from jglmm.formula.tables.memory import check_size
from jglmm.specification.correlations.responses import Responses
from jglmm.specification.dispersion import LogDispersion, constant_dispersion
from jglmm.specification.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class StackedModel(Model):
    """`responses` are the single models, which share their levels; `frame` is theirs stacked.

    sizes: the rough SD of each response on its link's scale, which is the unit of its working effects.
    apart: whether the effects of different responses are independent.
    """

    responses: tuple[Model, ...] = ()
    sizes: tuple[float, ...] = ()
    apart: bool = False

    @property
    def parts(self) -> tuple[Model, ...]:
        return self.responses

    def with_parts(self, parts: Sequence[Model]) -> "StackedModel":
        return stack(parts, self.series is not None, self.apart)

    @property
    def names(self) -> list[str]:
        return [str(part.frame.response_name) for part in self.parts]

    @property
    def proportions(self) -> bool:  # type: ignore[override]
        return False

    @cached_property
    def shares(self) -> np.ndarray | None:
        divisors = [part.frame.trials if part.proportions else None for part in self.parts]
        return _joined(self.parts, divisors, 1.0)

    @cached_property
    def log_dispersion(self) -> LogDispersion | None:
        if not isinstance(self.distribution, Stack) and not self.distribution.has_dispersion:
            return None
        own = [
            part.log_dispersion or constant_dispersion(part.distribution, part.rows) for part in self.parts
        ]
        names = [
            f"{name}:{column}" for name, part in zip(self.names, own, strict=True) for column in part.names
        ]
        bases = [part.basis * np.sqrt(self.rows / len(part.X)) for part in own]
        known = np.concatenate([np.broadcast_to(part.known, len(part.X)) for part in own])
        return LogDispersion(tuple(names), block_diag(*(part.X for part in own)), block_diag(*bases), known)

    @cached_property
    def effect_places(self) -> list[list[int]]:
        """For each response, where its own effects, in their order, stand among those of all."""
        known = [(factor, name) for factor, names in self.effect_names.items() for name in names]
        return [
            [
                known.index((factor, f"{response}:{name}"))
                for factor, names in part.effect_names.items()
                for name in names
            ]
            for response, part in zip(self.names, self.parts, strict=True)
        ]

    def lay_out(self, **options: Any) -> Structure:
        sizes = np.ones(sum(self.widths))
        for places, size in zip(self.effect_places, self.sizes, strict=True):
            sizes[places] = size
        return super().lay_out(**options).rescaled(sizes)

    def residuals(self, structure: Structure) -> Residuals:
        found = super().residuals(structure)
        if not isinstance(self.distribution, Stack):
            return found
        member = np.repeat(np.arange(len(self.parts), dtype=float), [part.rows for part in self.parts])
        return dataclasses.replace(found, member=structure.arrange(member))

    def suited_to(self, y: np.ndarray) -> "StackedModel":
        return dataclasses.replace(self, sizes=_sizes(self.parts, [y[at] for at in self.row_spans]))


def _sizes(parts: Sequence[Model], responses: Sequence[np.ndarray | None]) -> tuple[float, ...]:
    """Powers of two, so that the change of units costs no digit."""

    def size(part: Model, y: np.ndarray | None) -> float:
        if y is None or part.distribution.link != "identity" or part.distribution.support == "binomial":
            return 1.0
        y = y if part.frame.offset is None else y - part.frame.offset
        spread = y[np.isfinite(y)].std() if np.isfinite(y).any() else 0.0
        return float(2.0 ** np.rint(np.log2(spread))) if 0 < spread < np.inf else 1.0

    return tuple(map(size, parts, responses))


def _joined(parts: Sequence[Model], values: Sequence[np.ndarray | None], default: float) -> np.ndarray | None:
    """One array for all rows; None if no response has one."""
    if all(own is None for own in values):
        return None
    return np.concatenate(
        [np.full(p.rows, default) if own is None else own for p, own in zip(parts, values, strict=True)]
    )


def correlated_terms(
    factor: str, blocks: list[tuple[int, list[str]]], what: str = "response"
) -> list[list[int]]:
    """Which of a factor's terms, given as a response and its effects, form one term together.

    If every response has one term, they all do. Otherwise those that share the name of an effect do.
    """
    if len({response for response, _ in blocks}) == len(blocks):
        return [list(range(len(blocks)))]
    joined: list[list[int]] = []
    for index, (_, names) in enumerate(blocks):
        touching = [group for group in joined if any(set(names) & set(blocks[other][1]) for other in group)]
        joined = [group for group in joined if group not in touching]
        joined.append(sorted([index, *(other for group in touching for other in group)]))
    if any(len({blocks[index][0] for index in group}) < len(group) for group in joined):
        raise InputError(
            f"One {what} has independent effects of {factor} that another correlates, so they cannot all "
            f"be correlated across the {what}s. Use | in both formulas, or || in both."
        )
    return sorted(joined)


def _terms(parts: Sequence[Model], names: Sequence[str], apart: bool) -> tuple[RandomTerm, ...]:
    rows, terms = spans([part.rows for part in parts]), []
    for term in (term for part in parts for term in part.frame.terms):
        if term.structure is not None:
            raise InputError(
                f"A list of formulas correlates the responses' effects of {term.factor} freely, so it takes "
                f"no {term.structure.kind}() term. Fit each response alone, or put the responses in one "
                "column, with a factor that names them."
            )
    for factor in dict.fromkeys(name for part in parts for name in part.effect_names):
        blocks = []
        matrices: list[np.ndarray] = []
        for response, part in enumerate(parts):
            for own in (own for own in part.factors if own.name == factor):
                columns = part.effect_names[factor]
                blocks += [(response, columns[at]) for at in spans([Z.shape[1] for Z in own.terms])]
                matrices += own.terms
        for group in [[index] for index in range(len(blocks))] if apart else correlated_terms(factor, blocks):
            labels = tuple(
                f"{names[blocks[index][0]]}:{name}" for index in group for name in blocks[index][1]
            )
            Z = np.zeros((rows[-1].stop, len(labels)), order="F")
            for index, at in zip(group, spans([len(blocks[index][1]) for index in group]), strict=True):
                Z[rows[blocks[index][0]], at] = matrices[index]
            terms.append(RandomTerm(factor, labels, Z, False))
    return tuple(terms)


def _groups(parts: Sequence[Model]) -> dict[str, Grouping]:
    """A response without a factor has no effects of it, so its rows may be put in any level."""
    levels = {name: group.levels for part in parts for name, group in part.frame.groups.items()}
    return {
        name: Grouping(np.concatenate([_codes(name, part, parts) for part in parts]), own)
        for name, own in levels.items()
    }


def _codes(factor: str, part: Model, parts: Sequence[Model]) -> np.ndarray:
    """The levels of a part's rows. If it lacks the factor, they are taken from rows of another response
    that share its finest group. Nested factors then stay nested."""
    if factor in part.frame.groups:
        return part.frame.groups[factor].codes
    for name in sorted(part.frame.groups, key=lambda name: -len(part.frame.groups[name].levels)):
        for other in (other.frame.groups for other in parts if {factor, name} <= other.frame.groups.keys()):
            example = np.zeros(len(other[name].levels), np.int32)
            example[other[name].codes] = other[factor].codes
            return example[part.frame.groups[name].codes]
    return np.zeros(part.rows, np.int32)


def _table_rows(parts: Sequence[Model]) -> list[np.ndarray]:
    """Where each response's rows stand in the user's table."""
    return [np.arange(part.rows) if part.frame.rows is None else part.frame.rows for part in parts]


def _one_level_a_row(parts: Sequence[Model], factor: str, grouping: Grouping) -> Grouping:
    """The responses without the factor join the level that their row of the table has, so that the level
    does not change among correlated residuals."""
    rows = np.concatenate(_table_rows(parts))
    real = np.repeat([factor in part.frame.groups for part in parts], [part.rows for part in parts])
    level = np.zeros(rows.max() + 1, np.int32)
    level[rows] = grouping.codes
    level[rows[real]] = grouping.codes[real]
    return Grouping(level[rows], grouping.levels)


def _frame(parts: Sequence[Model], names: Sequence[str], correlated: bool, apart: bool) -> Frame:
    frames, total = [part.frame for part in parts], sum(part.rows for part in parts)
    columns = tuple(
        f"{name}:{column}" for name, frame in zip(names, frames, strict=True) for column in frame.columns
    )
    check_size(total, len(columns), "The stacked responses' matrix", "Fit fewer responses together.")
    starts = [at.start for at in spans([len(frame.columns) for frame in frames])]
    terms, groups, table = _terms(parts, names, apart), _groups(parts), frames[0].table_rows
    if correlated:
        groups = {name: _one_level_a_row(parts, name, own) for name, own in groups.items()}
    coding = dataclasses.replace(
        frames[0].coding,
        formula="; ".join(frame.coding.formula for frame in frames),
        columns=columns,
        term_columns={
            f"{name}:{term}": tuple(start + column for column in own)
            for name, frame, start in zip(names, frames, starts, strict=True)
            for term, own in frame.coding.term_columns.items()
        },
        random_columns=tuple(term.columns for term in terms),
        group_levels={name: group.levels for name, group in groups.items()},
    )
    index = pd.concat([pd.Series(0, frame.index) for frame in frames], keys=names, names=["response"]).index
    common = [
        name for name in frames[0].source_columns if all(name in frame.source_columns for frame in frames)
    ]
    by_row: dict[str, Any] = {
        name: _joined(parts, [getattr(frame, name) for frame in frames], default)
        for name, default in {"y": 0.0, "trials": 1.0, "weights": 1.0, "offset": 0.0}.items()
    }
    rows = np.concatenate([own + k * table for k, own in enumerate(_table_rows(parts))])
    return Frame(
        **by_row,
        X=np.asfortranarray(block_diag(*(frame.X for frame in frames))),
        columns=columns,
        aliased=np.concatenate([frame.aliased for frame in frames]),
        basis=block_diag(*(frame.basis * np.sqrt(total / len(frame.index)) for frame in frames)),
        terms=terms,
        groups=groups,
        rows=None if total == table * len(parts) else rows,
        index=index,
        n_missing=sum(frame.n_missing for frame in frames),
        n_zero_weight=sum(frame.n_zero_weight for frame in frames),
        response_name=", ".join(names),
        success=None,
        coding=coding,
        source_columns={
            name: pd.concat([f.source_columns[name] for f in frames]).set_axis(index) for name in common
        },
    )


def stack(parts: Sequence[Model], correlated: bool = False, apart: bool = False) -> StackedModel:
    """One model from single ones, whose common factors have the same levels.

    correlated: whether the residuals of a row of the table are. apart: see `StackedModel`.
    """
    names = [str(part.frame.response_name) for part in parts]
    families = tuple(part.distribution for part in parts)
    known = {factor: matrix for part in parts for factor, matrix in part.known.items()}
    return StackedModel(
        _frame(parts, names, correlated, apart),
        families[0] if len(set(families)) == 1 else Stack.of(families),
        parts[0].solver,
        parts[0].seed,
        series=Responses.across(names, _table_rows(parts)) if correlated else None,
        known=known,
        responses=tuple(parts),
        sizes=_sizes(parts, [part.frame.y for part in parts]),
        apart=apart,
    )
