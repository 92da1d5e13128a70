"""The commands."""

from pathlib import Path

import pytest
from conftest import KEY, STANDARD, approx
from matplotlib.image import imread

import jaxpeb
from jaxpeb._base.runtime import devices
from jaxpeb._measurements.simulation import known

HAS_GPU = devices.exists("gpu")


def is_picture(path):
    return imread(path).std() > 0.05


def test_simulate_prints_the_librarys_result(command):
    out, err = command("simulate -n 2e4 --tau-s 0.3 --json")
    p = STANDARD._replace(tau_s=0.3)
    assert {name: out[name] for name in jaxpeb.Result._fields} == jaxpeb.simulate(p, KEY, n=20_000)._asdict()
    assert out["params"] == p._asdict()
    assert out["prescription"] == approx(jaxpeb.efficiency(p), rel=1e-6)
    assert out["growth_mass"] == approx(0.09988 / out["epsilon"], rel=1e-3)
    assert not err


def test_simulate_for_people(command):
    out, _ = command("simulate --rtol 0.05 --m-planet 1 --m-star 0.5 --r-au 2 --plot")
    for word in ("+/-", devices.describe(), "m_planet = 1", "0 unresolved", "prescription", "star of 0.5"):
        assert word in out
    assert is_picture("trajectories.png")
    out, err = command("simulate -n 100 --q-p 1e-10 --alpha-z 0.1")
    assert "< 0.03 (no hits" in out
    assert "jaxpeb: warning: no hits" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --q-p 0", "0 < q_p < 1"),
        ("simulate --tau-s -1", "0 < tau_s"),
        ("simulate --eta -1e-3", "other sign"),
        ("simulate --h-gas nan", "h_gas"),
        ("simulate --e-p 1", "0 <= e_p < 1"),
        ("simulate --i-p 2", "degrees"),
        ("simulate -n 0", "1 <= n"),
        ("simulate --n -5", "1 <= n"),
        ("simulate --seed -1", "seed"),
        ("simulate --tau-s fast", "--tau-s"),
        ("simulate --plot nowhere/a.png", "no folder"),
        ("predict --q-p 1e-6 --m-planet 1", "both set q_p"),
        ("simulate --r-planet 0.5", "over its semi-major axis"),
        ("simulate --r-planet 1e-5 --density 3", "both set r_planet"),
        ("simulate --density 5500", "g/cm^3"),
        ("simulate --inflow -1e-5", "over the Kepler speed"),
        pytest.param("simulate --device gpu", "finds no GPU", marks=pytest.mark.skipif(HAS_GPU, reason="there is one")),
        ("predict --r-planet nan", "over its semi-major axis"),
        ("sweep none.toml --out a.csv --distributed", "no Slurm"),
        ("predict --r-au -1", "r_au"),
        ("predict --constants none.json", "none.json: No such file"),
        ("sensitivity --wrt mass", "mass"),
        ("sweep none.toml --out a.csv", "none.toml"),
        ("sweep none.toml --out a.csv --process-id 1", "go together"),
        ("refit --free A_9", "A_9"),
        ("vertical --tau-s 0", "'sca'"),
        ("figures --only tenth", "tenth"),
    ],
)
def test_bad_input_gives_one_line_and_code_2(command, line, words):
    out, err = command(line, code=2)
    assert not out
    assert err.count("\n") == 1
    assert words in err


@pytest.mark.parametrize(
    ("flags", "regime"),
    [
        ("--alpha-z 0", "2D, shear"),
        ("--q-p 1e-8 --tau-s 0.001", "3D, headwind"),
        ("--alpha-z 0 --e-p 0.01", "2D, eccentric"),
    ],
)
def test_predict_names_the_regime(command, flags, regime):
    out, err = command(f"predict {flags} --json")
    slope = out["slope"]
    assert out["regime"] == regime
    assert out["epsilon"] == approx(jaxpeb.efficiency(jaxpeb.Params(**out["params"])), rel=1e-5)
    assert 3 * slope["q_p"] + slope["eta"] + slope["h_gas"] + slope["e_p"] == approx(1)
    assert not err


@pytest.mark.parametrize(("flags", "reason"), [("--tau-s 2", "tau_s > 1"), ("--q-p 1e-4 --tau-s 0.01", "epsilon > 1")])
def test_predict_warns_where_the_recipe_does_not_hold(command, flags, reason):
    assert reason in command(f"predict {flags}")[1]


