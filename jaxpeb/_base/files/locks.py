"""Keeping a second sweep away from a file."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from jaxpeb._base.files.text import PathLike


def _has_flock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # It is ENOSYS on some Lustre mounts, ENOLCK on NFS without its lock daemon.
            return False
    return True


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold a hidden lock file beside `path`. The lock ends with the process, where the file system can see to that."""
    target = Path(path).resolve()
    marker, native = target.with_name(f".{target.name}.lock"), _has_flock(target.parent)
    lock = (filelock.FileLock if native else filelock.SoftFileLock)(marker)
    try:
        lock.acquire(timeout=0 if native else 0.5)  # A second try follows the removal of a dead process's marker.
    except filelock.Timeout:
        advice = f", or one was killed. This file system cannot tell which: if none is running, remove {marker}"
        raise ValueError(f"{path} is left as it is: another sweep is writing it{'' if native else advice}") from None
    try:
        yield
    finally:
        if native:
            with suppress(OSError):  # Remove it while it is held, as filelock notices a lock file that has gone.
                os.unlink(marker)
        lock.release()
