"""`kill -9` in the middle of work."""

import os
import random
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, settle, wait_for


class Writer(threading.Thread):
    """Saves files as a careful program does, until the mount dies, and notes each that was acknowledged."""

    def __init__(self, directory: Path, seed: int) -> None:
        super().__init__()
        self._directory, self._chance = directory, random.Random(seed)
        self.synced: dict[Path, bytes] = {}

    def run(self) -> None:
        with suppress(OSError):
            self._directory.mkdir()
            for number in count():
                data, draft = self._chance.randbytes(self._chance.choice([10, 5000, 300_000])), self._directory / "new"
                draft.write_bytes(data)
                with draft.rename(self._directory / str(number)).open("rb") as saved:
                    os.fsync(saved.fileno())
                self.synced[self._directory / str(number)] = data


def kill_while_writing(writing: Device, victim: Device, seed: int) -> dict[Path, bytes]:
    writer = Writer(writing.root / f"round-{seed}", seed)
    writer.start()
    saves = random.Random(seed).randrange(1, 60)
    wait_for(lambda: len(writer.synced) >= saves, f"{saves} saves")
    victim.kill()
    writing.kill()
    writer.join()
    return writer.synced


def test_all_that_was_synced_survives_each_kill(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    synced = {}
    for seed in range(int(os.environ.get("OCEANFS_KILLS", "5"))):
        synced |= kill_while_writing(ann, ann, seed)
        ann.mount()
        assert all(path.read_bytes() == data for path, data in synced.items())
    assert ann.client.fsck().clean
    assert ann.sync() > 0
    assert ann.status().voting


@pytest.mark.parametrize("seed", range(2))
def test_voters_killed_in_the_middle_of_elections_agree_afterwards(fleet: Fleet, seed: int) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    synced = kill_while_writing(bob, cat, seed)
    settle(ann, bob.mount(), cat.mount())
    for device in (ann, bob, cat):
        assert all((device.root / path.relative_to(bob.root)).read_bytes() == data for path, data in synced.items())
        assert device.client.fsck().clean
        assert device.status().conflicts == 0
