"""What a guest can forge in its own volume reaches nothing else of the owner's."""

import os
import random
import stat
from contextlib import closing

import pytest

from oceanfs.api.nesting import ListNested, Unshare
from oceanfs.blocks.names import name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import Value
from oceanfs.device import Device as DeviceParts
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Motion, Nesting
from oceanfs.history.roster import NestedFolder
from oceanfs.keys.signed import sign
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.file_draft import content_of
from oceanfs.volume.inode import ROOT, Ino, Link, own_directory
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.nesting_marks import mark_key
from oceanfs.volume.records import Records
from oceanfs.voting.amendments import carried
from testkit.devices import Fleet, settle, wait_for
from tests.nesting.nested import guest_of, nested
from tests.trees import texts, write


def test_forged_records_and_inode_numbers_stay_inside_the_shared_directory(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    write(ann.root, private := {"diary": "dear diary", "unread": "unread", "project/plan": "one"})
    numbers = {name: Ino((ann.root / name).stat().st_ino) for name in ("diary", "unread", "project")}
    gus = guest_of(fleet, ann, "project")
    gus.stop()
    ann.restart()
    assert (ann.root / "diary").read_text() == "dear diary"

    state = StateDirectory(gus.state)
    with closing(Store(state.store)) as store:
        parts = DeviceParts(identity := load_identity(state.key_file), store)
        tip, workspace = parts.ledger.tip, parts.require_workspace()
        motion = Motion(tip.volume, tip.generation, identity.id, 1, Nesting(NestedFolder(tip.volume, numbers["diary"])))
        with pytest.raises(NotAllowed, match="Only an admin"):
            carried([sign(identity, motion)], tip, tip.roster)
        records = Records(before := workspace.working.base)
        file = own_directory(1)._replace(mode=stat.S_IFREG | 0o644, content=content_of(workspace.node_store, b"forged"))
        for name, number in numbers.items():
            records.put_inode(number, file)
            records.link(number, Link(ROOT, f"as-{name}".encode()))
        records.draft.set(mark_key(tip.volume), Value(b"not a mark", before.root))
        records.draft.set(key_for(ROOT, KeyKind.ENTRY, b"../escape"), Value(numbers["diary"].to_bytes(8)))
        workspace.publisher.submit(before, records.draft.tree())
    gus.start().sync()

    forged = {f"project/as-{name}": "forged" for name in numbers}
    wait_for((ann.root / "project/as-diary").exists, "the guest's files")
    assert {name: (ann.root / name).read_text() for name in forged | private} == forged | private
    assert not nested(ann).client.call(ListNested())
    ann.client.call(Unshare("project"))
    ann.restart()
    assert texts(ann.root) == forged | private and ann.client.fsck().clean


def test_no_block_that_a_guest_can_open_has_bytes_that_a_file_no_longer_shows(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (top := ann.root / "project").mkdir()
    noise = random.Random(1).randbytes(100_000)
    for file in (top / "cut", top / "overwritten", ann.root / "private"):
        file.write_bytes(noise + b"SECRET" + noise[:1000])
    settle(ann, bob)
    bob.stop()
    os.truncate(top / "cut", len(noise))
    with (top / "overwritten").open("r+b") as file, (ann.root / "private").open() as private:
        os.pwrite(file.fileno(), b"public", len(noise))
        os.fsync(file.fileno())
        with (top / "copied").open("w") as copy:
            assert os.copy_file_range(private.fileno(), copy.fileno(), len(noise)) == len(noise)
        gus = guest_of(fleet, ann, "project")
        assert "share_waiting" not in ann.warnings()
    expected = {"cut": noise, "copied": noise, "overwritten": noise + b"public" + noise[:1000]}
    assert {each.name: each.read_bytes() for each in gus.root.iterdir()} == expected
    (gus.root / "cut").write_bytes(noise[::-1])
    gus.sync()
    gus.stop()

    with closing(Store((state := StateDirectory(gus.state)).store)) as store:
        parts = DeviceParts(load_identity(state.key_file), store)
        node_store = parts.require_workspace().node_store
        roots = (parts.ledger.chain.version(number).body.root for number in range(parts.ledger.tip.number + 1))
        refs, opened = [root.open(node_store.secret) for root in roots], {}
        for ref in refs:
            if ref and ref not in opened:
                opened[ref] = node_store.keyed_store.read(ref)
                refs += node_store.load(ref).refs if children_of(store.read_block(name_in(ref))) else []
    assert b"public" in (everything := b"".join(opened.values())) and b"SECRET" not in everything

    ann.client.call(Unshare("project"))  # Bob has not switched, so the hidden copy is the base of this merge.
    assert {each.name: each.read_bytes() for each in top.iterdir()} == expected | {"cut": noise[::-1]}
