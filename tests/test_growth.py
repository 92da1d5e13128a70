"""What a growth track needs: the isolation mass and the accretion from a flux, also in the exported files."""

import subprocess
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pytest
from conftest import ROOT, approx, random_point
from test_export import exported, fortran, imported

import jaxpeb
from jaxpeb import JaxpebWarning, accretion_rate, isolation_mass
from jaxpeb._base.physics import units
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.export.python import Python

DISK = {"h_gas": 0.05, "alpha": 1e-3, "tau_s": 0.01, "pressure_slope": -2.5, "m_star": 1.0}
RECIPES = ("bitsch_diffusion", "bitsch", "lambrechts")
CELL = {"m_planet": 1.0, "r_au": 5.0, "tau_s": 0.03, "h_gas": 0.05, "eta": 3e-3, "alpha_z": 1e-3}
quiet = pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")


@pytest.fixture(scope="module")
def learnt():
    """Its factor runs from 1/3 to 3, and depends on e_p, whose sign must not count."""
    tau_s, e_p = (x.ravel() for x in np.meshgrid(np.geomspace(3e-3, 0.1, 5), np.geomspace(3e-4, 3e-3, 5)))
    p = jaxpeb.Params(units.EARTH_MASS, tau_s, CELL["eta"], CELL["h_gas"], CELL["alpha_z"], e_p=e_p)
    rate = jaxpeb.emulate_rate(p).rate * e_p / 1e-3
    return jaxpeb.correction(jaxpeb.Table(p, extra={"rate": rate, "rate_err": 0.01 * rate}))


def test_the_recipes_give_the_masses_that_follow_by_hand():
    assert [isolation_mass(**DISK, recipe=recipe) for recipe in RECIPES] == pytest.approx([35.504202, 25, 20])
    assert isolation_mass(h_gas=0.05, alpha=1e-3, tau_s=0.01) == approx(35.504202)
    # Here f = 0.216 * (0.34 * 0.75^4 + 0.66) * 13 / 12 = 0.17961328, and alpha / (2 * 0.00476 tau_s) = 2.10084.
    other = {"h_gas": 0.03, "alpha": 1e-4, "tau_s": 0.005, "pressure_slope": -3, "m_star": 0.5}
    expected = [0.5 * 0.17961328 * 27.10084, 0.5 * 0.17961328 * 25, 0.5 * 0.216 * 20]
    assert [isolation_mass(**other, recipe=recipe) for recipe in RECIPES] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "values", "sign"),
    [
        ("h_gas", np.geomspace(0.01, 0.15, 2000), 1),
        ("alpha", np.geomspace(1e-5, 1e-2, 2000), 1),
        ("tau_s", np.geomspace(1e-3, 10, 2000), -1),
        ("pressure_slope", np.linspace(-4.5, -0.5, 2000), -1),
    ],
)
def test_the_isolation_mass_is_smooth_and_monotonic_up_to_the_bounds_of_its_warning(name, values, sign):
    steps = sign * np.diff(np.log(isolation_mass(**DISK | {name: values})))
    assert steps.min() > 0 and steps.max() < 0.01 and abs(np.diff(steps)).max() < 1e-4


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_isolation_mass_has_the_slopes_of_its_values(recipe):
    mass = partial(isolation_mass, recipe=recipe)
    value, slopes = jax.jit(jax.value_and_grad(lambda disk: mass(**disk)))(DISK)
    assert value == approx(mass(**DISK), rel=1e-5)
    for name, x in DISK.items():
        expected = (mass(**DISK | {name: 1.0001 * x}) - mass(**DISK | {name: 0.9999 * x})) / (2e-4 * x)
        assert slopes[name] == approx(expected, rel=1e-4)


def test_an_impossible_disk_is_refused_or_gives_nan_in_a_trace():
    impossible = {"alpha": (0, 1, -1e-3, np.nan), "h_gas": (0, 5), "tau_s": (0, np.inf), "m_star": (0,)}
    for name, values in (impossible | {"pressure_slope": (2.75, -np.inf)}).items():
        for bad in values:
            with pytest.raises(ValueError, match=f"{name} must be in the range"):
                isolation_mass(**DISK | {name: [DISK[name], bad]})
    with pytest.raises(ValueError, match="recipe must be one of bitsch_diffusion, bitsch, lambrechts"):
        isolation_mass(**DISK, recipe="Bitsch")
    with pytest.raises(TypeError, match="needs alpha and tau_s"):
        isolation_mass(h_gas=0.05)
    assert isolation_mass(h_gas=0.05, recipe="lambrechts") == 20
    traced = jax.jit(lambda alpha: isolation_mass(**DISK | {"alpha": alpha}))(np.array([0, 1, 1e-3]))
    np.testing.assert_allclose(traced, [np.nan, np.nan, 35.504202], rtol=1e-5)


