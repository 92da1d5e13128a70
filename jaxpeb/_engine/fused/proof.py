"""The proof of one fused kernel: its draws, rounds and sums against JAX's evaluation of the same pebbles.

Two flights that round differently soon part for good. So each round is replayed from the state that the kernel itself
had before it. How much of a difference is only rounding is found by replaying it again from numbers that are nudged.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeb._base.runtime import devices
from jaxpeb._engine.fused.replay import Replay
from jaxpeb._engine.fused.trial import Record
from jaxpeb._engine.sampler import Plan, Shared
from jaxpeb._engine.totals import CELLS, IDLE, REPLICATES, Log, Survey, totals_of

_NUDGE = 2.0**-21  # A card's division and functions may err by this much, which is a few units in the last digit.
_NUDGES = 2  # Each round is replayed this many times from nudged numbers.
_LAST_BYTE = 0xFF  # These bits of a round float are all 0.
_MARGIN = 8  # The kernel may differ from JAX by this many times the effect of the nudges.
_USUAL = 0.9  # Every lane is granted this quantile of that effect over the lanes.
_OF_CHANGE = 1e-3  # A value may also be off by this share of what the round has changed in it.
# Rounding may also flip a decision, such as whether a step is taken. So many values may be wrong, and this share more.
_FLIPS, _SHARE_OF_FLIPS = 2, 0.01


class Evidence(NamedTuple):
    """This holds what the kernel or JAX has found. Each array has a column for each kind of number."""

    launches: np.ndarray
    steps: np.ndarray
    sums: np.ndarray
    survey: np.ndarray
    ledger: np.ndarray


def _nudged(x: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Change floats as rounding might. Round numbers stay as they are, as they may be counts or switches."""
    if rng is None or x.dtype != np.float32:
        return x
    with np.errstate(all="ignore"):
        moved = x * (1 + rng.uniform(-_NUDGE, _NUDGE, x.shape)).astype(np.float32)
    return np.where(x.view(np.int32) & _LAST_BYTE, moved, x)


def _numbers(words: np.ndarray, floats: np.ndarray) -> np.ndarray:
    """Decode the words of some lanes into numbers. Of a lane that is idle only the label counts."""
    with np.errstate(invalid="ignore"):
        numbers = np.where(floats, words.view(np.float32).astype(float), words)
    numbers[words[:, 0] == IDLE, 1:] = 0
    return numbers


def _sums_of(log: Log, plans: Plan, jobs: int) -> tuple[np.ndarray, np.ndarray]:
    """The totals by job and replicate, and the survey by label, added up in the plainest way."""
    log = jax.tree.map(lambda x: x[log.label != IDLE], log)
    job, hit = log.label // CELLS, log.score > 0
    terms = np.stack([np.ones_like(hit), hit, log.held > 0, log.score, log.held, log.steps, *log.further], axis=1)
    sums, survey = np.zeros((jobs * REPLICATES, terms.shape[1])), np.zeros((jobs * CELLS, len(Survey._fields)))
    np.add.at(sums, job * REPLICATES + log.label % REPLICATES, terms)
    pilot = plans.replicates[job % len(plans.n)] == 1
    survey[log.label[pilot]] = np.stack([log.origin, hit * log.score, log.steps, log.closest], axis=1)[pilot]
    return sums, survey


def _with_nudged_models(plans: Plan, rng: Any) -> Plan:
    return plans._replace(model=jax.tree.map(partial(_nudged, rng=rng), plans.model))


def _launches(replay: Replay, record: Record, plans: Plan, shared: Shared, rng: Any) -> np.ndarray:
    slots = record.jobs[:, None] % len(plans.n)
    drawn = replay.draw(_with_nudged_models(plans, rng), shared, slots, record.jobs, record.numbers)
    return _numbers(drawn, replay.floats[1])


