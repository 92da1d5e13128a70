"""The refit, on tables whose constants are known."""

import json

import jax
import numpy as np
import pytest
from conftest import DATA, approx

import jaxpeb
from jaxpeb import PUBLISHED, Constants, JaxpebWarning, Params, Table

FREE = ("A_2", "A_3", "a_turb", "a_i")
TRUTH = PUBLISHED._replace(A_2=0.29, A_3=0.45, a_turb=0.5, a_i=0.55)
TWICE_OFF = TRUTH._replace(A_2=0.58, A_3=0.225, a_turb=1.0, a_i=0.275)
ROWS = 150


def exact_table(constants=TRUTH, **fixed):
    low, high = [-7.5, -2.5, -3, -1.6, -6, 0, -3.5, -3.5], [-6, 0, -2.5, -1.2, -1, 0, -2, -2.1]
    p = Params(*(10 ** np.random.default_rng(0).uniform(low, high, (ROWS, 8))).T)._replace(**fixed)
    with jax.enable_x64(True):
        return Table(p, np.asarray(jaxpeb.efficiency(p, constants)))


def pulls(fit):
    return [(getattr(fit.constants, name) - getattr(TRUTH, name)) / getattr(fit.errors, name) for name in FREE]


def test_all_eight_constants_come_back_from_a_table_without_noise():
    truth = Constants(*(np.array(PUBLISHED) * [0.9, 1.2, 1.3, 0.8, 1.1, 0.85, 1.15, 1.4]))
    fit = jaxpeb.refit(exact_table(truth), Constants._fields)
    assert fit.converged
    np.testing.assert_allclose(fit.constants, truth, rtol=1e-4)
    assert fit.scatter_after < 1e-4 < fit.scatter_before


@pytest.mark.parametrize("noise", ["error bars", "misfit", "few hits"])
def test_intervals_cover_the_truth(noise):
    exact, rng, trials, found = exact_table(), np.random.default_rng(1), 100, []
    for _ in range(trials):
        if noise == "few hits":
            n = 10 ** np.linspace(1.5, 5, ROWS)
            hits = rng.poisson(exact.epsilon * n)
            table = Table(exact.params, hits / n, np.where(hits > 0, np.sqrt(hits), 1.841) / n)
            assert (hits == 0).sum() > 5
        else:
            spread = np.hypot(0.02, 0.15 * (noise == "misfit"))
            epsilon = exact.epsilon * np.exp(spread * rng.standard_normal(ROWS))
            table = Table(exact.params, epsilon, 0.02 * epsilon)
        fit = jaxpeb.refit(table, start=TWICE_OFF)
        assert fit.converged
        found.append(pulls(fit))
    # Three binomial standard errors of one constant's trials; the four are not independent.
    for sigmas, rate in ((1, 0.683), (2, 0.954)):
        assert np.mean(np.abs(found) < sigmas) == approx(rate, abs=3 * np.sqrt(rate * (1 - rate) / trials))


def test_wild_rows_do_not_drag_the_fit():
    exact, rng = exact_table(), np.random.default_rng(2)
    epsilon = exact.epsilon * np.exp(0.03 * rng.standard_normal(ROWS)) / np.where(np.arange(ROWS) < 8, 100, 1)
    with pytest.warns(JaxpebWarning, match="8 of .* are outliers"):
        assert np.abs(pulls(jaxpeb.refit(Table(exact.params, epsilon, 0.03 * epsilon)))).max() < 3.5


@pytest.mark.filterwarnings("ignore:set aside", "ignore:.*are outliers")
@pytest.mark.slow
def test_errors_on_real_misfit_match_a_bootstrap_and_the_start_does_not_matter():
    table = jaxpeb.calibration_table()
    fit = jaxpeb.refit(table)
    np.testing.assert_allclose(jaxpeb.refit(table, start=TWICE_OFF).constants, fit.constants, rtol=1e-3)
    fits, apart = [], 1 + 1e-9 * np.arange(fit.used.sum())  # or a row that is drawn twice would count once
    for rows in np.random.default_rng(3).choice(np.flatnonzero(fit.used), (30, fit.used.sum())):
        errors = apart * table.epsilon_err[rows]
        resampled = Table(Params(*(x[rows] for x in table.params)), table.epsilon[rows], errors)
        fits.append(jaxpeb.refit(resampled).constants)
    ratios = (np.std(fits, axis=0, ddof=1) / fit.errors)[np.isin(Constants._fields, FREE)]
    assert (np.abs(np.log(ratios)) < np.log(2)).all()  # with one misfit for all rows, that of a_i is 20


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(
        "jaxpeb._surrogates.fit.search.descend", lambda start, *_: start._replace(misfit=start.misfit / 10)
    )
    with pytest.warns(JaxpebWarning, match="did not converge"):
        assert not jaxpeb.refit(exact_table(), ["A_2"]).converged


