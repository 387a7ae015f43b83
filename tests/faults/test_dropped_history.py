"""`retention --drop-history` and `gc`."""

import os

from testkit.archives import stored_bytes
from testkit.devices import Fleet, settle, wait_for
from tests.trees import texts

MIB = 1 << 20


def test_dropped_versions_are_gone_everywhere_and_a_newcomer_does_without_them(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    server = fleet.invited(ann, "server", "storage")
    (ann.root / "secret").write_bytes(os.urandom(8 * MIB))
    dropped = ann.sync()
    (ann.root / "secret").unlink()
    (ann.root / "kept").write_text("present")
    settle(ann, server)
    assert "--yes" in ann.ctl("retention", "--drop-history", code=1).stderr
    assert ann.json("retention")["oldest"] == 0

    oldest = ann.json("retention", "--drop-history", "--yes")["oldest"]
    assert stored_bytes(ann) < MIB
    server.sync()
    server.client.gc()
    assert stored_bytes(server) < MIB
    assert "dropped" in ann.refusal("diff", str(dropped))
    assert [entry.version for entry in ann.client.log()] == [oldest]
    assert os.listdir(ann.root / ".snapshots") == [str(oldest)]

    bob = fleet.invited(ann, "bob").mount()
    settle(ann, server, bob)
    assert texts(bob.root) == {"kept": "present"}
    assert all(device.client.fsck().clean for device in (ann, server, bob))


def test_an_absent_writer_holds_space_back_and_its_work_merges_even_if_that_is_overruled(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "big").write_bytes(os.urandom(8 * MIB))
    settle(ann, bob)
    bob.go_offline()
    (bob.root / "note").write_text("from the train")
    (ann.root / "big").unlink()
    ann.client.drop_history()
    assert ann.client.gc().held_back_by == ("bob",)
    assert stored_bytes(ann) > 8 * MIB
    assert ann.client.gc(force=True).freed_bytes > 7 * MIB
    bob.go_online()
    settle(ann, bob)
    assert texts(ann.root) == texts(bob.root) == {"note": "from the train"}
    wait_for(lambda: "collected" in (bob.state / "daemon.log").read_text(), "bob to collect by itself")
    assert bob.client.fsck().clean
