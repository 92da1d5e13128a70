"""Shards, executors and jax.distributed, with real processes on loopback that are killed at chosen moments."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from threading import Timer

import jax
import numpy as np
import pytest
from conftest import ROOT, STANDARD, finish, start

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._measurements.sweep import checkpoint, membership, shares
from jaxpeb._measurements.sweep.run import Run

pytestmark = pytest.mark.usefixtures("cpu")
GRID = "q_p = 3e-7\neta = 1e-3\nh_gas = 0.03\nalpha_z = [1e-4, 1e-3]\ntau_s = {start = 0.1, stop = 1, num = 6}\n"
# A process on one core. It prints each point that it takes, and runs ACTION when it has taken its third.
PROCESS = """
import os, signal, sys, time, jax, jaxpeb
from jaxpeb._interface.cli.main import main
from jaxpeb._base.runtime import devices
from jaxpeb._measurements.sweep import run
devices.cores, words, taken = lambda: 1, run.point_words, []
def point_words(*point):
    taken.append(print("took", flush=True))
    time.sleep(0.25)
    if len(taken) == 3:
        ACTION
    return words(*point)
run.point_words = point_words
"""
KILL = "os.kill(os.getpid(), 9)"
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "grid.toml"
    path.write_text(GRID)
    return path


@pytest.fixture(scope="module")
def whole(grid):
    """What one process writes."""
    jaxpeb.sweep(grid, grid.with_suffix(".csv"))
    return grid.with_suffix(".csv").read_bytes()


class Job:
    def __init__(self, grid, out, stack):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        self.grid, self.out, self.stack = grid, out, stack

    def script(self, last, *words, action="pass", **environment):
        process = start("-c", PROCESS.replace("ACTION", action) + last, *words, **environment)
        self.stack.callback(process.kill)
        return process

    def command(self, *more, **options):
        return self.script("sys.exit(main())", "sweep", self.grid, "--out", self.out, *more, **options)

    def member(self, number, *more, **options):
        return self.command(
            "--coordinator", self.address, "--num-processes", 2, "--process-id", number, *more, **options
        )

    def files(self):
        return sorted(path.name for path in self.out.parent.iterdir() if not path.name.startswith("."))

    def resumes(self, whole):
        kept = self.out.read_bytes().splitlines()
        jaxpeb.sweep(self.grid, self.out)
        return 1 < len(set(kept)) == len(kept) < 13 and self.out.read_bytes() == whole


@pytest.fixture
def job(grid, whole, tmp_path):
    with ExitStack() as stack:
        yield Job(grid, tmp_path / "out.csv", stack)


def test_shards_resume_by_themselves_and_are_gathered(job, whole):
    finish(job.command("--shard", "1/3", action=KILL), -signal.SIGKILL)
    seen = []
    tables = [jaxpeb.sweep(job.grid, job.out, shard=(k, 3), progress=lambda *x: seen.append(x)) for k in (1, 0)]
    assert (seen[0], [len(table.epsilon) for table in tables]) == ((2, 4), [4, 4])
    assert job.files() == ["out.csv.shard-0-of-3", "out.csv.shard-1-of-3"]
    seen.clear()
    jaxpeb.sweep(job.grid, job.out, progress=lambda *x: seen.append(x))
    assert (seen[0], job.files(), job.out.read_bytes()) == ((8, 12), ["out.csv"], whole)


def test_a_shard_may_be_empty_and_takes_what_is_already_whole(job, whole):
    assert jaxpeb.sweep(job.grid, job.out, shard=(19, 20)) is None
    job.out.write_bytes(whole)
    seen = []
    jaxpeb.sweep(job.grid, job.out, shard=(0, 2), progress=lambda *x: seen.append(x))
    assert seen == [(6, 6)]


def test_gathering_refuses_other_settings_by_name_and_deletes_nothing_early(job, monkeypatch):
    jaxpeb.sweep(job.grid, job.out, shard=(0, 2))
    jaxpeb.sweep(job.grid, job.out, shard=(1, 2), seed=1)
    with pytest.raises(ValueError, match=r"shard-1-of-2 is left as it is: .* seed = 1, not 0"):
        jaxpeb.sweep(job.grid, job.out)
    os.unlink(f"{job.out}.shard-1-of-2")

    def full_disk(*_):
        raise OSError("full")

    monkeypatch.setattr(checkpoint.Checkpoint, "add", full_disk)
    with pytest.raises(OSError, match="full"):
        jaxpeb.sweep(job.grid, job.out)
    assert job.files() == ["out.csv", "out.csv.shard-0-of-2"]


@pytest.mark.parametrize("shard", [(2, 2), (-1, 2), (0, 0), (0.5, 2), 3])
def test_a_bad_shard_is_named(job, shard):
    with pytest.raises(ValueError, match="shard"):
        jaxpeb.sweep(job.grid, job.out, shard=shard)


@pytest.mark.parametrize("hands", [2, 3, 4, 6])
def test_dear_points_are_spread_evenly(hands):
    points = [
        Point(*STANDARD._replace(q_p=q, tau_s=tau)) for q in np.geomspace(1e-7, 1e-6, 12) for tau in (1e-4, 0.1, 1)
    ]
    dealt = shares.dealt(Run(*[None] * 9), points, hands)
    assert sorted(p for hand in dealt for p in hand) == sorted(points)
    assert {sum(p.tau_s == 1e-4 for p in hand) for hand in dealt} == {12 // hands}


def test_an_executor_gets_batches_and_a_failure_loses_no_other(job, whole, monkeypatch):
    sizes, measure = [], shares.measure_batch

    def failing_once(run, points):
        sizes.append(len(points))
        if len(sizes) == 2:
            raise MemoryError
        return measure(run, points)

    monkeypatch.setattr(shares, "measure_batch", failing_once)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(MemoryError):
            jaxpeb.sweep(job.grid, job.out, executor=pool)
        jaxpeb.sweep(job.grid, job.out, executor=pool, batch=2)
    assert (sizes, job.out.read_bytes()) == ([6, 6, 2, 2, 2], whole)


class LikeDask(Executor):
    """Its futures never say that they are running. The first ends badly, and the second a little later."""

    def __init__(self, end):
        self.end, self.futures = end, []

    def submit(self, function, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) == 1:
            self.end(future)
        else:
            Timer(0.1, lambda: future.cancelled() or future.set_result(function(*arguments))).start()
        return future


@pytest.mark.parametrize(
    ("end", "error", "message"),
    [
        (lambda future: future.set_exception(MemoryError("worker")), MemoryError, "worker"),
        (lambda future: future.cancel() and future.set_running_or_notify_cancel(), CancelledError, "resumes"),
    ],
    ids=["failed", "cancelled"],
)
def test_a_batch_that_ends_badly_loses_none_that_are_running(job, end, error, message):
    with pytest.raises(error, match=message):
        jaxpeb.sweep(job.grid, job.out, executor=LikeDask(end))
    assert len(jaxpeb.read_table(job.out).epsilon) == 6


@pytest.mark.slow
def test_dask_survives_a_killed_worker(job, whole):
    pytest.importorskip("distributed")
    script = """
