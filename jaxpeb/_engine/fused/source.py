"""The C++ of any sampler's kernels. Each of its functions is traced for one lane, and a plan is one row of words."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.xla import for_accelerator
from jaxpeb._engine import lanes, totals
from jaxpeb._engine.fused.printer import Printer
from jaxpeb._engine.fused.values import Value, flat, type_of
from jaxpeb._engine.sampler import Packed, Plan, Sampler

_PRELUDE, _KERNELS = (Path(__file__).with_name(name).read_text("utf-8") for name in ("prelude.h", "kernels.cu"))
_FOUR = 4  # A GPU loads this many words at once.


class KernelSource(NamedTuple):
    """This is the C++ of a sampler's kernels. To compile, it still needs the sizes of a layout as macros."""

    text: str
    lane: int  # A lane holds this many words.
    launch: int  # A slot of the queue holds this many words.


def _in_fours(x: Array) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % _FOUR)])


def words_of(plans: Plan) -> Array:
    """Pack a stack of plans into words, with a row for each plan. The table comes first, column by column."""
    parts = _in_fours(plans.model.table.swapaxes(1, 2)), plans._replace(model=plans.model.numbers)
    rows = [jax.lax.bitcast_convert_type(x, jnp.uint32).reshape(len(x), -1) for x in jax.tree.leaves(parts)]
    return _in_fours(jnp.concatenate(rows, axis=1))


def _from_word(dtype: Any, word: str) -> str:
    return f"as<float>({word})" if dtype == np.float32 else f"({type_of(dtype)}){word}"


def _to_word(dtype: Any, value: str) -> str:
    return f"as<word>({value})" if dtype == np.float32 else value


def _in_memory(plan: Plan, shared: Sequence[Any]) -> list[Value]:
    """Return the table, the other leaves of a plan that `words_of` has packed, and the shared arrays."""
    (rows, columns), table = plan.model.table.shape, plan.model.table
    rows += -rows % _FOUR

    def in_table(row: Any, column: Any) -> str:
        return f"of_four(plan + {column * rows + row // _FOUR * _FOUR}, {row % _FOUR})"

    def in_plan(x: Any, first: int, *k: Any) -> str:
        return _from_word(x.dtype, f"__ldg(plan + {first + flat(k, x.shape)})")

    def in_shared(x: Any, number: int, *k: Any) -> str:
        return f"shared{number}[{flat(k, x.shape)}]"

    values, first = [Value(table.shape, table.dtype, in_table)], rows * columns
    for x in jax.tree.leaves(plan._replace(model=plan.model.numbers)):
        values.append(Value(x.shape, x.dtype, partial(in_plan, x, first)))
        first += x.size
    return values + [Value(x.shape, x.dtype, partial(in_shared, x, number)) for number, x in enumerate(shared)]


def _function(sampler: Sampler, work: Callable[..., Any], given: dict[str, Any], results: list[str]) -> tuple[str, Any]:
    """Print work(model, plan, *given) as a C++ function of arrays of words.

    Also return the shapes of its results, by name.
    """
    _, shared, plan = sampler.blank()

    def traced(table: Array, plan: Plan, shared: Any, *trees: Any) -> Any:
        return work(sampler.unpack(Packed(plan.model, table), shared), plan, *trees)

    apart = plan._replace(model=list(plan.model.numbers))
    jaxpr, shapes = jax.make_jaxpr(traced, return_shape=True)(plan.model.table, apart, shared, *given.values())
    printer, shapes = Printer(), dict(zip(results, shapes, strict=True))
    table, numbers, *others = _in_memory(plan, shared)
    arguments = [
        table,
        *(Value((), numbers.dtype, partial(numbers.element, k)) for k in range(*numbers.shape)),
        *others,
    ]
    arguments = [x._replace(element=lambda *k, x=x: printer.named(x.dtype, x.element(*k))) for x in arguments]
    for name, tree in given.items():
        for k, x in enumerate(jax.tree.leaves(tree)):
            arguments.append(printer.array(x, partial(_from_word, x.dtype, f"{name}[{k}]")))
    values = iter(printer.call(jaxpr, arguments))
    for name, tree in shapes.items():
        for k, x in enumerate(jax.tree.leaves(tree)):
            printer.lines.append(f"{name}[{k}] = {_to_word(x.dtype, next(values).element())};")
    names = {"plan": None} | given | shapes
    head = ", ".join(f"word *{name}" if name in results else f"const word *{name}" for name in names)
    return "\n".join([f"DEVICE void {work.__name__}(SHARED {head}) {{", *printer.lines, "}"]), shapes


