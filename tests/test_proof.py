"""The guard round the fused kernels, tried by planting faults in their build for the CPU."""

import re
import signal
import uuid
import warnings
from functools import cache

import jax
import pytest
from conftest import KEY, SEOM, STANDARD, finish, setup_of, start

import jaxpeb
from jaxpeb._engine.fused import binaries, replay, trial
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation import kernel, proving

pytestmark = pytest.mark.usefixtures("cpu")
GIVEN = setup_of(STANDARD).given
SOURCE, REPLAY = binaries.source, cache(replay.Replay)
REVIEWED, STEPPED = "if (vacant) add_up(", "step(PASS_SHARED plan, flight);"
FASTER = "flight[3] = as<word>(1.002f * as<float>(flight[3]));"
# What each fault replaces in the kernel's source and with what, and the words of its verdict.
FAULTS = {
    "doubled score": ("as<int>(terms[k]));", "as<int>(terms[k]) * (k / 3 == 3 ? 2 : 1));", "in its sums"),
    "endless pebbles": (REVIEWED, "vacant = 0; " + REVIEWED, "in its steps"),
    "wrong launch": ("(word)(slot + offsets[job])", "(word)(slot + offsets[job] + 1)", "in its launches"),
    "wrong plan": ("ticket[0] / CELLS * PLAN", "ticket[0] / CELLS % 256 * PLAN", "differs from JAX"),
    "drift 0.2% too fast": (STEPPED, f"{{ {FASTER} {STEPPED} }}", "in its steps"),
    "lost pebbles": (REVIEWED, "if (vacant && lane % 50) add_up(", "pebbles left"),
    "stale later rounds": ("store<REST>(own_rest", "if (!round) store<REST>(own_rest", "cut into launches"),
}  # fmt: skip
# A card fuses products into sums, and its division and functions are a few units off in the last place.
# It does not reorder sums, which would cancel what a compensated sum has saved, and so would be a fault.
AS_A_CARD = '#ifdef __x86_64__\n#pragma GCC target("fma")\n#endif\n'
AS_A_CARD += '#pragma GCC optimize("O2", "fp-contract=fast", "reciprocal-math", "no-signed-zeros")\n'
AS_A_CARD += "".join(f"#define {f}(x) ({f}(x) * 1.00000024f)\n" for f in ("expf", "logf", "sqrtf", "rsqrtf", "cbrtf"))


@pytest.fixture
def card(monkeypatch):
    """The CPU passes for an NVIDIA card with software of its own. Call it to act as a new process."""
    monkeypatch.delenv("JAXPEB_KERNEL", raising=False)
    monkeypatch.setattr(kernel, "is_nvidia", lambda _: True)
    monkeypatch.setattr(proving, "Replay", REPLAY)
    software = str(uuid.uuid4())
    monkeypatch.setattr(proving, "_name_of_crash", lambda: software)

    def restart():
        monkeypatch.setattr(kernel, "_verdicts", {})
        kernel._warn_once.cache_clear()

    restart()
    return restart


@pytest.fixture
def plant(monkeypatch):
    """plant(old, new) changes the source of the rate's kernel, and of no other."""

    def install(old, new, sampler=None):
        def source(which):
            found = SOURCE(which)
            assert found.text.count(old) == 1
            return found._replace(text=found.text.replace(old, new)) if which == (sampler or RateSampler()) else found

        monkeypatch.setattr(binaries, "source", source)

    return install


