import os
from functools import partial

import lmdb
import pytest
import trio

from oceanfs.ledger.clone_detector import CloneDetector


@pytest.fixture(autouse=True)
def simulated_machine(monkeypatch, autojump_clock):
    """No real syncs or threads, and packs so small that they roll all the time."""

    async def in_place_of_a_thread(function, *arguments):
        await trio.lowlevel.checkpoint()
        result = function(*arguments)
        await trio.lowlevel.cancel_shielded_checkpoint()
        return result

    def name_alone(lives, name):
        """A crash keeps an anchor's inode, but an image made of new files cannot."""
        return name if (lives._store.directory / name).exists() else ""

    monkeypatch.setattr(trio.to_thread, "run_sync", in_place_of_a_thread)
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: None)
    monkeypatch.setattr(lmdb, "open", partial(lmdb.open, sync=False))
    monkeypatch.setattr(CloneDetector, "_fingerprint", name_alone)
    monkeypatch.setattr("oceanfs.blocks.packs.PACK_BYTES", 6000)
