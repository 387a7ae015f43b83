"""A long link, made in user space. Its far end is a network namespace of its own, so nothing can go round it."""

import ctypes
import queue
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from testkit.devices import run

T = TypeVar("T")

PIECE_BYTES = 64 << 10
SOCKET_BUFFER_BYTES = 128 << 10
_CLONE_NEWNET = 0x40000000


class Link:
    """A TCP proxy that adds delay and limits the rate.

    Each connection has the whole rate each way, and room for one round trip's bytes. Its threads never end.
    """

    def __init__(self, round_trip_s: float, bytes_per_s: float) -> None:
        self._delay_s, self._bytes_per_s = round_trip_s / 2, bytes_per_s
        self._room_pieces = max(int(round_trip_s * bytes_per_s / PIECE_BYTES), 2)
        self._far_thread = ThreadPoolExecutor(1)
        self.far(_enter_new_network)

    def far(self, action: Callable[..., T], *arguments: object) -> T:
        """The sockets and processes that this makes are at the far end."""
        return self._far_thread.submit(action, *arguments).result()

    def carry(self, port: int) -> None:
        """Has this port of loopback lead to the same at the far end."""
        _in_background(self._accept, socket.create_server(("127.0.0.1", port)))

    def _accept(self, listener: socket.socket) -> None:
        while True:
            near, _ = listener.accept()
            try:
                far = self.far(socket.create_connection, listener.getsockname())
            except OSError:
                near.close()
                continue
            for source, sink in ((near, far), (far, near)):
                source.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                in_flight = queue.Queue[tuple[float, bytes]](self._room_pieces)
                _in_background(self._take, source, in_flight)
                _in_background(self._deliver, in_flight, sink)

    def _take(self, source: socket.socket, in_flight: queue.Queue[tuple[float, bytes]]) -> None:
        sent_at_s = 0.0
        with suppress(OSError):
            while piece := source.recv(PIECE_BYTES):
                sent_at_s = max(sent_at_s, time.monotonic()) + len(piece) / self._bytes_per_s
                in_flight.put((sent_at_s + self._delay_s, piece))
        in_flight.put((0, b""))

    def _deliver(self, in_flight: queue.Queue[tuple[float, bytes]], sink: socket.socket) -> None:
        for due_s, piece in iter(in_flight.get, (0, b"")):
            time.sleep(max(due_s - time.monotonic(), 0))
            with suppress(OSError):
                sink.sendall(piece)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def _enter_new_network() -> None:
    """This thread alone."""
    assert ctypes.CDLL(None).unshare(_CLONE_NEWNET) == 0, "the kernel refused a network namespace"
    run("ip", "link", "set", "lo", "up")


def _in_background(task: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=task, args=arguments, daemon=True).start()
