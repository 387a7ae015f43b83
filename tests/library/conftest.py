"""One volume that the tests share: three voters, of which ann and bob are mounted, and lee, a lazy writer."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count

import pytest

import oceanfs
from testkit.devices import PATIENCE_S, Device, Fleet, settle, wait_until_connected

_tops = (f"library-{number}" for number in count())


@dataclass(frozen=True)
class Scene:
    ann: Device
    bob: Device
    cat: Device
    lee: Device
    top: str
    """A new directory."""

    def __truediv__(self, name: str) -> str:
        return f"{self.top}/{name}"

    def on(self, device: Device) -> oceanfs.Volume:
        return oceanfs.open(device.state)

    @property
    def volume(self) -> oceanfs.Volume:
        return self.on(self.ann)

    def commit(self, *alternatives: oceanfs.Alternative) -> oceanfs.Outcome:
        return self.volume.commit(*alternatives, timeout_s=PATIENCE_S)

    def put(self, name: str, data: bytes) -> oceanfs.Version:
        return self.commit(oceanfs.always().write(self / name, data)).version

    def names(self) -> list[str]:
        return [entry.name for entry in self.volume.list(self.top).entries]

    def settle(self) -> None:
        settle(self.ann, self.bob, self.cat, self.lee)


@pytest.fixture(scope="session")
def _library_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("library"))) as fleet:
        ann, _ = fleet.mounted("ann", "bob")
        fleet.invited(ann, "cat")
        fleet.device("lee").join(ann.client.invite(), cache_size="4M")
        wait_until_connected(*fleet.devices)
        yield fleet


@pytest.fixture
def scene(_library_fleet: Fleet) -> Iterator[Scene]:
    scene = Scene(*_library_fleet.devices, next(_tops))
    with _library_fleet.watched():
        wait_until_connected(*_library_fleet.devices)
        scene.commit(oceanfs.always().mkdir(scene.top))
        yield scene
