"""Sweeps of several real processes on loopback, which are killed or made to fail at chosen moments."""

import queue
import signal
import socket
import threading
import time
from concurrent.futures import CancelledError
from contextlib import ExitStack

import jax
import pytest
from conftest import STANDARD, finish, start

import jaxpeb
from jaxpeb._physics.point import Point
from jaxpeb._sweep import cluster, link, membership
from jaxpeb._sweep.run import Run

GRID = "q_p = 3e-7\neta = 1e-3\nh_gas = 0.03\nalpha_z = [1e-4, 1e-3]\ntau_s = {start = 0.1, stop = 1, num = 6}\n"
# A process on one core. It prints each point that it takes, and runs ACTION when it has taken its third.
PROCESS = """
import os, signal, sys, time, jax, jaxpeb
from jaxpeb._cli.main import main
from jaxpeb._runtime import devices
from jaxpeb._sweep import link
from jaxpeb._sweep import run
devices.cores, link.SILENCE, link._BEAT, words, taken = lambda: 1, 8, 0.5, run.point_words, []
def point_words(*point):
    taken.append(print("took", flush=True))
    time.sleep(0.25)
    if len(taken) == 3:
        ACTION
    return words(*point)
run.point_words = point_words
"""
KILL, FREEZE, RAISE = "os.kill(os.getpid(), 9)", "os.kill(os.getpid(), signal.SIGSTOP)", "raise MemoryError('full')"


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "grid.toml"
    path.write_text(GRID)
    return path


@pytest.fixture(scope="module")
def whole(grid):
    """What one process writes. Through the command, which leaves its compiled code for the others."""
    finish(start("-m", "jaxpeb", "sweep", grid, "--out", grid.with_suffix(".csv")))
    return grid.with_suffix(".csv").read_bytes()


class Job:
    def __init__(self, grid, out, stack):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.grid, self.out, self.stack = grid, out, stack

    def script(self, last, *words, action="pass", **environment):
        process = start("-c", PROCESS.replace("ACTION", action) + last, *words, **environment)
        self.stack.callback(process.kill)
        return process

    def command(self, number, *more, grid=None, count=2, **options):
        place = ["--coordinator", f"127.0.0.1:{self.port}", "--num-processes", count, "--process-id", number]
        return self.script("sys.exit(main())", "sweep", grid or self.grid, "--out", self.out, *place, *more, **options)

    def within_jax(self, number, **options):
        address = f"'127.0.0.1:{self.port}'"
        lines = (
            ""
            f"jax.distributed.initialize({address}, 2, {number}, cluster_detection_method='deactivate',"
            f" coordinator_bind_address={address})\n"
            "print(type(jaxpeb.sweep(*sys.argv[1:])).__name__)"
        )
        return self.script(lines, self.grid, self.out, **options)


@pytest.fixture
def job(grid, whole, tmp_path):
    with ExitStack() as stack:
        yield Job(grid, tmp_path / "out.csv", stack)


def said(process, code):
    """The lines of ours on standard error, after a check that nothing else is there but progress."""
    err = finish(process, code)[1]
    lines = [
        line
        for line in err.splitlines()
        if (line.strip() and "points" not in line.rpartition("[")[2][-20:]) or "jaxpeb:" in line
    ]
    assert all("jaxpeb: " in line for line in lines), err
    return "\n".join(lines)


def resumes(job, whole):
    kept = job.out.read_bytes().splitlines()
    assert 1 < len(set(kept)) == len(kept) < 13
    jaxpeb.sweep(job.grid, job.out)
    return job.out.read_bytes() == whole and set(kept) <= set(whole.splitlines())


