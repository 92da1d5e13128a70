"""Text goes in and out of files here. No other module decodes a file or replaces one."""

import difflib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: PathLike) -> str:
    """Return a file's text with newlines as "\\n", whichever Unicode encoding it has."""
    return decoded(Path(path).read_bytes(), path)


def decoded(data: bytes, path: PathLike) -> str:
    """Return the text of a file's bytes, in whichever Unicode encoding they are. `path` names them in messages."""
    if data.startswith(_SPREADSHEETS):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as CSV")
    # A legacy code page is read as UTF-8, which leaves its names and numbers as they are.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text file")
    return text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_special(path: PathLike) -> bool:
    """Tell whether this is a pipe, a device or the like, or a link to one."""
    return os.path.exists(path) and not os.path.isfile(path)


def _in_place(path: PathLike) -> bool:
    return is_special(path) or (os.path.exists(path) and os.stat(path).st_nlink > 1)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Add the file's name to an error in the block. The error of a full disk would not have it."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or os.fspath(path)
        raise


def write_through(path: PathLike, mode: str, text: str) -> None:
    """Write or append, and wait until it is on the disk."""
    with open(path, mode, encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def replace_text(path: PathLike, text: str) -> None:
    """Write a file so that a kill leaves the old content or the new. Links and special files are written through."""
    with writing(path):
        if _in_place(path):
            Path(path).write_text(text, encoding="utf-8", newline="")
        else:
            _replace(Path(path).resolve(), text)


def _replace(target: Path, text: str) -> None:
    draft = target.with_name(f".{target.name}.part")
    try:
        write_through(draft, "w", text)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # The new name too has to outlast a crash, where a folder can be opened.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: PathLike) -> None:
    """Fail before the work, not after it, if a file cannot be made."""
    target = Path(path) if os.path.exists(path) else Path(os.path.realpath(path))
    if target.is_dir() or target.is_socket():
        raise ValueError(f"cannot write {path}: it is a {'folder' if target.is_dir() else 'socket'}")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied")


def check_replaceable(path: PathLike) -> None:
    """Fail before the work if `replace_text` could not write this file, or the draft that it makes beside it."""
    check_writable(path)
    if not _in_place(path):
        folder = Path(path).resolve().parent
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(
                f"cannot write {path}: its folder, {folder}, has to be writable too ({error.strerror})"
            ) from None


def check_keys(where: str, keys: Iterable[str], known: tuple[str, ...]) -> None:
    """Raise for the first key that is not known, with the nearest that is."""
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"{where}: unknown key {key!r}; {hint}")
