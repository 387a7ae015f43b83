"""`purge`."""

import os
from contextlib import closing, suppress

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.volume.records import Records
from testkit.archives import bytes_in, key_of, recovered, stored_bytes
from testkit.devices import Fleet, apart, settle, wait_for
from tests.group.steps import carry, commit
from tests.trees import texts
from tests.trust.callers import identity_of

MIB = 1 << 20


def past(device):
    """Every file of every version and snapshot."""
    names = [str(each.version) for each in device.client.log()] + [each.name for each in device.client.snapshots()]
    return {name: texts(device.root / ".snapshots" / name) for name in names}


def without(states, *paths):
    return {name: {path: text for path, text in files.items() if path not in paths} for name, files in states.items()}


def readable_in_own_roots(stopped, word):
    """Counts the versions whose own roots, whatever has taken their place, still lead to the word."""
    with closing(Store(stopped.state / "store")) as store:
        ledger, count = Ledger(store), 0
        node_store = NodeStore(KeyedStore(store, Keyring(identity_of(stopped), store, ledger).secret))
        for number in range(ledger.tip.number + 1):
            try:
                tree = Tree.opened(node_store, ledger.chain.version(number).body.root)
                count += any(word in value.data for _, value in tree.scan(b"", b"\xff" * 9))
            except MissingBlock:
                continue
        return count


