"""Small classic data sets for mixed models, with the credit to the studies that they come from."""

from jglmm.datasets.loading import describe, load, names

__all__ = ["describe", "load", "names"]
