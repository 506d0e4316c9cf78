"""A model whose predictors are a user's parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.arrangement import Structure
from jglmm.core.families.distribution import Distribution
from jglmm.specification.model import LinearPredictor, Model
from jglmm.specification.predictors.joint import JointModel, joint_frame


@dataclasses.dataclass(frozen=True, eq=False)
class NamedModel(JointModel):
    """text: the formula as the user wrote it.
    anchor: coefficients near the estimates, from which a refit without a start begins.
    sizes: the unit of each named parameter's random effects, since these may differ by any amount.
    """

    text: str = ""
    anchor: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sizes: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @property
    def formula(self) -> str:
        return self.text

    @property
    def named_family(self) -> Distribution:
        return self.distribution.innermost

    def lay_out(self, **options: Any) -> Structure:
        sizes = np.array([self.sizes.get(name, 1.0) for name in self.predictors])
        owners = np.concatenate([np.zeros(0, int), *self.effect_owners.values()])
        return super().lay_out(**options).rescaled(sizes[owners])

    def spelled_out(self, coef: Any) -> Any:
        """A parameter's bare name stands for its intercept, or else for each of its cell means."""
        if not isinstance(coef, Mapping | pd.Series):
            return coef
        whole: dict[Any, Any] = {}
        for key, value in coef.items():
            if key not in self.distribution.named:
                continue
            frame = self.predictors[key].frame
            cells = np.isin(frame.X, (0, 1)).all() and (frame.X.sum(1) == 1).all()
            columns = ["Intercept"] if "Intercept" in frame.columns else frame.columns if cells else ()
            whole |= {f"{key}:{column}": value for column in columns} or {f"{key}:Intercept": value}
        return whole | {key: value for key, value in coef.items() if key not in self.distribution.named}


def join(linear: Mapping[str, LinearPredictor], family: Distribution, **fields: Any) -> Model:
    """The model of a family's predictors, in its order, whose frames have the same rows. The first frame
    has the response. The other arguments are `Model`'s."""
    assert list(linear) == list(family.predictors), "The predictors are not the family's."
    first, *further = linear.values()
    if not further and not first.prefix:
        return Model(first.frame, family, **fields)
    return (NamedModel if family.named else JointModel)(
        joint_frame(linear), family, **fields, linear=dict(linear)
    )