def test_a_constant_without_rows_is_reported_and_left_alone():
    with pytest.warns(JaxpebWarning, match="cannot constrain a_i"):
        fit = jaxpeb.refit(exact_table(i_p=0.0))
    assert fit.unconstrained == ("a_i",)
    assert fit.constants.a_i == PUBLISHED.a_i
    assert np.isnan(fit.errors.a_i)
    assert fit.correlation.shape == (3, 3)
    assert approx(TRUTH.A_3, rel=1e-4) == fit.constants.A_3


def test_degenerate_constants_are_not_both_fitted():
    """With the eccentric velocity dominant and f_set = 1, only A_2 sqrt(a_e) matters."""
    always_settles = PUBLISHED._replace(a_set=0.0)
    with pytest.warns(JaxpebWarning, match="cannot constrain a_e"):
        fit = jaxpeb.refit(
            exact_table(always_settles, q_p=1e-8, alpha_z=0.0, i_p=0.0, e_p=0.02), ("A_2", "a_e"), start=always_settles
        )
    assert fit.fitted == ("A_2",)
    assert fit.errors.A_2 > fit.constants.A_2 and "would change A_2 too" in fit.notes[0]


def test_rows_outside_the_recipe_are_set_aside():
    exact, rows = exact_table(), np.arange(-4, ROWS)  # as many remain as in other tests, which saves a compilation
    p, epsilon = Params(*(x[rows] for x in exact.params)), exact.epsilon[rows]
    p.tau_s[:3], epsilon[3] = 5, 1.5
    with pytest.warns(JaxpebWarning, match="set aside"):
        fit = jaxpeb.refit(Table(p, epsilon))
    assert np.flatnonzero(~fit.used).tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(fit.constants, TRUTH, rtol=1e-4)


def test_tables_that_cannot_be_fitted():
    exact = exact_table()
    with pytest.raises(ValueError, match="column epsilon"):
        jaxpeb.refit(Table(exact.params))
    with pytest.raises(ValueError, match="at least 3 rows"):
        jaxpeb.refit(Table(Params(*(x[:2] for x in exact.params)), exact.epsilon[:2]))
    with pytest.raises(ValueError, match="A_4"):
        jaxpeb.refit(exact, ["A_4"])


def test_constants_survive_a_file(tmp_path):
    fit = jaxpeb.refit(exact_table())
    jaxpeb.save_constants(tmp_path / "c.json", fit)
    assert jaxpeb.load_constants(tmp_path / "c.json") == fit.constants
    assert jaxpeb.load_constants(DATA / "constants_v1.json") == TRUTH


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"constants": {"A_2": 0.3}}, "no A_3"),
        ({"constants": PUBLISHED._asdict() | {"A2": 0.3}}, "did you mean 'A_2'"),
        ({"constants": PUBLISHED._asdict() | {"a_i": "0.6"}}, "a_i must be a number"),
        ({"constants": PUBLISHED._asdict() | {"A_3": -1}}, "0 < A_3"),
        ({"constants": PUBLISHED._asdict(), "format_version": 2}, "newer jaxpeb"),
        ([1, 2], "no object"),
    ],
)
def test_bad_files_of_constants(tmp_path, document, message):
    (tmp_path / "c.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        jaxpeb.load_constants(tmp_path / "c.json")


def test_each_row_is_compared_with_the_prescription_for_its_own_radius_and_inflow():
    p = exact_table().params
    extra = {"r_planet": np.resize([0, 3e-4], ROWS), "inflow": np.resize([0, 1e-5, 1e-4], ROWS)}
    with jax.enable_x64(True):
        epsilon = np.asarray(jaxpeb.efficiency(p, TRUTH, **extra))
    fit = jaxpeb.refit(Table(p, epsilon, extra=extra))
    np.testing.assert_allclose(fit.constants, TRUTH, rtol=1e-3)
    with pytest.warns(JaxpebWarning, match="outliers"):
        assert jaxpeb.refit(Table(p, epsilon)).scatter_after > 100 * fit.scatter_after


def power_law(p, c):
    return c["a"] * (p.q_p / 1e-7) ** c["b"] * p.tau_s ** c["c"] * np.e ** (c["d"] * p.eta)


def test_a_formula_with_constants_of_any_sign_and_size_has_honest_errors():
    p, rng, found = exact_table().params, np.random.default_rng(3), []
    truth, start = {"a": 3e-6, "b": 0.7, "c": -0.3, "d": -200.0}, {"a": 1.0, "b": 0.0, "c": 1.0, "d": 0.0}
    for _ in range(trials := 40):
        rate = power_law(p, truth) * np.exp(0.05 * rng.standard_normal(ROWS))
        fit = jaxpeb.refit(Table(p, extra={"rate": rate, "rate_err": 0.05 * rate}), model=power_law, start=start)
        assert fit.converged
        found.append([(fit.constants[name] - x) / fit.errors[name] for name, x in truth.items()])
    assert np.mean(np.abs(found) < 1) == approx(0.683, abs=3 * np.sqrt(0.683 * 0.317 / trials))
    assert np.abs(found).max() < 4.5


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        (None, TypeError, "constants by name"),
        ({"a": 1.0}, ValueError, "asks for 'b'"),
        ({"a": -1.0, "b": 1, "c": 1, "d": 1}, ValueError, "must be positive"),
    ],
)
def test_a_faulty_start_of_a_formula_is_refused(start, error, message):
    with pytest.raises(error, match=message):
        jaxpeb.refit(exact_table(), model=power_law, start=start)


