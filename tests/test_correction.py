"""A factor on the emulator, learnt from tables."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, approx
from corrections import SHAPES, compared, dip, dipped, points, rows_of, shaped, split, table_of

import jaxpeb
from jaxpeb import JaxpebWarning, Table
from jaxpeb._base.physics.point import Point

RNG = np.random.default_rng
MIDDLE = jaxpeb.Params(1e-6, 2e-3, 3e-3, 0.05, 1e-4)


@pytest.fixture(scope="module")
def learnt():
    return jaxpeb.correction(dipped(200, RNG(0)))


def inner(count, seed=1):
    return points(RNG(seed).uniform(0.03, 0.97, (2, count)))


def test_it_follows_a_dip_of_a_factor_50_with_honest_errors(learnt):
    rate, error = jaxpeb.emulate_rate(p := inner(2000), correction=learnt)
    truth = jaxpeb.emulate_rate(p).rate * dip(p)
    assert np.median(abs(rate / truth - 1)) < 0.03 and abs(rate / truth - 1).max() < 0.2
    assert 0.6 < np.mean(abs(rate - truth) < error) < 0.95
    assert learnt.varied == ("q_p", "tau_s") and learnt.scatter == approx(0.02, rel=0.3)


@pytest.mark.filterwarnings("ignore:the correction's tables")  # a few new points lie beyond the outermost rows
@pytest.mark.parametrize("name", ["recycling_sheet.csv", "recycling_layer.csv"])
def test_no_new_point_of_a_real_sweep_is_off_by_both_20_per_cent_and_four_errors(name):
    table = jaxpeb.read_table(DATA / name)
    old, new = (
        table_of(jax.tree.map(lambda x, k=k: x[k], (table.params, table.rate, table.rate_err)))
        for k in (slice(200), slice(200, None))
    )
    rate, error = jaxpeb.emulate_rate(new.params, correction=jaxpeb.correction(old))
    off = abs(rate - new.rate)
    assert not ((off > 0.2 * new.rate) & (off > 4 * np.hypot(error, new.rate_err))).any()
    assert np.median(off[new.rate > 0] / new.rate[new.rate > 0]) < 0.03
    assert "layer" in name or ((new.rate == 0).sum() > 20 and (rate < 2 * new.rate_err)[new.rate == 0].all())


def sweep_of(name):
    return jaxpeb.read_table(DATA / f"recycling_{name}.csv")


def astray(trials):
    """The share of the new points that are off by both 20% and four errors."""
    off, pulls, _ = compared(trials)
    return np.mean((off > 0.2) & (pulls > 4))


def test_the_decades_between_0_and_the_smallest_value_are_not_covered():
    sheet, layer = table_of(rows_of(sweep_of("sheet"), slice(150))), sweep_of("layer")
    thick, (p, rate, noise) = (rows_of(layer, (layer.params.alpha_z > 1e-5) == side) for side in (True, False))
    assert astray([([sheet, table_of(thick)], p, rate, noise), (sheet, p, rate, noise)]) == 0


@pytest.mark.parametrize(
    ("name", "levels", "asked"),
    [
        ("alpha_z", [0, 1e-4, 3e-4], 1e-6),
        ("alpha_z", [1e-8, 1e-4, 3e-4], 1e-6),
        ("e_p", [0, 0.02, 0.05], 1e-3),
        ("i_p", [0, 0.02, 0.05], 1e-3),
        ("eta", [-0.01, 0, 0.01], -3e-4),
        ("eta", [-0.01, 0.01, 0.02], 0),
        ("t_corr", [0.1, 0.11, 10], 1),
    ],
)
def test_a_gap_in_any_parameter_warns_and_has_a_large_error(name, levels, asked):
    p = MIDDLE._replace(tau_s=np.geomspace(1e-3, 0.1, 12), **{name: np.array(levels)[:, None]})
    learnt = jaxpeb.correction(table_of((p, rate := 0.5 * jaxpeb.emulate_rate(p).rate, 0.01 * rate)))
    found = jaxpeb.emulate_rate(p, correction=learnt)
    assert (abs(found.rate - rate) < found.error).all() and (found.error < 0.05 * rate).all()
    with pytest.warns(JaxpebWarning, match=f"{name} is between .* where there is no row"):
        found = jaxpeb.emulate_rate(MIDDLE._replace(**{name: asked}), correction=learnt)
    assert found.error > 0.5 * found.rate


def table_with(factor, p, rng=None, **extra):
    """Rates at 2%, which scatter if there is a generator."""
    rate = factor * jaxpeb.emulate_rate(p).rate
    rate = rate * np.exp(0.02 * rng.standard_normal(rate.shape)) if rng else rate
    return Table(p, extra={"rate": rate, "rate_err": 0.02 * rate, **extra})


@pytest.mark.parametrize("shape", SHAPES)
def test_a_hole_within_the_ranges_warns_and_has_an_honest_error(shape):
    table, p, rate, noise = trial = shaped(sweep_of("layer"), shape)
    assert astray([trial]) < 0.01
    learnt = jaxpeb.correction(table)
    with pytest.warns(JaxpebWarning, match="in a hole that the rows leave in q_p and tau_s and alpha_z"):
        found = jaxpeb.emulate_rate(p, correction=learnt)
    wrong = abs(found.rate - rate) > np.maximum(0.2 * rate, 4 * np.hypot(found.error, noise))
    assert (sum(learnt.excesses(Point(*p)))[wrong] > 0).all()
    own = jaxpeb.emulate_rate(table.params, correction=learnt)  # The rows themselves do not warn.
    assert np.median(own.error / own.rate) < 0.05


@pytest.mark.parametrize("count", [3, 5, 7, 21])
def test_sweeps_of_one_parameter_at_a_time_do_not_cover_the_corners(count):
    steps = np.geomspace(0.1, 10, count)
    arms = MIDDLE._replace(q_p=1e-6 * steps), MIDDLE._replace(tau_s=2e-3 * steps)
    learnt = jaxpeb.correction([table_with(0.5, p, RNG(0)) for p in arms])
    jaxpeb.emulate_rate(MIDDLE._replace(tau_s=np.geomspace(2e-4, 0.02, 50)), correction=learnt)
    with pytest.warns(JaxpebWarning, match="in a hole"):
        rate, error = jaxpeb.emulate_rate(corner := MIDDLE._replace(q_p=9e-6, tau_s=0.018), correction=learnt)
    assert error > rate
    np.testing.assert_allclose(
        jax.jit(lambda: jaxpeb.emulate_rate(corner._replace(q_p=jnp.float32(9e-6)), correction=learnt))(),
        (rate, error),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    ("q_p", "tau_s"),
    [
        ([1e-7, 1e-6, 1e-5], np.geomspace(3e-3, 0.3, 30)),
        ([1e-6, 2e-6, 1e-5], [1e-3, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1]),
        (np.linspace(1e-7, 1e-5, 12), np.linspace(3e-3, 0.3, 12)),
        (np.geomspace(3e-7, 1e-6, 4), np.geomspace(6e-3, 0.1, 6)),
    ],
)
def test_a_grid_has_no_hole_and_neither_has_one_with_the_suggested_rows(q_p, tau_s):
    table = table_with(0.5, MIDDLE._replace(q_p=np.array(q_p)[:, None], tau_s=np.array(tau_s)), RNG(0))
    learnt = jaxpeb.correction(table)
    assert learnt.holes is None and jaxpeb.correction([table, table_with(0.5, learnt.suggested.params)]).holes is None


def test_a_grid_may_lack_one_row_but_not_a_block_of_four():
    p = points(np.reshape(np.mgrid[0:1:6j, 0:0.6:6j], (2, -1)))
    for missing, has_hole in (([14], False), ([0], False), ([14, 15, 20, 21], True)):
        kept = p._replace(q_p=np.delete(p.q_p, missing), tau_s=np.delete(p.tau_s, missing))
        assert (jaxpeb.correction(table_with(0.5, kept)).holes is not None) == has_hole


@pytest.mark.parametrize(("name", "first"), [("alpha_z", 1e-5), ("e_p", 0.01), ("eta", 2e-3)])
def test_the_slope_at_0_is_that_towards_the_next_rows_and_warns(name, first):
    def log_factor(p):
        return -np.log1p(0.02 / p.tau_s / (1 + getattr(p, name) / first))

    def at(x):
        return MIDDLE._replace(tau_s=0.02)._replace(**{name: x})

    def slope(x, nudge=1e-8 * first):
        ends = at(np.array([x, x + nudge]))
        ratio = jaxpeb.emulate_rate(ends, correction=learnt).rate / jaxpeb.emulate_rate(ends).rate
        return np.diff(np.log(ratio))[0] / nudge

    def rate(x):
        return jaxpeb.emulate_rate(at(x), correction=learnt).rate

    p = at(first * np.array([[0], [1], [3], [9]]))._replace(tau_s=np.geomspace(3e-3, 0.3, 8))
    learnt = jaxpeb.correction(table_with(np.exp(log_factor(p)), p, RNG(0)))
    # The slopes rest on rises of 0.29 and 0.18, which are known to 0.02. The tolerances are three such errors.
    assert slope(0) == approx((log_factor(at(first)) - log_factor(at(0))) / first, rel=0.2)
    assert slope(first) == approx(1 / (6 * first), rel=0.33)
    assert slope(first, -1e-8 * first) == approx(slope(first), rel=1e-3)
    with pytest.warns(JaxpebWarning, match=f"no rows beside {name} = 0 "):
        jax.eval_shape(jax.grad(rate), 0.0)
    if name == "alpha_z":  # Plain `grad` shows the value, and so warns only at 0.
        jax.grad(rate)(first)
        with pytest.warns(JaxpebWarning, match="no rows beside alpha_z = 0 "):
            assert jax.grad(rate)(0.0) > 0


def test_rows_that_disagree_at_one_point_show_in_the_error_and_warn():
    p, between = (MIDDLE._replace(tau_s=x) for x in (np.geomspace(3e-3, 0.3, 8), np.geomspace(3e-3, 0.3, 15)))
    usual, table = jaxpeb.emulate_rate(between).rate, table_with(1.0, p)
    empty = Table(p, extra={"rate": 0 * table.rate, "rate_err": 0.01 * table.rate})
    for other, factor in ((table_with(0.3, p), 0.3), (table_with(0.8, p), 0.8), (empty, 0.01)):
        with pytest.warns(JaxpebWarning, match=f"rows disagree .* at 8 of 8 points.* factor {1 / factor:.3g} apart"):
            learnt = jaxpeb.correction([table, other])
        rate, error = jaxpeb.emulate_rate(between, correction=learnt)
        assert (np.maximum(abs(rate - usual), abs(rate - factor * usual)) < 1.5 * error).all()
        assert learnt.scatter > (1 - factor) / 3
    with pytest.raises(ValueError, match=r"two gases in the same range .* an unnamed one"):
        jaxpeb.correction([table_with(0.3, p, gas="gas-a"), table])


@pytest.mark.parametrize("name", ["sheet", "layer"])
def test_the_error_is_honest_with_few_rows(name):
    """Before the error allowed for features between the rows, 4% of the layer's points were astray."""
    assert astray([split(sweep_of(name), 24, seed) for seed in range(200, 210)]) < 0.005