def _rounds(replay: Replay, record: Record, plans: Plan, shared: Shared, rng: Any) -> tuple[np.ndarray, ...]:
    """Replay the recorded rounds, and return the steps, sums, survey and ledger of the `Evidence`."""
    # Which lane takes which pebble is a race, so the kernel's choice is followed.
    queued, labels = {int(row[0]): row for row in record.drawn}, record.after[:, 0]
    offered = np.array([queued.get(label, np.full_like(record.drawn[0], IDLE)) for label in labels.tolist()])
    rows = [
        np.where(floats, _nudged(words.view(np.float32), rng).view(np.int32), words)
        for words, floats in zip((record.before, offered), replay.floats, strict=True)
    ]
    slots = np.maximum(np.stack([record.before[:, 0], labels], axis=1), 0) // CELLS % len(plans.n)
    after, log, notes = replay.round(_with_nudged_models(plans, rng), shared, slots, *rows)
    ledger = np.zeros(0 if record.sums.ledger is None else record.sums.ledger.size)
    for where, amounts in notes:
        inside = (where >= 0) & (where < len(ledger))
        np.add.at(ledger, where[inside], amounts[inside])
    return _numbers(after, replay.floats[0]), *_sums_of(log, plans, len(record.sums.digits)), ledger[:, None]


def _recorded(replay: Replay, record: Record) -> Evidence:
    (in_lane, in_queue), (digits, survey, ledger) = replay.floats, record.sums
    *counts, further = totals_of(digits)
    sums = np.concatenate([np.stack(counts, axis=-1), further], axis=-1).reshape(-1, digits.shape[2])
    ledger = np.zeros((0, 1)) if ledger is None else ledger.reshape(-1, 1)
    launches, steps = _numbers(record.drawn, in_queue), _numbers(record.after, in_lane)
    return Evidence(launches, steps, sums, survey.reshape(-1, len(Survey._fields)), ledger)


@np.errstate(invalid="ignore")
def _differences(found: np.ndarray, before: Any, expected: np.ndarray, *nudged: np.ndarray) -> tuple[Any, Any]:
    """Count, for each column, the values that are wrong and the values that have changed."""

    def same(a: Any, b: Any) -> np.ndarray:
        return (a == b) | (np.isnan(a) & np.isnan(b))

    moved = ~same(expected, before)
    spread = np.max([np.where(same(x, expected), 0, abs(x - expected)) for x in nudged], axis=0)
    rounding = spread + _NUDGE * np.where(expected == 0, 1, abs(expected))  # A 0 may be a difference of equal numbers.
    # A number may be all rounding, such as what a sum has dropped, and a nudge may happen to leave it alone.
    columns = zip(rounding.T, (moved & (expected != 0) & np.isfinite(rounding)).T, strict=True)
    usual = np.array([np.quantile(x[used], _USUAL) if used.any() else 0 for x, used in columns])
    allowed = _MARGIN * (rounding + usual) + _OF_CHANGE * abs(expected - before)
    right = same(found, expected) | (abs(found - expected) <= allowed) | ~np.isfinite(spread)
    return (~right).sum(axis=0), (moved | ~same(found, before)).sum(axis=0)


def disagreements(replay: Replay, record: Record, plans: list[Plan], shared: Shared) -> dict[str, tuple[Any, Any]]:
    """Compare a record with its replay. For each field of `Evidence`, count the wrong values and the changed ones."""
    stack = jax.tree.map(lambda *x: np.stack(x), *plans)

    def replayed(part: Callable[..., Any]) -> list[Any]:
        rng = np.random.default_rng(0)
        return [part(replay, record, stack, shared, x) for x in (None, *[rng] * _NUDGES)]

    with ThreadPoolExecutor(2) as pool:  # The two programs compile side by side.
        launches, rounds = pool.map(devices.with_this_threads_settings(replayed), (_launches, _rounds))
    replays = [Evidence(first, *rest) for first, rest in zip(launches, rounds, strict=True)]
    before = Evidence._make([0, _numbers(record.before, replay.floats[0]), 0, 0, 0])
    fields = zip(_recorded(replay, record), before, *replays, strict=True)
    return {name: _differences(*arrays) for name, arrays in zip(Evidence._fields, fields, strict=True)}


def fault_in(counts: list[dict[str, tuple[Any, Any]]]) -> str:
    """Describe what the `disagreements` of some records show to be wrong, or return "" if nothing is."""
    for name in Evidence._fields:
        wrong, changed = np.sum([one[name] for one in counts], axis=0)
        excess = wrong - (_FLIPS + _SHARE_OF_FLIPS * changed)
        if excess[worst := np.argmax(excess)] > 0:
            return f"it differs from JAX in its {name}, for {wrong[worst]} of {changed[worst]} values"
    return ""
