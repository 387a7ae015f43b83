"""A nested folder as a device of its own, for tests of who is in it."""

import copy
import os
import time
from contextlib import closing

from oceanfs.api.nesting import ListNested, Share
from oceanfs.blocks.store import Store
from oceanfs.history.motion import Nesting
from oceanfs.history.roster import NestedFolder, aguid_for
from oceanfs.ledger.founding import found_volume
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity, save_identity
from testkit.devices import Device, Fleet, wait_for
from tests.trees import texts_so_far


def share(device: Device) -> None:
    device.stop()
    top, salt = StateDirectory(device.state), os.urandom(16)
    identity = load_identity(top.key_file)
    state = top.nested(volume := aguid_for(device.name, identity.id, salt))
    state.path.mkdir(parents=True)
    save_identity(state.key_file, identity)
    with closing(Store(state.store)) as store:
        found_volume(store, identity, device.name, time.time_ns(), sharing_salt=salt)
    with closing(Store(top.store)) as store:
        Motions(identity, store, Ledger(store)).move(Nesting(NestedFolder(volume, 12345)))
    device.start()
    wait_for(lambda: device.client.call(ListNested()), "the record")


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
    return bool(os.listdir(device.root / ".snapshots" / str(device.sync()) / path))
