from collections.abc import Iterator
from contextlib import closing

import pytest

from testkit.devices import Device, Fleet, settle
from tests.group.steps import reconnect, weights


@pytest.fixture(scope="module")
def _trio_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("three"))) as fleet:
        fleet.mounted("ann", "bob", "cat")
        yield fleet


@pytest.fixture
def three(_trio_fleet: Fleet) -> Iterator[list[Device]]:
    """Mounted voters that a module shares. Afterwards they are connected, and their weights made equal again."""
    devices = _trio_fleet.devices
    with _trio_fleet.watched():
        yield devices
        for device in devices:
            device.start().configure("weight_target")
        reconnect(*devices)
        for device in devices:
            device.client.unproxy()
        settle(*devices)
        for giver in devices:
            for receiver in devices:
                now = weights(giver)
                if (share := min(now.get(giver.name, 0) - 1 / 3, 1 / 3 - now.get(receiver.name, 0))) > 1e-5:
                    giver.client.give_weight(receiver.name, share)
                    settle(*devices)