import os, sys, jaxpeb
from distributed import Client, LocalCluster
with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
    with Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        def progress(done, total):
            while done and victims:
                os.kill(victims.pop(), 9)
                print("killed at", done)
        jaxpeb.sweep(*sys.argv[1:], executor=client.get_executor(), batch=1, progress=progress)
"""
    assert "killed at 1" in finish(start("-c", script, job.grid, job.out))[0]
    assert job.out.read_bytes() == whole


def mpirun(count, *words):
    if MPIRUN is None:
        pytest.skip("no mpirun")
    local = ["--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "--mca", "btl", "self,sm"]
    line = [MPIRUN, *local, "-n", str(count), sys.executable, *map(str, words)]
    subprocess.run(line, check=True, timeout=300, stdin=subprocess.DEVNULL)


@pytest.mark.slow
def test_the_manuals_mpi_pool(job, whole, monkeypatch):
    monkeypatch.chdir(job.out.parent)
    script = re.search(r"(?s)# run\.py(.*?)```", (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8"))[1]
    Path("run.py").write_text(script.replace("grid.toml", str(job.grid)).replace("results.csv", job.out.name))
    mpirun(3, "-m", "mpi4py.futures", "run.py")
    assert job.out.read_bytes() == whole


@pytest.mark.slow
def test_distributed_under_open_mpi(job, whole):
    mpirun(2, "-m", "jaxpeb", "sweep", job.grid, "--out", job.out, "--distributed")
    assert job.out.read_bytes() == whole


def test_open_mpi_5_without_mpi4py_says_what_to_install(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "1")
    err = command("sweep none.toml --out a.csv --distributed", code=2)[1]
    assert err == "jaxpeb: error: under Open MPI 5, --distributed needs mpi4py: pip install mpi4py\n"


def test_flags_that_are_typed_win_against_open_mpis_variables(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "5")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "3")
    assert membership._detected("localhost:1234", 2, 0) == ("localhost:1234", 2, 0)
    assert membership._detected("localhost:1234", None, None) == ("localhost:1234", 5, 3)


def test_two_processes_share_the_points_and_detect_no_cluster(job, whole):
    job.out.write_bytes(b"".join(whole.splitlines(keepends=True)[:3]))
    # Detection would stumble over this job's variables.
    slurm = dict.fromkeys(("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"), "x")
    mpi = {"OMPI_COMM_WORLD_SIZE": "5", "OMPI_COMM_WORLD_RANK": "3"}
    processes = [job.member(k, **slurm, **mpi) for k in range(2)]
    assert [finish(process)[0].count("took") for process in processes] == [5, 5]
    assert job.out.read_bytes() == whole


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_the_loss_of_a_process_ends_the_job_within_a_minute(job, whole, victim):
    processes = [job.member(k, action=KILL if k == victim else "pass") for k in range(2)]
    finish(processes[victim], -signal.SIGKILL)
    lost = time.monotonic()
    processes[1 - victim].communicate(timeout=120)
    assert processes[1 - victim].returncode != 0
    assert time.monotonic() - lost < 60  # a promise of the manual, and a matter of timeouts, not of speed
    assert job.resumes(whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "more", "cause"), [("my notes", (), "not a sweep's output"), ("", ("--seed", 1), "its seed is 1")]
)
def test_all_hear_why_one_has_stopped(job, content, more, cause):
    job.out.write_text(content)
    processes = [job.member(0), job.member(1, *more)]
    assert all(cause in finish(process, 2)[1] for process in processes)


@pytest.mark.slow
def test_the_python_recipe_under_slurm_sweeps_twice_and_ends_on_sigterm(job, whole):
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    slurm["JAX_COORDINATOR_PORT"] = job.address.partition(":")[2]
    lines = (
        "for out in (None, sys.argv[2]): print(type(jaxpeb.sweep(sys.argv[1], out, distributed=True)), flush=True)\n"
        "time.sleep(2); os.kill(os.getpid(), signal.SIGTERM); time.sleep(60)"
    )
    processes = [
        job.script(lines, job.grid, job.out, SLURM_PROCID=str(k), SLURM_LOCALID=str(k), **slurm) for k in (0, 1)
    ]
    assert finish(processes[0], -signal.SIGTERM)[0].count("Table") == 2
    assert processes[1].communicate(timeout=60)[0].count("NoneType") == 2
    assert job.out.read_bytes() == whole


@pytest.mark.slow
def test_processes_that_jax_has_joined_share_a_sweep(job, whole):
    lines = (
        "jax.distributed.initialize('{0}', 2, {1}, cluster_detection_method='deactivate',"
        " coordinator_bind_address='{0}')\n"
        "print(type(jaxpeb.sweep(*sys.argv[1:])).__name__)"
    )
    processes = [job.script(lines.format(job.address, k), job.grid, job.out) for k in range(2)]
    assert [finish(process)[0].split()[-1] for process in processes] == ["Table", "NoneType"]
    assert job.out.read_bytes() == whole


@pytest.mark.parametrize(
    ("visible", "sharing", "shares"),
    [("0,1,2,3", 2, ["0,2", "1,3"]), ("5", 2, ["0", "0"]), ("3", 1, []), ("", 2, [])],
)
def test_processes_that_see_the_same_gpus_divide_them(monkeypatch, visible, sharing, shares):
    taken = []
    monkeypatch.setattr(membership.os, "environ", {"CUDA_VISIBLE_DEVICES": visible})
    monkeypatch.setattr(jax.config, "update", lambda name, value: taken.append(value))
    for rank in range(sharing):
        membership.take_gpus(rank, sharing)
    assert taken == shares


@pytest.mark.parametrize(
    "line",
    [
        "sweep(grid, out, shard=(0, 12))",
        "sweep(grid, out, executor=ThreadPoolExecutor())",
        "measure_batch(Run('seom', 'plain', None, 64, 1e6, 0, 5, 'float32', 0), [Point(3e-7, 1, 1e-3, 0.03, 0)])",
        "sys.argv[1:] = ['simulate']; main()",
    ],
    ids=["shard", "executor", "worker", "command"],
)
def test_those_who_may_share_a_gpu_do_not_preallocate_it(job, line):
    script = f"""
import os, sys
from concurrent.futures import ThreadPoolExecutor
from jax._src import xla_bridge
def first_use(*_):
    print(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"), flush=True)
    os._exit(0)
xla_bridge.backends, (grid, out) = first_use, sys.argv[1:]
del os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
from jaxpeb import sweep
from jaxpeb._interface.cli.main import main
from jaxpeb._measurements.sweep.run import Point, Run, measure_batch
{line}"""
    assert set(finish(start("-c", script, job.grid, job.out))[0].split()) == {"false"}


def test_a_bad_address_is_named():
    with pytest.raises(ValueError, match="HOST:PORT"):
        membership.join("node1", 2, 0)
