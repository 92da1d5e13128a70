"""A connection between two processes of a sweep: lines of JSON, and a heartbeat that shows a silent death."""

import json
import socket
import threading
import time
from contextlib import suppress
from typing import Any

_BEAT = 2  # seconds
SILENCE = 20  # after which the other side counts as lost
_PATIENCE = 300  # for process 0 to start listening
_LONGEST = 2**16  # bytes in a line


class LostError(Exception):
    """The other side has gone, and this says how."""


class Link:
    """Any thread may send. One thread receives."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(SILENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._lines = connection, connection.makefile("rb")
        self._sending, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        while not self._closed.wait(_BEAT):
            self.send("beat")

    def send(self, *message: Any) -> None:
        """A failure shows in `receive`."""
        with self._sending, suppress(OSError):
            self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self) -> list[Any]:
        while True:
            try:
                line = self._lines.readline(_LONGEST)
            except TimeoutError:
                raise LostError(f"has not answered for {SILENCE} s") from None
            except OSError:
                line = b""
            if not line.endswith(b"\n"):
                raise LostError("was killed, or its connection broke")
            if (message := json.loads(line)) != ["beat"]:
                return message

    def close(self) -> None:
        """Say no more. The socket stays open for reading, as closing it could discard what was sent last."""
        self._closed.set()
        with self._sending, suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)


def split(address: str) -> tuple[str, int]:
    """HOST:PORT as a host and a number."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise ValueError(f"the coordinator must be HOST:PORT, got {address!r}")
    return host.strip("[]"), int(port)


def listen(host: str, port: int) -> socket.socket:
    """On loopback alone if that is where the others will call, else on every interface."""
    try:
        if host == "localhost" or host == "::1" or host.startswith("127."):
            return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        if socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", port))
    except OSError as error:
        raise ValueError(f"process 0 cannot listen on {host}:{port}: {error.strerror}") from None


def call(host: str, port: int) -> Link:
    """Wait for process 0."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return Link(socket.create_connection((host, port), SILENCE))
        except OSError as error:
            if (isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN) or time.monotonic() > deadline:
                raise ValueError(f"process 0 cannot be reached at {host}:{port}: {error.strerror or error}") from None
            time.sleep(0.2)