def test_a_recipe_warns_far_from_its_disks_of_what_it_uses():
    for name, far in {"h_gas": 0.3, "alpha": 0.1, "tau_s": 100, "pressure_slope": -20, "m_star": 2e33}.items():
        with pytest.warns(JaxpebWarning, match=f"{name} is outside"):
            isolation_mass(**DISK | {name: far})
    with pytest.warns(JaxpebWarning, match="alpha is above tau_s"):
        isolation_mass(**DISK | {"tau_s": 1e-4})
    assert isolation_mass(**DISK | {"tau_s": 1e-4}, recipe="bitsch") == approx(25)
    assert isolation_mass(**DISK | {"alpha": 0.1}, recipe="lambrechts") == 20


def test_both_take_units_masks_and_labels():
    u, xr = map(pytest.importorskip, ("astropy.units", "xarray"))
    expected = accretion_rate(flux=1e-4, **CELL)
    for flux in (100 * u.M_earth / u.Myr, (1e-4 * u.M_earth / u.yr).cgs):
        assert accretion_rate(flux=flux, **CELL) == approx(expected, rel=1e-10, abs=0)
    with pytest.raises(ValueError, match="flux must be convertible to earthMass / yr"):
        accretion_rate(flux=2 * u.g / u.cm**2, **CELL)
    assert isolation_mass(**DISK | {"h_gas": 5 * u.percent, "m_star": u.M_sun.to(u.kg) * u.kg}) == approx(35.504202)

    tau_s = np.ma.masked_array([0.03, -1], [False, True])
    assert accretion_rate(flux=1e-4, **CELL | {"tau_s": tau_s}).tolist() == [approx(expected, rel=1e-10), None]
    assert isolation_mass(**DISK | {"tau_s": tau_s}, recipe="bitsch").tolist() == [approx(25), None]

    grid = {"tau_s": xr.DataArray([0.01, 0.03, 0.1], dims="size"), "h_gas": xr.DataArray([0.03, 0.05], dims="r")}
    flux = xr.DataArray([0, 100, 300], dims="size", attrs={"units": "earthMass / Myr"})
    assert accretion_rate(flux=flux, **CELL | grid).isel(r=1, size=1) == approx(expected, rel=1e-10, abs=0)
    for recipe in RECIPES:
        found = isolation_mass(**DISK | grid, recipe=recipe)
        assert found.sizes == {"r": 2, "size": 3} and found.isel(r=1, size=0) == isolation_mass(**DISK, recipe=recipe)