def test_repeated_rows_count_once():
    table, p, *_ = split(sweep_of("layer"), 24, 0)
    once, twice = jaxpeb.correction(table), jaxpeb.correction([table, table])
    assert twice.scatter == once.scatter
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(*(jaxpeb.emulate_rate(p, correction=x) for x in (once, twice)))
    for shift in (1e-3, 0.01, 0.05):
        moved = table._replace(params=table.params._replace(tau_s=table.params.tau_s * (1 + shift)))
        assert 0.5 < jaxpeb.correction([table, moved]).scatter / once.scatter < 2


def test_independent_rows_at_one_point_are_averaged():
    rng, rate = RNG(0), jaxpeb.emulate_rate(p := inner(100)).rate
    tables = [table_of((p, rate * (1 + 0.04 * rng.standard_normal(100)), 0.04 * rate)) for _ in range(4)]
    assert jaxpeb.correction(tables).scatter == approx(0.02, rel=0.3)  # three standard errors of that quantile


def test_a_limit_pulls_the_factor_down_only_where_it_is_below_it():
    p = MIDDLE._replace(tau_s=np.geomspace(1e-4, 0.1, 16))
    usual, ends = jaxpeb.emulate_rate(p).rate, np.arange(16) < 3
    for limit, low, high in ((1e-3, 0, 1e-3), (5, 0.45, 0.55)):
        table = table_of((p, np.where(ends, 0, 0.5 * usual), np.where(ends, limit, 0.01) * usual))
        assert low <= (jaxpeb.emulate_rate(p, correction=jaxpeb.correction(table)).rate / usual)[1] < high


