"""Three voters that these tests share: ann and bob mounted strictly, and cat as usual."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, settle, wait_until_connected

_names = (f"test-{number}" for number in count())


@dataclass(frozen=True)
class Trio:
    ann: Device
    bob: Device
    cat: Device
    name: str
    """Of a new directory, and good for a lock."""

    def at(self, device: Device) -> Path:
        return device.root / self.name

    @property
    def here(self) -> Path:
        return self.at(self.ann)

    @property
    def there(self) -> Path:
        return self.at(self.bob)


def _bring_up(fleet: Fleet) -> None:
    for device in fleet.devices:
        if not device.client.is_running() or device.status().mountpoint is None:
            device.mount(strict=device.name != "cat")
        device.go_online()
        device.configure("strict_timeout", "60s")
    wait_until_connected(*fleet.devices)
    settle(*fleet.devices)


@pytest.fixture(scope="session")
def _strict_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("strict"))) as fleet:
        ann = fleet.founder()
        for name in ("bob", "cat"):
            fleet.invited(ann, name)
        yield fleet


@pytest.fixture
def three(_strict_fleet: Fleet) -> Iterator[Trio]:
    """A test may stop them, take them offline or shorten `strict_timeout`."""
    with _strict_fleet.watched():
        _bring_up(_strict_fleet)
        three = Trio(*_strict_fleet.devices, next(_names))
        three.here.mkdir()
        three.cat.sync()
        yield three
