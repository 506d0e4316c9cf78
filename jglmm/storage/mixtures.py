"""A mixture in a file, and back. docs/mixtures.md describes the fields, which every release must read."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jglmm.core.mixtures import options
from jglmm.core.mixtures.likelihood import STATUSES
from jglmm.core.mixtures.task import Sharing
from jglmm.inference.mixtures.estimates import Estimates
from jglmm.inference.mixtures.setting import Setting
from jglmm.storage import writing
from jglmm.storage.columns import Stored
from jglmm.storage.stored_models import checked_array, read_model

if TYPE_CHECKING:
    from jglmm.models.mixtures.result import Mixture

_NUMBERS = ("loglik", "shortfall", "acceptance")


def _write(estimates: Estimates, messages: tuple[str, ...]) -> Stored:
    stored = {field.name: getattr(estimates, field.name) for field in dataclasses.fields(estimates)}
    stored |= {name: writing.json_number(stored[name]) for name in _NUMBERS}
    return stored | {
        "start_status": [STATUSES[s] for s in estimates.start_status],
        "messages": list(messages),
    }


def save(mixture: "Mixture", path: str | os.PathLike[str]) -> None:
    """Write the mixture to one file, for `jglmm.load` in this or any later release.

    As with `Fit.save`, the file holds no code, and includes the rows and columns that the model uses.
    """
    setting = mixture._setting
    own = {
        "group": setting.group,
        "shared": {**setting.sharing._asdict(), "columns": list(setting.sharing.columns)},
        "method": setting.method,
        "nodes": setting.nodes,
        "components": mixture.components,
        "criterion": mixture._criterion,
        "candidates": [_write(*candidate) for candidate in mixture._candidates.values()],
    }
    writing.write(path, "mixture", writing.model_tree(setting.model) | {"mixture": own})


def _read(setting: Setting, stored: Stored) -> Estimates:
    frame, count, starts = setting.model.frame, len(stored["proportions"]), len(stored["start_status"])
    width, levels = sum(setting.model.widths), sum(len(group.levels) for group in frame.groups.values())
    shapes = {
        "proportions": (count,),
        "coef": (count, len(frame.columns)),
        "root": (count, width, width),
        "dispersion": (count,),
        "modes": (count, levels, width),
        "posterior": (len(setting.units.levels), count),
        "vcov": (count, len(setting.parameter_names)) * 2,
        "trace": (len(stored["trace"]),),
        "start_loglik": (starts,),
    }
    fields: dict[str, Any] = {name: checked_array(stored[name], *shape) for name, shape in shapes.items()}
    fields |= {name: float(stored[name]) for name in _NUMBERS}
    return Estimates(
        singular=checked_array(stored["singular"], count, dtype=bool),
        start_status=np.array([STATUSES.index(status) for status in stored["start_status"]]),
        start_iterations=checked_array(stored["start_iterations"], starts, dtype=np.int64),
        best_start=range(starts).index(stored["best_start"]),
        **fields,
    )


def from_tree(tree: Stored, env: Mapping[str, Any] | None, family: Any) -> "Mixture":
    """The mixture that `save` wrote."""
    from jglmm.models.mixtures.result import Mixture  # That class has `save` as a method.

    model, own = read_model(tree, env, family), tree["mixture"]
    shared = own["shared"]
    sharing = Sharing(
        tuple(map(bool, shared["columns"])), bool(shared["varcorr"]), bool(shared["dispersion"])
    )
    if own["method"] not in options.METHODS or len(sharing.columns) != len(model.frame.basis):
        raise ValueError("the method or the shared columns are not those of a mixture of this model")
    setting = Setting(model, own["group"], sharing, own["method"], int(own["nodes"]))
    candidates = {
        len(each["proportions"]): (_read(setting, each), tuple(map(str, each["messages"])))
        for each in own["candidates"]
    }
    return Mixture(setting, candidates, own["components"], own["criterion"])
