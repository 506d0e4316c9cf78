"""Rules for the primitives that read or write where indices say.

A gather or a scatter is two steps: from the indices to places in the flattened array, and the reading
or writing. Indices seldom change within a loop, so the first step mostly stays outside it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jglmm.core.runtime.interpreter.graph import CALL, ENTRY, Step
from jglmm.core.runtime.interpreter.rules import RULES, Site, rule


def _window(starts: Any, sizes: Any, shape: Any) -> tuple[slice, ...]:
    inside = [max(0, min(int(start), n - size)) for start, size, n in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


@rule("dynamic_slice")
def _read_window(site: Site, *, slice_sizes: Any) -> Step:
    return site.step(lambda x, *starts: x[_window(starts, slice_sizes, x.shape)], 2, 0)


@rule("dynamic_update_slice")
def _write_window(site: Site) -> Step:
    def write(x: Any, update: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(starts, update.shape, x.shape)] = update
        return result

    return site.step(write, 3)


class Windows(NamedTuple):
    """Where the entries of a gather's result, or of a scatter's updates, lie in the operand.

    Of the result's `shape`, the axes `within` run through a window along the operand's axes `along`, and
    the others through the indices. A window has `sizes`, and starts at its indices on the axes `indexed`.
    On an axis of `batched` it starts at its own position on the paired axis of the indices.
    """

    operand: tuple[int, ...]
    shape: tuple[int, ...]
    within: tuple[int, ...]
    along: tuple[int, ...]
    sizes: tuple[int, ...]
    indexed: tuple[int, ...]
    batched: tuple[tuple[int, int], ...]
    clipped: bool

    def step(self) -> Step:
        """From indices to places. A window that leaves the operand is moved inside if `clipped`, and
        otherwise gets the place after the last."""
        strides = np.array([math.prod(self.operand[axis + 1 :]) for axis in range(len(self.operand))], int)
        across = [axis for axis in range(len(self.shape)) if axis not in self.within]
        runs = [
            *zip(self.within, self.along, strict=True),
            *((across[own], axis) for axis, own in self.batched),
        ]
        grid = np.indices(self.shape, sparse=True)
        offsets = sum((grid[own] * strides[axis] for own, axis in runs), np.zeros((), int))
        spread = [1 if axis in self.within else size for axis, size in enumerate(self.shape)]
        steps, end = strides[list(self.indexed)], math.prod(self.operand)
        most = np.array([self.operand[axis] - self.sizes[axis] for axis in self.indexed], int)

        def places(indices: Any) -> Any:
            inside = np.minimum(np.maximum(indices, 0), most)
            found = (inside @ steps).reshape(spread) + offsets
            if self.clipped or (valid := (inside == indices).all(-1)).all():
                return found
            return np.where(valid.reshape(spread), found, end)

        return Step(places, 6 * CALL + 4 * ENTRY * math.prod(self.shape))


def windows_of(equation: Any) -> Windows:
    """The windows of a gather or of a scatter."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    operand = equation.invars[0].aval.shape
    # Both kinds list the same five things, in this order.
    within, dropped, indexed, batched, paired = map(tuple, numbers)
    along = tuple(axis for axis in range(len(operand)) if axis not in dropped + batched)
    if equation.primitive.name == "gather":
        shape, clipped = equation.outvars[0].aval.shape, mode != GatherScatterMode.FILL_OR_DROP
    else:
        shape, clipped = equation.invars[2].aval.shape, mode == GatherScatterMode.CLIP
    sizes = tuple(shape[within[along.index(axis)]] if axis in along else 1 for axis in range(len(operand)))
    return Windows(
        operand, shape, within, along, sizes, indexed, tuple(zip(batched, paired, strict=True)), clipped
    )


@rule("gather")
def _gather(site: Site, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any = 0) -> Step:
    if mode != GatherScatterMode.FILL_OR_DROP:
        return site.step(lambda x, places: x.take(places), 1, 2)
    filler = np.full(1, fill_value, site.result.dtype)
    return site.step(lambda x, places: np.concatenate([x.ravel(), filler]).take(places), 2, 3)


def _scatter(
    combine: np.ufunc | None, site: Site, *, dimension_numbers: Any, mode: Any, **recipe: Any
) -> Step:
    """`recipe` repeats what the primitive's name says, unless a plain scatter applies a function."""
    if recipe.keys() - {"update_consts", "update_jaxpr" if combine else None}:
        raise NotImplementedError(sorted(recipe))
    shape, spare = site.result.shape, np.zeros(1, site.result.dtype)

    def scatter(x: Any, places: Any, updates: Any) -> Any:
        result = np.concatenate([x.ravel(), spare])
        if combine is None:
            result[places] = updates
        else:
            combine.at(result, places.ravel(), updates.ravel())
        return result[:-1].reshape(shape)

    return site.step(scatter, 3, 4)


_SCATTERS: dict[str, np.ufunc | None] = {"": None, "-add": np.add, "-sub": np.subtract, "-mul": np.multiply}
_SCATTERS |= {"-min": np.minimum, "-max": np.maximum}
RULES.update({f"scatter{name}": functools.partial(_scatter, own) for name, own in _SCATTERS.items()})
INDEXED = frozenset({"gather", *(f"scatter{name}" for name in _SCATTERS)})