def source_of(sampler: Sampler) -> KernelSource:
    """Print a sampler's kernels, or raise `Unprintable`.

    They are traced as for a CPU, so that `when` becomes a branch.
    """
    with for_accelerator(False):
        return _source_of(sampler)


def _source_of(sampler: Sampler) -> KernelSource:
    history = jax.eval_shape(lambda: sampler.vacant(jnp.zeros(()), False))
    lane, whole = {"flight": history.flight, "rest": history._replace(flight=None)}, jax.ShapeDtypeStruct((), np.int32)

    def like(after: Any, before: Any) -> Any:
        return jax.tree.map(lambda x, old: jnp.asarray(x).astype(old.dtype), after, before)

    def parted(after: Any) -> tuple[Any, Any]:
        after = like(after, history)
        return after.flight, after._replace(flight=None)

    def draw(model: Any, plan: Plan, which: tuple[Array, Array]) -> Any:
        launch, weight, origin = sampler.draw(model, plan, which[1])
        return lanes.Ticket(lanes.label_of(*which), weight, origin), launch

    def review(model: Any, plan: Plan, ticket: lanes.Ticket, flight: Any, rest: Any) -> Any:
        history, end = sampler.review(model, rest._replace(flight=flight))
        digits, survey = totals.terms_of(lanes.entry_of(ticket, end))
        by_field = [x.astype(np.int32) for field in zip(*digits, strict=True) for x in field]
        return *parted(history), end.over, (by_field, survey, plan.replicates == 1)

    def start(model: Any, _: Plan, vacant: Array, launch: Any, flight: Any, rest: Any) -> Any:
        return parted(sampler.start(model, rest._replace(flight=flight), vacant, launch))

    def step(model: Any, _: Plan, flight: Any) -> Any:
        return (like(sampler.step(model, flight), flight),)

    def note(model: Any, _: Plan, ticket: lanes.Ticket, flight: Any, rest: Any) -> Any:
        return (sampler.ledger.notes(model, rest._replace(flight=flight), ticket) if sampler.ledger else [],)

    drawing, drawn = _function(sampler, draw, {"which": (whole, whole)}, ["ticket", "launch"])
    reviewing, reviewed = _function(sampler, review, {"ticket": drawn["ticket"], **lane}, [*lane, "vacant", "terms"])
    starting, _ = _function(sampler, start, {"vacant": reviewed["vacant"], "launch": drawn["launch"], **lane}, [*lane])
    stepping, _ = _function(sampler, step, {"flight": history.flight}, ["flight"])
    noting, noted = _function(sampler, note, {"ticket": drawn["ticket"], **lane}, ["notes"])

    _, shared, plan = sampler.blank()
    trees = drawn | noted | lane | dict(zip(("digits", "survey"), reviewed["terms"], strict=False))
    sizes = {name.upper(): len(jax.tree.leaves(tree)) for name, tree in trees.items()}
    macros = sizes | {
        "PLAN": jax.eval_shape(words_of, jax.tree.map(lambda x: x[None], plan)).size,
        "ROOM": sampler.ledger.size if sampler.ledger else 0,
        "CELLS": totals.CELLS,
        "IDLE": f"({totals.IDLE})",
        "REPLICATES": totals.REPLICATES,
        "SHARED": "".join(f"const {type_of(x.dtype)} *__restrict__ shared{k}, " for k, x in enumerate(shared)),
        "PASS_SHARED": "".join(f"shared{k}, " for k in range(len(shared))),
    }
    parts = [*(f"#define {name} {value}" for name, value in macros.items()), _PRELUDE]
    text = "\n".join([*parts, drawing, reviewing, starting, stepping, noting, _KERNELS])
    return KernelSource(text, sizes["TICKET"] + sizes["FLIGHT"] + sizes["REST"], sizes["TICKET"] + sizes["LAUNCH"])