def test_outside_it_is_bounded_and_less_sure_and_names_the_parameter(learnt):
    def found(message, **changes):
        with pytest.warns(JaxpebWarning, match=message):
            rate, error = jaxpeb.emulate_rate(p := MIDDLE._replace(**changes), correction=learnt)
        return rate / jaxpeb.emulate_rate(p).rate, error / rate

    factor, error = found("tau_s is outside", tau_s=np.array([0.11, 0.3, 1, 10]))
    assert np.ptp(factor) < 1e-9 and factor[0] == approx(1, abs=0.1) and (np.diff(error) > 0).all()
    assert found("eta is not 0.003, at which it was held", eta=6e-3)[1] > 0.3
    assert found("e_p is not 0", e_p=0.01)[1] > 0.3


def test_several_runs_whose_parameters_vary_together(tmp_path):
    tables = []
    for q_p, eta in ((1e-7, 1e-3), (1e-6, 3e-3), (1e-5, 9e-3)):
        rate = jaxpeb.emulate_rate(p := MIDDLE._replace(q_p=q_p, eta=eta, tau_s=np.geomspace(1e-3, 0.1, 8))).rate
        tables.append(table_of((p, rate * (q_p / 1e-6) ** -0.2, 0.01 * rate)))
    learnt, between = jaxpeb.correction(tables), MIDDLE._replace(q_p=10**-6.5, eta=3**0.5 * 1e-3)
    rate, error = jaxpeb.emulate_rate(between, correction=learnt)
    assert abs(rate - 10**0.1 * jaxpeb.emulate_rate(between).rate) < error < 0.4 * rate
    assert [ax.get_xlabel() for ax in jaxpeb.plot_correction(learnt).axes] == ["q_p", "tau_s"]
    jaxpeb.emulate_rate(learnt.suggested.params, correction=learnt)  # which would warn if they left that relation
    with pytest.warns(JaxpebWarning, match="q_p and eta do not keep the relation"):
        rate, error = jaxpeb.emulate_rate(MIDDLE._replace(eta=9e-3), correction=learnt)
    assert error > 0.5 * rate


