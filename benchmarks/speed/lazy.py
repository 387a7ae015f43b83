"""A lazy device reads a file that it lacks from start to end over a long link, beside a plain TCP copy."""

import socket
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed.link import Link
from benchmarks.speed.report import OCEANFS, Row, Table
from benchmarks.speed.steps import MIB, replicate, timed, write_random
from testkit.devices import free_address

FILE_MIB, ROUND_TRIP_S, LINK_MBIT = 64, 0.05, 200
READ_BYTES = 128 << 10
TCP = "Plain TCP"
TARGET = 1.1


def measure(bench: Bench) -> Iterator[Table]:
    link, size_mib, samples = Link(ROUND_TRIP_S, LINK_MBIT * 1e6 / 8), bench.scaled(FILE_MIB), defaultdict(list)
    (source := bench.directory / "source").mkdir()
    for turn in range(bench.rounds):
        write_random(source / str(turn), size_mib)
    with bench.fleet() as fleet, link.far(socket.create_server, ("127.0.0.1", 0)) as server:
        holder = link.far(fleet.device("holder").init(address := free_address()).start)
        holder.client.import_tree(source)
        link.carry(int(address.split(":")[1]))
        link.carry(server.getsockname()[1])
        reader = fleet.lazy(holder, "reader", cache_size="2G")
        replicate(holder, reader)
        for file in source.iterdir():
            data = file.read_bytes()
            samples[OCEANFS].append(timed(_read_file, reader.root / file.name, data))
            samples[TCP].append(timed(_copy, server, data))
    row = Row(f"{size_mib} MiB at {LINK_MBIT} Mbit/s and {ROUND_TRIP_S * 1000:.0f} ms", dict(samples))
    yield Table("Cold read on a lazy device, s", [row.ratio_under(TARGET, TCP)])


def _read_file(path: Path, data: bytes) -> None:
    with path.open("rb") as file:
        _expect(file.read, data)


def _copy(server: socket.socket, data: bytes) -> None:
    def serve() -> None:
        with server.accept()[0] as connection:
            connection.recv(1)
            connection.sendall(data)

    threading.Thread(target=serve, daemon=True).start()
    with socket.create_connection(server.getsockname()) as connection, connection.makefile("rb") as stream:
        connection.sendall(b"?")
        _expect(stream.read, data)


def _expect(read: Callable[[int], bytes], data: bytes) -> None:
    for start in range(0, len(data), READ_BYTES):
        assert read(READ_BYTES) == data[start : start + READ_BYTES], f"wrong bytes in MiB {start // MIB}"