def test_a_small_secret_goes_under_all_its_names_and_the_rest_of_history_stays(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    lazy = fleet.lazy(ann, "cat")
    (ann.root / "app").mkdir()
    commit(ann, "app/notes", "one\n")
    commit(ann, "app/draft", "key=hunter2\n")
    (ann.root / "app/draft").rename(ann.root / "app/.env")
    ann.client.create_snapshot("release")
    ann.client.create_snapshot("deleted")
    commit(ann, "app/notes", "two\n")
    ann.client.delete_snapshot("deleted")
    (ann.root / "app/.env").rename(ann.root / "app/.env~")
    commit(ann, "app/.env", "key=hunter2\nmore\n")
    (ann.root / "app/.env~").unlink()
    settle(ann, bob)
    with apart(bob):
        commit(ann, "app/.env", "ann\n")
        (bob.root / "app/.env").write_text("bob\nkey=hunter2\nmore\n")
    settle(ann, bob)
    (ann.root / "app/.env").unlink()
    settle(ann, bob, lazy)
    before = past(bob)

    assert "--yes" in (asked := ann.ctl("purge", ann.root / "app/.env", code=1).stderr)
    assert "'/app/draft'" in asked
    assert past(ann) == before
    assert ann.json("purge", ann.root / "app/.env", "--yes")["snapshots"] == ["release"]
    settle(ann, bob, lazy)
    dan = fleet.invited(ann, "dan").mount()
    settle(ann, bob, lazy, dan)
    for device in (ann, bob, lazy, dan):
        after = past(device)
        assert {name: after[name] for name in before} == without(before, "app/draft", "app/.env", "app/.env~")
        assert device.client.fsck().clean
    assert [each.path for entry in bob.client.log() for each in entry.snapshots].count("release") == 1
    assert "No old version or snapshot has" in ann.refusal("purge", "/app/.env", "--yes")
    assert "whole volume" in ann.refusal("purge", "/", "--yes")
    assert "lazy" in lazy.refusal("purge", "/app/notes", "--yes")
    for device in (ann, bob):
        device.client.gc(force=True)
        device.stop()
        assert readable_in_own_roots(device, b"hunter2") == 0


def test_a_large_file_gives_its_space_back_on_a_keyless_device_by_bundle_and_in_the_archive(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.client.export_key(key_of(fleet))
    server = fleet.invited(ann, "server", "storage", voter=False)
    (shelf := fleet.directory / "shelf").mkdir()
    ann.client.archive_set(1, [shelf])
    (ann.root / "films").mkdir()
    (ann.root / "kept").write_bytes(kept := os.urandom(MIB))
    (ann.root / "films/raw").write_bytes(os.urandom(6 * MIB))
    early = ann.sync()
    ann.client.create_snapshot("named")
    (ann.root / "kept").unlink()
    (ann.root / "films/raw").write_text("the present stays")
    settle(ann, server)
    ann.client.archive_now()
    server.go_offline()

    assert "stays there" in ann.ctl("purge", ann.root / "films", "--yes").stderr
    assert (ann.root / "films/raw").read_text() == "the present stays"
    carry(ann, server)
    wait_for(lambda: server.client.gc(force=True) and stored_bytes(server) < 2 * MIB, "the server to free it")
    wait_for(lambda: ann.client.archive_now() and bytes_in(shelf) < 2 * MIB, "the archive to free it")
    wait_for(lambda: MIB < stored_bytes(ann) < 2 * MIB, "ann to end its erasing, which copies what stays")
    assert server.client.fsck().clean
    ann.stop()
    heir = recovered(fleet, [shelf])
    for state in (str(early), "named"):
        assert os.listdir(heir.root / ".snapshots" / state) == ["kept"]
        assert (heir.root / ".snapshots" / state / "kept").read_bytes() == kept
    assert heir.client.fsck().clean


def test_a_writers_purge_waits_on_the_others_for_an_admin_to_undo_or_confirm_it(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    commit(ann, "other", "stays")
    commit(ann, "evidence", os.urandom(5000).hex())
    ann.client.create_snapshot("named")
    ann.sync()
    (ann.root / "evidence").unlink()
    settle(ann, bob)
    before = past(ann)

    def then(device):
        return {name: files for name, files in past(device).items() if name in before}

    assert "after 7 days" in bob.ctl("purge", "/evidence", "--yes").stderr
    settle(ann, bob)
    ann.restart()
    ann.client.gc(force=True)
    assert then(bob) == without(before, "evidence")
    assert then(ann) == {**before, "named": {"other": "stays"}}
    assert "bob purged a path's past. That" in ann.warnings()["purge"]
    assert "earlier purge" in ann.refusal("purge", "/other", "--yes")
    ann.ctl("retention", "--undo")
    settle(ann, bob)
    wait_for(lambda: then(ann) == then(bob) == before, "the past to be back")

    bob.ctl("purge", "/evidence", "--yes")
    settle(ann, bob)
    ann.ctl("retention", "--confirm", "--yes")
    settle(ann, bob)
    assert then(ann) == then(bob) == without(before, "evidence")
    assert not {"purge", "deleted_snapshot"} & ann.warnings().keys()
    assert all(device.client.fsck().clean for device in (ann, bob))


def test_a_device_that_was_off_follows_several_purges_and_its_snapshots_are_purged_too(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "old").mkdir()
    for name in ("one", "two", "old/thesis"):
        commit(ann, name)
    ann.client.create_snapshot("early")
    (ann.root / "old/thesis").rename(ann.root / "thesis")
    commit(ann, "thesis", " goes on")
    settle(ann, bob)
    before = past(bob)
    with apart(bob):
        bob.client.create_snapshot("offline")
        bob.client.create_snapshot("regretted")
        bob.client.last_update()
        bob.client.delete_snapshot("regretted")
        for name in ("one", "two", "thesis"):
            (ann.root / name).unlink()
        for name in ("one", "two", "old"):
            assert ann.json("purge", f"/{name}", "--yes")["names"] == [name]
            ann.client.gc(force=True)
    settle(ann, bob)
    after = past(bob)
    assert {name: after[name] for name in before} == without(before, "one", "two", "old/thesis")
    for device in (ann, bob):
        assert [each.name for each in device.client.snapshots()] == ["early", "offline"]
        assert texts(device.root / ".snapshots/offline") == {"thesis": "old/thesis goes on"}
        assert "unpurged_snapshot" not in device.warnings()

    settle(ann, bob)
    bob.client.drop_history()
    ann.sync()
    ann.ctl("retention", "--undo")
    settle(ann, bob)
    assert "run it on ann" in bob.refusal("purge", "/two", "--yes")


def sealed_blocks(stopped, path):
    with closing(Store(stopped.state / "store")) as store:
        ledger = Ledger(store)
        node_store = NodeStore(KeyedStore(store, Keyring(identity_of(stopped), store, ledger).secret))
        state = Records(Tree.opened(node_store, ledger.tip.version.body.root))
        return [store.read_block(name_in(ref)) for ref in (state.draft.base.root, state[state.find(path)].content.ref)]


def test_no_block_of_a_secret_stays_on_a_device_that_worked_offline_or_on_those_that_it_returns_to(
    fleet: Fleet,
) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server, lazy = fleet.invited(ann, "server", "storage", voter=False), fleet.lazy(ann, "cat")
    (ann.root / "bulk").write_bytes(os.urandom(2 * MIB))
    (ann.root / "secret").write_bytes(secret := os.urandom(5000))
    settle(ann, bob, server, lazy)
    assert (lazy.root / "secret").read_bytes() == secret
    ann.stop()
    blocks = sealed_blocks(ann, b"secret")
    ann.mount()

    def has_remains(device):
        with suppress(FileNotFoundError):
            stored = [path.read_bytes() for path in sorted(device.state.glob("store/packs/*"))]
            if len(stored) == len(list(device.state.glob("store/packs/*"))):
                return any(block in pack for pack in stored for block in blocks)
        return True

    settle(ann, bob, server, lazy)
    with apart(bob):
        (bob.root / "work").write_text("offline")
        bob.client.create_snapshot("offline")
        (ann.root / "secret").unlink()
        ann.ctl("purge", "/secret", "--yes")
        wait_for(lambda: "may have built on it: bob." in ann.warnings().get("erasing", ""), "status to say so")
        ann.client.gc(force=True)
        wait_for(lambda: not has_remains(ann), "the secret to be erased")
        (bob.root / "more").write_text("offline")
    settle(ann, bob, server, lazy)
    for device in (ann, bob, server, lazy):
        wait_for(lambda device=device: not has_remains(device), "the secret to be erased")
        assert device.client.fsck().clean
    assert sorted(os.listdir(bob.root / ".snapshots/offline")) == ["bulk", "work"]
    assert (ann.root / "more").read_text() == "offline"
