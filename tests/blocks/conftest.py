import itertools
import shutil

import pytest

from oceanfs.blocks.store import Store


class Disk:
    """One store, and the things that happen to it between runs."""

    def __init__(self, root):
        self._directories = (root / str(number) for number in itertools.count())
        self.directory = next(self._directories)
        self.store = Store(self.directory)

    @property
    def packs(self):
        return sorted((self.directory / "packs").iterdir())

    def close(self):
        if self.store is not None:
            self.store.close()
            self.store = None

    def kill(self):
        """Goes on with a copy of the files, taken before the store could tidy up."""
        image = shutil.copytree(self.directory, next(self._directories))
        self.close()
        self.directory = image

    def open(self):
        self.store = Store(self.directory)
        return self.store

    def lose_index(self):
        shutil.rmtree(self.directory / "index")

    def rot(self, stored):
        """Flips two bits in the only copy of these bytes. One would be corrected, in a record of state."""
        (pack,) = (pack for pack in self.packs if stored in pack.read_bytes())
        data = bytearray(pack.read_bytes())
        data[data.index(stored) + len(stored) // 2] ^= 3
        pack.write_bytes(data)


@pytest.fixture
def disk(tmp_path, request):
    if "small_packs" in request.fixturenames:
        request.getfixturevalue("small_packs")  # a store reads the size as it opens
    disk = Disk(tmp_path)
    yield disk
    disk.close()


@pytest.fixture
def small_packs(monkeypatch):
    monkeypatch.setattr("oceanfs.blocks.packs.PACK_BYTES", 1000)
    monkeypatch.setattr("oceanfs.blocks.packs.MAX_OPEN_PACKS", 3)
