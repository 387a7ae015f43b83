"""Devices work apart, meet and commit in random orders.

OCEANFS_MERGE_SEEDS=5000 runs more seeds, and OCEANFS_MERGE_SEEDS=731:732 replays one.
"""

import os
import stat
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from oceanfs.volume.files import APPEND, OVERWRITE, READ
from oceanfs.volume.inode import FsError
from tests.merge.fleet import Fleet

SEEDS = range(*map(int, os.environ.get("OCEANFS_MERGE_SEEDS", "50").split(":")))
STEPS = 120
BATCH = 50
COMMON = b"what anyone might write"


class History:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.fleet = Fleet(random.randint(2, 5))
        self.owed = set()
        """What was written, and has not since been overwritten or deleted by someone who saw it."""
        self._serials = count()
        self._names = "xyzw"[: random.randint(2, 4)]
        self._edits = [self._make, self._mkdir, self._overwrite, self._save, self._rename, self._exchange, self._link]
        self._edits += [self._remove, self._chmod, self._open, self._write_open, self._close, self._symlink]
        self._weights = [random.choice([1, 3]) for _ in range(3)] + [random.choice([0, 1, 4]) for _ in self._edits[3:]]
        self._meeting_share = random.choice([0.05, 0.15, 0.3])

    def run(self):
        random, devices = self.random, self.fleet.devices
        for _ in range(random.choice([0, 15])):
            self._edit(devices[0])
        self.fleet.settle()
        for _ in range(STEPS):
            device = random.choice(devices)
            self._edit(device)
            if random.random() < 0.4:
                device.publish()
            if random.random() < self._meeting_share:
                self._meet(device, random.choice(devices))
            if random.random() < self._meeting_share / 4:
                random.choice(devices).commit()
        for device in devices:
            while device.handles:
                self._watching(device, self._close)
        for device in devices * 2:
            device.publish()
            for other in devices:
                device.hear(other)

    def _meet(self, device, other):
        kept = {handle: device.read(handle) for handle in device.handles if handle.access.overwriting}
        device.hear(other)
        assert {handle: device.read(handle) for handle in kept} == kept
        assert all(device.working.stat(ino).links for ino in device.paths().values())

    def _edit(self, device):
        self._watching(device, self.random.choices(self._edits, self._weights)[0])

    def _watching(self, device, edit):
        before = set(device.contents().values())
        with suppress(FsError):
            edit(device)
        after = set(device.contents().values())
        self.owed = (self.owed | (after - before)) - (before - after) - {None, b"", COMMON}

    def _data(self):
        return self.random.choice([b"", COMMON]) if self.random.random() < 0.2 else b"<%d>" % next(self._serials)

    def _existing(self, device, kind=None):
        paths = [path for path, ino in device.paths().items() if kind is None or kind(device.layers.inode(ino).mode)]
        return self.random.choice(paths) if paths else "absent/absent"

    def _any_place(self, device):
        directories = [path + "/" for path, ino in device.paths().items() if device.layers.inode(ino).is_directory]
        return self.random.choice(["", "", *directories]) + self.random.choice(self._names)

    def _make(self, device):
        device.create(self._any_place(device), data=self._data())

    def _mkdir(self, device):
        device.mkdir(self._any_place(device))

    def _symlink(self, device):
        device.symlink(self._data() or b".", self._any_place(device))

    def _overwrite(self, device):
        device.ino(path := self._existing(device, stat.S_ISREG))
        device.put(path, self._data())

    def _save(self, device):
        device.ino(path := self._existing(device, stat.S_ISREG))
        if self.random.random() < 0.5:
            device.save_as_editor(path, self._data())
        else:
            device.save_with_backup(path, self._data())

    def _rename(self, device):
        device.rename(self._existing(device), self._any_place(device))

    def _exchange(self, device):
        device.exchange(self._existing(device), self._existing(device))

    def _link(self, device):
        device.link(self._existing(device, stat.S_ISREG), self._any_place(device))

    def _remove(self, device):
        device.remove_tree(self._existing(device))

    def _chmod(self, device):
        device.chmod(path := self._existing(device), self.random.choice([0o700, 0o755]))
        device.set_xattr(path, b"user.tag", self._data())

    def _open(self, device):
        device.open(self._existing(device, stat.S_ISREG), self.random.choice([READ, APPEND, OVERWRITE]))

    def _write_open(self, device):
        if writers := [handle for handle in device.handles if handle.access.writing]:
            device.write(self.random.choice(writers), None, b"+%d" % next(self._serials))

    def _close(self, device):
        if device.handles:
            device.close(self.random.choice(device.handles))


@pytest.mark.parametrize("first", range(0, len(SEEDS), BATCH))
def test_devices_agree_on_a_sound_tree_that_has_every_last_write(first):
    for seed in SEEDS[first : first + BATCH]:
        try:
            history = History(seed)
            history.run()
            devices = history.fleet.devices
            assert len({device.working.base.root for device in devices}) == 1
            assert history.owed - set(devices[0].contents().values()) == set()
        except Exception as error:
            error.add_note(f"Replay with OCEANFS_MERGE_SEEDS={seed}:{seed + 1}")
            raise


def test_a_seed_replays_to_the_same_root():
    first, second = History(7), History(7)
    first.run()
    second.run()
    assert first.fleet.devices[0].working.base.root == second.fleet.devices[0].working.base.root
