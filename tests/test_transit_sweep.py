"""Transits and gusts in sweeps, as commands and as a picture. All that simulate share the program of `gap_gas`."""

import csv
import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, KEY, SEOM, STANDARD, rows_of
from matplotlib.figure import Figure

import jaxpeb
from jaxpeb import JaxpebWarning, Params, Table, Transit
from jaxpeb._base.inputs.measured import EPSILON, RATE, TORQUE, TRANSIT
from jaxpeb._base.inputs.status import Status, joined
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.general.transit import WholeDisk
from jaxpeb._measurements.sweep.checkpoint import checkpoint, finished_rows
from jaxpeb._measurements.sweep.points import as_columns, default_gusts, read_points
from jaxpeb._measurements.sweep.run import MarkedGas, Run, point_words

pytestmark = [pytest.mark.usefixtures("cpu"), pytest.mark.filterwarnings("ignore:.*outside the validated range")]
GAP = jaxpeb.gap_gas(check=False)
OPEN = Params(3e-5, 0.1, 1e-3, 0.05, 1e-2)  # This is the first row of transit.csv.
HELD = OPEN._replace(q_p=3e-4, alpha_z=1e-4)
GRID = "q_p = 3e-5\ntau_s = 0.1\neta = 1e-3\nh_gas = 0.05\nalpha_z = 1e-2\n"
OPTIONS = {"quantity": "transit", "gas": GAP, "rtol": 0.1}
RUN = Run("seom", "importance", 0.05, None, 4e9, 0.0, 5.0, "float32", 7)


def cli(name):
    return importlib.import_module(f"jaxpeb._interface.cli.{name}")