def test_numpy_users_do_not_import_jax():
    program = f"""
import sys, numpy as np, jaxpeb
for x in (1e-4, np.ones(3)):
    assert jaxpeb.accretion_rate(flux=x, **{CELL}).dtype == np.float64
assert jaxpeb.isolation_mass(h_gas=[0.03, 0.05], alpha=1e-3, tau_s=0.1).dtype == np.float64
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


def test_one_supply_has_to_be_given():
    for supply in ({}, {"sigma": 1, "flux": 1}):
        with pytest.raises(TypeError, match=r"either sigma .* or flux"):
            accretion_rate(**supply, **CELL)
    with pytest.raises(ValueError, match=r"flux must be .*give its size"):
        accretion_rate(flux=-1e-4, **CELL)
    assert accretion_rate(flux=0, **CELL) == 0


def cells_of(p):
    """The arguments of `accretion_rate` for points. The orbit follows from the radius, for a density of 3."""
    cells = {name: getattr(p, name) for name in ("tau_s", "h_gas", "eta", "alpha_z", "t_corr", "i_p", "e_p", "inflow")}
    r_au = units.planet_radius(p.q_p, 3.0, 1.0, 1.0) / p.r_planet
    return cells | {"m_planet": p.q_p / units.EARTH_MASS, "r_au": r_au, "turbulence": (p.gust_x, p.gust_y, 1)}


def solid_points(count, widen=0.0):
    p = random_point(count, widen)
    return p._replace(r_planet=np.clip(p.r_planet, 1e-7, 0.5))


def drifting_flux(cell, sigma=1.0):
    """2 pi r Sigma |v_r|, in Earth masses a year."""
    speed = abs(2 * cell["eta"] * cell["tau_s"] + cell.get("inflow", 0)) / (1 + cell["tau_s"] ** 2)
    return units.earth_masses_a_year(2 * np.pi * speed, sigma, 1.0, cell["r_au"])


def test_a_heavy_planet_takes_less_than_the_flux_whose_surface_density_would_give_more():
    cell = {"m_planet": 30, "r_au": 1, "tau_s": np.array([0.003, 0.01, 0.03]), "h_gas": 0.03, "eta": 1e-3, "alpha_z": 0}
    flux = drifting_flux(cell)
    assert (accretion_rate(sigma=1, **cell) > 1.5 * flux).all()
    caught = accretion_rate(flux=flux, **cell)
    assert (0.8 * flux < caught).all() and (caught <= flux).all()


@quiet
def test_the_flux_is_never_exceeded_for_any_drift(learnt):
    rng, p = np.random.default_rng(0), solid_points(3000, widen=2)
    eta, inflow = (x * rng.choice([-1, -1e-6, 0, 1e-6, 1], len(x)) for x in (p.eta, p.inflow))
    inflow[:100] = np.clip(-2 * eta[:100] * p.tau_s[:100], -0.5, 0.5)  # The gas's flow cancels the drift.
    cells, flux = cells_of(p._replace(eta=eta, inflow=inflow)), rng.lognormal(-9, 3, len(eta))
    for correction in (None, learnt):
        caught = accretion_rate(flux=flux, correction=correction, **cells)
        assert ((caught >= 0) & (caught <= flux)).all() and (caught > 0.999 * flux).any()


@quiet
def test_the_share_is_that_of_emulate_also_with_a_correction(learnt):
    p = solid_points(300)
    beside = {"turbulence": (p.gust_x, p.gust_y, 1), "r_planet": p.r_planet, "inflow": p.inflow}
    shares = []
    for correction in (None, learnt):
        shares.append(accretion_rate(flux=1, correction=correction, **cells_of(p)))
        expected = jaxpeb.emulate(jaxpeb.Params(*p[:8]), correction=correction, **beside).epsilon
        np.testing.assert_allclose(shares[-1], expected, rtol=1e-9)
    assert abs(np.log(shares[1] / shares[0])).max() > 0.1


@quiet
def test_where_much_is_caught_the_share_is_the_simulated_one():
    """The emulator was not fitted to these simulations, and its stated accuracy is 96% within 6%."""
    table = jaxpeb.read_table(ROOT / "benchmarks/emulator/held-out-radius.csv")
    beside = {name: np.asarray(table.extra[name], float) for name in ("r_planet", "inflow")}
    p = Point(*table.params, **beside)
    much = (table.epsilon > 0.2) & (p.r_planet > 0) & (p.tau_s <= 1)
    off = abs(accretion_rate(flux=1, **cells_of(p._replace(r_planet=np.maximum(p.r_planet, 1e-9)))) / table.epsilon - 1)
    assert much.sum() == 53 and np.median(off[much]) < 0.01
    assert np.mean(off[much] < 0.06) > 0.96 - 3 * np.sqrt(0.96 * 0.04 / much.sum())


@quiet
@pytest.mark.parametrize("direction", [1, -1])
def test_where_little_is_caught_flux_and_sigma_agree(direction):
    """They differ by the depletion, at most x, and by the disk's curvature, which the rate leaves out."""
    p = solid_points(3000)
    p = p._replace(eta=direction * np.minimum(p.eta, 0.01), tau_s=np.minimum(p.tau_s, 0.1), e_p=0.0, i_p=0.0)
    cells = cells_of(p._replace(inflow=direction * p.inflow * np.resize([1, -1], 3000)))
    flux, by_sigma = drifting_flux(cells), accretion_rate(sigma=1, **cells)
    off = abs(accretion_rate(flux=flux, **cells) / by_sigma - 1)[by_sigma < 0.01 * flux]
    assert len(off) > 1000 and np.median(off) < 0.002 and off.max() < 0.05


