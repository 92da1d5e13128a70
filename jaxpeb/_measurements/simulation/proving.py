"""Proving a fused kernel before its first result, and keeping the verdict. A crash or a hang is remembered too."""

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import cache, devices
from jaxpeb._base.runtime.arrays import as_arrays, is_traced
from jaxpeb._engine import compiled
from jaxpeb._engine.fused import binaries, cuda, proof
from jaxpeb._engine.fused.replay import Replay
from jaxpeb._engine.fused.trial import ENOUGH_HITS, Trial, hits_in
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Plan, Sampler, Shared
from jaxpeb._engine.totals import CELLS, REPLICATES
from jaxpeb._flight.common.proposal import Proposal
from jaxpeb._flight.common.scales import AUTO, LAP, Settings
from jaxpeb._flight.general.assembled import in_whole_disk

# Between them these points take every branch. Their planets are large and their pebbles quick, so that hits come soon.
_POINTS = (
    (Point(1e-4, 0.7, 5e-3, 0.05, 0.0, r_planet=0.025, inflow=5e-3), AUTO),
    (Point(3e-5, 0.3, 3e-3, 0.05, 1e-3, e_p=0.02, i_p=3e-3), AUTO),
    (Point(1e-6, 0.02, 3e-3, 0.04, 3e-3, t_corr=0.7, gust_x=1.5, gust_y=0.8), AUTO),
    (Point(1e-5, 0.1, 4e-3, 0.03, 2e-4, r_planet=3e-3, gust_x=1.0, gust_y=1.0), LAP),
)
# At each of those points, one of these stands in for any number of the gas that is traced.
_STAND_INS = (1.0, 1e-2, 1e-3, 0.1)
_ADVICE = "Set JAXPEB_KERNEL=xla to choose XLA's kernel, or JAXPEB_KERNEL=fused to try the fused round again"


class DeviceLost(OSError):
    """The fused round has crashed or hung, and the device can do no more work for this process."""


def _known(tree: Any, stand_in: float) -> Any:
    return jax.tree.map(lambda x: np.full(x.shape, stand_in, x.dtype) if is_traced(x) else x, tree)


def _plans(sampler: Any, given: tuple[Any, ...], shared: Shared) -> list[Plan]:
    """Plan pebbles at `_POINTS` and at the user's own point, all in the user's gas. Every second plan is a pilot."""
    _, settings, *gas = given
    settings, cases = Settings() if is_traced(settings) else settings, []
    for (point, box), stand_in in zip(_POINTS, _STAND_INS, strict=True):
        if sampler.quantity.drifting and not in_whole_disk(sampler):
            point = point._replace(gust_x=0.0, gust_y=0.0)
        cases.append(as_arrays((point, settings._replace(importance=1.0, box=box), *_known(gas, stand_in))))
    if not is_traced(given):
        cases.append(given)
    proposal = sampler.blank()[2].proposal
    if isinstance(proposal, Proposal):  # Make it uneven, so that the weights differ.
        proposal = proposal._replace(probability=0.5 * (proposal.probability + proposal.probability**2))
    return [
        Plan(model, proposal, np.array([0, k], np.uint32), np.int32(CELLS), np.int32(1 if k % 2 else REPLICATES))
        for k, model in enumerate(compiled.models(sampler, cases, shared))
    ]


def _name_of_crash() -> str:
    return f"crash of the fused round with {cuda.versions() if binaries.platform() == 'cuda' else 'g++'}"


def _still_works() -> bool:
    """Tell whether the device still computes.

    After an illegal address, CUDA refuses all further work in the process.
    """
    try:
        return int(jax.jit(lambda x: x + 1)(np.int32(1))) == 2
    except RuntimeError:
        return False


@contextmanager
def _watched() -> Iterator[None]:
    """Guard launches that may end the process.

    A note stands in the cache while they run, and stays if they do end it.
    """
    name, device = _name_of_crash(), devices.first()
    with cache.alone_with(name, device):
        cache.remember(name, device, "an earlier proof of it did not end: it crashed, hung or was interrupted")
        try:
            yield
        except Exception as error:
            hung = isinstance(error, TimeoutError)
            if hung or not _still_works():
                fate = "hung" if hung else f"crashed with {str(error).splitlines()[0]}"
                cache.remember(name, device, f"in an earlier proof it {fate}")
                raise DeviceLost(
                    f"the fused round {fate} in its proof, and this process cannot use the device any more. The next "
                    "run will use XLA's kernel, if the cache is on. JAXPEB_KERNEL=xla always chooses that"
                ) from error
            cache.remember(name, device, "")
            raise
        cache.remember(name, device, "")


def _proved(sampler: Sampler, layout: Layout, given: tuple[Any, ...], shared: Shared) -> str:
    """Return the fault that a proof finds, if any."""
    with ThreadPoolExecutor(1) as pool:  # The replay, the models and the trial all have to compile.
        preparing = pool.submit(devices.with_this_threads_settings(Replay), sampler)
        plans, trial = _plans(sampler, given, shared), Trial(sampler, layout, shared)
        replay = preparing.result()
    groups = [plans[k : k + layout.jobs] for k in range(0, len(plans), layout.jobs)]
    with _watched():
        fault, records = trial.fault_in_a_crowd(groups[0]), list(map(trial.record, groups))
    pairs = zip(records, groups, strict=True)
    if not fault:
        fault = proof.fault_in([proof.disagreements(replay, record, group, shared) for record, group in pairs])
    if not fault and sum(hits_in(record.sums) for record in records) < ENOUGH_HITS:
        raise RuntimeError("too few pebbles have hit in this gas to prove how hits are scored")
    return fault


def fault_of(sampler: Sampler, layout: Layout, given: tuple[Any, ...], shared: Shared, again: bool) -> str:
    """Say why this kernel must not run, or return "". With `again`, a kept bad verdict or crash does not count.

    `given` and `shared` are those of a user's point. An error is raised and not kept, as it may pass when memory is
    freed or a package is installed.
    """
    device, code = devices.first(), binaries.machine_code(sampler, layout)
    name = f"verdict on {hashlib.sha256(code).hexdigest()} with {layout}, and no {_name_of_crash()}"
    if (kept := cache.recalled(name, device)) == "":
        return ""
    # Wait, so that a proof that is under way is not taken for a crash.
    with cache.alone_with(_name_of_crash(), device):
        crash = cache.recalled(_name_of_crash(), device)
    if (kept or crash) and not again:
        return f"{kept or crash}. {_ADVICE}"
    fault = _proved(sampler, layout, given, _known(shared, 1))
    cache.remember(name, device, fault)
    return f"{fault}. {_ADVICE}" if fault else ""
