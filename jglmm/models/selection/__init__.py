"""Selection of fixed effects along a penalised path."""

from jglmm.models.selection.result import Selection
from jglmm.models.selection.selecting import select

__all__ = ["Selection", "select"]
