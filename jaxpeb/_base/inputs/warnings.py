"""Telling users that a result needs care."""

import inspect
import warnings


class JaxpebWarning(UserWarning):
    """A result needs care: it is outside the validated range, incomplete or imprecise."""


def warn(message: str) -> None:
    """Issue a JaxpebWarning that points at the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxpeb", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxpebWarning, stacklevel=level)
