"""Which kernel flies a sampler's pebbles: XLA's, or the fused round once it has been proved on this kind of card."""

import os
import threading
from functools import cache
from typing import Any

import jax

from jaxpeb._base.inputs.choices import check_choice
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.runtime import devices
from jaxpeb._engine import compiled
from jaxpeb._engine.fused import rounds
from jaxpeb._engine.fused.values import Unprintable
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Sampler, Shared
from jaxpeb._measurements.simulation import proving

latest: str | None = None  # This process chose this kernel last, which the commands report.
# Each verdict of this process is a fault, "" for none, or the error that kept the proof from ending.
_verdicts: dict[Any, str | Exception] = {}
_proving = threading.Lock()


def is_nvidia(device: Any) -> bool:
    """Tell whether a device is an NVIDIA card. JAX also calls AMD's cards "gpu"."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


@cache
def _warn_once(fault: str) -> None:
    warn(f"XLA's kernel runs in place of the fused round, because {fault}")


def _cause(error: Exception) -> str:
    cause = f"it fails with {type(error).__name__}: {error}"
    return f'{cause}; pip install ".[cuda13]", or cuda12, brings it' if isinstance(error, ImportError) else cause


def _verdict(sampler: Sampler, layout: Layout, given: Any, shared: Shared, forced: bool) -> str | Exception:
    """Print, compile and prove a kernel now, while there is still another way, and return the verdict."""
    key = (devices.first().device_kind, sampler, layout, forced)
    with _proving:
        if key not in _verdicts:
            try:
                _verdicts[key] = devices.outside_trace(proving.fault_of, sampler, layout, given, shared, forced)
            except Exception as error:
                _verdicts[key] = error
    return _verdicts[key]


def _unfit(forced: bool) -> str:
    """Say why the fused round does not apply to the devices in use, or return "" if it does."""
    device = devices.first()
    if jax.enable_x64.value:
        return "the fused round has no float64"
    if not (is_nvidia(device) or (forced and device.platform == "cpu")):
        return "the fused round needs an NVIDIA card or a CPU"
    if len({card.device_kind for card in devices.workers()}) > 1:
        return "the cards are of several kinds"
    return ""


def _suited(layout: Layout, sampler: Sampler) -> Layout:
    """Adapt a layout to a sampler with a ledger.

    That is too large for a stack of plans, and may take a note of every step.
    """
    return layout._replace(jobs=1, steps=1) if sampler.ledger else layout


def _fused(sampler: Sampler, given: Any, shared: Shared, forced: bool) -> Layout | None:
    """Return the layout of the fused round, or None if it cannot be used.

    Everyone is warned of a fault. Where the round does not apply, only a user who has asked for it is told.
    """
    if not (unfit := _unfit(forced)):
        layout = _suited(rounds.layout_on(devices.first()), sampler)
        match _verdict(sampler, layout, given, shared, forced):
            case "":
                return layout
            case proving.DeviceLost() as error:
                raise error
            case Unprintable() as error:
                unfit = f"this gas cannot be printed as C++: {error}"
            case fault:
                _warn_once(fault if isinstance(fault, str) else _cause(fault))
    if unfit and forced:
        _warn_once(unfit)
    return None


def layout_for(sampler: Sampler, given: Any, shared: Shared = ()) -> Layout:
    """Return the layout of the kernel that JAXPEB_KERNEL names, or by default of the fastest that is right.

    `given` and `shared` are what a model is built from. They tell the proof of a new kernel which gas it is in.
    """
    global latest
    if wanted := os.environ.get("JAXPEB_KERNEL"):
        check_choice("JAXPEB_KERNEL", wanted, ("fused", "xla"))
    fused = None if wanted == "xla" else _fused(sampler, given, shared, forced=wanted == "fused")
    if fused is not None:
        latest = "fused"
        return fused
    latest = "xla"
    return _suited(compiled.layout(), sampler)
