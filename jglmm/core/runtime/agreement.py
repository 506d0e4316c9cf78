"""Whether several processes were given the same call. If not, each would get a mixture of their results."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jglmm.errors import InputError

# Hosts of different kinds may round differently: by these shares of an array's spread and of its size.
_OF_SPREAD, _OF_SIZE = 1e-8, 1e-11
# A vector this short may hold parameters that are zero but for so much rounding.
_SHORT, _ZERO = 16, 1e-9


def _exact_part(structure: Any, leaves: list[np.ndarray]) -> np.ndarray:
    """A hash of what rounding cannot change: static fields, shapes, whole numbers and non-finite values."""
    found = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", str(structure)).encode())
    for leaf in leaves:
        found.update(f"{leaf.shape}{leaf.dtype}".encode())
        if leaf.dtype.kind != "f":
            found.update(leaf.tobytes())
        elif not np.isfinite(leaf).all():
            found.update((np.isnan(leaf) + 2 * np.isposinf(leaf) + 3 * np.isneginf(leaf)).tobytes())
    return np.frombuffer(found.digest(), "<u4").astype(float)


def _projection(leaf: np.ndarray) -> tuple[float, float]:
    """A sum with fixed random weights, and how far rounding may move it."""
    values = np.nan_to_num(leaf.astype(float).ravel(), copy=False, posinf=0, neginf=0)
    slack = _ZERO * (leaf.ndim == 1 and leaf.size <= _SHORT)
    if not (unit := np.abs(values).max(initial=0)):
        return 0.0, slack
    values /= unit
    weights = np.random.PCG64(0).random_raw(len(values)) / 2.0**64 - 0.5
    rounding = _OF_SPREAD * np.linalg.norm(values - values.mean()) + _OF_SIZE * np.linalg.norm(values)
    return unit * (values @ weights), unit * rounding + slack


def check(tree: Any, exchange: Callable[[np.ndarray], np.ndarray]) -> None:
    """Raise in every process, or in none. `exchange` gives all processes' vectors as rows.

    The first message has a fixed length, and the second is sent only if all shapes agree.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.asarray(leaf) for leaf in leaves]
    hashes = exchange(_exact_part(structure, leaves))
    same = (hashes == hashes[0]).all()
    if same and (floats := [leaf for leaf in leaves if leaf.dtype.kind == "f"]):
        found = exchange(np.ravel([_projection(leaf) for leaf in floats]))
        same = (np.ptp(found[:, ::2], axis=0) <= found[:, 1::2].max(axis=0)).all()
    if not same:
        raise InputError(
            "The processes were given different data, parameters or seeds. Make the same call in each, or "
            "pass devices=jax.local_devices() to let each work alone."
        )
