"""What the host asks of a value of `correlation=`."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.covariances.residuals.base import Correlation
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node, parse_sides
from jglmm.formula.tables.levels import find_levels, interact
from jglmm.specification.correlations.quotients import SparseCorrelation

FORMS = (
    "Write 'ar1(time | group)', 'us(visit | group)' or 'cs(group)', with names of columns; a group may be an "
    "interaction a:b. Or pass the residuals' covariance as a matrix."
)


def parse_call(text: Any) -> Node:
    if not isinstance(text, str):
        raise InputError(f"correlation must be text or a matrix, not {text!r}. {FORMS}")
    left, call = parse_sides(text if "~" in text else f"~ {text}")
    if left is not None:
        raise InputError(f"The correlation {text!r} is not known. {FORMS}")
    return call


def group_columns(node: Node) -> list[str]:
    """The columns of a group."""
    parts = node.args if node.kind == "chain" and set(node.value) <= {":", "/"} else [node]
    if any(part.kind != "name" for part in parts):
        raise InputError(f"'{node.text}' in correlation= is not a column. {FORMS}")
    return [part.value for part in parts]


def sides(call: Node) -> tuple[Node, list[str]]:
    """What stands before the bar, and the columns after it; there are none without a bar."""
    (inner,) = call.args
    barred = inner.kind == "chain" and tuple(inner.value) == ("|",)
    return (inner.args[0], group_columns(inner.args[1])) if barred else (inner, [])


def series_codes(text: str, frame: Frame, columns: list[str]) -> np.ndarray:
    """Each row's series."""
    parts = [find_levels(frame.source_columns[column], column) for column in columns]
    codes = interact(parts, tuple(columns)).codes if parts else np.zeros(len(frame.index), np.int32)
    if np.bincount(codes).max() < 2:
        raise InputError(
            f"Every series of {text} has a single row, which shows no correlation. Group more coarsely."
        )
    return codes


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The first row of each row's series."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return first[inverse]


