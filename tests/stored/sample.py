"""Writes a sample of all that this version stores, for every later version to open. Never replace a released one.

    sudo unshare --mount --net sh -c 'ip link set lo up; .venv/bin/python -m tests.stored.sample NAME'

ann     an admin that was killed offline, with an update that has not committed, fsynced work and an ignored file
bob     a writer from early on, which the bundle brings up to date
sam     a storage device
liz     a lazy device with a pin

Its keys open nothing but the sample.
"""

import json
import os
import random
import sqlite3
import sys
import tarfile
from contextlib import closing
from pathlib import Path

from testkit.devices import Fleet, apart, run, settle
from tests.trees import describe, grow_awkward_tree

SAMPLES = Path(__file__).parent
WORK = Path("/mnt")
"""Paths end up in the sample, so it is made on a tmpfs with a plain name."""
LEFT_OUT = (".log", "mount.json", "control.sock", "last-mount", "lock.mdb", "reserve")


def contents(top):
    """As JSON has it. The owner is whoever mounts."""
    described = {}
    for path, entry in describe(top).items():
        xattrs = {name: value.hex() for name, value in entry.xattrs.items()}
        described[path] = [entry.mode, entry.mtime_ns, entry.content, entry.first_name, xattrs]
    return described


def fill(top):
    chance = random.Random(1)
    grow_awkward_tree(top / "awkward")
    (top / "random").write_bytes(chance.randbytes(3000))
    (top / "long.txt").write_text("".join(f"{chance.choice('abc') * 200} {line}\n" for line in range(3000)))
    (top / "many").mkdir()
    for number in range(120):
        (top / "many" / f"file-{number}").write_text(str(number))
    with closing(sqlite3.connect(top / "db.sqlite")) as database, database:
        database.execute("create table kept as select 'row' as value")
    (top / "merged.txt").write_text("one\ntwo\nthree\nfour\n")
    (top / "disputed.txt").write_text("base\n")


def write_history(fleet):
    ann, bob = fleet.mounted("ann", "bob")
    ann.client.set_retention("forever")
    ann.client.export_key(WORK / "recovery.key")
    sam, liz, eve = fleet.invited(ann, "sam", "storage"), fleet.lazy(ann, "liz"), fleet.invited(ann, "eve", "reader")
    fill(ann.root)
    ann.client.create_snapshot("first")
    settle(ann, bob, sam, liz, eve)
    ann.client.revoke("eve")
    with apart(bob):
        for device, merged in ((ann, "ONE\ntwo\nthree\nfour\n"), (bob, "one\ntwo\nthree\nFOUR\n")):
            (device.root / "merged.txt").write_text(merged)
            (device.root / "disputed.txt").write_text(f"{device.name}\n")
        ann.sync()
    settle(ann, bob, sam, liz)
    bob.go_offline()
    (ann.root / "random").rename(ann.root / "many" / "moved")
    (ann.root / "many" / "file-7").unlink()
    ann.client.create_snapshot("second")
    ann.client.archive_set(2, [WORK / "archive" / name for name in "abc"], {})
    settle(ann, sam, liz)
    liz.client.pin("many")
    return ann, bob, sam, liz


def write_sample(name):
    run("mount", "-t", "tmpfs", "none", WORK)
    with closing(Fleet(WORK / "devices")) as fleet:
        ann, bob, sam, liz = write_history(fleet)
        status = ann.status()
        assert ann.client.archive_now().version == status.version
        ann.client.create_bundle(WORK / "bundle")
        states = (*map(str, range(status.version + 1)), "first", "second")
        expected = {"version": status.version, "vguid": status.vguid, "pinned": contents(liz.root / "many")}
        expected["states"] = {when: contents(ann.root / ".snapshots" / when) for when in states}
        for device in (bob, sam, liz):
            device.go_offline()
            device.stop()
        ann.go_offline()
        ann.configure("ignore", "*.local")
        (ann.root / "pending").write_text("published, and not committed")
        ann.client.last_update()
        (ann.root / "kept.local").write_text("ignored")
        with (ann.root / "synced").open("w") as last:  # open and new, so it is not published before the kill
            last.write("only in the journal")
            last.flush()
            expected["shown"] = contents(ann.root)
            os.fsync(last.fileno())
        ann.kill()
    with tarfile.open(SAMPLES / f"{name}.tar.xz", "x:xz") as tar:
        (WORK / "expected.json").write_text(json.dumps(expected))
        for part in ("expected.json", "recovery.key", "bundle", "archive"):
            tar.add(WORK / part, part)
        for device in (ann, bob, sam, liz):
            tar.add(device.state, device.name, filter=lambda each: None if each.name.endswith(LEFT_OUT) else each)


if __name__ == "__main__":
    write_sample(sys.argv[1])
