"""The source of a sampler's kernels. Each of its functions is traced for one lane, on arrays of 32-bit words.

They are traced as for a CPU, so `when` becomes a branch, and a warp skips what its points do not need.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fused.printer import TYPES, Memory, Printer
from jaxpeb._engine import lanes, tally
from jaxpeb._engine.sampler import Packed

THREADS = 128  # of a block
HERE = Path(__file__).parent


def words_of(plan):
    """The table with each rung's coefficients side by side, in fours; and then the other leaves in their order."""
    table = np.pad(plan.model.table.T, ((0, 0), (0, -len(plan.model.table) % 4)))
    leaves = jax.tree.leaves((table, plan._replace(model=plan.model.numbers)))
    words = np.concatenate([np.ravel(x).view(np.uint32) for x in leaves])
    return np.pad(words, (0, -len(words) % 4))


def _read(dtype, word):
    return f"({word} != 0)" if dtype == np.bool_ else f"as<{TYPES[dtype.name]}>({word})"


def _plan_in_memory(sampler):
    """An example of a plan, and the value of each of its leaves by `words_of`."""
    plan = sampler.blank()[1]
    rows, columns = plan.model.table.shape
    rows += -rows % 4
    offset, values = rows * columns, []
    singles = plan._replace(model=list(plan.model.numbers), seed=list(plan.seed))
    for x in jax.tree.leaves(singles):
        form = _read(x.dtype, f"__ldg(plan + {offset} + {{}})")
        values.append(Memory(form) if x.ndim else form.format(0))
        offset += x.size
    return (singles, plan.model.table), [*values, Memory(f"of_four(plan + {{1}} * {rows} + {{0}} / 4 * 4, {{0}} % 4)")]


def _function(sampler, work, given, results):
    """C++ for work(model, plan, *given), which returns `results`, and their shapes. Each name is an array of words."""
    in_memory, arguments = _plan_in_memory(sampler)

    def traced(plan, table, *trees):
        return work(sampler.unpack(Packed(plan.model, table)), plan, *trees)

    jaxpr, shapes = jax.make_jaxpr(traced, return_shape=True)(*in_memory, *given.values())
    printer, shapes = Printer(), dict(zip(results, shapes, strict=True))
    for name, tree in given.items():
        arguments += [printer.variable(x, _read(x.dtype, f"{name}[{k}]")) for k, x in enumerate(jax.tree.leaves(tree))]
    values = iter(printer.call(jaxpr, arguments))
    for name, tree in shapes.items():
        for k, x in enumerate(jax.tree.leaves(tree)):
            kind = "float" if x.dtype == np.float32 else "word"
            printer.lines.append(f"{name}[{k}] = as<word>(({kind}){next(values)});")
    head = ", ".join(f"{'const ' * (name not in results)}word *{name}" for name in {"plan": None} | given | shapes)
    return "\n".join([f"DEVICE void {work.__name__}({head}) {{", *printer.lines, "}"]), shapes


class Source(NamedTuple):
    text: str
    sizes: dict[str, int]  # in words


@cache
def source_of(sampler):
    history = jax.eval_shape(lambda: sampler.vacant(jnp.zeros(()), False))
    flight, rest, whole = history.flight, history._replace(flight=None), jax.ShapeDtypeStruct((), np.int32)

    def parted(after):
        after = jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), after, history)
        return after.flight, after._replace(flight=None)

    def draw(model, plan, which):
        launch, weight, place = sampler.draw(model, plan, which[1])
        return lanes.Ticket(lanes.label_of(*which), weight, place), launch

    def review(model, _, ticket, flight, rest):
        history, end = sampler.review(model, rest._replace(flight=flight))
        digits, survey = tally.terms_of(lanes.entry_of(ticket, end))
        by_field = [x.astype(np.int32) for places in zip(*digits, strict=True) for x in places]
        return *parted(history), end.over, (by_field, survey)

    def start(model, _, free, launch, flight, rest):
        return parted(sampler.start(model, rest._replace(flight=flight), free, launch))

    def step(model, _, flight):
        return parted(jax.tree.map(jnp.zeros_like, rest)._replace(flight=sampler.step(model, flight)))[:1]

    drawing, drawn = _function(sampler, draw, {"which": (whole, whole)}, ["ticket", "launch"])
    lane = {"flight": flight, "rest": rest}
    reviewing, reviewed = _function(sampler, review, {"ticket": drawn["ticket"], **lane}, [*lane, "free", "terms"])
    starting, _ = _function(sampler, start, {"free": reviewed["free"], "launch": drawn["launch"], **lane}, [*lane])
    stepping, _ = _function(sampler, step, {"flight": flight}, ["flight"])

    trees = drawn | lane | dict(zip(("digits", "survey"), reviewed["terms"], strict=True))
    sizes = {name.upper(): len(jax.tree.leaves(tree)) for name, tree in trees.items()}
    sizes |= {"PLAN": len(words_of(sampler.blank()[1])), "THREADS": THREADS}
    constants = sizes | {"CELLS": lanes.CELLS, "IDLE": lanes.IDLE, "REPLICATES": tally.REPLICATES}
    parts = [f"#define {name} ({value})" for name, value in constants.items()]
    parts += [(HERE / "prelude.h").read_text(), drawing, reviewing, starting, stepping]
    return Source("\n".join([*parts, (HERE / "kernels.cu").read_text()]), sizes)
