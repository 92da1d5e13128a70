"""Joining the processes of a job through the coordination service of `jax.distributed`.

JAX has no public names for what it knows of a job. The private ones are imported only once there is a job, so that no
other sweep depends on them.
"""

import atexit
import os
import re
import signal
import socket
import threading
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax

_HEARTBEAT = 40  # JAX ends the job after this many seconds of silence.
_DETECTION = 300  # JAX may take this many seconds to find the other processes, which is its own default.
_PORTS = range(61_440, 65_536)  # JAX too chooses its port from these.
FOREVER = 30 * 86_400_000  # This is thirty days in milliseconds.


class Member(NamedTuple):
    """This is one process as a member of a job."""

    store: Any  # This is JAX's client of the service, which holds text by key.
    size: int
    number: int


def _by_mpi() -> str:
    """Return the coordinator's address. Open MPI 5 no longer puts one into the environment."""
    try:
        from mpi4py import MPI
    except ImportError:
        raise ValueError("under Open MPI 5, --distributed needs mpi4py: pip install mpi4py") from None
    hosts, ids = zip(*MPI.COMM_WORLD.allgather((socket.gethostname(), os.getpid())), strict=True)
    return f"{hosts[0] if len(set(hosts)) > 1 else '127.0.0.1'}:{_PORTS[ids[0] % len(_PORTS)]}"


def _detected(coordinator: str | None, size: int | None, number: int | None) -> tuple[Any, Any, Any]:
    """Return the coordinator, the size and this process's number.

    Any that is not given comes from Slurm or Open MPI.
    """
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        size = int(os.environ["OMPI_COMM_WORLD_SIZE"]) if size is None else size
        number = int(os.environ["OMPI_COMM_WORLD_RANK"]) if number is None else number
        coordinator = coordinator or _by_mpi()
    found = (coordinator, size, number)
    if None in found:
        from jax._src import clusters

        found = clusters.ClusterEnv.auto_detect_unset_distributed_params(*found, [0], None, _DETECTION)[:3]
    if None in found:
        raise ValueError("found no Slurm or Open MPI job: start it with srun or mpirun, or use --coordinator")
    return found


def _member(state: Any) -> Member:
    # JAX takes over SIGTERM, which is how a batch system ends a job. Python still knows the user's handler.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
    return Member(state.client, state.num_processes, state.process_id)


def joined() -> Member | None:
    """Return this process as a member, if the user's `jax.distributed.initialize` has joined it to others."""
    if not jax.distributed.is_initialized():
        return None
    from jax._src.distributed import global_state

    return _member(global_state) if global_state.num_processes > 1 else None


@cache
def _own() -> Any:
    """Return the state of our own job. It is not JAX's global one, so that each process keeps its devices to itself."""
    from jax._src.distributed import State

    return State()


@cache
def join(coordinator: str | None = None, size: int | None = None, number: int | None = None) -> Member:
    """Meet the others, and take a share of the GPUs."""
    address, size, number = _detected(coordinator, size, number)
    if not re.fullmatch(r".+:\d{1,5}", address):
        raise ValueError(f"the coordinator must be HOST:PORT, got {address!r}")
    if not 0 <= number < size:
        raise ValueError(f"--process-id must be from 0 to {size - 1}, got {number}")
    _own().initialize(
        address,
        size,
        number,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if re.match(r"127\.|localhost:|\[::1]", address) else None,
        heartbeat_timeout_seconds=_HEARTBEAT,
    )
    atexit.register(leave)
    member, seat = _member(_own()), f"{socket.gethostname()}/{os.environ.get('CUDA_VISIBLE_DEVICES')}"
    member.store.key_value_set(f"jaxpeb/seat/{number}", seat)
    beside = [k for k in range(size) if member.store.blocking_key_value_get(f"jaxpeb/seat/{k}", FOREVER) == seat]
    take_gpus(beside.index(number), len(beside))
    return member


def leave() -> None:
    """Wait for the others to leave too. They would abort if process 0 went first."""
    if join.cache_info().currsize:
        _own().shutdown()
        join.cache_clear()


def take_gpus(rank: int, sharing: int) -> None:
    """Use only this process's share of the GPUs that `sharing` processes see. It has to come before JAX starts."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = len(list(Path("/dev").glob("nvidia[0-9]*")) if visible is None else [x for x in visible.split(",") if x])
    mine = os.environ.get("JAX_LOCAL_DEVICE_IDS")
    if mine is None and count and sharing > 1:
        mine = ",".join(map(str, range(rank % count, count, sharing)))
    if mine:
        jax.config.update("jax_cuda_visible_devices", mine)