@quiet
@pytest.mark.parametrize("turbulence", ["vertical", "isotropic"])
@pytest.mark.parametrize("inflow", [0.0, 1e-5])
def test_the_share_rises_smoothly_to_all_as_the_drift_stops_from_either_side(turbulence, inflow):
    def share(eta, inflow=inflow):
        return accretion_rate(flux=1, inflow=inflow, turbulence=turbulence, **CELL | {"eta": eta})

    still, offsets = -inflow / (2 * CELL["tau_s"]), np.geomspace(0.03, 1e-13, 4000)
    for eta in (still + offsets, still - offsets):
        steps = np.diff(np.log(share(eta)))
        assert steps.min() > -1e-9 and steps.max() < 0.03 and share(eta[-1]) == approx(1, abs=1e-6)
        np.testing.assert_allclose(share(-eta, -inflow), share(eta), rtol=1e-12)
    assert share(still) == approx(1, abs=1e-6)


def test_a_flux_that_does_not_drift_inward_warns():
    with pytest.warns(JaxpebWarning, match="drift outward.*give sigma"):
        accretion_rate(flux=1, **CELL | {"eta": [3e-3, -3e-3]})
    with pytest.warns(JaxpebWarning, match="hardly drift.*give sigma"):
        accretion_rate(flux=1, **CELL | {"eta": 0})
    with pytest.warns(JaxpebWarning, match="^the emulator does not cover this.*eta"):  # The gas carries these inward.
        accretion_rate(flux=1, inflow=1e-5, **CELL | {"eta": -1e-3, "tau_s": 1e-4})
    with pytest.warns(JaxpebWarning, match="resonances"):
        accretion_rate(flux=1, **CELL | {"m_planet": 30, "tau_s": 10})


@quiet
def test_the_flux_has_slopes_in_float32_also_where_the_drift_stops():
    def caught(cells):
        return accretion_rate(**cells)

    varied = {"eta": [3e-3, -3e-3, 0, 0, 1e-9, 3e-3], "tau_s": [0.03, 0.03, 0.03, 1e-10, 0.03, 1e-4]}
    varied |= {"inflow": [0, 0, 0, 0, 0, 1e-5], "alpha_z": [1e-3, 1e-3, 0, 1e-3, 0, 1e-3]}
    cells = {name: np.broadcast_to(np.array(x, float), 6) for name, x in (CELL | {"flux": 1e-4} | varied).items()}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(caught)))(cells)
    np.testing.assert_allclose(values, caught(cells), rtol=1e-4)
    assert (values <= np.float32(1e-4)).all()
    for name, x in cells.items():
        expected = (caught(cells | {name: 1.0001 * x}) - caught(cells | {name: 0.9999 * x})) / 2e-4
        np.testing.assert_allclose(x * slopes[name] / values, expected / values, atol=2e-3, err_msg=name)


GROWTH = {"m_star": 1.0, "t_corr": 1.0, "i_p": 0.0, "e_p": 0.0, "gust_x": 0.0, "gust_y": 0.0, "density": 3.0}
GROWTH |= {"inflow": 0.0}
SIGNATURES = {
    **{
        f"accretion_rate_from_{supply}": ("m_planet", "r_au", supply, "tau_s", "h_gas", "eta", "alpha_z", *GROWTH)
        for supply in ("sigma", "flux")
    },
    "isolation_mass": tuple(DISK),
    "isolation_mass_bitsch": ("h_gas", "alpha", "pressure_slope", "m_star"),
    "isolation_mass_lambrechts": ("h_gas", "m_star"),
}
USUAL = CELL | GROWTH | DISK | {"sigma": 2.0, "flux": 1e-4}
CALLS = [
    (name + end, [list(USUAL).index(x) for x in xs]) for name, xs in SIGNATURES.items() for end in ("", "_in_range")
]
C_MAIN = """#define _GNU_SOURCE 1
#include <fenv.h>
#include <stdio.h>
#include "jaxpeb.c"
int main(void) {{
    double x[{width}];
    for (;;) {{
        for (int k = 0; k < {width}; k++) if (scanf("%lf", x + k) != 1) return 0;
#ifdef __GLIBC__
        feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
#endif
        {calls}
    }}
}}
"""
FORTRAN_MAIN = """use jaxpeb
double precision :: x({width}, {count})
read(*, *) x
{calls}
end
"""


