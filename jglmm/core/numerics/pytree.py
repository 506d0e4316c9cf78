"""Frozen dataclasses that are pytrees, and a few operations on whole trees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")
# A NumPy array while a tree is built on the host, and a JAX array once a compiled function has it.
Leaf = Any


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it with JAX."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like(shapes: T) -> T:
    """Zeros in the shapes of a tree, such as the result of `jax.eval_shape`."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
