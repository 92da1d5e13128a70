"""Every primitive that the fused round prints, built with g++, against JAX."""

import ctypes
import operator
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import UNOPTIMISED
from jax import lax
from jax.scipy.ndimage import map_coordinates
from programs import generated

from jaxpeb._base.runtime.xla import keep
from jaxpeb._engine.fused import cpu as host
from jaxpeb._engine.fused import cuda, printer
from jaxpeb._engine.fused.parameters import check_parameters
from jaxpeb._engine.fused.primitives import RULES
from jaxpeb._engine.fused.values import Unprintable, flat, type_of

pytestmark = pytest.mark.usefixtures("cpu")
PRELUDE = Path(printer.__file__).with_name("prelude.h").read_text(encoding="utf-8")
PROGRAMS = 24
RNG = np.random.default_rng(0)


def pairs(values, dtype):
    return [x.ravel() for x in np.meshgrid(*[np.array(values).astype(dtype)] * 2)]


FLOATS = pairs([0, -0.0, 1, -1, 0.3, -0.7, 2.5, 3.5, -40.5, 300, 3e9, -3e9, 1e30, np.inf, -np.inf, np.nan], "float32")
WHOLE = [0, 1, -1, 2, 5, -7, 8, 16, 31, 32, 100, -128, 2**15, 2**31 - 1, -(2**31)]
KINDS = ("int32", "uint32", "int16", "uint16", "int8", "uint8")
BLOCK, ROW, TABLE = (RNG.normal(size=shape).astype("float32") for shape in ((2, 3, 4), 4, (9, 10, 11)))
NODES, PLACES = np.cumsum(RNG.random(100), dtype="float32"), np.array([-20, -1, 0, 2, 3, 8, 9, 2**31 - 1], "int32")

UNARY = "floor ceil sqrt rsqrt cbrt log log1p exp exp2 expm1 sin cos tan asin acos atan erf erfc sinh cosh tanh asinh"
UNARY += " acosh atanh neg abs sign square logistic is_finite round"
BINARY = "add sub mul div rem min max eq ne lt le gt ge"
BITWISE = "bitwise_and bitwise_or bitwise_xor"
SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"