def test_two_processes_share_the_points_and_detect_no_cluster(job, whole):
    job.out.write_bytes(b"".join(whole.splitlines(keepends=True)[:3]))
    # Detection would stumble over this job's variables.
    slurm = dict.fromkeys(("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"), "x")
    processes = [job.command(k, **slurm) for k in range(2)]
    shares = [finish(process)[0].count("took") for process in processes]
    assert sum(shares) == 10
    assert min(shares) > 0
    assert job.out.read_bytes() == whole


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (RAISE, "failed: MemoryError: full"),
        (KILL, "was killed"),
        pytest.param(FREEZE, "has not answered", marks=pytest.mark.slow),
    ],
    ids=["raises", "killed", "frozen"],
)
def test_the_points_of_a_follower_that_is_lost_are_taken_over(job, whole, action, cause):
    leader, follower = job.command(0), job.command(1, action=action)
    assert f"process 1 {cause}" in said(leader, 0)
    assert job.out.read_bytes() == whole
    if action != FREEZE:
        assert follower.wait(30) != 0


@pytest.mark.slow
def test_followers_that_cannot_take_part_say_so_at_once(job, whole):
    leader = job.command(0, count=3, action=FREEZE)
    unread, other = job.command(1, count=3, grid="none.toml"), job.command(2, "--seed", 1, count=3)
    assert "none.toml: No such file" in said(unread, 2)
    assert "process 2 takes no part: its seed is 1, and process 0's 0" in said(other, 2)
    while leader.poll() is None:  # it was still at work
        leader.send_signal(signal.SIGCONT)
        time.sleep(0.1)
    text = said(leader, 0)
    assert "process 1 failed" in text
    assert "process 2 failed" in text
    assert job.out.read_bytes() == whole


def test_followers_end_with_the_leader(job, whole):
    _, follower = job.command(0, action=KILL), job.command(1)
    assert said(follower, 2) == "jaxpeb: error: process 0 was killed, or its connection broke"
    assert resumes(job, whole)


def test_followers_hear_why_the_leader_stopped(job):
    job.out.write_text("my notes")
    processes = [job.command(k) for k in range(2)]
    assert all("not a sweep's output" in said(process, 2) for process in processes)


def test_a_dismissed_worker_is_waited_for_and_drops_its_point():
    worker, todo, seen = cluster._Worker(), [None, 0], queue.SimpleQueue()

    def work():
        seen.put(threading.current_thread().daemon)
        try:
            seen.put(list(worker.results((run, [Point(*STANDARD)]), todo.pop)))
        except CancelledError as error:
            seen.put(error)

    run, worker.dismissed = Run("seom", "plain", None, 10**6, 4e9, 0.0, 5.0, "float32", 0), True
    worker.start(work)
    assert seen.get() is False
    assert isinstance(seen.get(), CancelledError)


def test_the_python_recipe_under_slurm_ends_on_sigterm(job, whole):
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "JAX_COORDINATOR_PORT": str(job.port),
    }
    lines = "jaxpeb.sweep(*sys.argv[1:], distributed=True)"
    leader, follower = (
        job.script(lines, job.grid, job.out, action=action, SLURM_PROCID=str(k), SLURM_LOCALID=str(k), **slurm)
        for k, action in enumerate(("os.kill(os.getpid(), signal.SIGTERM)", "pass"))
    )
    finish(leader, -signal.SIGTERM)
    assert "process 0 was killed" in finish(follower, 1)[1]
    assert resumes(job, whole)


@pytest.mark.slow
def test_processes_that_jax_has_joined_share_a_sweep(job, whole):
    processes = [job.within_jax(k) for k in range(2)]
    assert [finish(process)[0].split()[-1] for process in processes] == ["Table", "NoneType"]
    assert job.out.read_bytes() == whole


@pytest.mark.slow
def test_processes_that_jax_has_joined_end_on_sigterm_and_together(job, whole):
    leader, follower = job.within_jax(0), job.within_jax(1, action="os.kill(os.getpid(), signal.SIGTERM)")
    assert follower.wait(60) == -signal.SIGTERM
    assert leader.wait(30) == 1
    assert "process 1 was killed" in finish(leader, 1)[1]
    assert resumes(job, whole)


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


def test_a_bad_address_is_named():
    with pytest.raises(ValueError, match="HOST:PORT"):
        link.split("node1")
