"""JAX's threads do not survive a fork, so a child that waits for them waits for ever."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # This is PF_FORKNOEXEC, one of Linux's flags of a process.
_XLA_THREAD = "tf_"


def _jax_has_started() -> bool:
    # JAX has no public way to ask without starting a backend.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _threads_are_lost() -> bool:
    """Tell whether this is a forked process without XLA's threads.

    Only Linux, where pools fork by default, can tell.
    """
    own = Path("/proc/self")
    try:
        flags = int((own / "stat").read_text().rpartition(")")[2].split()[6])
    except OSError:
        return False
    for name in own.glob("task/*/comm"):
        with suppress(OSError):  # The thread has just ended.
            if name.read_text().startswith(_XLA_THREAD):
                return False
    return bool(flags & _FORKED_WITHOUT_EXEC)


_stranded = _jax_has_started() and _threads_are_lost()  # A fork may have come before this import.


def _after_fork() -> None:
    global _stranded
    _stranded = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def stranded() -> bool:
    """Tell whether this process was forked from one that had already used JAX."""
    return _stranded


def check_not_stranded() -> None:
    """Raise if this process was forked from one that had used JAX, as JAX would hang here."""
    if _stranded:
        raise RuntimeError(
            "JAX cannot run in a process forked from one that has used it. "
            "Start the workers with spawn: multiprocessing.get_context('spawn').Pool()"
        )
