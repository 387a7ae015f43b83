"""What each device sends, as one volume gains devices."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks import file_trees
from benchmarks.bench import Bench
from benchmarks.machine import pid_of
from benchmarks.reconcile.meters import quiet_loopback_bytes, sent_bytes_by_pid
from benchmarks.tables import heading, row
from oceanfs.connections.dialler import LINGER_S
from oceanfs.overlay.progress_protocol import PROBE_AFTER_S
from testkit.devices import Device, settle, wait_for

SIZES = (3, 6, 12, 20)
UPDATES, FILE_BYTES = 20, 1000
IDLE_S = 2 * PROBE_AFTER_S


@dataclass(frozen=True, slots=True)
class Sent:
    """The bytes that the mean device and the busiest device sent."""

    mean_bytes: float
    busiest_bytes: int

    def per(self, count: float) -> tuple[int, int]:
        return round(self.mean_bytes / count), round(self.busiest_bytes / count)


def measure(bench: Bench) -> Iterator[str]:
    yield heading("Devices", "Connections", "Bytes sent per update: mean", "Busiest", "Idle bytes/s: mean", "Busiest")
    with bench.fleet() as fleet, bench.place() as expected:
        fleet.founder("device-0").mount()
        devices = fleet.devices
        _write_in_turn(devices, _files(0))
        for size in sorted({bench.scaled(size, least=SIZES[0]) for size in SIZES}):
            while len(devices) < size:
                file_trees.add_device(fleet, f"device-{len(devices)}")
            settle(*devices)
            connections = _steady_connections(devices)
            idle = _sent_during(devices, lambda: time.sleep(IDLE_S))
            files = _files(size)
            first = devices[0].status().version
            busy = _sent_during(devices, lambda files=files: _write_in_turn(devices, files))
            updates = devices[0].status().version - first
            for name, data in files.items():
                file_trees.put(expected / name, data)
            settle(*devices)
            file_trees.require(file_trees.contents_of(expected), *(device.root for device in devices))
            yield row(size, connections, *busy.per(updates), *idle.per(IDLE_S))


def _files(edition: int) -> dict[str, bytes]:
    """The same names each time. In a tree that grew, an update would cost more for that reason alone."""
    return {f"{turn}.txt": file_trees.text(FILE_BYTES, edition * UPDATES + turn) for turn in range(UPDATES)}


def _steady_connections(devices: list[Device]) -> int:
    """Those that were made in order to join linger for a while."""

    def links() -> set[frozenset[str]]:
        members = ((device, member) for device in devices for member in device.status().members)
        return {frozenset((device.name, member.name)) for device, member in members if member.neighbour}

    def steady() -> set[frozenset[str]]:
        before = links()
        time.sleep(LINGER_S + 0.5)
        return before if before == links() else set()

    return len(wait_for(steady, "the ring to settle"))


def _write_in_turn(devices: list[Device], files: dict[str, bytes]) -> None:
    """Each update reaches all before the next, so none shares an election. `sync` would add traffic of its own."""
    for turn, (name, data) in enumerate(files.items()):
        writer = devices[turn % len(devices)]
        before = writer.status().version
        (writer.root / name).write_bytes(data)
        wait_for(lambda w=writer, b=before: (now := w.status()).version > b and not now.pending, "a commit")
        version = writer.status().version
        for device in devices:
            wait_for(lambda d=device, v=version: _holds(d, v), f"{device} to hold version {version}")


def _holds(device: Device, version: int) -> bool:
    return any(each.name == device.name and (each.holds or 0) >= version for each in device.status().members)


def _sent_during(devices: list[Device], action: Callable[[], None]) -> Sent:
    before_bytes, before = quiet_loopback_bytes(), sent_bytes_by_pid()
    action()
    total_bytes, sent = quiet_loopback_bytes() - before_bytes, sent_bytes_by_pid() - before
    return Sent(total_bytes / len(devices), max(sent[pid_of(device)] for device in devices))