def test_it_is_the_default_once_proved_and_the_verdict_is_kept(card, monkeypatch):
    assert jax.jit(lambda p: kernel.layout_for(SEOM, (p, GIVEN[1])).blocks)(GIVEN[0])
    card()
    monkeypatch.setattr(proving, "_proved", lambda *_: "it is proved twice")
    assert kernel.layout_for(SEOM, GIVEN).blocks
    with jax.enable_x64(True):
        assert not kernel.layout_for(SEOM, GIVEN).blocks
    monkeypatch.setenv("JAXPEB_KERNEL", "xla")
    assert not kernel.layout_for(SEOM, GIVEN).blocks


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_one_program_is_found_before_its_first_result(name, card, plant, monkeypatch):
    plant(*FAULTS[name][:2])
    for _ in range(2):  # the second time from the kept verdict
        with pytest.warns(jaxpeb.JaxpebWarning, match=f"{FAULTS[name][2]}.*JAXPEB_KERNEL=xla"):
            found = jaxpeb.simulate_rate(STANDARD, KEY, n=1000)
        assert kernel.latest == "xla"
        assert jaxpeb.simulate_rate(STANDARD, KEY, n=1000) == found  # and without a second warning
        card()
        monkeypatch.setattr(proving, "_proved", lambda *_: "")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [SEOM, RateSampler()], ids=["epsilon", "rate"])
def test_the_rounding_of_a_card_is_no_fault(sampler, card, plant):
    plant("// This reads the same bits as another type.\n", AS_A_CARD, sampler)
    assert kernel.layout_for(sampler, GIVEN).blocks


def test_an_error_is_warned_of_once_and_is_not_kept(card, monkeypatch):
    def missing(*_):
        raise ModuleNotFoundError("No module named 'cuda'")

    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(binaries, "_target", missing)
        for _ in range(2):
            assert jaxpeb.simulate(STANDARD, KEY, n=1000).hits > 0
    (warning,) = caught
    assert re.search("No module named 'cuda'.*cuda13", str(warning.message))
    assert kernel.latest == "xla"
    card()
    assert kernel.layout_for(SEOM, GIVEN).blocks


@pytest.mark.parametrize("lost", [False, True], ids=["out of memory", "illegal address"])
def test_a_failed_launch_is_remembered_if_the_card_is_lost(lost, card, monkeypatch, command):
    def failing(*_):
        raise RuntimeError("CUDA_ERROR_OF_SOME_KIND\nand many lines")

    with monkeypatch.context() as patch:
        patch.setattr(trial.Trial, "_launch", failing)
        patch.setattr(proving, "_still_works", lambda: not lost)
        said = command("simulate -n 1000", code=2 if lost else 0)[1]
    assert "CUDA_ERROR_OF_SOME_KIND" in said
    assert not lost or "JAXPEB_KERNEL=xla" in said
    card()
    out, said = command("simulate -n 1000 --json")
    assert (out["kernel"], "in an earlier proof it crashed" in said) == (("xla", True) if lost else ("fused", False))
    # Asking for the fused round proves it again, and a proof that passes clears the card for other programs.
    monkeypatch.setenv("JAXPEB_KERNEL", "fused")
    assert command("simulate -n 1000 --json")[0]["kernel"] == "fused"
    assert not proving.cache.recalled(proving._name_of_crash(), jax.devices("cpu")[0])


PLANTED = """
import sys
from jaxpeb._interface.cli.main import main
from jaxpeb._engine.fused import binaries
from jaxpeb._engine.fused import trial
from jaxpeb._measurements.simulation import kernel
from jaxpeb._measurements.simulation import proving
source, (software, fault), sys.argv[1:] = binaries.source, sys.argv[1:], ["simulate", "-n", "1000"]
kernel.is_nvidia, proving._name_of_crash, trial._LONGEST = lambda _: True, lambda: software, 3
binaries.source = lambda x: source(x)._replace(text=source(x).text.replace("int round = 0;", "int round = 0;" + fault))
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [("*(volatile int *)8 = 0;", -signal.SIGSEGV, "did not end"), ("while (peek(counters) >= 0);", 2, "it hung")],
    ids=["crash", "hang"],
)
def test_the_run_after_a_proof_that_crashed_or_hung_works(fault, code, words):
    jaxpeb.simulate(STANDARD, KEY, n=1000)  # which compiles XLA's kernel for both
    line = ("-c", PLANTED, uuid.uuid4(), fault)
    said = finish(start(*line), code)[1]
    assert code < 0 or re.search("hung.*JAXPEB_KERNEL=xla", said)
    out, said = finish(start(*line))
    assert "kernel xla" in out
    assert re.search(f"{words}.*JAXPEB_KERNEL=xla", said)