def noisy(values, name="rate", share=0.02):
    measured = values * (1 + share * np.random.default_rng(1).standard_normal(ROWS))
    return {name: measured, f"{name}_err": share * abs(values)}


def test_a_constant_that_is_tied_to_a_held_one_has_no_small_error():
    p, truth = exact_table(q_p=1e-6).params, {"a": 3e-6, "b": 0.7, "c": -0.3, "d": -200.0}
    with pytest.warns(JaxpebWarning, match="cannot constrain .* would change [ab] too"):
        fit = jaxpeb.refit(Table(p, extra=noisy(power_law(p, truth))), model=power_law, start=truth | {"a": 1.0})
    assert len(fit.fitted) == 3 and fit.errors["c"] < 0.01
    assert all(abs(fit.constants[name] - truth[name]) < 3 * fit.errors[name] for name in fit.fitted)


def test_measuring_points_again_does_not_average_the_misfit_away():
    """The formula is off by 10% at each of 15 points, so A_3 is known to 0.1 / sqrt(15) at best."""
    exact, rng, points = exact_table(), np.random.default_rng(0), np.arange(ROWS) % 15
    p = jax.tree.map(lambda x: x[points], exact.params)
    epsilon = exact.epsilon[points] * np.exp(0.1 * rng.standard_normal(15)[points] + 0.01 * rng.standard_normal(ROWS))
    fit = jaxpeb.refit(Table(p, epsilon, 0.01 * epsilon), ["A_3"], start=TRUTH)
    assert 0.1 / np.sqrt(15) * (1 - 3 / np.sqrt(2 * 15)) < fit.errors.A_3 / fit.constants.A_3


def test_outliers_are_named():
    p, truth = exact_table().params, {"a": 3e-6, "b": 0.7, "c": -0.3, "d": -200.0}
    columns = noisy(power_law(p, truth))
    for column in columns.values():
        column[[2, 6]] /= 14, 245
    with pytest.warns(
        JaxpebWarning, match=r"2 of \d+ rows are outliers.*row 7 is 0\.004\d* times the fit, row 3 is 0\.07"
    ):
        assert jaxpeb.refit(Table(p, extra=columns), model=power_law, start=truth).converged


@pytest.mark.slow
def test_a_search_that_ends_where_a_constant_no_longer_matters_has_not_converged(monkeypatch):
    def model(p, c):
        return c["a"] * p.tau_s * (1 - (p.tau_s / 1e-4) ** c["n"])

    monkeypatch.setattr(
        "jaxpeb._surrogates.fit.search.descend", lambda start, *_: start._replace(misfit=0 * start.misfit)
    )
    p = exact_table().params._replace(tau_s=np.geomspace(1e-3, 1, ROWS))
    table = Table(p, extra={"rate": 1e-4 * p.tau_s, "rate_err": 2e-6 * p.tau_s})  # which any n far below 0 fits
    with pytest.warns(JaxpebWarning) as caught:
        fit = jaxpeb.refit(table, model=model, start={"a": 1e-4, "n": -8.5})
    assert fit.errors["n"] > 1e5 and not fit.converged
    assert any("n has run to -8.5" in str(w.message) for w in caught)


@pytest.mark.slow
def test_a_power_of_a_parameter_that_is_0_in_some_rows():
    def model(p, c):
        return 3e-4 / (1 + (p.alpha_z / c["k"]) ** c["n"])

    p, truth = (
        exact_table().params._replace(alpha_z=np.resize([0, 1e-5, 1e-4, 1e-3, 1e-2], ROWS)),
        {"k": 3e-4, "n": 0.6},
    )
    table = Table(p, extra=noisy(model(p, truth)))
    fit = jaxpeb.refit(table, model=model, start={"k": 1e-3, "n": 0.5})
    assert fit.converged and all(
        abs(fit.constants[name] - x) < 3 * fit.errors[name] < 0.2 * x for name, x in truth.items()
    )
    with pytest.raises(ValueError, match=r"no finite slope by k in row 1, where alpha_z = 0"):
        jaxpeb.refit(table, model=model, start={"k": 1e-3, "n": 0.0})


@pytest.mark.slow
def test_torques_of_either_sign():
    def model(p, c):
        return c["a"] * (p.q_p / 1e-7) ** c["b"] * (np.log(p.tau_s) - c["c"])

    p, truth = exact_table().params._replace(tau_s=np.geomspace(1e-3, 1, ROWS)), {"a": -2e-9, "b": 1.5, "c": -3.0}
    table = Table(p, extra=noisy(model(p, truth), "torque", 0.05))
    fit = jaxpeb.refit(table, model=model, start={"a": 1e-9, "b": 1.0, "c": 0.0})
    assert fit.converged and all(
        abs(fit.constants[name] - x) < 3 * fit.errors[name] < 0.2 * abs(x) for name, x in truth.items()
    )
    with pytest.raises(ValueError, match="needs a model of your own"):
        jaxpeb.refit(table)
