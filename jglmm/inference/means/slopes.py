"""A reference grid whose cells are coded as the derivatives of X and of the offset in one covariate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import as_numbers
from jglmm.inference.means.grid import Coded, Grid, Variables, as_factor

OfTable = Callable[[pd.DataFrame], np.ndarray]


def _spreads(frame: Frame) -> np.ndarray:
    """The SDs of the columns of X and, last, of the offset."""
    return np.append(frame.X.std(axis=0), 0.0 if frame.offset is None else frame.offset.std())


def _step_for(size: Any) -> Any:
    """A small part of it. A power of two is added without rounding."""
    return 2.0 ** (np.floor(np.log2(np.abs(size))) - 11)


@dataclasses.dataclass(frozen=True, eq=False)
class SlopeGrid(Grid):
    """column: the covariate. spread: its SD. term: a function of it, such as `log(x)`, to take slopes in."""

    column: str
    spread: float
    term: str | None

    def _derivative(self, function: OfTable, table: pd.DataFrame, spreads: Any) -> np.ndarray:
        """Of (cells, k) values with these SDs in the data, by central differences.

        Each entry takes the longest step that agrees with its half, and so keeps clear of knots and poles.
        """
        x = table[self.column].to_numpy(float)

        def quotient(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """With its rounding error."""
            up, down = (function(table.assign(**{self.column: x + side * step})) for side in (1, -1))
            return (up - down) / (2 * step[:, None]), 2**-50 * np.abs(up) / step[:, None]

        step, found = np.full(len(x), _step_for(self.spread)), np.array(np.nan)
        for _attempt in range(8):
            try:
                with np.errstate(all="ignore"):
                    (long, _), (short, rounding) = quotient(step), quotient(step / 2)
            except InputError:
                # A step has left some function's domain, which most often ends at zero.
                if ((nearer := np.minimum(step, _step_for(np.where(x == 0, self.spread, x)))) < step).any():
                    step = nearer
                    continue
            else:
                agree = np.abs(long - short) <= 1e-7 * (np.abs(short) + spreads / self.spread) + rounding
                found = np.where(np.isnan(found) & agree, short + (short - long) / 3, found)
            if np.isfinite(found).all():
                return found
            step = np.maximum(step / 32, 16 * np.spacing(np.abs(x)))
        raise InputError(
            f"The model has no slope in {self.column} at some of the values {np.unique(x).tolist()}: a term "
            "jumps there, or is not defined on both sides. Choose other values with at=."
        )

    def _rate(self, function: OfTable, table: pd.DataFrame, spreads: Any) -> np.ndarray:
        found, term = self._derivative(function, table, spreads), self.term
        if term is None:
            return found
        coding = next(frame.coding for frame in self.frames if term in frame.coding.sources)

        def value(moved: pd.DataFrame) -> np.ndarray:
            others = [name for name in coding.sources if name != term]
            return coding.fixed_predictors(moved, others)[0][term].columns(False)[0][1][:, None]

        if not (rate := self._derivative(value, table, 0.0)).all():
            raise InputError(f"{term} is flat at a value of {self.column}. Choose other values with at=.")
        return found / rate

    def _matrix(self, frame: Frame, table: pd.DataFrame) -> np.ndarray:
        """Factors and comparisons are held, so that a slope is that of the piece on which its cell lies."""
        given = self._given(frame, table)
        computed = frame.coding.fixed_predictors(table, given)[0]
        given |= {name: own for name, own in computed.items() if as_factor(own) is not None}
        return self._rate(lambda moved: frame.coding.fixed_matrix(moved, given), table, _spreads(frame)[:-1])

    def _offset(self, frame: Frame, table: pd.DataFrame) -> np.ndarray:
        if self.column not in frame.coding.offset_sources:
            return np.zeros(len(table))
        offset = functools.partial(super()._offset, frame)
        return self._rate(lambda moved: offset(moved)[:, None], table, _spreads(frame)[-1])[:, 0]

    def along(self, function: Callable[[Coded], np.ndarray], coded: Coded, rates: Coded) -> np.ndarray:
        """The derivative of a (cells, k) function of the `coded` cells, as they move at their `rates`."""
        speed = np.zeros(len(coded[0][0]))
        for frame, own in zip(self.frames, rates, strict=True):
            spreads = _spreads(frame)
            speed = np.maximum(
                speed, np.abs(np.column_stack(own) / np.where(spreads, spreads, np.inf)).max(1)
            )
        step = 1e-4 / np.where(speed > 0, speed, 1 / self.spread)

        def moved(by: np.ndarray) -> np.ndarray:
            pairs = zip(coded, rates, strict=True)
            return function([(X + by[:, None] * dX, offset + by * rate) for (X, offset), (dX, rate) in pairs])

        return (moved(step) - moved(-step)) / (2 * step[:, None])


def slope_grid(grid: Grid, variables: Variables, variable: Any) -> SlopeGrid:
    """For the covariate, or the term of one covariate, that the user names."""
    column, name = variables.axis(variable), variables.spelling(variable)
    smooth = [own for own, predictor in variables.predictors.items() if as_factor(predictor) is None]
    read = {*variables.offsets, *(source for own in smooth for source in variables.sources[own])}
    if (
        column not in read
        or as_numbers(variables.axes[column].values) is None
        or name not in (column, *smooth)
    ):
        raise InputError(
            f"{variable!r} is a factor in this model, and has no slope. Compare its levels with emmeans."
        )
    term = None if name == column else name
    if term is not None and variables.predictors[term].width(False) > 1:
        raise InputError(f"{term} has several columns. Give {column!r} as the variable.")
    source = next(frame.source_columns[column] for frame in grid.frames if column in frame.source_columns)
    spread = float(source.to_numpy(float).std()) or 1.0
    return SlopeGrid(grid.frames, grid.axes, grid.made, grid.reads, grid.cells, column, spread, term)
