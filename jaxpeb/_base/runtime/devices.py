"""The workers: a thread for each CPU core, or for each local accelerator."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

from jaxpeb._base.runtime.lazy import jax

# A `with` block changes these settings for one thread alone.
_LOCAL_SETTINGS = ("enable_x64", "numpy_rank_promotion", "numpy_dtype_promotion")


def _devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def first() -> Any:
    """Return the first of the devices in use."""
    return _devices()[0]


def exists(platform: str) -> bool:
    """Tell whether JAX has a device of this kind."""
    try:
        return bool(jax.local_devices(backend=platform))
    except RuntimeError:
        return False


def share_gpus() -> None:
    """Have JAX take a GPU's memory as needed, and not three quarters at once. It has to come before JAX starts."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def check_device(platform: str | None) -> None:
    """Raise if there is no device of the kind that --device names."""
    if platform and not exists(platform):
        message = f"--device {platform}: JAX finds no {platform.upper()}. "
        if platform == "gpu":
            message += 'It needs an NVIDIA driver and the extra: pip install ".[cuda13]", or cuda12'
        raise ValueError(message)


def cores() -> int:
    """Return how many cores this process can keep busy, within its affinity and a container's quota."""
    import joblib  # It is imported here, as that takes a tenth of a second.

    return joblib.cpu_count()


def workers() -> tuple[Any, ...]:
    """Return the device of each worker."""
    devices = _devices()
    return (devices[0],) * cores() if devices[0].platform == "cpu" else tuple(devices)


def describe() -> str:
    """Describe the hardware in use, in a few words for a report."""
    devices = workers()
    if devices[0].platform == "cpu":
        return f"cpu, {len(devices)} cores" if len(devices) > 1 else "cpu, 1 core"
    return f"{devices[0].platform}, {len(devices)} x {devices[0].device_kind}"


def with_this_threads_settings(function: Callable[..., Any], device: Any = None) -> Callable[..., Any]:
    """Wrap a function so that another thread runs it under this one's JAX settings, and on `device` if one is given."""
    settings = [(setting := getattr(jax, name), setting.value) for name in _LOCAL_SETTINGS]
    settings.append((jax.default_device, jax.default_device.value if device is None else device))

    def call(*arguments: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return function(*arguments)

    return call


def outside_trace(function: Callable[..., Any], *arguments: Any, seconds: float | None = None) -> Any:
    """Call function(*arguments) with known values, even inside a user's `jit`: a new thread is in no trace.

    The thread is left behind at Ctrl-C, or with a `TimeoutError` after so many seconds.
    """
    work, outcome = with_this_threads_settings(function), Future[Any]()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(seconds)
