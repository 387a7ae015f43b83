import os
import threading

import trio

from oceanfs.blocks.catalog import RowChange
from oceanfs.blocks.store import Store
from oceanfs.blocks.sync_speed import QUICK_RUN, QUICK_S, SLOW_S, SMALL_BYTES, SyncSpeed


def test_only_small_syncs_on_a_disk_that_has_been_quick_may_hold_up_the_daemon():
    pace = SyncSpeed()
    for _ in range(QUICK_RUN):
        assert not pace.expects_quick(1)
        pace.note(QUICK_S)
    assert pace.expects_quick(SMALL_BYTES)
    assert not pace.expects_quick(SMALL_BYTES + 1)
    pace.note(2 * SLOW_S)
    for _ in range(QUICK_RUN):
        pace.note(QUICK_S)
    assert not pace.expects_quick(1)


async def test_a_quick_sync_runs_in_place_and_a_large_write_is_synced_unasked(tmp_path, monkeypatch):
    store, threads = Store(tmp_path / "store"), []
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: threads.append(threading.current_thread()))
    monkeypatch.setattr("oceanfs.blocks.sync_speed.QUICK_S", 60)
    monkeypatch.setattr("oceanfs.blocks.store.WRITE_BEHIND_BYTES", SMALL_BYTES)
    for _ in range(QUICK_RUN + 1):
        store.write([RowChange(b"key", b"small")])
        await store.sync()
        assert store.is_durable
    assert [each is threading.current_thread() for each in threads] == [False] * QUICK_RUN + [True]

    store.write([RowChange(b"key", bytes(2 * SMALL_BYTES))])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(store.write_behind)
        while not store.is_durable:
            await trio.lowlevel.checkpoint()
        nursery.cancel_scope.cancel()
    assert threads[-1] is not threading.current_thread()
    store.close()
