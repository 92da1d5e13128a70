"""The emulator's epsilon with gusts in the plane, against stored values. benchmarks/emulation.py has the details."""

import numpy as np
import pytest
from conftest import approx, random_point, rows_of
from emulator.tables import with_gusts
from scipy.integrate import quad

import jaxpeb
from jaxpeb._surrogates.formulas import emulator

TABLES = pytest.mark.parametrize("name", ["seen", "held-out"])


@TABLES
def test_it_matches_the_simulation_within_its_small_error(name):
    p, measured, error, _ = with_gusts(name)
    value, doubt = emulator.epsilon(p)
    assert (abs(value - measured) < 3 * np.hypot(doubt, error)).all()
    assert np.median(doubt / value) < 0.04


@TABLES
def test_it_has_no_bias_where_much_is_caught(name):
    """Only there do the limits of drift and of diffusion differ much."""
    p, measured, error, _ = with_gusts(name)
    value = emulator.epsilon(p)[0]
    offsets = (value / measured - 1)[(value > 0.25) & (error < 0.05 * measured)]
    assert len(offsets) > 15
    assert abs(offsets.mean()) < 3 * offsets.std(ddof=1) / np.sqrt(len(offsets))


def test_it_matches_brute_force_in_smooth_disks():
    rows = [row for row in rows_of("transit.csv") if row["depth"] == 0 and row["flaring"] > 0]
    assert len(rows) == 2
    for row in rows:
        eta = 0.5 * row["h_gas"] ** 2 * (2 + row["slope"] - row["flaring"])
        p = jaxpeb.Params(row["q_p"], row["tau_s"], eta, row["h_gas"], row["alpha_z"], row["t_corr"])
        e = jaxpeb.emulate(p, turbulence="isotropic")
        assert abs(e.epsilon - row["epsilon"]) < 3 * np.hypot(e.error, row["epsilon_err"])


def test_the_width_of_the_wake_is_that_of_its_integral():
    """With D = 1, a pebble that is back at the planet's radius after a time t has this spread along the orbit."""

    def missing(t):
        spread, laps = np.sqrt(3 * t**3 / 8), 2 * np.pi * np.arange(1, 2000)
        if spread > 20:  # The sum over all laps is then 1, and only the present lap is missing from it.
            return np.sqrt(2 * np.pi) / spread
        return 1 - 2 * np.sqrt(2 * np.pi) / spread * np.exp(-0.5 * (laps / spread) ** 2).sum()

    width = quad(lambda root: missing(root**2) / np.sqrt(np.pi), 0, np.inf)[0]
    assert approx(width, rel=1e-3) == emulator._WAKE


def test_a_higher_rate_catches_more():
    """A correction finds its factor by bisection, which needs this."""
    p = random_point(500)._replace(gust_x=1.0, gust_y=1.0)
    gusty, calm = (
        np.diff([emulator.bare_epsilon(x, factor)[0] for factor in np.arange(-2.0, 20)], axis=0)
        for x in (p, p._replace(gust_x=0.0, gust_y=0.0))
    )
    assert (gusty[:, (calm >= 0).all(axis=0)] >= -1e-12).all()
