"""Changes that merge although their authors never meet, or meet no voter."""

import pytest

from testkit.devices import Fleet, settle, wait_for, wait_until_connected
from tests.trees import texts, texts_so_far

BASE, MERGED = "one\ntwo\nthree\n", {"notes": "ONE\ntwo\nTHREE\n"}


@pytest.mark.parametrize("role", ["writer", "storage"])
def test_a_change_is_relayed_and_merged_while_its_author_is_away(fleet: Fleet, role: str) -> None:
    ann = fleet.founder().mount()
    bob, relay = fleet.invited(ann, "bob", voter=False).mount(), fleet.invited(ann, "relay", role, voter=False)
    wait_until_connected(ann, bob, relay)
    (ann.root / "notes").write_text(BASE)
    settle(ann, bob, relay)
    ann.go_offline()
    (ann.root / "notes").write_text(BASE.replace("one", "ONE"))
    (bob.root / "new").write_text(BASE.replace("three", "THREE"))
    (bob.root / "new").rename(bob.root / "notes")
    bob.restart()  # publishes all, so that the count below is final
    wait_for(lambda: relay.status().pending == bob.status().pending > 0, "the relay to hold bob's work")
    bob.stop()
    ann.go_online()
    wait_for(lambda: texts_so_far(ann.root) == MERGED, "bob's change to reach ann")
    settle(ann, relay)
    settle(ann, bob.mount(), relay)
    assert (texts(bob.root), bob.client.conflicts()) == (MERGED, ())


def test_devices_with_no_quorum_merge_their_work_and_one_of_them_has_it_committed(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    bob, cat = (fleet.invited(ann, name, voter=False).mount() for name in ("bob", "cat"))
    wait_until_connected(ann, bob, cat)
    (ann.root / "notes").write_text(BASE)
    settle(ann, bob, cat)
    version = ann.status().version
    ann.go_offline()
    cat.go_offline()
    (bob.root / "notes").write_text(BASE.replace("one", "ONE"))
    (cat.root / "notes").write_text(BASE.replace("three", "THREE"))
    cat.go_online()
    wait_for(lambda: texts_so_far(bob.root) == texts_so_far(cat.root) == MERGED, "the tentative merge")
    assert bob.status().version == cat.status().version == version
    cat.stop()
    ann.go_online()
    wait_for(lambda: texts_so_far(ann.root) == MERGED, "both changes to reach ann")
    settle(ann, bob)
    assert ann.status().version > version
