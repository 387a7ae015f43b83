"""A nested folder as a device of its own, for tests of who is in it."""

import copy

from oceanfs.api.nesting import Share
from oceanfs.api.page import Browse
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import Device, Fleet, wait_for
from tests.trees import texts_so_far


def share(device: Device) -> None:
    """Shares a new, empty directory."""
    (empty := device.home / "empty").mkdir()
    device.client.import_tree(empty, "project")
    device.client.call(Share("project"))


def nested(device: Device) -> Device:
    """Waits until the device has joined its one nested folder. Only calls to the daemon work on the result."""
    inner = copy.copy(device)
    inner.state = wait_for(StateDirectory(device.state).nested_states, f"{device.name} to join")[0].path
    wait_for(inner.client.is_running, f"{device.name} to run it")
    return inner


def roles(device: Device) -> dict[str, str]:
    return {each.name: each.role for each in device.status().members}


def weights(device: Device) -> dict[str, float]:
    return {each.name: each.weight for each in device.status().members if each.weight}


def guest_of(fleet: Fleet, owner: Device, path: str, name: str = "gus") -> Device:
    """Shares a directory with a new, mounted device."""
    guest = fleet.device(name).join(owner.client.call(Share(path))).mount()
    guest.sync()
    return guest


def texts_are(expected: dict[str, str], *directories) -> None:
    for directory in directories:
        wait_for(lambda at=directory: texts_so_far(at) == expected, f"{directory} to have {expected}")


def has_hidden_copy(device: Device, path: str = "project") -> bool:
    return device.client.call(Browse(path, str(device.sync()))).entry.children > 0
