"""Rules for the primitives that rearrange an array, or work along its axes."""

import functools
import itertools
import operator
from typing import Any

import numpy as np

from jglmm.core.runtime.interpreter.graph import Step, entries
from jglmm.core.runtime.interpreter.rules import RULES, Site, rule

# Up to this size, filling an array is quicker than making a view that repeats its entries.
_FILLED = 2048


@rule("reshape", "squeeze")
def _reshape(site: Site, *, new_sizes: Any = None, dimensions: Any = None) -> Step:
    shape = site.result.shape
    if new_sizes is not None and dimensions is not None:
        return site.step(lambda x: x.transpose(dimensions).reshape(shape))
    return site.step(operator.methodcaller("reshape", shape), 0.3, 0.3)


@rule("transpose")
def _transpose(site: Site, *, permutation: Any) -> Step:
    return site.step(operator.methodcaller("transpose", permutation), 0.3, 0.3)


@rule("broadcast_in_dim")
def _broadcast(site: Site, *, shape: Any, broadcast_dimensions: Any) -> Step:
    source, dtype = site.inputs[0], site.result.dtype
    own = dict(zip(broadcast_dimensions, source.shape, strict=True))
    aligned, order = tuple(own.get(axis, 1) for axis in range(len(shape))), np.argsort(broadcast_dimensions)

    def filled(x: Any) -> Any:
        result = np.empty(shape, dtype)
        result[...] = x.transpose(order).reshape(aligned)
        return result

    if list(own) != sorted(own):
        return site.step(filled)
    if aligned == shape:
        return site.step(operator.methodcaller("reshape", shape), 0.3, 0)
    if entries(site.result) <= _FILLED:
        return site.step(filled)
    return site.step(lambda x: np.broadcast_to(x.reshape(aligned), shape), 3, 0)


@rule("iota")
def _iota(site: Site, *, dtype: Any, shape: Any, dimension: int) -> Step:
    counts = np.arange(shape[dimension], dtype=dtype).reshape(-1, *[1] * (len(shape) - dimension - 1))
    return Step(lambda: np.broadcast_to(counts, shape))


@rule("empty", "empty2")
def _empty(site: Site, **_: Any) -> Step:
    return Step(lambda: np.zeros(site.result.shape, site.result.dtype))


@rule("slice")
def _slice(site: Site, *, start_indices: Any, limit_indices: Any, strides: Any = None) -> Step:
    parts = tuple(map(slice, start_indices, limit_indices, strides or itertools.repeat(1)))
    return site.step(operator.itemgetter(parts), 0.3, 0)


@rule("rev")
def _reverse(site: Site, *, dimensions: Any) -> Step:
    return site.step(lambda x: np.flip(x, dimensions), 2, 0)


@rule("concatenate")
def _concatenate(site: Site, *, dimension: int) -> Step:
    return site.step(lambda *parts: np.concatenate(parts, dimension))


@rule("stack")
def _stack(site: Site, *, axis: int) -> Step:
    return site.step(lambda *parts: np.stack(parts, axis), 3)


@rule("split")
def _split(site: Site, *, sizes: Any, axis: int) -> Step:
    ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
    parts = [(*[slice(None)] * axis, slice(*own)) for own in ends]
    return site.step(lambda x: [x[part] for part in parts], 1, 0)


@rule("unstack")
def _unstack(site: Site, *, axis: int) -> Step:
    return site.step(lambda x: list(np.moveaxis(x, axis, 0) if axis else x), 2, 0)


@rule("tile")
def _tile(site: Site, *, reps: Any) -> Step:
    return site.step(lambda x: np.tile(x, reps), 3)


@rule("pad")
def _pad(site: Site, *, padding_config: Any) -> Step:
    """Negative padding cuts: the array is laid in a larger one, of which a part is kept."""
    whole, laid, kept = [], [], []
    for (low, high, gap), own, size in zip(
        padding_config, site.inputs[0].shape, site.result.shape, strict=True
    ):
        whole.append(size - min(low, 0) - min(high, 0))
        laid.append(slice(max(low, 0), max(low, 0) + own * (gap + 1), gap + 1))
        kept.append(slice(-min(low, 0), size - min(low, 0)))
    inside, outside = tuple(laid), tuple(kept)

    def pad(x: Any, value: Any) -> Any:
        result = np.full(whole, value)
        result[inside] = x
        return result[outside]

    return site.step(pad, 2)


def _extreme(dtype: Any, high: bool) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if high else np.iinfo(dtype).min
    return high if dtype.kind == "b" else np.inf if high else -np.inf


def _reduce(function: np.ufunc, site: Site, *, axes: Any) -> Step:
    dtype, axes = site.result.dtype, tuple(axes)
    start = {} if function.identity is not None else {"initial": _extreme(dtype, function is np.minimum)}
    return site.step(lambda x: function.reduce(x, axes, dtype, **start), 1.5, 2)


def _accumulate(function: np.ufunc, site: Site, *, axis: int, reverse: bool) -> Step:
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return site.step(lambda x: function.accumulate(x[order], axis, x.dtype)[order], 2, 3)


def _position(function: Any, site: Site, *, axes: Any, index_dtype: Any) -> Step:
    return site.step(lambda x: function(x, *axes).astype(index_dtype), 2, 2)


_OPERATIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
RULES.update({f"cum{name}": functools.partial(_accumulate, own) for name, own in _OPERATIONS.items()})
RULES.update(
    {
        f"reduce_{name}": functools.partial(_reduce, own)
        for name, own in (_OPERATIONS | {"and": np.bitwise_and, "or": np.bitwise_or}).items()
    }
)
RULES.update(argmax=functools.partial(_position, np.argmax), argmin=functools.partial(_position, np.argmin))


@rule("sort")
def _sort(site: Site, *, dimension: int, is_stable: bool, num_keys: int) -> Step:
    def sort(*parts: Any) -> list[Any]:
        order = np.lexsort(parts[:num_keys][::-1], dimension)
        return [np.take_along_axis(part, order, dimension) for part in parts]

    return site.step(sort, 8, 80)
