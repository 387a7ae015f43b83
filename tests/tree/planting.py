"""Steps that the tests of the tree share."""

import os
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import oceanfs
from oceanfs.api.status import ChildStatus
from oceanfs.statedir import enrolment
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import ANY_PORT, Device, Fleet, wait_for

SETTINGS = ("fan_out", "lease", "lease_paths", "push_rate", "heartbeat_interval")


def enrol(fleet: Fleet, name: str, role: str = "reader", *, lazy: bool = False) -> Device:
    """A non-voter, invited by the first device, and not running yet."""
    token, device = fleet.devices[0].client.invite(role, voter=False), fleet.device(name)
    enrolment.join(StateDirectory(device.state), token, name, ANY_PORT, lazy=lazy, cache_size="4M" if lazy else None)
    return device


def enlist(fleet: Fleet, name: str, role: str = "reader", *, lazy: bool = False) -> Device:
    return enrol(fleet, name, role, lazy=lazy).start()


def plant(fleet: Fleet, parents: dict[Device, Device]) -> None:
    """Hangs each child under its parent, in that order, with no room to spare. Other non-voters go offline."""
    reports = {device: device.status() for device in fleet.devices}
    for device in sorted(reports, key=lambda device: -(reports[device].depth or 0)):
        if reports[device].depth != 0:
            device.go_offline()
        device.configure("fan_out", "0")
    children = Counter[Device]()
    for child, parent in parents.items():
        children[parent] += 1
        parent.configure("fan_out", str(children[parent]))
        child.go_online()
        wait_for_parent(child, parent)


def wait_for_parent(child: Device, parent: Device) -> None:
    wait_for(lambda: child.status().parent == parent.name, f"{child} to be under {parent}")


def wait_for_neighbours(device: Device, *others: Device) -> None:
    wait_for(lambda: device.neighbours() == {each.name for each in others}, f"{device} to be next to {others} only")


def lease_of(child: Device, parent: Device) -> ChildStatus:
    (lease,) = (each for each in parent.status().children if each.name == child.name)
    return lease


def commit(writer: Device, path: str, data: bytes = b"", *followers: Device) -> int:
    """Returns the version, once the followers have it without asking."""
    oceanfs.open(writer.state).commit(oceanfs.always().write(path, data))
    version = writer.status().version
    wait_for(lambda: all(each.status().version >= version for each in followers), f"{followers} to follow")
    return version


def read(device: Device, path: str, **options: object) -> bytes:
    return oceanfs.open(device.state).read(path, **options).data


def is_local(device: Device, path: str) -> bool:
    try:
        read(device, path, missing="fail")
    except oceanfs.NotLocal:
        return False
    return True


@contextmanager
def paused(device: Device) -> Iterator[None]:
    pid = device.status().pid
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
