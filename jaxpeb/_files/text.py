"""Text in and out of files: the one place that decodes, and the one that replaces a file."""

import codecs
import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (  # UTF-32 first: its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: PathLike) -> str:
    """A file's text with newlines as "\\n", whichever Unicode encoding it has."""
    data = Path(path).read_bytes()
    if data.startswith(_SPREADSHEETS):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    # Names and numbers are ASCII in every legacy code page, so other bytes need no guess.
    text = data.decode(encoding, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text file")
    return text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def replace_text(path: PathLike, text: str) -> None:
    """Write a file so that a kill leaves either the old content or the new."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.part")
    with draft.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(target.stat().st_mode)
    draft.replace(target)


def check_writable(path: PathLike) -> None:
    """Fail before the work, not after it, if a file cannot be made."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied")


def check_keys(where: str, keys: Iterable[str], known: tuple[str, ...]) -> None:
    """Raise for the first key that is not known, with the nearest that is."""
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"{where}: unknown key {key!r}; {hint}")
