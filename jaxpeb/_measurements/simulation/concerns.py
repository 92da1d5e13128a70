"""What a reader of a result has to know. A single run warns of each concern, and a sweep lists them for each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpeb._base.inputs.status import Status
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._flight.common.estimate import ENOUGH_HITS, TransitEstimate
from jaxpeb._flight.common.stopping import NEXT_TO_NOTHING, Goal, trapped
from jaxpeb._flight.general.assembled import in_whole_disk
from jaxpeb._flight.general.passage import filling_time, steady_of
from jaxpeb._flight.general.zone import HELD
from jaxpeb._measurements.simulation.ensemble import Estimator, Measurement

_EDGE_MATTERS = 0.03  # If an edge a tenth further out changes this share, one twice as far changes about 20%.


def _traps(found: Measurement, sampler: Any) -> Iterator[tuple[Status, str]]:
    """Yield the concerns about the traps of a whole disk. A transit's own time already tells of a ring outside."""
    walls, r = sampler.unpack(found.model).walls, found.result
    where = f"the trap at R = {1 + walls.outer_trap:.3g}"
    if np.isinf(getattr(r, "time", r.value)) or (r.held == 1 and r.error == 0):
        yield Status.TRAPPED, f"{where} holds the pebbles for more than {HELD:g} / Omega, so they count as held"
    elif sampler.measures == "epsilon" and np.isfinite(walls.outer_trap):
        time = float(filling_time(walls, steady_of(walls, found.totals))[0])
        yield Status.RING, f"this is epsilon once {where} has filled, which takes about {_in_orbits(time)}"
    if walls.edge_share > _EDGE_MATTERS:
        yield (
            Status.EDGE,
            "pebbles diffuse back from the gas's inner edge faster than they drift, so the result depends on where "
            f"that is: one a tenth further out changes their density by {walls.edge_share:.0%}. Give the gas's "
            "inflow, and a profile that reaches the disk's real inner edge",
        )
    if np.isfinite(walls.inner_trap) and walls.returns:
        yield (
            Status.RING,
            f"pebbles come back from a trap at R = {1 + walls.inner_trap:.3g}. This is the result once that has "
            f"filled, which takes about {_in_orbits(walls.inner_ring)}",
        )


def _in_orbits(time: float) -> str:
    return f"{time:.2g} / Omega, or {time / (2 * np.pi):.2g} orbits"


def concerns(found: Measurement, sampler: Estimator, goal: Goal | None) -> Iterator[tuple[Status, str]]:
    """Yield each concern about a result, as the word for a sweep's status and a sentence for a warning."""
    r, quantity = found.result, sampler.quantity
    if in_whole_disk(sampler):
        traps = list(_traps(found, sampler))
        yield from traps
        if any(status == Status.TRAPPED for status, _ in traps):
            return
    name = "epsilon" if isinstance(r, TransitEstimate) else quantity.name
    if found.revision:
        yield (
            Status.REFINED,
            (
                f"a larger box with shorter steps gives another result, with {name} = {r.value:.3g} for "
                f"{r.value - found.revision:.3g}. That one is returned, with the difference in its error; raise the "
                "gas's extent or box_scale, or lower step_scale"
            ),
        )
    if found.wake:
        yield (
            Status.WAKE,
            (
                "the whole lap cannot be afforded within max_steps, so this is the rate in a small box. The planet's "
                f'wake may change it by {found.wake:.1%}, which is included in the error; box="lap" insists on it'
            ),
        )
    if r.unresolved:
        yield (
            Status.UNRESOLVED,
            (
                f"{r.unresolved} of {r.n} pebbles are unresolved (stalled, trapped, or not finite) and count as "
                f"neither hit nor miss; they carry {quantity.amount.format(r.held)}"
            ),
        )
    if r.n and not r.hits and not (isinstance(r, TransitEstimate) and r.at_most < NEXT_TO_NOTHING):
        allowing = ", which allows for the unresolved pebbles, as they may yet hit" if r.unresolved else ""
        yield Status.NO_HITS, f"no hits: {name} < {r.upper_limit:.2g} at 95% confidence{allowing}"
    if goal is not None:
        r = goal.deciding(r)
    if goal is not None and trapped(goal, r):
        which = "most pebbles" if r.held > 0.5 else "more pebbles than the floor allows for"
        yield (
            Status.TRAPPED,
            f"stopped before reaching {goal.wanted}, because {which} are trapped, or too slow to follow",
        )
    elif goal is not None and not ((goal.precise(r) and r.n >= ENOUGH_HITS) or r.upper_limit < goal.floor):
        cap = f"n = {goal.max_n}" if r.n >= goal.max_n else f"max_steps = {goal.max_steps:g}"
        if not r.n:
            cap += ", which is too little for a single pebble"
        yield Status.CAPPED, f"stopped by the cap on work, {cap}, before reaching {goal.wanted}{quantity.if_capped}"


def warn_of(found: Measurement, sampler: Estimator, goal: Goal | None) -> None:
    """Issue a warning for every concern about a result."""
    for _, sentence in concerns(found, sampler, goal):
        warn(sentence)