def each(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def of_floats(a, b):
    conversions = [a.astype(kind) for kind in (*KINDS, bool)] + [lax.bitcast_convert_type(a, "uint32")]
    powers = [lax.integer_pow(a, n) for n in (-3, -1, 0, 1, 2, 5)]
    others = [jnp.round(a), lax.clamp(b, a, np.float32(2)), jnp.where(a < b, a, b)]
    return each(UNARY, a) + each(f"{BINARY} pow atan2", a, b) + conversions + powers + others


def of_whole_numbers(a, b):
    signed = each("abs", a) if a.dtype.kind == "i" else []
    others = [a**3, a.astype("float32"), a.astype("int8"), a.astype("uint32"), a.astype(bool)]
    return each(f"{BINARY} {BITWISE} {SHIFTS}", a, b) + each("neg sign square bitwise_not", a) + signed + others


def moves(x):
    return [
        *(x.reshape(4, 6), lax.reshape(x, (6, 4), (2, 0, 1)), x.transpose(2, 0, 1), x[::-1, :, ::-1], x[1, :, 1::2]),
        *(jnp.broadcast_to(x[:, :1], (2, 2, 3, 4)), jnp.concatenate([x, x[:, :1]], 1), jnp.stack([x, -x], 2)),
        *(
            *jnp.split(x, [1], 2),
            *jnp.unstack(x, axis=1),
            lax.pad(x, np.float32(7), [(0, 0, 0), (-1, 2, 0), (1, 0, 1)]),
        ),
        *(
            lax.broadcasted_iota("int32", (2, 3), 1),
            lax.stop_gradient(x),
            lax.optimization_barrier(x),
            jnp.copy(x),
            jnp.tile(x, 2),
        ),
    ]


def reductions(x, row):
    holed = x.at[0, 1, 2].set(np.nan)
    return [
        *(f(y, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for y, axis in ((x, (0, 2)), (holed, 1))),
        *(f(y, 2) for f in (jnp.argmax, jnp.argmin) for y in (jnp.round(x), holed)),
        *(f(x, 1, reverse=back) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for back in (False, True)),
        *((x > 0).all(0), (x > 0).any(1), x @ row, jnp.einsum("abc,adc->adb", x, x), jnp.linalg.norm(row)),
        jax.grad(lambda y: (y * y).sum() + jnp.sin(y).sum())(row),
    ]


def look_ups(k, x, table):
    j = k % 3
    updates = x[0, 0].at[jnp.stack([k, j, j + 1])]
    return [
        *(y.at[k, j].get(mode=mode) for y in (x, table) for mode in ("clip", "fill")),
        *(y.at[jnp.stack([k, j]), 1:3, j].get(mode=mode) for y in (x, table) for mode in ("clip", "fill")),
        *(lax.dynamic_slice(y, (k, j, k), (1, 2, 2)) for y in (x, table)),
        *(lax.dynamic_update_slice(x, x[:1, :2, :2], (k, j, k)), x.at[:, k].set(1.0), x.at[k].add(1.0, mode="clip")),
        *(getattr(updates, how)(x[1, 1, :3]) for how in ("add", "multiply", "min", "max")),
        jnp.take_along_axis(x[0], jnp.stack([k, j, j])[:, None], 1, mode="clip"),
        lax.select_n(j, x[0, 0], x[0, 1], x[0, 2]),
        # Of these large arrays, only the elements that are looked up are worked out.
        *(y.ravel().at[k * 37].get(mode="clip") for y in (jnp.exp(table.T[::-1]), jnp.pad(table, 1)[5:, 5:])),
        jnp.stack([table, 2 * table], -1).at[1, j, k, j].get(mode="clip"),
        jnp.linspace(0, 1, 200).at[k * 25].get(mode="clip"),
    ]


def interpolations(x, nodes, table):
    sides = (jnp.searchsorted(nodes, 10 * x, side) for side in ("left", "right"))
    return *sides, jnp.interp(10 * x, nodes, jnp.sin(nodes)), map_coordinates(table, [jnp.clip(x, -9, 9)] * 3, 1)


def root(x):
    """Newton's iteration, which takes more turns for some numbers than for others."""
    return lax.while_loop(lambda y: abs(y * y - x) > 1e-4 * x, lambda y: 0.5 * (y + x / y), x)


def control(k, row):
    def swap(pair, x):
        return (pair[1], pair[0] + x * row[0]), jnp.stack(pair)

    constant = jax.jit(lambda k: jnp.asarray(NODES).at[k].get(mode="clip"))
    return [
        *(lax.scan(swap, (row[0], row[1]), row, reverse=back) for back in (False, True)),
        lax.switch(k, [jnp.sin, jnp.cos, operator.neg], row),
        lax.while_loop(lambda s: s[0] < k % 5, lambda s: (s[0] + 1, s[1][::-1] * row), (0 * k, row)),
        *(lax.fori_loop(0, 3, lambda _, x: x * x, row), jax.nn.relu(row), jax.checkpoint(jnp.sin)(row), constant(k)),
        jax.value_and_grad(lambda x: keep(x * keep(x)).sum())(row),
        jax.vmap(jax.vmap(root))(jnp.array([[1.0, 9.0], [400.0, 2.0]]) + 0 * row[0]),
    ]


# Each function, the arguments that differ from call to call, and the others.
CASES = {
    "floats": (of_floats, FLOATS, []),
    **{kind: (of_whole_numbers, pairs(WHOLE, kind), []) for kind in KINDS},
    "bools": (lambda a, b: [~a, *each(f"{BITWISE} eq ne min max", a, b)], pairs([0, 1], bool), []),
    "moves": (moves, [BLOCK[None]], []),
    "reductions": (reductions, [BLOCK[None]], [ROW]),
    "look-ups": (look_ups, [PLACES], [BLOCK, TABLE]),
    "interpolations": (interpolations, [FLOATS[0][:16]], [NODES, TABLE]),
    "control": (control, [PLACES], [ROW]),
}


def printed(function, *arguments):
    """A C++ function of the arguments and then the results, and the shapes of those."""
    jaxpr, writer = jax.make_jaxpr(function)(*arguments), printer.Printer()

    def in_memory(number, x):
        return writer.array(x, lambda *k: f"x{number}[{flat(k, x.shape)}]")

    for number, x in enumerate(writer.call(jaxpr, list(map(in_memory, range(99), arguments))), len(arguments)):
        writer.lines += [f"x{number}[{k}] = {text};" for k, text in enumerate(printer.elements(x))]
    head = ", ".join(f"{type_of(x.dtype)} *x{k}" for k, x in enumerate([*arguments, *jaxpr.out_avals]))
    return "\n".join([PRELUDE, f"KERNEL f({head}) {{", *writer.lines, "}"]), jaxpr.out_avals


@pytest.mark.parametrize("name", CASES)
def test_printed_code_gives_what_jax_gives(name, tmp_path):
    function, varied, fixed = CASES[name]
    text, shapes = printed(function, *(x[0] for x in varied), *fixed)
    (tmp_path / "f.so").write_bytes(
        host.build(text, "-fsanitize=undefined,float-cast-overflow", "-fno-sanitize-recover")
    )
    built, jitted = ctypes.CDLL(str(tmp_path / "f.so")).f, jax.jit(function)
    for row in zip(*varied, strict=True):
        found = [np.zeros(x.shape, x.dtype) for x in shapes]
        built(*(np.array(x).ctypes for x in (*row, *fixed)), *(x.ctypes for x in found))
        for number, (ours, theirs) in enumerate(zip(found, jax.tree.leaves(jitted(*row, *fixed)), strict=True)):
            close = partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)
            same = close if ours.dtype == np.float32 else np.testing.assert_array_equal
            same(ours, theirs, err_msg=f"result {number} at {row}")


def test_generated_programs_give_what_jax_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(printer, "_MOST_NAMES", 10**6)  # for all of them together
    programs = [generated(seed) for seed in range(PROGRAMS)]
    arguments = np.random.default_rng(1).uniform(-2, 2, (8, 3)).astype("float32")
    text, shapes = printed(lambda x: [program(x) for program in programs], arguments[0])
    (tmp_path / "f.so").write_bytes(host.build(text, "-O0"))
    built = ctypes.CDLL(str(tmp_path / "f.so")).f
    expected = jax.jit(lambda x: [program(x) for program in programs], compiler_options=UNOPTIMISED)
    for x in arguments:
        found = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        built(x.ctypes, *(y.ctypes for y in found))
        for seed, (ours, theirs) in enumerate(zip(found, expected(x), strict=True)):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4, err_msg=f"program {seed} at {x}")


