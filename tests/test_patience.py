"""Slow and trapped pebbles, the places at which a gas round the star is read, and the cap on work."""

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, STANDARD, agree, approx

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._engine import scheduler
from jaxpeb._engine.totals import REPLICATES, Totals, totals_of
from jaxpeb._flight.common.estimate import estimate
from jaxpeb._flight.common.stopping import Goal, trapped

P = jaxpeb.Params(3e-6, 0.3, 5e-3, 0.05, 0)
OUTER = 1.4


def ring(drag=1.0, headwind=1.0, known_from=0.0, check=False):
    """With so many times the drag and the headwind near the planet's orbit."""

    def share(at):
        return jnp.where(at.radius > known_from, jnp.exp(-(((at.radius - 1) / 0.2) ** 4)), jnp.nan)

    return jaxpeb.Gas(
        drag=lambda at: 1 + (drag - 1) * share(at),
        flow=lambda at: jnp.array([0.0, 1.0, 0.0]) * (1 - headwind) * at.params.eta * share(at) / jnp.sqrt(at.radius),
        outer_radius=OUTER,
        check=check,
    )


@pytest.fixture
def steps(monkeypatch):
    """Those of every parcel of pebbles that is flown."""
    found, deliver = [], scheduler._Board.deliver

    def counting(board, parcels):
        parcels = list(parcels)
        found.extend(totals_of(sums.digits).steps.sum() for _, sums in parcels)
        deliver(board, parcels)

    monkeypatch.setattr(scheduler._Board, "deliver", counting)
    return found


@pytest.mark.parametrize(("unit", "max_weight"), [(None, 1.0), (1e-4, 4.0)], ids=["epsilon", "rate"])
@pytest.mark.parametrize("hits", [0, 5])
def test_the_upper_limit_is_that_if_all_unresolved_pebbles_hit(unit, max_weight, hits):
    held, none = np.random.default_rng(0).binomial(100, 0.2, REPLICATES).astype(float), np.zeros(REPLICATES)

    def result(caught, held):
        return estimate(Totals(none + 100, caught, held, caught, held, none, ()), max_weight, unit)

    found = result(none + hits, held)
    assert found.upper_limit == result(hits + held, none).upper_limit > found.value + found.held
    assert found.value == result(none + hits, none).value
    goal = Goal(0.01, floor=0.1 * (unit or 1))
    assert not goal.negligible(found) and trapped(goal, found) and not trapped(Goal(0.01), found)


@pytest.mark.slow
@pytest.mark.parametrize(("drag", "headwind"), [(30.0, 1.0), (1.0, 0.07), (5.0, 0.2)])
def test_pebbles_that_a_ring_slows_down_are_followed_to_the_planet(drag, headwind):
    found = jaxpeb.simulate(P, KEY, rtol=0.02, gas=ring(drag, headwind))
    expected = jaxpeb.simulate(P._replace(tau_s=P.tau_s / drag, eta=P.eta * headwind), KEY)
    assert not found.unresolved and agree(found, expected, slack=0.01)


@pytest.mark.slow
def test_a_trap_is_no_evidence_against_a_hit_and_is_not_waited_for(steps):
    with pytest.warns(JaxpebWarning) as caught:
        found = jaxpeb.simulate(P, KEY, floor=0.1, gas=ring(headwind=-1.0))
    assert (found.epsilon, found.upper_limit) == (0, 1) and sum(steps) < 1e4
    assert any("the trap at R = 1.18 holds the pebbles" in str(w.message) for w in caught)


@pytest.mark.slow
def test_a_gas_round_the_star_has_to_be_known_at_all_radii():
    with pytest.raises(ValueError, match=r"must be (positive and )?finite"):
        jaxpeb.simulate(P, KEY, gas=ring(known_from=0.5))


def test_a_gas_round_the_star_is_read_as_in_flight_at_any_place():
    gas = jaxpeb.Gas(flow=lambda at: at.position, drag=lambda at: at.radius, outer_radius=OUTER)
    found, radius = jaxpeb.evaluate_gas(gas, P, 0.0, np.pi), np.hypot(1, np.pi)
    assert found.drag == approx(radius)
    np.testing.assert_allclose(found.flow, [radius - 1 / radius, np.pi / radius, 0], rtol=1e-5)
    assert (found.velocity - found.flow)[1] == approx((1 - P.eta) / radius**0.5 - radius, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("max_steps", [1e3, 1e5, 1e6])
@pytest.mark.parametrize("changes", [{}, {"drag": 30.0}, {"headwind": -1.0}], ids=str)
def test_max_steps_bounds_a_run_with_its_checks(steps, max_steps, changes):
    with pytest.warns(JaxpebWarning):
        found = jaxpeb.simulate(P, KEY, max_steps=max_steps, gas=ring(**changes, check=True))
    assert sum(steps) <= 1.1 * max_steps  # the last stage is sized by the mean cost so far, which is good to 10%
    assert found.n or found.upper_limit == 1


@pytest.mark.parametrize("max_steps", [10, 1e4, 1e5, 1e6])
@pytest.mark.parametrize("measure", [jaxpeb.simulate, jaxpeb.simulate_rate])
def test_max_steps_bounds_the_pilot_and_the_first_stage(steps, max_steps, measure):
    with pytest.warns(JaxpebWarning):
        found = measure(STANDARD._replace(alpha_z=0), KEY, rtol=1e-5, max_steps=max_steps)
    assert sum(steps) <= 1.1 * max_steps and found.upper_limit > found[0] >= 0


def test_a_sweep_keeps_a_point_at_which_no_pebble_can_be_afforded(tmp_path):
    with pytest.warns(JaxpebWarning):
        jaxpeb.sweep(STANDARD._replace(tau_s=1e-4), rtol=0.1, max_steps=10, out=tmp_path / "out.csv")
        table = jaxpeb.sweep(STANDARD._replace(tau_s=1e-4), rtol=0.1, max_steps=10, out=tmp_path / "out.csv")
    assert (table.extra["n"][0], table.extra["upper_limit"][0]) == (0, 1) and "capped" in table.extra["status"][0]