def places_within(codes: np.ndarray) -> np.ndarray:
    """How many earlier rows each row's series has."""
    sizes, places = np.bincount(codes), np.empty(len(codes), int)
    places[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - np.repeat(
        np.cumsum(sizes) - sizes, sizes
    )
    return places


def one_number(value: Any) -> float:
    if np.shape(value) != ():
        raise InputError(f"The correlation must be one number, not {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Series:
    """Each row's series. The parameters κ are unconstrained, and each named one depends on its own alone.

    link: an earlier row of the series, or the row itself. The filter may mix the rows that share a link.
    """

    text: str
    codes: np.ndarray
    link: np.ndarray

    # Reading and saving.

    @classmethod
    def columns(cls, call: Node) -> tuple[str | None, list[str]]:
        """The column of times or visits, if any; and the columns that tell the series apart."""
        first, group = sides(call)
        if first.kind != "name":
            raise InputError(f"'{first.text}' in correlation= is not a column. {FORMS}")
        return first.value, group

    @classmethod
    def read(cls, text: str, call: Node, frame: Frame, saved: dict[str, Any] | None = None) -> "Series":
        """On the rows of a frame that kept the `columns`; in the parametrisation that was `saved`, if any."""
        raise NotImplementedError

    def saved(self) -> dict[str, Any]:
        """Plain data, from which `read` restores the meaning of κ."""
        return {"text": self.text, "kind": self.kind, "step": 1.0, "lag": 1.0}

    def check(self, factors: list[RandomFactor], intercepts: list[str], alike: bool) -> None:
        """Refuse random effects that do not go with it. `intercepts` are the factors with a random intercept
        that adds to a free residual, and `alike` says whether all rows have one variance."""

    # The rows.

    @property
    def kind(self) -> str:
        raise NotImplementedError

    @property
    def longest(self) -> int:
        return int(np.bincount(self.codes).max())

    @property
    def variances(self) -> np.ndarray | None:
        """What multiplies each row's dispersion, if the matrix has a diagonal of its own."""
        return None

    def within(self, codes: np.ndarray) -> bool:
        """Whether each series keeps one level of a factor."""
        return bool((codes == codes[self.link]).all())

    def on(self, frame: Frame, keep: np.ndarray) -> "Series":
        """On the frame of the rows to `keep`, with κ meaning the same if it can."""
        raise NotImplementedError

    def extended(self, added: int) -> Self:
        """For `arranged` alone: with further rows, each a series of its own."""
        raise NotImplementedError

    def arranged(self, structure: Structure, crossed: bool) -> Correlation:
        """For the engine, in working order; `crossed` if a factor changes its level within a series."""
        raise NotImplementedError

    def working_link(self, structure: Structure) -> np.ndarray:
        """Padding rows are series of their own."""
        link, place = np.arange(len(structure.real), dtype=np.int32), structure.positions()
        link[place] = place[self.link]
        return link

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        """The correlation matrix of all rows."""
        raise NotImplementedError

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        """On these rows and at an arbitrary κ: the correlation matrix times the last axis of the values, and
        its derivative in each parameter times the same."""
        raise NotImplementedError

    def decorrelate(self, kappa: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values with this correlation, as uncorrelated ones of the same variance."""
        raise NotImplementedError

    @property
    def identity(self) -> list[np.ndarray]:
        """Arrays that differ if the series do."""
        return [self.codes]

    # The parameters.

    @property
    def labels(self) -> list[str]:
        return ["correlation"]

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def limits(self) -> list[tuple[float, float]]:
        """The range of each entry of κ in an estimate."""
        return [(-math.inf, math.inf)] * self.count

    def values(self, kappa: np.ndarray) -> np.ndarray:
        """The named parameters, on the last axis."""
        raise NotImplementedError

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        """The derivative of each of the `values` in its own entry of κ."""
        raise NotImplementedError

    def value_of(self, index: int, entry: Any) -> Any:
        """One of the `values`, from any array of its own entry of κ."""
        return self.values(np.multiply.outer(entry, np.ones(self.count)))[..., index]

    @np.errstate(over="ignore")
    def wald(self, index: int, kappa: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The limits of one of the `values`, which to first order lie `reach` away from it."""
        return self.value_of(index, kappa[index] + reach / self.slopes(kappa)[index])

    def kappa(self, value: Any) -> np.ndarray:
        """The inverse of `report`, for a user's value."""
        raise NotImplementedError

    def report(self, kappa: np.ndarray) -> Any:
        """`Fit.correlation`."""
        return float(self.values(kappa)[0])

    def describe(self, kappa: np.ndarray) -> list[str]:
        """The lines of a summary."""
        return [f"Residual correlation, {self.text}: {self.report(kappa):.4g}"]

    def reporting(self, kappas: np.ndarray) -> Self:
        """With all that `values` leaves open settled for these estimates, unless it is already."""
        return self

    @property
    def reported_lag(self) -> float:
        return math.nan

    def is_flat(self, kappa: np.ndarray) -> bool:
        """Whether a search cannot start here."""
        return False

    def doubts(self, kappa: np.ndarray) -> list[str]:
        """The warnings that an estimate deserves."""
        return []

    def stalled(self, kappa: np.ndarray) -> str | None:
        """Why a search that ended here did not converge, and the cure, if the correlation shows it."""
        return None

    # Other models.

    def start_from(self, other: "Series", kappa: np.ndarray) -> Any:
        """A value for `kappa`, from the estimate of another model; None if it suggests none."""
        return other.report(kappa) if other.meaning == self.meaning else None

    @property
    def meaning(self) -> Hashable:
        """What two tables must share for their estimates to be comparable."""
        return self.kind

    def in_batch(self, common: "Series") -> Self:
        """In the units of a batch's own series, which has the same `meaning`."""
        return self

    def converted(self, other: "Series", kappa: np.ndarray) -> np.ndarray | None:
        """The same correlation as κ gives to `other`, in a batch; None if the two are not alike."""
        return kappa if other.meaning == self.meaning else None

    def loses_meaning(self, factors: list[RandomFactor]) -> bool:
        """Whether independent residuals leave some parameter undetermined, beside these factors."""
        return False

    def edges(self, smaller: "Series | None") -> list[int] | None:
        """None unless the smaller correlation, or independence, is nested in this. Else a 1 for each
        parameter that it puts on a boundary."""
        if smaller is None:
            return []
        same = type(smaller) is type(self) and np.array_equal(smaller.link, self.link)
        return [] if same else None
