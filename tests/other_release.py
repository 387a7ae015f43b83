"""A real daemon that differs from this release as another might. The environment names the difference."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import msgpack
import trio

from oceanfs.history.update import Update
from oceanfs.merge.three_way import merging
from oceanfs.volume import inode
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.records import Records
from oceanfs.workspace import applier as applying
from oceanfs.workspace import audit, proposer
from oceanfsd.main import main
from testkit.devices import Device, Fleet, settle
from tests.trust.liar import able_to_lie

NEWER_MODE = 0o604
"""With `newer_inodes`, a file of this mode has a field that this release does not know."""
POISON = b"poison"
_VARIABLE, _NEW_FIELD = "OCEANFS_TEST_DIFFERENCES", "from a later release"


@contextmanager
def running_with(device: Device, *differences: str) -> Iterator[Device]:
    """Each difference is a function below. The daemon is killed at the end."""
    with patch.dict(os.environ, {_VARIABLE: " ".join(differences)}), able_to_lie(device, __name__):
        yield device.mount()


@contextmanager
def unlike_pair(fleet: Fleet, *differences: str) -> Iterator[tuple[Device, Device]]:
    """ann, which has the deciding vote and the differences, and an ordinary bob."""
    with running_with(fleet.device("ann").init(), *differences) as ann:
        bob = fleet.invited(ann, "bob").mount()
        settle(ann, bob)
        yield ann, bob


def publish(device: Device, name: str, text: str) -> None:
    (device.root / name).write_text(text)
    device.client.last_update()


def carry(source: Device, target: Device) -> None:
    """By bundle, so that the source has no part in the election."""
    source.client.create_bundle(source.home / "bundle")
    target.client.apply_bundle(source.home / "bundle")


def poisoned_merging(before, after, current, *rest):
    """Raises in the middle of merging an update that writes POISON."""
    if any(change.new and POISON in change.new.content.inline for change in inode_changes(before, after)):
        yield
        raise ZeroDivisionError("a fault in the merge")
    return (yield from merging(before, after, current, *rest))


def faulty_merge() -> None:
    applying.merging = poisoned_merging


def other_merge() -> None:
    """Gives the root directory another time."""

    def merge_otherwise(*arguments):
        records = Records((yield from merging(*arguments)))
        records.put_inode(1, records[1]._replace(mtime_ns=1))
        return records.draft.tree()

    applying.merging = merge_otherwise


def rules_1() -> None:
    proposer.MERGE_RULES = 1


def rules_99() -> None:
    proposer.MERGE_RULES = 99


def first_format() -> None:
    Update.FORMAT = 1


def stalled_audit() -> None:
    async def check_forever(*_: object) -> None:
        await trio.sleep_forever()

    audit.MergeAudit._check = check_forever


def newer_inodes() -> None:
    def pack(fields: tuple) -> bytes:
        added = [*inode._ADDED_DEFAULTS[len(fields) - inode._ADDED_AT :], _NEW_FIELD]
        return msgpack.packb([*fields, *added] if fields[0] & 0o777 == NEWER_MODE else fields)

    def unpack(data: bytes, **options: object) -> tuple:
        return tuple(field for field in msgpack.unpackb(data, **options) if field != _NEW_FIELD)

    inode._pack, inode.msgpack = pack, SimpleNamespace(unpackb=unpack, UnpackException=msgpack.UnpackException)


if __name__ == "__main__":
    for difference in os.environ[_VARIABLE].split():
        globals()[difference]()
    main()
