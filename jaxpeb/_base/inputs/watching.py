"""Seeing the calls that Python makes, also while the user runs a profiler."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def watching(event: str, look: Callable[[FrameType], None]) -> Iterator[None]:
    """Call look(frame) at each "call" or at each "return" in the block.

    Python has one hook for profilers and one for debuggers. A profiler that is written in C could not be put back
    once it was taken off its hook, so beside a profiler this borrows the other.
    """

    def hook(frame: FrameType, met: str, _: Any) -> Any:
        if met == event:
            look(frame)
        return hook if event == "return" else None  # A debugger's hook has to ask for the rest of a call.

    previous: Any
    install, previous = (sys.setprofile, None) if sys.getprofile() is None else (sys.settrace, sys.gettrace())
    install(hook)
    try:
        yield
    finally:
        install(previous)
