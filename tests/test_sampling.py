"""Steered copies, phase shifts and roulette leave the mean alone. benchmarks/sampling.py runs the long versions."""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, LAMINAR, SEOM, STANDARD, agree, approx, measure, near, params_of, rows_of, setup_of

import jaxpeb
from jaxpeb._engine import lanes, scheduler, totals
from jaxpeb._engine.totals import CELLS, Survey
from jaxpeb._flight.common.estimate import estimate
from jaxpeb._flight.common.peak import peak_at
from jaxpeb._flight.common.proposal import DEFENSIVE, concentrate
from jaxpeb._flight.common.stopping import Goal, first_stage, next_stage
from jaxpeb._flight.tuned.efficiency import aim, passes
from jaxpeb._measurements.simulation import ensemble


@pytest.mark.parametrize(
    ("p", "tactic"),
    [
        (STANDARD._replace(q_p=3e-6, tau_s=0.01, alpha_z=0.01), "copies"),
        (LAMINAR._replace(q_p=1e-6, tau_s=0.03, e_p=0.01), "jitter"),
        (LAMINAR._replace(q_p=1e-6, tau_s=0.03, i_p=0.01), "new_latitude"),
        (STANDARD._replace(q_p=5e-5, tau_s=0.01, alpha_z=0.01), "little_hope"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_each_tactic_agrees_with_plain_counting(p, tactic):
    aimed, plain = measure(p, 8000), measure(p, 80_000, importance=False, key=jax.random.key(1))
    assert 0 < abs(getattr(SEOM.unpack(aimed.model).tactics, tactic)) < np.inf
    assert agree(aimed.result, plain.result)
    np.testing.assert_array_equal(plain.totals.caught, plain.totals.hits)


def test_roulette_keeps_the_mean_even_where_hits_are_likely(tamper):
    p = STANDARD._replace(tau_s=0.01)
    usual = measure(p, 10_000)
    for copies in (0, 3):
        tamper(
            lambda m, copies=copies: m._replace(
                tactics=m.tactics._replace(copies=copies, little_hope=0.005, allowance=60)
            )
        )
        thinned = measure(p, 60_000)
        assert thinned.result.hits / thinned.result.n < 0.5 * usual.result.hits / usual.result.n
        assert agree(thinned.result, usual.result)


@pytest.mark.parametrize("tau_s", [1e-4, 1e-5])
def test_gauss_limit(tau_s):
    p = jaxpeb.Params(1e-8, tau_s, 2e-3, 0.05, 1e-3)
    restoring = tau_s + p.alpha_z
    height = p.h_gas * np.sqrt(p.alpha_z / restoring / (1 + restoring / (tau_s + 1)))
    r = jaxpeb.simulate(p, KEY, rtol=0.01, max_steps=5e7)  # a pass that is overlooked makes it dearer, and warns
    assert abs(r.epsilon - p.q_p / (np.sqrt(2 * np.pi) * p.eta * height)) < 3 * r.error + 0.01 * r.epsilon


def test_the_dearest_survey_point_takes_a_thousandth_of_the_steps():
    row = max(rows_of("survey.csv"), key=lambda row: row["steps_to_2_percent"])
    found = measure(params_of(row), 1024)
    assert (
        found.totals.steps.sum() * (found.result.error / found.result.value / 0.02) ** 2
        < row["steps_to_2_percent"] / 1000
    )
    # The survey's own value has two hits, and brute force cannot afford the point. The rate has another sampler.
    rate, flux = jaxpeb.simulate_rate(params_of(row), KEY, rtol=0.01), 4 * np.pi * row["eta"] * row["tau_s"]
    assert found.result.error < 0.1 * found.result.value
    assert near(found.result, rate.rate / flux, rate.error / flux)


def test_errors_are_honest_and_limits_valid_with_copies():
    """The scatter of 50 values is itself good to 10%, so 30% is three standard errors."""
    p = STANDARD._replace(q_p=3e-8, tau_s=3e-3, e_p=3e-3, i_p=1e-3)
    runs = [jaxpeb.simulate(p, key, n=512, sampling="importance") for key in jax.random.split(KEY, 50)]
    epsilon, error, limit = np.transpose([(r.epsilon, r.error, r.upper_limit) for r in runs])
    assert epsilon.std(ddof=1) / np.sqrt(np.mean(error**2)) == approx(1, abs=0.3)
    assert (limit < epsilon.mean()).sum() <= 2.5 + 3 * np.sqrt(2.5)


def test_held_pebbles_are_reported_and_take_under_half_of_the_steps(tamper):
    """Brute force: 234 of 100,000 are held."""
    p = STANDARD._replace(alpha_z=1e-4, i_p=0.02)
    thinned = measure(p, 12_000)
    held, count = thinned.result.held, thinned.result.unresolved
    assert abs(held - 234e-5) < 3 * 234e-5 * np.sqrt(2 / count + 1 / 234)  # 2 allows for the weights
    tamper(lambda m: m._replace(frame=m.frame._replace(max_steps=m.tactics.allowance)))
    assert measure(p, 12_000).totals.steps.sum() > 0.5 * thinned.totals.steps.sum()


def test_a_peak_is_a_density_and_is_drawn_from():
    uniform = (jnp.arange(200_000.0) + 0.5) / 200_000
    for centre, width in 10 ** np.random.default_rng(3).uniform([-1, -2.5], [0.5, 1], (8, 2)):
        peak = peak_at(jnp.asarray(-centre), jnp.asarray(width))
        x = peak.draw(uniform)
        assert peak.over_uniform(2 * uniform - 1).mean() == approx(1, abs=1e-3)
        assert np.abs(x).max() <= 1.001
        for edge in (-0.9, -0.3, 0.5):
            below = peak.over_uniform(-1 + (edge + 1) * uniform).mean() * (edge + 1) / 2
            assert below == approx((x < edge).astype(float).mean(), abs=1e-3)
        assert peak.over_uniform(x).min() >= 1 / 8


def test_crossings_lie_on_the_planets_epicycle():
    e, rng = 0.01, np.random.default_rng(6)
    anomaly, (x, y, drift) = rng.uniform(-1, 1, 100), e * rng.uniform([-0.95, -3, -1], [-0.3, 3, 1], (100, 3)).T

    def path(t):
        cosine, sine = e * np.cos(anomaly + t), e * np.sin(anomaly + t)
        return (x + cosine, y + drift * t - 2 * sine), (-sine, drift - 2 * cosine), (-cosine, 2 * sine)

    for time, position, velocity in aim._crossings(passes.Pass(None, *jax.device_put(path(0)), None, None), e):
        # The arctangent is good to 2e-3, and the planet's speed and acceleration reach 2 e.
        np.testing.assert_allclose((position, velocity), path(np.asarray(time))[:2], atol=4e-3 * e)
        np.testing.assert_allclose(position[0], 0, atol=1e-5 * e)


def test_launches_favour_large_scores_that_come_cheaply():
    phi = np.linspace(-np.pi, np.pi, CELLS + 1)[1:] - np.pi / CELLS
    score, steps = np.where(abs(phi) < 0.5, 10.0, 1.0), np.where(abs(phi) > 2.5, 1e4, 100.0)
    turns, probability = concentrate(Survey(phi, score, steps, 0 * phi), 1.0, copying=True)
    large, usual, dear = np.interp([0, 1.5, 3], phi, np.diff(probability) / np.diff(turns))
    assert large > 2 * usual > 2.4 * dear > 2.4 * DEFENSIVE


def test_a_pilot_flies_a_second_round_unless_the_first_has_resolved_the_hits():
    def recorded(experiment):
        stages, sums = [], None
        with suppress(StopIteration):
            while True:
                stages.append(experiment.send(sums))
                sums = yield stages[-1]
        return stages

    def rounds(p):
        (stages,) = scheduler.run_all(
            [recorded(ensemble._experiment(None, setup_of(p, 64), None, SEOM))], SEOM, lanes.CPU
        )
        return sum(stage.before is None for stage in stages if isinstance(stage, scheduler.Stage))

    assert (rounds(STANDARD), rounds(STANDARD._replace(q_p=3e-5))) == (2, 1)


def test_the_first_stage_shrinks_for_pebbles_that_take_very_long():
    assert [first_stage(Goal(0.02), steps) for steps in (300, 2e4, 1e5, 1e7)] == [1024, 576, 192, 64]


def test_one_large_score_does_not_size_the_next_stage():
    def added(caught):
        seen = totals.Totals(*np.full((6, 64), 100.0), further=())._replace(caught=caught)
        result = estimate(seen, 1.0)
        return next_stage(Goal(float(result.error / result.value) / 3), result, seen) / result.n

    scattered = np.resize([0.5, 1.5], 64)
    assert added(scattered) == approx(9, abs=0.2)
    assert 2 < added(np.r_[scattered[1:], 20]) < 4


def test_sums_are_exact_in_any_order():
    rng = np.random.default_rng(4)
    score = (10 ** rng.uniform(-7, 3, 5000)).astype(np.float32)
    log = totals.Log(rng.integers(-1, 1024, 5000, np.int32), score, score, score, np.floor(1e5 * score), score)
    one, other = (
        totals.with_log(
            totals.no_sums_of(2, jnp.int32, SEOM), jax.tree.map(lambda x, k=k: jnp.asarray(x[k]), log)
        ).digits
        for k in (slice(None), rng.permutation(5000))
    )
    np.testing.assert_array_equal(one, other)
    second = totals.totals_of(np.asarray(one[1]))
    assert second.caught.sum() == approx(score[log.label >= 512].sum(dtype=float), rel=1e-12)
    assert second.steps.sum() == log.steps[log.label >= 512].sum(dtype=float)


def test_hits_of_negligible_weight_give_no_false_limit():
    """Copies that are steered far out of a thin layer hit with weights near 0."""
    p = jaxpeb.Params(1.88e-10, 0.0201, 1.42e-3, 0.0739, 2.04e-6, 1.04, 7.61e-3, 2.88e-3)
    for key in jax.random.split(KEY, 6):
        r = measure(p, 4096, key=key).result
        assert (r.hits > 0) == (r.value > 0)
        assert r.error > 0
        assert r.upper_limit > 1e-5
