"""The formula layer: from a formula and a table to checked arrays, with NumPy and pandas only."""

from jglmm.formula.coding.coding import Coding, NewRows, RandomTerm
from jglmm.formula.coding.frame import Frame, build_frame
from jglmm.formula.coding.response import Support
from jglmm.formula.coding.structures import TermStructure
from jglmm.formula.tables.levels import Grouping

__all__ = ["Coding", "Frame", "Grouping", "NewRows", "RandomTerm", "Support", "TermStructure", "build_frame"]
