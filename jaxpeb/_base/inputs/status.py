"""The words of a row's status, which a sweep writes and the fits read. docs/formats.md explains them."""

import re
from collections.abc import Iterable
from enum import StrEnum, auto

from jaxpeb._version import __version__


class Status(StrEnum):
    """These are the words of a status. A file has each as its name in lower case."""

    OK = auto()
    CAPPED = auto()
    NO_HITS = auto()
    UNRESOLVED = auto()
    TRAPPED = auto()
    RING = auto()
    EDGE = auto()
    WAKE = auto()
    REFINED = auto()
    LINGERING = auto()
    MISMATCH = auto()
    UNVALIDATED = auto()
    OLDER_VERSION = auto()


def joined(words: Iterable[Status]) -> str:
    """Join a row's words, each once, into the text of its status cell, which is "ok" if there are none."""
    return "+".join(dict.fromkeys(words)) or Status.OK.value


def words_in(cell: str) -> set[str]:
    """Split the text of a status cell into its words. A table of the user's own may have unknown ones."""
    return {word.strip() for word in cell.lower().split("+")} - {""}


def older(version: str) -> bool:
    """Tell whether a release before this one wrote the row."""
    theirs, ours = ([int(x) for x in re.findall(r"\d+", text)[:3]] for text in (version, __version__))
    return bool(theirs) and theirs < ours
