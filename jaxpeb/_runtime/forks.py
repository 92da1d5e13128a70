"""JAX's threads do not survive a fork, so a child that waits for them waits for ever."""

import os

from jax._src import xla_bridge  # JAX has no public way to ask without starting a backend

_stranded = False


def _after_fork() -> None:
    global _stranded
    _stranded = bool(getattr(xla_bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def stranded() -> bool:
    """Whether this process was forked from one that had already used JAX."""
    return _stranded


def check_not_stranded() -> None:
    """Raise, where JAX would hang."""
    if _stranded:
        raise RuntimeError(
            "JAX cannot run in a process forked from one that has used it. "
            "Start the workers with spawn: multiprocessing.get_context('spawn').Pool()"
        )
