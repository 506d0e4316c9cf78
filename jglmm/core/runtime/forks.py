"""Refusing to run in a child that was forked after JAX had started, where a program would never end."""

import os

import jax

_started = _inherited = False


def _jax_has_started() -> bool:
    """JAX tells this only by refusing to change its number of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        # Any negative number stands for the default.
        jax.config.update("jax_num_cpu_devices", count - 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _before() -> None:
    # The parent asks, since in the child JAX's lock may be held by a thread that is gone.
    global _started
    _started = _jax_has_started()


def _in_child() -> None:
    global _inherited
    _inherited = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)


def check() -> None:
    """Raise if this process has JAX's state without JAX's threads."""
    if _inherited:
        raise RuntimeError(
            "This process was forked from one that had used JAX. Its threads do not survive a fork, "
            "so the work would hang. Start workers by 'spawn', as in multiprocessing.get_context('spawn'), "
            "or use threads or jglmm.fit_many."
        )