def rows():
    """Random rows, and then each argument at odd and impossible values."""
    rng = np.random.default_rng(1)
    changes = [{name: x * rng.lognormal(0, 0.7) for name, x in USUAL.items()} for _ in range(20)]
    changes += [{name: x} for name in USUAL for x in (0, -1e-3, 1e-20, 0.999, 1, 1e20, np.inf, np.nan)]
    changes += [{"eta": -3e-3, "inflow": x} for x in (-1e-5, 6e-5, 1e-4)]
    changes += [{"m_planet": 30, "eta": 4e-4, "gust_x": x, "gust_y": x} for x in (0, 1)] + [{"r_au": 1e-5}]
    return np.array([list((USUAL | change).values()) for change in changes], float)


def by_the_package(correction=None):
    def answers(row):
        for (name, arguments), recipe in zip(SIGNATURES.items(), (None, None, *RECIPES), strict=True):
            given = {x: row[x] for x in arguments}
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    if name.startswith("isolation"):
                        value = isolation_mass(**given, recipe=recipe)
                    else:
                        turbulence = given.pop("gust_x"), given.pop("gust_y"), 1
                        value = accretion_rate(**given, turbulence=turbulence, correction=correction)
                    yield from (value, not caught)
                except ValueError:
                    yield from (np.nan, False)

    return np.array([list(answers(dict(zip(USUAL, row, strict=True)))) for row in rows().tolist()], float)


@pytest.fixture(scope="module")
def expected():
    return by_the_package()


def printed(folder, *build):
    subprocess.run([*build, "-o", "main"], cwd=folder, check=True)
    text = "\n".join(" ".join(map(repr, row)) for row in rows().tolist())
    found = subprocess.run([folder / "main"], input=text, capture_output=True, text=True, check=True).stdout
    return np.array([{"T": 1, "F": 0}.get(word, word) for word in found.split()], float)


def from_python(module):
    return np.transpose([getattr(module, name)(*rows().T[columns]) for name, columns in CALLS])


def test_the_exported_python_equals_the_package_and_converts_units(tmp_path, expected):
    module = imported(exported("python", tmp_path / "pebbles.py"))
    np.testing.assert_allclose(from_python(module), expected, rtol=1e-10)
    assert module.isolation_mass(0.05, 1e-3, 0.01) == approx(35.504202)
    u = pytest.importorskip("astropy.units")
    cell = CELL | {"m_planet": (1 * u.M_earth).cgs, "r_au": (5 * u.au).si}
    for name, supply in {"flux": 100 * u.M_earth / u.Myr, "sigma": 20 * u.kg / u.m**2}.items():
        function, given = getattr(module, f"accretion_rate_from_{name}"), cell | {name: supply}
        assert function(**given) == approx(accretion_rate(**given), rel=1e-10, abs=0)
        with pytest.raises(ValueError, match=f"{name} has the unit"):
            function(**given | {name: 1 * u.km})


def test_an_exported_correction_applies_to_both_supplies(tmp_path, learnt):
    (path := tmp_path / "pebbles.py").write_text("\n".join(Python(learnt).lines()))
    np.testing.assert_allclose(from_python(imported(path)), by_the_package(learnt), rtol=1e-8)


def test_the_exported_c_equals_the_package_with_traps_on(tmp_path, expected):
    exported("c", tmp_path / "jaxpeb.c")
    calls = (f'printf("%.17g ", 1.0 * jaxpeb_{f}({", ".join(f"x[{k}]" for k in ks)}));' for f, ks in CALLS)
    (tmp_path / "main.c").write_text(C_MAIN.format(width=len(USUAL), calls="\n".join(calls)))
    found = printed(tmp_path, "gcc", "-std=c99", "main.c", "-lm")
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=1e-10)


@fortran
def test_the_exported_fortran_equals_the_package_with_traps_on(tmp_path, expected):
    exported("fortran", tmp_path / "jaxpeb.f90")
    calls = (f"print *, jaxpeb_{f}( &\n{','.join(f'x({k + 1},:)' for k in ks)})" for f, ks in CALLS)
    (tmp_path / "main.f90").write_text(FORTRAN_MAIN.format(width=len(USUAL), count=len(rows()), calls="\n".join(calls)))
    found = printed(tmp_path, "gfortran", "-ffpe-trap=invalid,zero,overflow", "jaxpeb.f90", "main.f90")
    np.testing.assert_allclose(found.reshape(len(CALLS), -1).T, expected, rtol=1e-10)
