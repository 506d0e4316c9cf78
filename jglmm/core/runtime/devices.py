"""Running one function on many replicates, which are shared out among devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jglmm.core.runtime import agreement, memory, targets
from jglmm.core.runtime.programs import engine_settings, run
from jglmm.errors import InputError

_AXIS = "replicate"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


def device_mesh(devices: Any) -> Mesh:
    """The user's `devices`: one of JAX's devices, a list of them, or None for all."""
    if devices is None:
        devices = jax.devices()
    chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(f"devices must be some of the devices that jax.devices() lists, not {devices!r}.")
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise InputError("devices must be of one platform, and name no device twice.")
    if all(device.process_index != jax.process_index() for device in chosen):
        raise InputError("devices holds no device of this process. Add jax.local_devices().")
    return Mesh(np.array(chosen), (_AXIS,))


def put(mesh: Mesh, tree: Any, axis: int | None = None) -> Any:
    """`place`, for arrays on which the processes are known to agree."""

    def one(leaf: Any) -> jax.Array:
        array = np.asarray(leaf)
        spec = _WHOLE if axis is None else PartitionSpec(*[None] * (axis % array.ndim), _AXIS)
        return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)

    with engine_settings(), memory.explained():
        return jax.tree.map(one, tree)


def _unchanged(_: None, values: jax.Array) -> jax.Array:
    return values


def _exchange(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Each process's `values`, a row for each device."""
    return run(spread, None, put(mesh, np.tile(values, (mesh.size, 1)), 0), fixed=(_unchanged, mesh))


def target_of(mesh: Mesh) -> targets.Target:
    """The device with the least memory, among all processes, since they must make the same plans."""
    least = min(map(targets.of, mesh.local_devices))
    if mesh.is_multi_process:
        return least._replace(memory=int(_exchange(mesh, np.array([least.memory])).min()))
    return least


def check_agreement(mesh: Mesh, tree: Any) -> None:
    """Refuse host values that differ among the processes."""
    if mesh.is_multi_process:
        agreement.check(tree, functools.partial(_exchange, mesh))


def place(mesh: Mesh, tree: Any, axis: int | None = None) -> Any:
    """Put host arrays on the devices, whole or split along an axis. Every process must have the same."""
    check_agreement(mesh, tree)
    return put(mesh, tree, axis)


def _gather(results: Any) -> Any:
    """All devices' results, packed so that the hosts exchange a single message."""
    flat, unravel = ravel_pytree(results)
    stacked = jax.vmap(unravel)(lax.all_gather(flat, _AXIS))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), stacked)


def spread(function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, batch: Any) -> Any:
    """`function(shared, replicate)` along the first axis of `batch`.

    Each device maps its own part, so its loops wait for no other's. Only at the end, and only if
    there are several processes, do the devices talk: they gather the results for all.
    """
    mapped = jax.vmap(function, (None, 0))
    if mesh.size == 1:
        return mapped(shared, batch)
    return jax.shard_map(
        (lambda *parts: _gather(mapped(*parts))) if mesh.is_multi_process else mapped,
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT),
        out_specs=_WHOLE if mesh.is_multi_process else _SPLIT,
        check_vma=False,
    )(shared, batch)


def run_chunk(function: Callable[[Any, Any], Any], mesh: Mesh, size: int, shared: Any, batch: Any) -> Any:
    """`spread`, compiled for `size` replicates; a shorter batch is filled up with its first one."""
    count = len(jax.tree.leaves(batch)[0])
    if count < size:
        batch = jax.tree.map(lambda leaf: np.concatenate([leaf, leaf[:1].repeat(size - count, 0)]), batch)
    results = run(spread, shared, place(mesh, batch, axis=0), fixed=(function, mesh))
    return jax.tree.map(lambda leaf: leaf[:count], results)