def with_a_held_row(*arguments, **options):
    with pytest.warns(JaxpebWarning, match="status says trapped"):
        return jaxpeb.sweep(*arguments, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The file of an open gap and of one that holds the pebbles."""
    with_a_held_row([OPEN, HELD], path := tmp_path_factory.mktemp("transit") / "whole.csv", **OPTIONS)
    return path


def test_a_sweep_of_transits_agrees_with_brute_force_and_keeps_an_infinite_time(whole):
    table, row = jaxpeb.read_table(whole), rows_of("transit.csv")[0]
    # The sampler is good to 3% in epsilon and 10% in the time, each plus three errors.
    assert abs(table.epsilon[0] - row["epsilon"]) < 0.03 * row["epsilon"] + 3 * table.epsilon_err[0]
    assert abs(table.time[0] - row["time"]) < 0.1 * row["time"] + 3 * table.time_err[0]
    assert table.epsilon_err[0] <= 0.1 * table.epsilon[0] and 0 < table.time_err[0] <= 0.1 * table.time[0]
    assert (table.epsilon[1], table.time[1], table.extra["unresolved_fraction"][1]) == (0, np.inf, 1)
    assert table.extra["status"].tolist() == ["ok", "trapped+unvalidated"]
    assert [table.extra[name].tolist() for name in ("gust_x", "gust_y", "r_out")] == [[1, 1], [1, 1], [1.4, 1.4]]


def test_transits_resume_and_gather_without_measuring_a_row_again(whole, tmp_path):
    (out := tmp_path / "out.csv").write_bytes(whole.read_bytes()[:-9])
    done = []
    with_a_held_row([OPEN, HELD], out, progress=lambda count, _: done.append(count), **OPTIONS)
    assert (done, out.read_bytes()) == ([1, 2], whole.read_bytes())

    header, *lines = whole.read_text().splitlines(keepends=True)
    out.unlink()
    for number, line in enumerate(lines):
        Path(f"{out}.shard-{number}-of-2").write_text(header + line)
    with_a_held_row(whole, out, progress=lambda count, _: done.append(count), **OPTIONS)
    assert (done, out.read_bytes()) == ([1, 2, 2], whole.read_bytes())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r_out": 2}, "r_out = 1.4, not 2.0"),
        ({"turbulence": (2, 1, 1)}, r"another turbulence, \(1.0, 1.0, 1\)"),
        ({"quantity": "epsilon"}, "its quantity is not epsilon"),
        ({"quantity": "epsilon", "r_out": 2}, "r_out is a setting of transit, and not of epsilon"),
        ({"quantity": "time"}, "quantity must be one of epsilon, rate, torque, transit;"),
        ({"floor": 0.01}, "floor is a setting of"),
        ({"r_out": 0.5}, "r_out must be"),
    ],
)
def test_other_settings_are_refused(whole, change, message):
    before = whole.read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxpeb.sweep([OPEN, HELD], whole, **OPTIONS | change)
    assert whole.read_bytes() == before


def test_epsilon_in_a_gas_round_the_star_has_gusts_by_default(whole):
    table, transit = jaxpeb.sweep(OPEN, gas=GAP, rtol=0.1), jaxpeb.read_table(whole)
    assert (table.extra["gust_x"][0], table.extra["gust_y"][0], table.time) == (1, 1, None)
    assert abs(table.epsilon[0] - transit.epsilon[0]) < 3 * np.hypot(table.epsilon_err[0], transit.epsilon_err[0])


def test_a_row_behind_a_ring_says_so_and_is_finished(tmp_path):
    p, out, done = OPEN._replace(q_p=8e-5, alpha_z=3e-3), tmp_path / "out.csv", []
    for _ in range(2):
        with pytest.warns(JaxpebWarning, match="once a trap has filled"):
            table = jaxpeb.sweep(p, out, gas=GAP, rtol=0.2, progress=lambda count, _: done.append(count))
    assert (table.extra["status"].tolist(), done) == (["ring"], [0, 1, 1])


def gusts_of(given, quantity, gas=None, turbulence=None):
    read = read_points(given, quantity, **default_gusts(quantity, gas, turbulence))
    p = as_columns(read, quantity, 0.0, 0.0, turbulence)
    return list(zip(p.gust_x, p.gust_y, strict=True))


def test_the_default_gusts_fill_only_what_is_not_stated(tmp_path):
    for quantity, gas, gust in [(EPSILON, None, 0), (EPSILON, jaxpeb.Gas(), 0), (EPSILON, GAP, 1), (TRANSIT, None, 1)]:
        assert gusts_of(OPEN, quantity, gas) == gusts_of(Table(OPEN), quantity, gas) == [(gust, gust)]
        assert gusts_of(OPEN, quantity, gas, "vertical") == [(0, 0)]
        assert gusts_of(Table(OPEN, extra={"gust_x": [0, 2], "gust_y": 0}), quantity, gas) == [(0, 0), (2, 0)]
    assert gusts_of(OPEN, TORQUE, GAP) == gusts_of(OPEN, RATE) == [(0, 0)]
    (grid := tmp_path / "grid.toml").write_text(GRID + "[[grid]]\ngust_x = 0\ngust_y = 0\n[[grid]]\ne_p = 0.01\n")
    assert gusts_of(grid, TRANSIT) == [(0, 0), (1, 1)]


def test_a_sampled_grid_has_the_same_points_with_the_default_gusts(tmp_path):
    (grid := tmp_path / "grid.toml").write_text(GRID + "sample = 5\ne_p = {start = 1e-3, stop = 0.1}\n")
    assert read_points(grid, TRANSIT, gust_x=1.0, gust_y=1.0).e_p.tolist() == read_points(grid, EPSILON).e_p.tolist()


def test_only_rows_with_gusts_leave_the_tuned_sampler():
    calm, gusty = Point(*STANDARD), Point(*STANDARD, gust_y=1.0)
    (tuned, first), (general, second) = RUN.by_sampler([gusty, calm])
    assert tuned == SEOM and isinstance(general.frame, WholeDisk) and general.quantity is EPSILON
    assert [[point for point, _ in group] for group in (first, second)] == [[calm], [gusty]]


def test_a_row_without_gusts_keeps_the_random_stream_of_earlier_releases():
    calm = Point(*STANDARD)
    assert point_words(RUN, calm).tolist() == [789927378, 2436947723]
    assert point_words(RUN, calm._replace(gust_x=1.0)).tolist() != point_words(RUN, calm).tolist()


def points_in(path):
    rows = csv.DictReader(path.read_text().splitlines())
    return [Point(*(float(row.get(name, 0)) for name in Point._fields)) for row in rows]


def test_files_of_format_version_6_open_whole_and_resume_unchanged(tmp_path):
    table = jaxpeb.read_table(DATA / "sweep_v6_transit.csv")
    assert table.time.tolist() == [509.86597, np.inf]
    transits = RUN._replace(quantity="transit", rtol=0.1, gas=MarkedGas(GAP, table.extra["gas"][0]))
    for name, run in {"sweep_v6.csv": RUN, "sweep_v6_transit.csv": transits}.items():
        (out := tmp_path / name).write_bytes((DATA / name).read_bytes())
        with checkpoint(out, points_in(out), run, {}) as saved:
            assert len(saved.lines) == 2
        assert out.read_bytes() == (DATA / name).read_bytes()
    assert jaxpeb.read_table(DATA / "sweep_v6.csv").extra["gust_y"].tolist() == [0, 1]


def test_rates_of_format_version_5_resume_although_their_header_is_that_of_6(tmp_path):
    run, wanted = RUN._replace(quantity="rate"), points_in(DATA / "sweep_v3.csv")
    rows = finished_rows(DATA / "sweep_v3.csv", wanted, run)
    with (
        pytest.warns(JaxpebWarning, match="rows that jaxpeb"),
        checkpoint(out := tmp_path / "out.csv", wanted, run, rows),
    ):
        newest = out.read_text()
    out.write_text(newest.replace(",6\n", ",5\n"))
    with pytest.warns(JaxpebWarning, match="rows that jaxpeb"), checkpoint(out, wanted, run, {}):
        assert out.read_text() == newest
    out.write_text(newest.replace(",6\n", ",7\n"))
    with pytest.raises(ValueError, match="line 2 has format version 7"):
        finished_rows(out, wanted, run)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.shard-0-of-2"])
@pytest.mark.parametrize("turbulence", [None, "vertical"])
def test_an_older_sweep_in_a_gas_round_the_star_is_neither_resumed_nor_gathered(tmp_path, name, turbulence):
    text = (DATA / "sweep_v5.csv").read_text().replace(",7,,ok", f",7,{MarkedGas.of(GAP)},ok")
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=r"jaxpeb 0\.5\.0 measured its rows, before pebbles diffused"):
        jaxpeb.sweep(DATA / "sweep_v5.csv", tmp_path / "out.csv", seed=7, gas=GAP, turbulence=turbulence)
    assert (tmp_path / name).read_text() == text


def test_a_status_has_each_word_once():
    assert joined([Status.RING, Status.RING, Status.CAPPED]) == "ring+capped"


def test_a_refit_uses_the_gusts_of_a_table_of_transits(x64, tmp_path):
    rng, truth = np.random.default_rng(3), jaxpeb.Constants(A_3=0.42, a_turb=0.6)
    p = Params(*10 ** rng.uniform([-10, -2, -3, -1.5, -4], [-7, 0, -2.5, -1, -1.5], (200, 5)).T)
    epsilon = np.asarray(jaxpeb.efficiency(p, truth, turbulence=(2, 1, 1)))
    numbers = np.column_stack([*p[:5], epsilon * np.exp(0.02 * rng.normal(size=200)), 0.02 * epsilon])
    header = "q_p,tau_s,eta,h_gas,alpha_z,epsilon,epsilon_err,gust_x,gust_y,time,time_err,status\n"
    rows = "".join(",".join(map(str, row)) + ",2,1,500,nan,ring\n" for row in numbers)
    (path := tmp_path / "transits.csv").write_text(header + rows)
    fit = jaxpeb.refit(jaxpeb.read_table(path), ["A_3", "a_turb"])
    assert fit.used.all() and abs(fit.constants.a_turb - truth.a_turb) < 3 * fit.errors.a_turb < 0.05


def test_a_correction_uses_the_gusts_of_its_efficiencies_and_suggests_points_with_them():
    p = STANDARD._replace(q_p=1e-8, alpha_z=1e-2, tau_s=np.geomspace(0.03, 1, 8))
    for gust in (0, 2):
        epsilon = 0.5 * jaxpeb.emulate(p, turbulence=(gust, gust, 1)).epsilon
        found = jaxpeb.correction(Table(p, epsilon, 0.01 * epsilon, {"gust_x": gust, "gust_y": gust}))
        corrected = jaxpeb.emulate(p, turbulence=(gust, gust, 1), correction=found).epsilon
        assert corrected == pytest.approx(epsilon, rel=0.03)  # These are three errors of a row.
        assert set(gusts_of(found.suggested, EPSILON, GAP)) == {(gust, gust)}


@pytest.fixture
def gap(monkeypatch):
    """`--gas gap` without the check, which would double the work."""
    monkeypatch.setattr(cli("gas"), "gap_gas", lambda: GAP)


@pytest.mark.usefixtures("gap")
def test_the_command_is_the_function(command):
    line = "transit --gas gap --h-gas 0.05 --rtol 0.2 --r-out 2"
    out, _ = command(f"{line} --q-p 3e-5 --alpha-z 1e-2 --turbulence 2,1,1 --json --plot")
    t = jaxpeb.simulate_transit(OPEN, KEY, rtol=0.2, gas=GAP, r_out=2, turbulence=(2, 1, 1))
    assert {name: out[name] for name in t._fields} == {name: x.tolist() for name, x in t._asdict().items()}
    assert not out["held"] and Path("transit.png").stat().st_size
    assert "orbits), between R = 1 and 2" in command(f"{line} --q-p 3e-5 --alpha-z 1e-2")[0]

    out, err = command(f"{line} --q-p 3e-4 --alpha-z 1e-4 --json --plot held.png")
    assert (out["held"], out["time"], out["epsilon"], out["turbulence"]) == (True, None, 0, "isotropic")
    assert json.dumps(out, allow_nan=False) and "count as held" in err
    assert "time          > 1e+09 / Omega" in command(f"{line} --q-p 3e-4 --alpha-z 1e-4")[0]


@pytest.mark.usefixtures("gap")
def test_the_command_sweep_writes_the_functions_rows(command, whole):
    Path("grid.toml").write_text(GRID)
    command("sweep grid.toml --out out.csv --quantity transit --gas gap --rtol 0.1 --shard 0/1")
    command("sweep grid.toml --out out.csv --quantity transit --gas gap --rtol 0.1")
    assert Path("out.csv").read_text().splitlines() == whole.read_text().splitlines()[:2]
    line = "sweep grid.toml --out out.csv --quantity transit --gas gap --rtol 0.1 --r-out 2"
    assert "r_out = 1.4, not 2.0" in command(line, code=2)[1]


@pytest.mark.parametrize(
    ("more", "turbulence"),
    [("", "vertical"), ("--gas gap", "isotropic"), ("--turbulence 2,1,1", (2, 1, 1))],
)
def test_simulate_and_sensitivity_pass_on_the_turbulence(command, monkeypatch, more, turbulence):
    seen, ones = [], Params(*np.ones(8))
    results = {
        "simulate": jaxpeb.Result(0.1, 0.01, 9, 1, 0, 0.2, 0),
        "sensitivity": jaxpeb.Sensitivity(ones, ones, 9, 0),
    }
    for name, result in results.items():
        monkeypatch.setattr(cli(name), name, lambda *_, result=result, **given: seen.append(given) or result)
    out, _ = command(f"simulate --alpha-z 0.05 --json {more}")
    prescribed = jaxpeb.efficiency(STANDARD._replace(alpha_z=0.05), turbulence=turbulence)
    assert out["prescription"] == pytest.approx(float(prescribed), rel=1e-5)
    command(f"sensitivity {more}")
    assert [given["turbulence"] for given in seen] == [turbulence] * 2

    out, _ = command("sensitivity --quantity time --r-out 2")
    assert "dln(time)" in out and "prescription" not in out
    assert [seen[-1][name] for name in ("quantity", "turbulence", "r_out")] == ["time", "isotropic", 2]


def made_up(epsilon, time, sigma):
    radius = np.linspace(0.5, 1.4, 4)
    return Transit(epsilon, 0.012, time, 0.05 * time, radius, sigma * radius, 0.1 * sigma * radius, 9, 1, 0, 0.003, 0)


def test_the_picture_shows_the_surface_density_the_orbit_and_the_result():
    t, ax = made_up(0.4, 31_000, 100.0), Figure().subplots()
    assert jaxpeb.plot_transit(t, ax) is ax.figure
    orbit, curve = ax.lines
    assert list(orbit.get_xdata()) == [1, 1] and np.array_equal(curve.get_data(), (t.radius, t.sigma))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((45, 154))
    assert r"0.400 \pm 0.012" in ax.get_title() and r"(3.10 \pm 0.15)\times10^{4}" in ax.get_title()
    with pytest.raises(TypeError, match="a result of simulate_transit"):
        jaxpeb.plot_transit(STANDARD)


@pytest.mark.parametrize(
    ("time", "title", "text"), [(np.inf, "10^{9}", "A trap holds"), (np.nan, "< 0.003", "Too few")]
)
def test_the_picture_says_why_there_is_no_curve(time, title, text, tmp_path):
    figure = jaxpeb.plot_transit(made_up(0.0, time, np.nan))
    figure.savefig(tmp_path / "transit.png")
    assert title in figure.axes[0].get_title() and text in figure.axes[0].texts[0].get_text()
