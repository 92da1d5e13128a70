"""Which processes share a sweep, where they meet, and which GPUs each takes."""

import atexit
import itertools
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import jax
from jax._src import clusters, distributed  # JAX has no public names for what it knows of a job

from jaxpeb._sweep import link

_sweeps = itertools.count()
_A_MONTH = 30 * 86_400_000  # in ms


class Member(NamedTuple):
    """This process's place in the job."""

    host: str
    port: int
    count: int  # type: ignore[assignment]
    number: int
    listener: socket.socket | None  # of process 0
    within_jax: bool = False  # JAX's own service joins these processes too, and ends them all if one is lost


def by_address(coordinator: str, count: int, number: int) -> Member:
    """Nothing is detected."""
    if not 0 <= number < count:
        raise ValueError(f"--process-id must be from 0 to {count - 1}, got {number}")
    host, port = link.split(coordinator)
    return Member(host, port, count, number, link.listen(host, port) if number == 0 else None)


def by_scheduler(coordinator: str | None = None, count: int | None = None, number: int | None = None) -> Member:
    """What is not given comes from the variables that Slurm or Open MPI set."""
    given = (coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"), count, number)
    if None in given:
        given = clusters.ClusterEnv.auto_detect_unset_distributed_params(*given, [0], None, 300)[:3]
    coordinator, count, number = given
    if coordinator is None or count is None or number is None:
        raise ValueError("found no Slurm or Open MPI job: start it with srun or mpirun, or use --coordinator")
    return by_address(coordinator, count, number)


def by_jax() -> Member | None:
    """If `jax.distributed.initialize` has joined this process to others. Each has to ask, in the same order."""
    state = distributed.global_state
    if not jax.distributed.is_initialized() or state.num_processes < 2:
        return None
    # JAX takes over SIGTERM, which is how a batch system ends a job. Python still knows the user's handler.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
    host, key = link.split(str(state.coordinator_address))[0], f"jaxpeb/sweep{next(_sweeps)}"
    listener = link.listen(host, 0) if state.process_id == 0 else None
    assert state.client
    if listener:
        state.client.key_value_set(key, str(listener.getsockname()[1]))
    port = int(state.client.blocking_key_value_get(key, _A_MONTH))
    return Member(host, port, state.num_processes, state.process_id, listener, within_jax=True)


def skip_jaxs_barrier(member: Member) -> None:
    """At exit JAX would wait minutes for a process that is lost, and then abort."""

    def leave() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(3 * (member.number == 0))  # the others abort if they outlive process 0
        os._exit(1)

    atexit.register(leave)


def seat() -> str:
    """Equal for processes that see the same GPUs."""
    return f"{socket.gethostname()}/{os.environ.get('CUDA_VISIBLE_DEVICES')}"


def take_gpus(rank: int, sharing: int) -> None:
    """Use only this process's share of the GPUs that `sharing` processes see. It has to come before JAX starts."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = len(list(Path("/dev").glob("nvidia[0-9]*")) if visible is None else [x for x in visible.split(",") if x])
    mine = os.environ.get("JAX_LOCAL_DEVICE_IDS")
    if mine is None and count and sharing > 1:
        mine = ",".join(map(str, range(rank % count, count, sharing)))
        if sharing > count:
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if mine:
        jax.config.update("jax_cuda_visible_devices", mine)
