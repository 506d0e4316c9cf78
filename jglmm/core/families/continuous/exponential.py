"""The exponential distribution: the gamma with φ held at 1."""

from typing import Any

import numpy as np

from jglmm.core.families.continuous.gamma import Gamma


class Exponential(Gamma):
    scalars = ()
    special_case, freed = "", "gamma"

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        return -np.expm1(-y / mean)
