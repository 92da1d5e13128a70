"""Sweeps: resuming, refusing, and the files and machines that they meet."""

import csv
import errno
import fcntl
import os
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, STANDARD, agree, finish, migrated, resuming, start

import jaxpeb
from jaxpeb._base.runtime import devices
from jaxpeb._measurements.sweep.checkpoint import checkpoint, finished_rows
from jaxpeb._measurements.sweep.run import MarkedGas, Run

pytestmark = pytest.mark.usefixtures("cpu")
GRID = "q_p = 3e-7\neta = 1e-3\nh_gas = 0.03\nalpha_z = [1e-4, 1e-3]\ntau_s = {start = 0.02, stop = 1, num = 6}\n"
RTOL = 0.005


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "grid.toml"
    path.write_text(GRID)
    return path


@pytest.fixture(scope="module")
def whole(grid):
    """What an uninterrupted run writes."""
    jaxpeb.sweep(grid, grid.with_suffix(".csv"), rtol=RTOL)
    return grid.with_suffix(".csv").read_bytes()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.csv"


def sweeping(grid, out, *more, **environment):
    return start("-m", "jaxpeb", "sweep", grid, "--out", out, "--rtol", RTOL, *more, **environment)


def test_file_is_plain_csv_with_all_that_made_it(whole):
    rows = list(csv.DictReader(whole.decode().splitlines()))
    assert len(rows) == 12
    assert set(rows[0]) >= {*jaxpeb.Params._fields, "epsilon", "epsilon_err", "n", "hits", "unresolved", "miss_depth"}
    assert [rows[0][k] for k in ("method", "rtol", "seed", "format_version")] == ["seom", "0.005", "0", "6"]
    assert rows[0]["jaxpeb_version"] == jaxpeb.__version__


def test_a_point_depends_on_the_seed_and_itself_alone(grid, whole):
    table = jaxpeb.read_table(grid.with_suffix(".csv"))
    point = jaxpeb.Params(*(x[7] for x in table.params))
    assert jaxpeb.sweep([point, point], rtol=RTOL).epsilon.tolist() == [table.epsilon[7]] * 2
    other = jaxpeb.sweep(point, rtol=RTOL, seed=1)
    assert other.epsilon[0] != table.epsilon[7]
    results = (jaxpeb.Result(t.epsilon[k], t.epsilon_err[k], *[0] * 5) for t, k in ((other, 0), (table, 7)))
    assert agree(*results)


@pytest.mark.parametrize("lost", [1, 100, 400, -20, -1])
def test_resumes_from_any_byte(grid, whole, out, lost):
    out.write_bytes(whole[: len(whole) - lost if lost > 0 else -lost - 1])
    seen = []
    jaxpeb.sweep(grid, out, rtol=RTOL, progress=lambda done, total: seen.append(done))
    assert out.read_bytes() == whole
    assert seen[0] == (max(whole[:-lost].count(b"\n") - 1, 0) if lost > 0 else 0)


