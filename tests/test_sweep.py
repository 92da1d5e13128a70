"""Sweeps: resuming, refusing, and sharing the work."""

import csv
import signal
import socket
import time

import numpy as np
import pytest
from conftest import DATA, STANDARD, agree, finish, start

import jaxpeb
from jaxpeb._sweep.checkpoint import checkpoint
from jaxpeb._sweep.run import Run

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
    assert [rows[0][k] for k in ("method", "rtol", "seed", "format_version")] == ["seom", "0.005", "0", "1"]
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
    stored = (DATA / "sweep_v1.csv").read_bytes()
    out.write_bytes(stored)
    jaxpeb.sweep(STANDARD._replace(tau_s=[0.1, 0.3, 1]), out, seed=7)
    assert out.read_bytes().startswith(stored)
    assert len(jaxpeb.read_table(out).epsilon) == 3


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
    with checkpoint(out, [], Run(*[None] * len(Run._fields))):
        before = out.read_bytes()
        assert "another sweep is writing" in finish(sweeping(grid, out), code=2)[1]
        assert out.read_bytes() == before


def test_bad_points_are_refused_before_any_work(out):
    with pytest.raises(ValueError, match="e_p"):
        jaxpeb.sweep(STANDARD._replace(e_p=[0, 1]), out)
    with pytest.raises(ValueError, match="a million"):
        jaxpeb.sweep(STANDARD._replace(tau_s=np.full((2000, 1), 0.1), eta=np.full(2000, 1e-3)), out)
    assert not out.exists()


def test_several_devices_in_one_process(grid, whole, out):
    finish(sweeping(grid, out, JAX_NUM_CPU_DEVICES="3"))
    assert out.read_bytes() == whole


def test_two_processes_share_the_points(grid, whole, out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # The command line on one core, with a count of the points that this process measures.
    script = (
        "import sys; from jaxpeb._cli.main import main; from jaxpeb._fit import sweep\n"
        "import jax; sweep.devices.workers = lambda: tuple(jax.local_devices()[:1])\n"
        "measure, mine = sweep.measure, []\n"
        "sweep.measure = lambda *args: (mine.append(1), measure(*args))[1]\n"
        "code = main(); print(len(mine)); sys.exit(code)"
    )
    out.write_bytes(b"".join(whole.splitlines(keepends=True)[:3]))
    line = ["sweep", grid, "--out", out, "--rtol", RTOL, "--coordinator", address, "--num-processes", 2]
    processes = [start("-c", script, *line, "--process-id", k) for k in range(2)]
    try:
        shares = [int(finish(process)[0].split()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert sum(shares) == 10
    assert min(shares) > 0
    assert out.read_bytes() == whole
