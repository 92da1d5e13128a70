"""Quantities, columns and files with units, from astropy and pint. The numbers are those of Ormel & Liu's script."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import FLAT, KEY, STANDARD, B, approx, physical

u = pytest.importorskip("astropy.units")
from astropy.table import Column, MaskedColumn
from astropy.table import Table as AstropyTable
from astropy.utils.masked import Masked

import jaxpeb
from jaxpeb import JaxpebWarning, Params, Table, ol18


def test_quantities_are_converted():
    assert jaxpeb.efficiency(STANDARD._replace(q_p=0.1 * u.M_earth / u.M_sun)) == approx(0.019505, rel=1e-4)
    assert jaxpeb.efficiency(STANDARD._replace(i_p=0.05 * u.deg)) == approx(0.019422, rel=1e-4)
    found = physical(m_planet=0.01 * u.M_jup, m_star=1.98841e30 * u.kg, r_au=7.47989e8 * u.km, h_1au=3 * u.percent)
    np.testing.assert_allclose(found, physical(m_planet=3.17828, r_au=5), rtol=1e-5)
    assert jaxpeb.growth_mass(3e-7, 2 * u.percent, u.M_jup * 1047.57) == approx(
        jaxpeb.growth_mass(3e-7, 0.02), rel=1e-5
    )


@pytest.mark.parametrize(
    "degrees",
    [
        [1, 2] * u.deg,
        [1 * u.deg, 120 * u.arcmin],
        (1 * u.deg, 2 * u.deg),
        Column([1, 2], unit="deg"),
        pd.Series([1 * u.deg, 2 * u.deg], dtype=object),
    ],
    ids=["array", "list", "tuple", "column", "series"],
)
def test_many_quantities_are_converted(degrees):
    np.testing.assert_allclose(STANDARD._replace(i_p=degrees).i_p, np.radians([1, 2]))
    np.testing.assert_allclose(ol18.epsilon("set", ip=degrees, **B), ol18.epsilon("set", ip=np.radians([1, 2]), **B))


# Each numerical argument of each public function: its name, a value, and a call that gives a number.
ENTRIES = [
    ("eta", 1e-3, lambda x: Params._make([3e-7, 0.1, x, 0.03, 0, 1, 0, 0]).eta),
    ("flaring", 0.3, lambda x: physical(r_au=2, flaring=x).eta),
    ("r_planet", 1e-3, lambda x: jaxpeb.efficiency(STANDARD, r_planet=x)),
    ("r_planet", 1e-3, lambda x: jaxpeb.ballistic_efficiency(STANDARD, x)),
    ("r_planet", 1e-3, lambda x: jaxpeb.rate_P(STANDARD, r_planet=x)),
    ("inflow", 1e-4, lambda x: jaxpeb.efficiency(STANDARD, inflow=x)),
    ("A_2", 0.3, lambda x: jaxpeb.efficiency(STANDARD, jaxpeb.Constants(A_2=x))),
    ("turbulence", 0.5, lambda x: jaxpeb.settling_fraction(STANDARD, turbulence=(x, 0, 1))),
    ("epsilon", 0.5, jaxpeb.capture_probability),
    ("epsilon_3d", 0.5, lambda x: jaxpeb.combine_limits(0.4, x)),
    ("q_p", 1e-6, lambda x: jaxpeb.growth_mass(x, 0.1)),
    ("Rp", 1e-3, lambda x: ol18.epsilon(Rp=x, **B)),
    ("Rp", 1e-4, lambda x: ol18.emulate(Rp=x, **B).epsilon),
    ("hP", 1e-2, lambda x: ol18.rate_R("set", hP=x, **FLAT)),
    ("sigvec", 1e-2, lambda x: ol18.epsilon("2dsetf", sigvec=np.ones(3) * x, **FLAT)),
    ("rtol", 0.02, lambda x: jaxpeb.simulate(STANDARD._replace(alpha_z=0.01), KEY, rtol=x).n),
    ("miss_depth", 0.25, lambda x: jaxpeb.simulate(STANDARD, KEY, n=4000, miss_depth=x).epsilon),
    ("inflow", 1e-4, lambda x: jaxpeb.simulate(STANDARD, KEY, n=4000, inflow=x).epsilon),
    ("atol", 0.25, lambda x: jaxpeb.sensitivity(STANDARD, KEY, x, wrt=["eta"]).n),
    ("rtol", 0.25, lambda x: jaxpeb.sweep(STANDARD, rtol=x).extra["rtol"][0]),
    ("r_planet", 1e-3, lambda x: jaxpeb.sweep(STANDARD, r_planet=x).extra["r_planet"][0]),
    ("tau_s", 0.25, lambda x: jaxpeb.vertical(x, 0.01, KEY, n=16).scale_height),
    ("alpha_z", 0.25, lambda x: jaxpeb.vertical(0.1, x, KEY, n=16).scale_height),
    ("midplane", 0.25, lambda x: jaxpeb.layered_profile(x)(0.0)),
]


@pytest.mark.parametrize(("name", "value", "call"), ENTRIES, ids=[entry[0] for entry in ENTRIES])
def test_no_entry_strips_a_unit(name, value, call):
    assert call(100 * value * u.percent) == approx(call(value), rel=1e-6)
    with pytest.raises(ValueError, match=f"{name} must be dimensionless, got a quantity in km"):
        call(value * u.km)
    pint = pytest.importorskip("pint")
    with pytest.raises(ValueError, match=f"{name} is a Quantity with the unit percent"):
        call(100 * value * pint.get_application_registry().percent)


@pytest.mark.parametrize(
    "change",
    [{"m_planet": 1 * u.km}, {"m_star": 1 * u.one}, {"r_au": 1 * u.yr}, {"i_p": 1 * u.au}, {"e_p": 1 * u.deg}],
    ids=str,
)
def test_the_wrong_dimension_is_refused_by_name(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
        physical(**change)


def test_a_table_with_units_is_converted_for_a_refit():
    table = jaxpeb.calibration_table()
    with pytest.raises(ValueError, match="epsilon must be dimensionless"):
        jaxpeb.refit(Table(table.params, table.epsilon * u.km))


@pytest.mark.parametrize(
    "kind",
    [np.ma.masked_array, MaskedColumn, lambda x, mask: Masked(x * u.one, mask)],
    ids=["numpy", "column", "astropy"],
)
def test_masked_entries_never_come_back_as_numbers(kind):
    x = kind(np.array([0.1, 0.2]), mask=[False, True])
    p = STANDARD._replace(tau_s=x)
    for values in (
        jaxpeb.efficiency(p),
        jaxpeb.critical_velocity(p),
        jaxpeb.efficiency(physical(h_1au=x)),
        jaxpeb.growth_mass(3e-7, x),
        jaxpeb.capture_probability(x),
        jaxpeb.combine_limits(x, 0.1),
        jaxpeb.combine_limits(np.inf, x),
        ol18.epsilon("setf", **B | {"tau": x}),
    ):
        assert np.isnan(np.asarray(values)).tolist() == [False, True]
    assert ol18.epsilon("setf", **B | {"tau": x}).mask.tolist() == [False, True]
    for refuse in (
        lambda: jaxpeb.sweep(p),
        lambda: jaxpeb.refit(Table(STANDARD, x)),
        lambda: jaxpeb.simulate(STANDARD._replace(tau_s=np.ma.masked), KEY),
    ):
        with pytest.raises(ValueError, match="masked"):
            refuse()


def test_the_unit_of_a_data_array_or_a_column_is_converted():
    eta = xr.DataArray([1e-3, 4e-3], dims="r")
    np.testing.assert_allclose(STANDARD._replace(i_p=eta.assign_attrs(units="deg")).i_p, np.radians(eta))
    with pytest.raises(ValueError, match="eta must be dimensionless"):
        STANDARD._replace(eta=eta.assign_attrs(units="cm/s"))
    for kind in (Column, MaskedColumn):
        p = jaxpeb.physical_params(m_planet=kind([-6, -5], unit=u.dex(u.solMass)), tau_s=0.1, alpha_z=0)
        np.testing.assert_allclose(p.q_p, [1e-6, 1e-5], rtol=1e-6)


def with_units():
    columns = {name: [x, x] for name, x in STANDARD._asdict().items()}
    return AstropyTable(columns | {"i_p": [0.05, 1] * u.deg, "epsilon": [1, 2] * u.percent, "note": ["a b", "c"]})


@pytest.mark.parametrize("kind", ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "fits", "votable"])
def test_astronomys_formats_are_read_with_their_units(tmp_path, monkeypatch, kind):
    source = with_units()
    source["epsilon"] = [0.01, 0.02]
    source["e_p"] = MaskedColumn([0.0, 0.0], mask=True) if kind != "ascii.mrt" else 0.0
    source.write(path := tmp_path / "table", format=kind)
    table = jaxpeb.read_table(path)
    expected = np.broadcast_arrays(*STANDARD._replace(i_p=np.radians([0.05, 1])))
    np.testing.assert_allclose(table.params, expected, rtol=1e-12)
    assert table.extra["note"].tolist() == ["a b", "c"]
    monkeypatch.setitem(sys.modules, "astropy.table", None)
    with pytest.raises(ValueError, match="pip install astropy"):
        jaxpeb.read_table(path)


def test_a_declared_unit_is_converted_or_refused(tmp_path):
    source, path = with_units(), tmp_path / "table.ecsv"
    source["r_planet"] = [1e-5, 2e-5] * u.au
    source.write(path)
    with pytest.warns(JaxpebWarning, match="r_planet must be dimensionless"):
        table = jaxpeb.read_table(path)
    assert table.epsilon.tolist() == [0.01, 0.02]
    with pytest.raises(ValueError, match="r_planet must be dimensionless"):
        jaxpeb.sweep(table)
    source["tau_s"].unit = u.s
    source.write(path, overwrite=True)
    with pytest.raises(ValueError, match="tau_s must be dimensionless, got a quantity in s"):
        jaxpeb.read_table(path)
