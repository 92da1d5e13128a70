"""The public step in a user's own loop, and the general sampler's parts in other combinations than ours."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, LAMINAR, STANDARD, agree, near, setup_of

import jaxpeb
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.totals import REPLICATES, totals_of
from jaxpeb._flight.common.streams import plan_of
from jaxpeb._flight.common.windows import Window
from jaxpeb._flight.general import assembled
from jaxpeb._flight.general.hits import Even, Hits
from jaxpeb._flight.general.records import COLUMNS, Strikes
from jaxpeb._flight.general.torque import Impulse
from jaxpeb._measurements.simulation import ensemble
from jaxpeb._measurements.simulation.gas import in_gas

P = STANDARD._replace(q_p=3e-6, eta=2e-3, h_gas=0.05)
PAPERS = jaxpeb.Gas(check=False)


def ended(p, key, n, **options):
    launch, step = jaxpeb.stepper(p, **options)
    return jax.vmap(lambda key: jax.lax.while_loop(lambda x: x.flying, step, launch(key)))(jax.random.split(key, n))


def holds_epsilon(pebbles, expected):
    share = pebbles.hit.mean()
    return near(expected, share, np.sqrt(share * (1 - share) / len(pebbles.hit)), slack=0.01)


def test_a_users_loop_gives_epsilon_and_does_not_compile_again():
    loop = jax.jit(lambda p: ended(p, KEY, 8192, r_planet=1e-4))
    for p in (P, P._replace(tau_s=0.5, e_p=0.02, i_p=0.005)):
        pebbles = loop(jax.tree.map(float, p))
        assert holds_epsilon(pebbles, jaxpeb.simulate(p, KEY, r_planet=1e-4))
        assert not (pebbles.flying | pebbles.unresolved).any()
        assert (np.linalg.norm(pebbles.position[pebbles.hit], axis=1) < (p.q_p / 3) ** (1 / 3)).all()
        assert (pebbles.radius[~pebbles.hit] < 1).all()
    impossible = loop(jax.tree.map(float, P._replace(eta=-1e-3)))
    assert impossible.unresolved.all() and loop._cache_size() == 1


@pytest.mark.slow
@pytest.mark.parametrize("gas", [None, PAPERS], ids=["tuned", "general"])
def test_the_hybrid_method_agrees_with_the_seom_in_a_thick_layer(gas):
    p = P._replace(tau_s=0.03, eta=5e-3, alpha_z=0.01)
    pebbles = ended(p, KEY, 16_384, method="hybrid", gas=gas)
    assert holds_epsilon(pebbles, jaxpeb.simulate(p, KEY))
    # The layer keeps its width, which the SCA would not without its noise.
    heights, radius = pebbles.position[~pebbles.hit, 2], float(pebbles.radius[~pebbles.hit].mean())
    width = jaxpeb.pebble_scale_height(p._replace(tau_s=p.tau_s / radius**3))  # the star pulls harder further in
    assert heights.std() == pytest.approx(width, rel=0.02 + 3 / np.sqrt(2 * len(heights)))


@pytest.mark.parametrize("gas", [None, pytest.param(PAPERS, marks=pytest.mark.slow)], ids=["tuned", "general"])
def test_a_pebble_shows_its_own_path_and_stands_still_once_it_has_ended(gas):
    launch, step = jaxpeb.stepper(LAMINAR._replace(e_p=0.02, i_p=0.01, tau_s=0.3), gas=gas)
    start = launch(KEY)
    end, path = jax.lax.scan(lambda x, _: (step(x), x), start, length=4000)
    assert (start.t, start.flying, end.flying) == (0, True, False) and start.radius > 1.02
    np.testing.assert_allclose(path.position[-2], end.position, atol=1e-6)
    # Over a short step the mean velocity is that of its two ends.
    t, position, velocity = (np.asarray(x[path.flying]) for x in (path.t, path.position, path.velocity))
    short = (np.diff(t) > 0.01) & (np.diff(t) < 0.35)
    mean = (np.diff(position, axis=0) / np.maximum(np.diff(t), 0.01)[:, None])[short]
    assert short.sum() > 20
    np.testing.assert_allclose(mean, (velocity[1:] + velocity[:-1])[short] / 2, atol=5e-4, rtol=0.01)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="tau_s"):
        jaxpeb.stepper(P._replace(tau_s=-1))
    with pytest.raises(ValueError, match="method must be"):
        jaxpeb.stepper(P, method="euler")
    with pytest.raises(TypeError, match="key must be"):
        jaxpeb.stepper(P).launch(0)


@dataclass(frozen=True)
class Nearness(Even):
    """An importance that splits pebbles as they near the planet's orbit, and drops most of those that have passed."""

    window = Window()

    def splits(self, model):
        return model.point.q_p > 0

    def target(self, model, flight):
        x = flight.motion.position[0]
        return jnp.where(x > 0.03, 1, jnp.where(x > -0.02, 0.2, 2.0))


@pytest.mark.slow
def test_weight_windows_and_any_tallies_work_together_in_the_curved_disk():
    n, radius, p = 4096, 1e-3, P._replace(tau_s=0.3)
    sampler = replace(assembled.EPSILON, importance=Nearness(), tallies=(Hits(as_share=True), Strikes()))
    setup, sampler = in_gas(setup_of((*p, radius), importance=False), sampler, PAPERS)
    plan = plan_of(ensemble.models_of(sampler, [setup])[0], sampler.blank()[2].proposal, setup.words, 0, n)
    sums = ensemble.sums_of(plan, setup, sampler)
    found = sampler.result(sampler.unpack(plan.model), totals_of(sums.digits))
    assert agree(found, jaxpeb.simulate(p, KEY, r_planet=radius), slack=0.01)
    impacts = sums.ledger[: n * COLUMNS].reshape(n, COLUMNS)
    impacts = impacts[impacts[:, 0] > 0]
    assert impacts[:, 0].sum() / n == pytest.approx(found.value, rel=1e-4) and impacts[:, 0].min() < 0.5
    np.testing.assert_allclose(np.linalg.norm(impacts[:, 1:4], axis=1), radius, rtol=0.01)


@pytest.mark.slow
def test_a_second_tally_has_sums_of_its_own_under_weight_windows():
    p = LAMINAR._replace(q_p=3e-6, tau_s=0.3, alpha_z=1e-5)
    sampler = replace(assembled.TORQUE, importance=Nearness(), tallies=(Hits(as_share=True), Impulse()))
    setup, sampler = in_gas(setup_of(p, 8192), sampler, PAPERS)
    found = first(ensemble.measure([setup], sampler))
    model, impulses = sampler.unpack(found.model), found.totals._replace(caught=found.totals.further[:, 0])
    assert found.totals.further.shape == (REPLICATES, 1)
    assert agree(Impulse().result(model, impulses), jaxpeb.simulate_torque(p, KEY, n=8192))
