"""Which kernel flies a sampler's pebbles: XLA's, or the fused round once it has proved itself on this card."""

import os
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxpeb._engine import program
from jaxpeb._engine.accelerator import Accelerator
from jaxpeb._engine.fused import cuda, rounds
from jaxpeb._engine.fused.values import Unprintable
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Sampler
from jaxpeb._engine.tally import tally_of
from jaxpeb._inputs.choices import check_choice
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Point
from jaxpeb._runtime import devices
from jaxpeb._runtime.cache import remembered
from jaxpeb._sampling.efficiency.sampler import EfficiencySampler
from jaxpeb._sampling.estimate import estimate
from jaxpeb._sampling.proposal import uniform
from jaxpeb._sampling.streams import plan_of
from jaxpeb._simulation.known import CHECKS

_PROOF = CHECKS[:2]  # without noise and with it
_PEBBLES = 2**19  # for each of the two, which plain counting takes to 1%
_MOST_CALLS = 1000  # a broken kernel may never finish

latest: str | None = None  # the kernel that this process chose last, for the commands to report


def is_nvidia(device: Any) -> bool:
    """JAX also calls AMD's cards "gpu"."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def _wrong_values(device: Any, layout: Layout) -> str:
    """What the fused round gets wrong of two known efficiencies, which share its lanes."""
    sampler, words = EfficiencySampler(), np.zeros(2, np.uint32)
    accelerator = Accelerator(device, sampler, layout)
    models = program.models(sampler, [(Point(*check.params), Settings(importance=0.0)) for check in _PROOF])
    accelerator.load({job: plan_of(model, uniform(), words, job, _PEBBLES) for job, model in enumerate(models)})
    wanted = np.pad(np.full(len(_PROOF), _PEBBLES, np.int32), (0, layout.jobs - len(_PROOF)))
    start = 0 * wanted
    for _ in range(_MOST_CALLS):
        count = np.minimum(wanted - start, layout.capacity // len(_PROOF))
        if (accelerator.fly(start, count) == wanted).all():
            break
        start += count
    else:
        return "its pebbles do not finish"
    for check, sums in zip(_PROOF, accelerator.collect(range(len(_PROOF))), strict=True):
        value, error = map(float, estimate(tally_of(sums.digits), 1.0)[:2])
        if not check.holds(value, error):
            return f"it gives epsilon = {value:.4g} where {check.expected:.4g} is known"
    return ""


def _cause(error: Exception) -> str:
    advice = '; pip install ".[cuda13]", or cuda12, brings it' * isinstance(error, ImportError)
    return f"{type(error).__name__}: {error}{advice}"


@cache
def _works(fault: str) -> bool:
    """It warns once of each fault."""
    if fault:
        warn(f"XLA's kernel runs in place of the fused round, because {fault}")
    return not fault


@cache
def _fault_of_card(device: Any, layout: Layout) -> str:
    """A verdict is kept. An error is not, as it may pass when memory is freed or a package is installed."""
    try:
        name = f"verdict on {layout} with {cuda.versions()}"
        return remembered(name, device, lambda: devices.outside_trace(_wrong_values, device, layout))
    except Exception as error:
        return f"it fails with {_cause(error)}"


def _launch_nothing(device: Any, sampler: Sampler, layout: Layout) -> None:
    rounds.launcher(rounds.source(sampler).text, layout, device)  # here, as XLA would wrap its error in many lines
    accelerator = Accelerator(device, sampler, layout)
    accelerator.share(tuple(np.zeros(1, x.dtype) for x in sampler.blank()[1]))  # no pebble will read them
    accelerator.fly(*np.zeros((2, layout.jobs), np.int32))


@cache
def _fault_of_sampler(device: Any, sampler: Sampler, layout: Layout) -> Exception | None:
    """It is printed, compiled and launched now, while there is still another way."""
    try:
        return devices.outside_trace(_launch_nothing, device, sampler, layout)
    except Exception as error:
        return error


def _suited(layout: Layout, sampler: Sampler) -> Layout:
    """A ledger is too large for a stack of plans, and may take a note of every step."""
    return layout._replace(jobs=1, steps=1) if sampler.ledger else layout


def _fused(sampler: Sampler, forced: bool) -> Layout | None:
    """Where it cannot apply, only a user who has asked for it is told."""
    device, cards = devices.first(), set(devices.workers())
    if jax.enable_x64.value:
        unfit = "the fused round has no float64"
    elif not (is_nvidia(device) or (forced and device.platform == "cpu")):
        unfit = "the fused round needs an NVIDIA card or a CPU"
    elif len({card.device_kind for card in cards}) > 1:
        unfit = "the cards are of several kinds"
    else:
        layout = rounds.layout_on(device)
        if not (forced or _works(_fault_of_card(device, layout))):
            return None
        layout = _suited(layout, sampler)
        if not isinstance(error := _fault_of_sampler(device, sampler, layout), Unprintable):
            return layout if _works(f"it fails with {_cause(error)}" if error else "") else None
        unfit = f"this gas cannot be printed as C++: {error}"
    _works(unfit * forced)
    return None


def layout_for(sampler: Sampler) -> Layout:
    """Of the kernel that JAXPEB_KERNEL names, or by default of the fastest that is right."""
    global latest
    if wanted := os.environ.get("JAXPEB_KERNEL"):
        check_choice("JAXPEB_KERNEL", wanted, ("fused", "xla"))
    fused = None if wanted == "xla" else _fused(sampler, forced=wanted == "fused")
    latest = "fused" if fused else "xla"
    return fused or _suited(program.layout(), sampler)