def test_efficiencies_are_learnt_up_to_1_and_correct_the_rate_too():
    p = MIDDLE._replace(q_p=np.geomspace(1e-8, 1e-4, 30), tau_s=1e-3, alpha_z=0)
    epsilon = -np.expm1(0.3 * np.log1p(-np.minimum(jaxpeb.emulate(p).epsilon, 1 - 1e-6)))
    learnt = jaxpeb.correction(Table(p, epsilon, 0.005 * epsilon))
    np.testing.assert_allclose(jaxpeb.emulate(p, correction=learnt).epsilon, epsilon, rtol=0.02)
    assert (jaxpeb.emulate_rate(p, correction=learnt).rate / jaxpeb.emulate_rate(p).rate)[0] == approx(0.3, rel=0.05)


def test_jax_gives_the_same_values_and_their_slopes(learnt):
    p = inner(50)
    for function in (jaxpeb.emulate_rate, jaxpeb.emulate):

        def log_value(log_tau, function=function):
            return jnp.log(function(MIDDLE._replace(tau_s=jnp.exp(log_tau)), correction=learnt)[0])

        found, expected = jax.jit(lambda p, f=function: f(p, correction=learnt))(p), function(p, correction=learnt)
        np.testing.assert_allclose(found, expected, rtol=1e-3)
        ends = function(MIDDLE._replace(tau_s=1e-3 * np.exp([-1e-4, 1e-4])), correction=learnt)[0]
        assert jax.grad(log_value)(np.log(1e-3)) == approx(np.diff(np.log(ends))[0] / 2e-4, abs=0.005)


