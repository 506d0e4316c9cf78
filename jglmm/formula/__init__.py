"""The formula layer: from a formula and a table to checked arrays, with NumPy and pandas only."""

from jglmm.formula.coding import Coding, NewRows, RandomTerm
from jglmm.formula.frame import Frame, build_frame
from jglmm.formula.levels import Grouping
from jglmm.formula.response import Support

__all__ = ["Coding", "Frame", "Grouping", "NewRows", "RandomTerm", "Support", "build_frame"]