def test_the_cases_hold_every_primitive_that_has_a_rule(monkeypatch):
    spies = {name: Mock(wraps=rule) for name, rule in RULES.items()}
    monkeypatch.setattr(printer, "RULES", spies)
    for function, varied, fixed in CASES.values():
        printed(function, *(x[0] for x in varied), *fixed)
    assert [name for name, spy in spies.items() if not spy.called] == []


def test_a_parameter_that_a_later_jax_may_add_is_not_guessed():
    with pytest.raises(Unprintable, match="add with a value of saturate"):
        check_parameters("add", {"saturate": True})


def test_all_of_it_compiles_for_a_gpu():
    pytest.importorskip("cuda.bindings.nvrtc")
    for function, varied, fixed in CASES.values():
        text = printed(function, *(x[0] for x in varied), *fixed)[0]
        assert cuda.build(text, "7.5", "-DBLOCKS=1")[0].startswith(b"\x7fELF")


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "primitive sort"),
        (lambda x: x.astype("float16"), "float16"),
        (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((4,), "float32"), x), "pure_callback"),
        (lambda x: x.at[1].apply(jnp.sin), "scatter with a value of update_jaxpr"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=0.1)), "exp with a value of accuracy"),
        (lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32), "a value of precision"),
        (lambda x: lax.dot(*[x.astype("int8")] * 2, preferred_element_type="int32"), "result of another type"),
        (lambda x: lax.pad(x[:0], x[0], [(1, 1, 0)]), "an empty array"),
        (lambda x: jnp.tile(x, 20_000).sum(), "more than 40,000 operations"),
    ],
)
def test_what_cannot_be_printed_is_named(function, cause):
    with pytest.raises(Unprintable, match=cause):
        printed(function, ROW)