@pytest.mark.parametrize(("sign", "code"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_resumes_after_a_kill_or_ctrl_c(grid, whole, out, sign, code):
    process = sweeping(grid, out)
    while process.poll() is None and not (out.exists() and out.read_bytes().count(b"\n") > 1):
        time.sleep(0.01)
    process.send_signal(sign)
    assert "Traceback" not in finish(process, code)[1]
    assert len(out.read_bytes()) < len(whole)
    jaxpeb.sweep(grid, out, rtol=RTOL)
    assert out.read_bytes() == whole


def test_format_version_1_resumes(out):
    out.write_bytes((DATA / "sweep_v1.csv").read_bytes())
    with resuming("sweep_v1.csv"):
        jaxpeb.sweep(STANDARD._replace(tau_s=[0.1, 0.3, 1]), out, seed=7, inflow=[0, 0, 1e-4])
    assert migrated(out, "sweep_v1.csv")
    assert jaxpeb.read_table(out).extra["inflow"].tolist() == [0, 0, 1e-4]


def test_each_row_says_what_is_doubtful_about_it():
    p = STANDARD._replace(q_p=[3e-7, 1e-10, 3e-7, 2e-4], e_p=[0, 0.1, 0, 0], alpha_z=[0, 0, 0.1, 0], tau_s=0.3)
    with pytest.warns(jaxpeb.JaxpebWarning) as caught:
        table = jaxpeb.sweep(p, rtol=0.02, max_steps=3e5)
    assert table.extra["status"].tolist() == ["ok", "no_hits+capped", "capped", "capped+unvalidated"]
    assert any("3 of 4 points" in str(w.message) and "status says capped" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"), [({"rtol": 0.01}, "rtol = 0.005, not 0.01"), ({"rtol": RTOL, "seed": 1}, "seed = 0")]
)
def test_other_settings_are_refused(grid, whole, out, options, message):
    out.write_bytes(whole[:-9])
    with pytest.raises(ValueError, match=message):
        jaxpeb.sweep(grid, out, **options)
    assert out.read_bytes() == whole[:-9]


def test_other_files_and_other_points_are_refused(whole, out):
    for content, message in ((b"my notes", "not a sweep's output"), (whole, "not in this sweep")):
        out.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jaxpeb.sweep(STANDARD, out, rtol=RTOL)
        assert out.read_bytes() == content


def test_a_file_in_use_is_refused(grid, out):
    with checkpoint(out, [], Run(*[None] * len(Run._fields))._replace(quantity="epsilon"), {}):
        before = out.read_bytes()
        assert "another sweep is writing" in finish(sweeping(grid, out), code=2)[1]
        assert out.read_bytes() == before


def test_bad_points_are_refused_before_any_work(out):
    with pytest.raises(ValueError, match="e_p"):
        jaxpeb.sweep(STANDARD._replace(e_p=[0, 1]), out)
    with pytest.raises(ValueError, match="a million"):
        jaxpeb.sweep(STANDARD._replace(tau_s=np.full((2000, 1), 0.1), eta=np.full(2000, 1e-3)), out)
    assert not out.exists()


def test_radius_and_inflow_are_saved_and_resumed(out):
    p = STANDARD._replace(tau_s=[0.3, 1], eta=0.01)  # too fast for most to settle
    table = jaxpeb.sweep(p, out, r_planet=[[0], [4e-3]], inflow=1e-4, rtol=0.05)
    assert table.extra["r_planet"].tolist() == [0, 0, 4e-3, 4e-3]
    assert table.epsilon[3] > table.epsilon[1] + 3 * np.hypot(*table.epsilon_err[[1, 3]])
    whole = out.read_bytes()
    out.write_bytes(whole[:-50])
    jaxpeb.sweep(table, out, rtol=0.05)
    assert out.read_bytes() == whole
    with pytest.raises(ValueError, match="inflow is given both"):
        jaxpeb.sweep(table, inflow=1e-5)


@pytest.mark.parametrize("name", ["sweep_v2.csv", "sweep_v5.csv"])
def test_later_format_versions_resume(out, name):
    out.write_bytes((DATA / name).read_bytes())
    with resuming(name):
        jaxpeb.sweep(STANDARD._replace(tau_s=[0.1, 0.3, 1]), out, seed=7, r_planet=2e-5, inflow=1e-5)
    assert migrated(out, name)
    assert jaxpeb.read_table(out).extra["r_planet"].tolist() == [2e-5] * 3


def test_rows_that_an_older_version_measured_in_a_gas_open_but_do_not_resume(out):
    out.write_text(text := (DATA / "sweep_v4.csv").read_text().replace(",,0.4.0", ",gas-0123456789abcdef,0.4.0"))
    table, run = jaxpeb.read_table(out), Run("seom", "importance", 0.1, None, 4e9, 0.0, 5.0, "float32", 7, "torque")
    with pytest.raises(ValueError, match=r"jaxpeb 0\.4\.0 measured its rows.*CHANGELOG\.md"):
        finished_rows(out, [], run._replace(gas=MarkedGas.of(jaxpeb.Gas())))
    assert out.read_text() == text and table.torque.tolist() == [3.023953e-06]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_sweep_resumes_or_names_the_marker(grid, whole, out, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    marker = out.with_name(".out.csv.lock")
    out.write_bytes(whole[:-9])
    marker.write_text("4321\nanother-host\n")
    with pytest.raises(ValueError, match=f"if none is running, remove {marker}"):
        jaxpeb.sweep(grid, out, rtol=RTOL)
    marker.unlink()
    jaxpeb.sweep(grid, out, rtol=RTOL)
    assert out.read_bytes() == whole
    assert not marker.exists()


def test_pipes_and_links_are_written_through(grid, whole, out, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        for write in (
            lambda: jaxpeb.sweep(grid, pipe, rtol=RTOL),
            lambda: jaxpeb.save_constants(pipe, jaxpeb.PUBLISHED),
        ):
            received = pool.submit(pipe.read_bytes)
            write()
            assert received.result() == whole or b'"A_2"' in received.result()
            assert pipe.is_fifo()
    (link := tmp_path / "link").symlink_to(out)
    out.write_bytes(whole[:-9])
    jaxpeb.sweep(grid, link, rtol=RTOL)
    assert link.is_symlink()
    assert out.read_bytes() == whole
    (tmp_path / "twin").hardlink_to(out)
    with pytest.raises(ValueError, match="hard links"):
        jaxpeb.sweep(grid, out, rtol=RTOL)


def test_a_read_only_folder_is_refused_before_the_work(grid):
    """In a process that gives up root, for whom no folder is read-only."""
    script = (
        "import os, sys, jaxpeb; from jaxpeb import *\nif os.getuid() == 0: os.setuid(65534)\n"
        "for write in (lambda: jaxpeb.sweep(jaxpeb.Params(3e-7, 1, 1e-3, 0.03, 0), sys.argv[1], progress=sys.exit),"
        " lambda: jaxpeb.save_constants(sys.argv[1], jaxpeb.PUBLISHED)):\n"
        "    try: write()\n    except ValueError as error: print(error)"
    )
    with tempfile.TemporaryDirectory() as folder:
        (out := Path(folder, "out.csv")).touch()
        out.chmod(0o666)
        os.chmod(folder, 0o555)
        assert finish(start("-c", script, out))[0].count("has to be writable too") == 2


def test_threads_grow_linearly_with_the_cores(grid, whole, out, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 48)
    before, seen = threading.active_count(), []
    jaxpeb.sweep(grid, out, rtol=RTOL, progress=lambda *_: seen.append(threading.active_count()))
    assert 1 < max(seen) - before <= 48
    assert out.read_bytes() == whole


@pytest.mark.usefixtures("cpu")
def test_there_is_a_worker_for_each_usable_core(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert len(devices.workers()) == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")
def test_a_full_disk_is_reported_with_the_files_name(command):
    assert "/dev/full: No space left" in command("export c --out /dev/full", code=2)[1]