def test_a_derivative_by_what_the_tables_held_fixed_warns_by_name(learnt):
    def rate(tau_s, h_gas):
        return jaxpeb.emulate_rate(MIDDLE._replace(tau_s=tau_s, h_gas=h_gas), correction=learnt).rate

    def epsilon(tau_s, h_gas):
        return jaxpeb.emulate(MIDDLE._replace(tau_s=tau_s, h_gas=h_gas), correction=learnt).epsilon

    for function in (rate, epsilon):
        for derivative in (
            lambda by, f=function: jax.jit(jax.grad(f, by)),
            lambda by, f=function: jax.grad(jax.jit(lambda *x: f(*x)), by),
            lambda by, f=function: jax.jacfwd(jax.grad(f), by),
            lambda by, f=function: lambda *x: jax.vmap(jax.grad(f, by))(*(jnp.full(2, y) for y in x)),
        ):
            jax.eval_shape(derivative(0), 2e-3, 0.05)
            with pytest.warns(JaxpebWarning, match="derivative by h_gas lacks .* held h_gas fixed"):
                jax.eval_shape(derivative(1), 2e-3, 0.05)
    with pytest.warns(JaxpebWarning, match="tau_s is outside"):  # a value that plain grad shows
        jax.grad(rate)(1.0, 0.05)


def test_the_mass_may_move_the_radius_along_with_it():
    mass, disk = np.geomspace(0.1, 1, 8), {"sigma": 1, "tau_s": 2e-3, "h_gas": 0.05, "eta": 3e-3, "alpha_z": 1e-4}
    p, radius = MIDDLE._replace(q_p=3e-6 * mass), 1e-5 * mass ** (1 / 3)
    learnt = jaxpeb.correction(Table(p, extra={"rate": jaxpeb.emulate_rate(p).rate, "r_planet": radius}))

    def growth(m_planet, r_au):
        return jaxpeb.accretion_rate(m_planet=m_planet, r_au=r_au, correction=learnt, **disk)

    jax.eval_shape(jax.grad(growth), 0.3, 5.0)
    with pytest.warns(JaxpebWarning, match="by r_au lacks .* varied q_p and r_planet only together"):
        jax.eval_shape(jax.grad(growth, 1), 0.3, 5.0)


def test_accretion_rate_takes_it_and_a_copy_is_the_same(learnt):
    disk = {"m_planet": 0.333, "r_au": 5, "sigma": 1, "tau_s": 2e-3, "h_gas": 0.05, "eta": 3e-3, "alpha_z": 1e-4}
    with pytest.warns(JaxpebWarning, match="r_planet is not 0"):
        corrected = jaxpeb.accretion_rate(**disk, correction=pickle.loads(pickle.dumps(learnt)))
    assert corrected / jaxpeb.accretion_rate(**disk) == approx(dip(MIDDLE), rel=0.05)


def test_it_suggests_rows_in_a_gap_and_draws_itself():
    table = dipped(200, RNG(0))
    kept = abs(np.log10(table.params.tau_s) + 2.5) > 0.5
    columns = jax.tree.map(lambda x: np.broadcast_to(x, 200)[kept], (table.params, table.rate, table.rate_err))
    learnt = jaxpeb.correction(table_of(columns))
    assert abs(np.log10(learnt.suggested.params.tau_s[0]) + 2.5) < 0.5
    assert [ax.get_xlabel() for ax in jaxpeb.plot_correction(learnt).axes] == ["q_p", "tau_s"]


def test_many_rows_cost_no_more_in_a_call():
    learnt, p = jaxpeb.correction(dipped(600, RNG(0))), inner(500)
    assert len(learnt.bumps.centres) == 256
    np.testing.assert_allclose(
        jaxpeb.emulate_rate(p, correction=learnt).rate, jaxpeb.emulate_rate(p).rate * dip(p), rtol=0.05
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([], "needs a jaxpeb.Table"),
        (Table(MIDDLE), "needs the column"),
        (DATA / "sweep_v4.csv", "no torque"),
        (Table(MIDDLE, np.full(9, 0.1)), "some parameter varies"),
        (Table(inner(3), np.full(3, 0.1)), "at least 4 rows with hits"),
        (Table(inner(9), np.full(9, 1.1)), "at most 1"),
        (Table(inner(5000), np.full(5000, 0.1)), "at most 4,000 rows"),
    ],
)
def test_tables_that_it_cannot_learn_from(tables, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpeb.correction(tables)


def test_a_table_is_no_correction():
    with pytest.raises(TypeError, match=r"what jaxpeb\.correction"):
        jaxpeb.emulate(MIDDLE, correction=Table(MIDDLE))