def test_radius_and_inflow_from_a_density_and_a_viscosity(command):
    flags = "--m-planet 1 --density 5.495 --alpha-nu 1e-3 --device cpu --json"  # of a sphere with Earth's equator
    predicted, simulated = command(f"predict {flags}")[0], command(f"simulate --rtol 0.1 {flags}")[0]
    for out in (predicted, simulated):
        assert out["r_planet"] == approx(6378.1 / 149_597_871, rel=1e-3)
        assert out["inflow"] == approx(1.5e-3 * 0.03**2)
    expected = jaxpeb.efficiency(jaxpeb.Params(**out["params"]), r_planet=out["r_planet"], inflow=out["inflow"])
    assert [predicted["epsilon"], simulated["prescription"]] == [approx(expected, rel=1e-6)] * 2
    Path("points.csv").write_text("q_p,tau_s,eta,h_gas,alpha_z\n3.0035e-6,0.1,1e-3,0.03,0\n")
    command("sweep points.csv --out results.csv -n 500 --density 5.495 --r-au 2 --alpha-nu 1e-3")
    extra = jaxpeb.read_table("results.csv").extra
    assert [extra["r_planet"][0], extra["inflow"][0]] == [approx(out["r_planet"] / 2, rel=1e-4), approx(out["inflow"])]


def test_selftest_passes_and_a_wrong_kernel_fails_it(command, tamper, monkeypatch):
    monkeypatch.setattr(
        known,
        "CHECKS",
        [check._replace(rtol=max(check.rtol, 0.02)) for check in known.CHECKS if check.rtol < 0.02],
    )
    out, _ = command("selftest --json")
    assert out["passed"]
    assert out["kernel"] == ("fused" if HAS_GPU else "xla")
    assert out["pebbles_per_second"]["cpu"] > 0

    def with_a_stronger_pull(model):
        if hasattr(model, "influx"):  # where the rate's model keeps its point
            return model._replace(influx=with_a_stronger_pull(model.influx))
        return model._replace(point=model.point._replace(q_p=1.2 * model.point.q_p))

    tamper(with_a_stronger_pull)
    assert "FAIL  laminar" in (out := command("selftest", code=1)[0])
    assert "FAIL  rate: Gauss" in out


def test_sensitivity_shows_both_slopes(command):
    out, _ = command("sensitivity --wrt eta,q_p --atol 0.1 --json")
    assert abs(out["slope"]["eta"] - out["prescription"]["eta"]) < 0.4
    assert out["slope"]["tau_s"] is None


@pytest.mark.slow
def test_refit_saves_constants_that_predict_loads(command):
    fit, _ = command("refit --json --out mine.json --plot")
    assert fit["converged"]
    assert is_picture("residuals.png")
    assert command("predict --constants mine.json --json")[0]["constants"] == fit["constants"]


def test_refit_needs_epsilon_and_overwrites_no_table(command):
    Path("points.csv").write_text("q_p,tau_s,eta,h_gas,alpha_z\n3e-7,0.1,1e-3,0.03,0\n")
    assert "missing column epsilon" in command("refit points.csv", code=2)[1]
    assert "left as it is" in command("refit --out points.csv", code=2)[1]
    assert command("sweep points.csv --out results.csv -n 5000 --json")[0]["points"] == 1


def test_vertical(command):
    out, _ = command("vertical --method sca --tau-s 0 -n 16384 --json --plot")
    assert abs(out["scale_height"] - 1) < 3 * out["error"]
    assert is_picture("vertical.png")


@pytest.mark.slow
def test_figures(command):
    files = command("figures --json")[0]["files"]
    assert len(files) == 9
    assert all(map(is_picture, files))
    command("figures --only standard --recompute --rtol 0.5 --out again")
    assert len(jaxpeb.read_table("again/standard.csv").epsilon) == 65


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gas = jaxpeb.Gas(drag=lambda at: missing)", "NameError: name 'missing' is not defined (line 2)"),
        ("gas = jaxpeb.Gas(flow=lambda at: at.place)", "AttributeError: 'At' object has no attribute 'place' (line 2)"),
        ("gas = jaxpeb.Gas(extent=lambda at: {}['r'])", "KeyError: 'r' (line 2)"),
        ("gas = jaxpeb.Gas(drag=lambda at: sys.exit())", "ends the program with sys.exit(None) (line 2)"),
        ("sys.exit(0)", "ends the program with sys.exit(0) (line 2)"),
        ("gas = (", "SyntaxError"),
    ],
)
def test_a_fault_in_the_file_of_a_gas_is_a_message(command, tmp_path, text, message):
    (tmp_path / "mine.py").write_text(f"import sys, jaxpeb\n{text}")
    for name in ("simulate", "rate", "torque", "sensitivity"):
        assert message in command(f"{name} --gas mine.py:gas", code=2)[1]
