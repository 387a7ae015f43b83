"""One device cannot destroy the past on the others."""

import errno
import os
import shutil

from testkit.archives import stored_bytes
from testkit.devices import Fleet, fails_with, settle, wait_for
from tests.trees import texts

MIB = 1 << 20


def test_history_that_a_writer_drops_stays_on_the_others_until_an_admin_decides(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server = fleet.invited(ann, "server", "storage")
    (bob.root / "thesis").write_bytes(thesis := os.urandom(4 * MIB))
    written = bob.sync()
    settle(ann, bob, server)
    (bob.root / "thesis").unlink()
    assert "on the other devices after 7 days" in bob.ctl("retention", "--drop-history", "--yes").stderr
    settle(ann, bob, server)
    assert "was dropped" in bob.refusal("diff", str(written))
    server.stop()
    server.start()
    for device in (ann, server):
        device.client.gc(force=True)
        assert stored_bytes(device) > 4 * MIB
        assert "bob dropped the history" in device.warnings()["dropped_history"]

    assert "Only an admin" in bob.refusal("retention", "--undo")
    ann.ctl("retention", "--undo")
    cat = fleet.invited(ann, "cat").mount()
    settle(ann, bob, server, cat)
    for device in (ann, cat):
        assert (device.root / f".snapshots/{written}/thesis").read_bytes() == thesis
    assert not any("dropped_history" in device.warnings() for device in (ann, bob, server, cat))

    bob.client.drop_history()
    settle(ann, bob, server, cat)
    assert "--yes" in ann.ctl("retention", "--confirm", code=1).stderr
    ann.ctl("retention", "--confirm", "--yes")
    settle(ann, bob, server, cat)
    for device in (ann, bob, server, cat):
        device.client.gc(force=True)
        assert (stored_bytes(device) < MIB, device.client.fsck().clean) == (True, True)


def test_a_snapshot_that_a_writer_deletes_can_be_brought_back(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "file").write_text("as submitted")
    ann.client.create_snapshot("submitted")
    ann.client.create_snapshot("unwanted")
    (ann.root / "file").unlink()
    ann.client.delete_snapshot("unwanted")
    settle(ann, bob)
    assert "deleted_snapshot" not in {**ann.warnings(), **bob.warnings()}
    bob.client.delete_snapshot("submitted")
    settle(ann, bob)
    ann.client.set_retention("all:1s")
    wait_for(lambda: ann.client.gc() and ann.client.retention().kept <= 2, "the policy to drop all else")
    assert "bob deleted or changed a snapshot ('submitted')" in ann.warnings()["deleted_snapshot"]
    assert "'submitted'" in ann.ctl("retention", "--undo").stderr
    settle(ann, bob)
    assert (bob.root / ".snapshots/submitted/file").read_text() == "as submitted"
    assert [each.name for each in ann.client.snapshots()] == ["submitted"]
    assert "deleted_snapshot" not in ann.warnings()


def test_the_state_before_a_mass_change_outlasts_a_flood_on_a_small_keyless_disk(fleet: Fleet, cramped: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server = cramped.invited(ann, "server", "storage", voter=False)
    (ann.root / "docs").mkdir()
    originals = {f"docs/{number}": os.urandom(32 << 10).hex() for number in range(40)}
    for name, text in originals.items():
        (ann.root / name).write_text(text)
    settle(ann, bob, server)
    for _ in range(6):
        for name in originals:
            (bob.root / "new").write_bytes(os.urandom(100 << 10))
            (bob.root / "new").rename(bob.root / name)
        settle(bob, ann, server)
    assert "history_gave_way" in server.warnings()
    guarded = ann.client.retention().guarded[0]
    assert (guarded.kind, guarded.device) == ("mass_change", "bob")
    assert f"`oceanfs-ctl restore / --at {guarded.version}`" in ann.ctl("status").stdout
    assert guarded.version in [each.version for each in server.client.retention().guarded]
    assert server.client.fsck().clean

    bob.client.drop_history()
    ann.client.set_retention("all:1s")
    ann.client.gc(force=True)
    ann.ctl("restore", "/", "--at", str(guarded.version))
    assert {f"docs/{name}": text for name, text in texts(ann.root / "docs").items()} == originals


def test_a_mass_deletion_holds_its_space_until_an_admin_confirms_it(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    (ann.root / "photos").mkdir()
    for number in range(40):
        (ann.root / f"photos/{number}").write_bytes(os.urandom(300 << 10))
    ann.sync()
    shutil.rmtree(ann.root / "photos")
    ann.sync()
    with fails_with(errno.ENOSPC):
        (ann.root / "film").write_bytes(os.urandom(10 * MIB))
    assert "retention --confirm" in ann.warnings()["mass_change"]
    (ann.root / "film").unlink()
    ann.ctl("retention", "--confirm", "--yes")
    (ann.root / "film").write_bytes(os.urandom(10 * MIB))
    assert "mass_change" not in ann.warnings()
