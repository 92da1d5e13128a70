"""xarray's DataArrays, and float64 for NumPy's arrays."""

import jax
import numpy as np
import pytest
import xarray as xr
from conftest import STANDARD, approx
from scipy.optimize import curve_fit

import jaxpeb
from jaxpeb import JaxpebWarning, Params, ol18

TAU = xr.DataArray([[0.01, 0.1]] * 2, {"r": [1, 5], "size": [0.1, 1]}, ("r", "size"))
ETA = xr.DataArray([1e-3, 4e-3], {"r": [1, 5]}, "r")
WORDS = {"qp": 3e-6, "hgas": 0.04, "alphaz": 1e-3}


def test_the_adapter_broadcasts_by_name():
    for tau in (TAU, TAU.T, TAU.assign_attrs(units="1"), TAU.assign_attrs(units="")):
        found = ol18.epsilon("setf", tau=tau, eta=ETA, **WORDS)
        expected = TAU.copy(data=[[0.08986, 0.09747], [0.02321, 0.02481]])
        xr.testing.assert_allclose(found.transpose("r", "size"), expected, rtol=3e-4)


FORMULAS = {
    "efficiency": lambda tau, eta: jaxpeb.efficiency(Params(3e-6, tau, eta, 0.04, 1e-3)),
    "beside": lambda tau, eta: jaxpeb.efficiency(STANDARD._replace(tau_s=tau), inflow=eta),
    "constants": lambda tau, eta: jaxpeb.rate_R(STANDARD._replace(tau_s=tau), jaxpeb.Constants(A_3=eta)),
    "turbulence": lambda tau, eta: jaxpeb.pebble_rms_velocity(STANDARD._replace(tau_s=tau), turbulence=(eta, 0, 1))[0],
    "exact": lambda tau, eta: jaxpeb.effective_scale_height(STANDARD._replace(tau_s=tau, i_p=eta), exact=True),
    "emulate": lambda tau, eta: jaxpeb.emulate(STANDARD._replace(tau_s=tau)._replace(eta=eta)).epsilon,
    "ol18.emulate": lambda tau, eta: ol18.emulate(tau=tau, eta=eta, **WORDS).error,
    "physical": lambda tau, eta: jaxpeb.efficiency(
        jaxpeb.physical_params(m_planet=0.1, tau_s=tau, alpha_z=0, r_au=1e3 * eta)
    ),
    "growth_mass": lambda tau, eta: jaxpeb.growth_mass(eta, tau),
    "combine_limits": jaxpeb.combine_limits,
    "capture_probability": lambda tau, eta: jaxpeb.capture_probability(tau * eta),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_every_formula_matches_names_and_returns_the_labels(formula):
    expected = TAU.copy(data=np.asarray(formula(TAU.values, ETA.values[:, None])))
    for tau in (TAU, TAU.T):
        xr.testing.assert_allclose(formula(tau, ETA).transpose("r", "size"), expected, rtol=1e-5, atol=0)


def test_jit_and_sweeps_keep_the_matching():
    p = STANDARD._replace(tau_s=TAU, eta=ETA)
    np.testing.assert_allclose(jax.jit(jaxpeb.efficiency)(p), jaxpeb.efficiency(p), rtol=1e-5)
    assert jaxpeb.sweep(p, rtol=0.2).params.eta.tolist() == [1e-3, 1e-3, 4e-3, 4e-3]


def test_labels_that_differ_are_refused():
    with pytest.raises(ValueError, match="the labels of tau, eta do not match"):
        ol18.epsilon("setf", tau=TAU, eta=ETA.assign_coords(r=[5, 1]), **WORDS)
    with pytest.raises(ValueError, match="give the other arrays labels too"):
        ol18.epsilon("setf", tau=[[0.1], [0.2], [0.3]], eta=ETA, **WORDS)


@pytest.mark.parametrize("size", [200, 201, 10_000])
def test_a_fit_through_the_emulator_works_for_any_length(size):
    def model(tau_s, log_alpha):
        return jaxpeb.emulate(Params(3e-6, tau_s, 2e-3, 0.04, 10.0**log_alpha)).epsilon

    tau_s = np.geomspace(0.01, 0.3, size)
    assert curve_fit(model, tau_s, model(tau_s, -3), p0=[-4])[0][0] == approx(-3, abs=1e-6)
    assert model(tau_s, -3)[-1] == approx(model(0.3, -3), rel=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        jaxpeb.efficiency,
        jaxpeb.efficiency_2d,
        jaxpeb.efficiency_3d,
        jaxpeb.settling_fraction,
        jaxpeb.rate_R,
        jaxpeb.k_abs,
        jax.grad(jaxpeb.rate_P),
        lambda p: jaxpeb.ballistic_efficiency(p._replace(tau_s=jax.numpy.array([0.1, p.tau_s])), 1e-5),
        lambda p: ol18.epsilon("2dset", qp=p.q_p, tau=p.tau_s, eta=p.eta),
        lambda p: ol18.rate_R("2dset", qp=p.q_p, tau=[0.1, p.tau_s]),
    ],
)
def test_the_prescription_warns_of_loose_pebbles(call):
    call(Params(3e-6, 1, 3e-3, 0.05, 0))
    with pytest.warns(JaxpebWarning, match="> 1: the prescription does not hold"):
        call(Params(3e-6, 10, 3e-3, 0.05, 0))
