"""Compaction on a real device."""

import os
import threading
import time
from contextlib import suppress

from oceanfs.errors import OceanError
from testkit.archives import stored_bytes
from testkit.devices import Device, Fleet, wait_for
from tests.faults.test_dropped_history import MIB

FILES, FILE_BYTES = 48, MIB // 2


def collect_until_killed(device: Device) -> None:
    with suppress(OceanError, OSError):
        device.client.drop_history()
        device.client.gc()


def test_a_killed_collection_loses_nothing_and_the_next_one_finishes_it(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    at_risk, files = ann.state / "store/index-is-stale", {str(n): os.urandom(FILE_BYTES) for n in range(FILES)}
    for name, data in files.items():
        (ann.root / name).write_bytes(data)
    interrupted = 0
    while interrupted < 2:
        for name in list(files)[:: FILES // 6]:
            (ann.root / name).unlink()
            deleted = files.pop(name)
        ann.sync()
        copying_bytes = stored_bytes(ann) + (1 + 4 * interrupted) * MIB
        (collecting := threading.Thread(target=collect_until_killed, args=[ann])).start()
        while collecting.is_alive() and stored_bytes(ann) < copying_bytes:
            time.sleep(0.001)
        ann.kill()
        collecting.join()
        interrupted += at_risk.exists()
        ann.mount()
        assert {path.name: path.read_bytes() for path in ann.root.iterdir()} == files
        (ann.root / (name := f"again-{len(files)}")).write_bytes(files.setdefault(name, deleted))
        assert ann.client.fsck().clean
    ann.client.drop_history()
    wait_for(lambda: stored_bytes(ann) < len(files) * FILE_BYTES + MIB // 2, "the collection to finish")


def test_dropping_history_leaves_nothing_of_a_small_secret_in_a_full_pack(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "bulk").write_bytes(os.urandom(4 * MIB))
    ann.sync()
    before_bytes = stored_bytes(ann)
    (ann.root / "secret").write_bytes(os.urandom(100_000))
    ann.sync()
    (ann.root / "secret").unlink()
    ann.client.drop_history()
    ann.client.gc()
    assert stored_bytes(ann) < before_bytes + 50_000
