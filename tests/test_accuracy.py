"""Is the measured efficiency right? benchmarks/validate.py runs the long versions."""

import jax
import numpy as np
import pytest
from conftest import KEY, LAMINAR, STANDARD, agree, approx, params_of, rows_of

import jaxpeb
from jaxpeb._engine.ensemble import prepare
from jaxpeb._kernels.model import Settings
from jaxpeb._physics.params import as_arrays

REFERENCE = rows_of("efficiency.csv")
ignore_unresolved = pytest.mark.filterwarnings("ignore:.*unresolved")


def matches(result, row):
    return abs(result.epsilon - row["epsilon"]) < 0.01 * row["epsilon"] + 3 * np.hypot(result.error, row["epsilon_err"])


def ensemble(p, importance=True, **settings):
    return prepare(as_arrays(p), as_arrays(Settings(**settings)), KEY, False, importance)


def measure(p, n, **settings):
    prepared = ensemble(p, **settings)
    return prepared.estimate(prepared.run(n))


@ignore_unresolved
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(f"{x:g}" for x in params_of(row)))
def test_reference_rows_by_both_samplings(row):
    p, depth = params_of(row), row["miss_depth"]
    plain = jaxpeb.simulate(p, KEY, n=60_000, miss_depth=depth)
    weighted = jaxpeb.simulate(p, jax.random.key(1), rtol=0.01, miss_depth=depth)
    assert plain.epsilon == approx(plain.hits / plain.n, rel=1e-6)
    assert weighted.error <= 0.01 * weighted.epsilon
    assert matches(plain, row)
    assert matches(weighted, row)
    assert agree(weighted, plain)


@ignore_unresolved
@pytest.mark.parametrize("row", [REFERENCE[k] for k in (0, 4, 10, 17, 20)])
def test_reference_rows_in_float64(row, x64):
    result = jaxpeb.simulate(params_of(row), KEY, rtol=0.01)
    assert result.epsilon.dtype == np.float64
    assert matches(result, row)


@pytest.mark.parametrize(("q_p", "tau_s"), [(1e-10, 1e-4), (1e-9, 0.3), (1e-7, 1.0), (1e-6, 0.1), (1e-4, 0.3)])
def test_step_and_capture_rule_are_converged(q_p, tau_s):
    p = LAMINAR._replace(q_p=q_p, tau_s=tau_s)
    usual = measure(p, 16_384)
    assert agree(measure(p, 16_384, step=0.5), usual, slack=0.005)
    # The same launches, so no noise: a tighter rule exposes energy errors in the plunge.
    assert measure(p, 16_384, capture=0.25).epsilon == approx(usual.epsilon, rel=0.005)


@pytest.mark.parametrize(
    "p",
    [
        LAMINAR._replace(tau_s=1e-3),
        LAMINAR._replace(tau_s=1e-3, eta=1e-2),
        STANDARD._replace(q_p=3e-5, tau_s=0.01, alpha_z=0.1),
        STANDARD._replace(tau_s=3e-3, e_p=0.01, i_p=0.005),
    ],
)
def test_a_pebble_past_the_point_of_no_return_never_hits(p):
    early = ensemble(p, importance=False)
    late = early._replace(model=early.model._replace(no_return=0 * early.model.edge - 2))
    short, full = early.run(2048), late.run(2048)
    assert 0 < short.hits.sum() < 2048
    assert short.steps.sum() < full.steps.sum()
    np.testing.assert_array_equal(short.hits, full.hits)


@pytest.mark.parametrize("p", [LAMINAR, STANDARD, STANDARD._replace(tau_s=0.01), STANDARD._replace(alpha_z=0.03)])
def test_hybrid_agrees_with_seom(p):
    hybrid = jaxpeb.simulate(p, KEY, rtol=0.007, method="hybrid")
    assert agree(hybrid, jaxpeb.simulate(p, jax.random.key(1), rtol=0.007), slack=0.01)


@pytest.mark.parametrize("options", [{"n": 10_000}, {"rtol": 0.03}], ids=str)
@pytest.mark.parametrize("p", [LAMINAR, STANDARD._replace(alpha_z=1e-2)], ids=["laminar", "turbulent"])
def test_error_is_honest(p, options):
    """The scatter of 50 values is itself good to 10%, so 30% is three standard errors."""
    runs = np.array([jaxpeb.simulate(p, key, **options)[:2] for key in jax.random.split(KEY, 50)])
    assert runs[:, 0].std(ddof=1) / np.sqrt(np.mean(runs[:, 1] ** 2)) == approx(1, abs=0.3)


def test_hill_scaling():
    rng = np.random.default_rng(2)
    for _ in range(3):
        p = jaxpeb.Params(1e-7, *10 ** rng.uniform([-1.5, -3, -1.6, -5, 0, -3.5, -3.5], [0, -2.7, -1.3, -3, 1, -3, -3]))
        small = p._replace(q_p=p.q_p / 8, eta=p.eta / 2, h_gas=p.h_gas / 2, i_p=p.i_p / 2, e_p=p.e_p / 2)
        half = jaxpeb.simulate(small, KEY, rtol=0.02)
        doubled = half._replace(epsilon=2 * half.epsilon, error=2 * half.error)
        assert agree(doubled, jaxpeb.simulate(p, jax.random.key(1), rtol=0.02))
