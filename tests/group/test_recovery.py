"""`recover`, and what becomes of the devices that return."""

import os
import shutil
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import trio

from oceanfs import OceanError
from oceanfs.blocks.store import Store
from oceanfs.history.orphan import OrphanedWork
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Hello, ProgressReport
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from testkit.devices import Device, Fleet, settle, wait_for, wait_until_connected
from tests.faults.test_copies import back_up, restore
from tests.group.steps import carry, commit, events, exported_key, reconnect, warnings, weights, write
from tests.trees import texts
from tests.trust.callers import calling, enrol, hello_to, identity_of

BULK = os.urandom(150_000).hex()
"""Takes blocks of its own."""


def leave_behind(survivor: Device, admin: Device, *others: Device) -> Path:
    """All share a diary, and then the survivor hears no more. Returns a recovery key."""
    key = exported_key(admin)
    write(admin, "diary", "shared\n")
    settle(admin, survivor, *others)
    survivor.go_offline()
    return key


def assert_mended(*devices: Device, lines: list[str], **files: str) -> None:
    for device in devices:
        found, report = texts(device.root), device.status()
        assert sorted(found.pop("diary").split()) == sorted(["shared", *lines])
        assert found == files
        assert (report.conflicts, report.halted, report.pending, device.client.fsck().clean) == (0, False, 0, True)
        assert "did not merge" not in warnings(device)


def assert_cannot_invent_work(stopped: Device) -> None:
    with closing(Store(stopped.state / "store")) as store:
        ledger, identity = Ledger(store), load_identity(StateDirectory(stopped.state).key_file)
        tip, real = ledger.tip, next(iter(ledger.orphans))
        known = ledger.chain, ledger.retained, time.time_ns()
        assert real.is_authentic(*known) and real.is_by_writers(tip.roster)
        before, after = real.versions
        assert not OrphanedWork(None, (ledger.chain.version(0), after)).is_authentic(*known)
        assert not OrphanedWork(None, (ledger.chain.version(0), ledger.chain.version(1))).is_authentic(*known)
        own = sign(identity, replace(after.body, proposer=identity.id))
        assert not OrphanedWork(None, (before, replace(after, signature=own.signature))).is_authentic(*known)
        assert not OrphanedWork(None, (before, own)).is_by_writers(tip.roster)


def test_two_old_voters_return_and_all_their_work_applies_once(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    key = leave_behind(cat, ann, bob)
    for device in (ann, bob):
        write(device, "diary", f"committed-{device.name}\n")
        settle(ann, bob)
    commit(ann, "bulk", BULK)
    settle(ann, bob)
    abandoned = ann.status().version
    assert "bulk" in texts(ann.root / ".snapshots" / str(abandoned))
    for device in (ann, bob):
        device.go_offline()
    for device in (ann, bob, cat):
        write(device, "diary", f"unsent-{device.name}\n")
    unsent = bob.client.last_update()
    bob.kill()

    said = cat.ctl("recover", "--key", key).stderr
    for risk in ("generation 1", "is lost, unless", "(ann, bob)", "oceanfs-ctl revoke"):
        assert risk in said
    commit(cat, "diary", "recovered\n")
    assert (weights(cat), cat.status().role, cat.json("status")["generation"]) == ({"cat": 1}, "admin", 1)

    bob.ctl("mount", bob.root)
    reconnect(ann, bob, cat)
    settle(ann, bob, cat)
    ann.restart()
    lines = ["committed-ann", "committed-bob", "unsent-ann", "unsent-bob", "unsent-cat", "recovered"]
    assert_mended(ann, bob, cat, lines=lines, bulk=BULK)
    assert bob.client.update_status(unsent).status == "committed"
    assert texts(ann.root / ".snapshots" / str(abandoned)) == texts(cat.root / ".snapshots" / str(abandoned))
    assert "cat recovered the volume, and began generation 1" in events(ann)


def test_an_old_voter_follows_by_bundle_and_keeps_its_work_across_a_crash(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    key = leave_behind(bob, ann)
    commit(ann, "bulk", BULK)
    seen = ann.root / ".snapshots" / str(ann.status().version) / "bulk"
    assert seen.exists()
    commit(ann, "diary", "committed\n")
    bob.client.recover(key)
    commit(bob, "diary", "recovered\n")
    with pytest.raises(OceanError, match="has not heard that the volume was recovered"):
        carry(ann, bob)

    carry(bob, ann)
    assert ann.status().generation == 1 and ann.status().own_pending
    wait_for(lambda: not seen.exists(), "the number to mean the new version")
    ann.kill()
    ann.ctl("mount", ann.root)
    write(ann, "diary", "followed\n")
    carry(ann, bob)
    bob.sync()
    carry(bob, ann)
    assert_mended(ann, bob, lines=["committed", "recovered", "followed"], bulk=BULK)


@pytest.mark.parametrize("role", ["storage", "reader"])
def test_a_voter_that_cannot_write_brings_back_what_only_it_holds(fleet: Fleet, role: str) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    box = fleet.invited(ann, "box", role)
    key = leave_behind(bob, ann, box)
    commit(ann, "diary", "committed\n")
    commit(ann, "bulk", BULK)
    box.sync()
    ann.kill()
    box.go_offline()
    bob.client.recover(key)
    commit(bob, "diary", "recovered\n")

    if role == "storage":
        carry(bob, box)
        assert "holds work from before the volume was recovered" in warnings(box)
        box.client.gc(force=True)
        box.kill()
        assert_cannot_invent_work(box)
        assert carry(box.start(), bob).updates >= 2
    reconnect(bob, box)
    wait_for(lambda: "bulk" in os.listdir(bob.root), "box's work")
    settle(bob, box)
    assert_mended(bob, lines=["committed", "recovered"], bulk=BULK)
    assert "holds work" not in warnings(box)

    ann.ctl("mount", ann.root)
    wait_until_connected(ann, bob)
    settle(ann, bob)
    assert_mended(ann, bob, lines=["committed", "recovered"], bulk=BULK)


def test_a_lazy_writer_returns_with_its_work_though_it_lacks_what_that_was_written_on(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    lap = fleet.lazy(ann, "lap")
    key = leave_behind(bob, ann, lap)
    (source := ann.home / "source").mkdir()
    (source / "never-fetched").write_text(BULK[::-1])
    ann.client.import_tree(source)  # as one update
    ann.sync()
    lap.sync()
    commit(lap, "diary", "committed\n")
    ann.kill()
    write(lap, "bulk", BULK)
    with pytest.raises(OceanError, match="lap is lazy"):
        lap.client.recover(key)

    bob.client.recover(key)
    reconnect(bob, lap)
    settle(lap, bob)
    assert_mended(bob, lap, lines=["committed"], bulk=BULK)

    ann.ctl("mount", ann.root)
    wait_until_connected(ann, bob)
    settle(ann, bob, lap)
    assert_mended(ann, bob, lap, lines=["committed"], bulk=BULK, **{"never-fetched": BULK[::-1]})


def test_a_keyless_voter_replaces_the_only_admin_with_a_key_from_an_earlier_epoch(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    box = fleet.invited(ann, "box", "storage")
    first, second = exported_key(ann), exported_key(ann, "second")
    commit(ann, "epoch-0")
    assert "nothing to recover" in bob.refusal("recover", "--key", second)
    ann.client.set_member("bob", role="storage")
    commit(ann, "epoch-1")
    settle(ann, bob, box)
    ann.kill()
    wait_for(lambda: "ann" not in box.connected(), "ann to be gone")

    assert box.client.recover(second) == 1
    wait_for(lambda: box.log().count("serving") == 2, "box to start anew")
    box.client.revoke("ann")
    commit(box.mount(), "epoch-3")
    settle(box, bob)
    ann.start()
    wait_for(lambda: "this device was revoked" in warnings(ann), "ann to be told, from a generation that it lacks")
    ann.kill()
    box.kill()
    wait_for(lambda: not bob.connected(), "box to be gone")

    assert bob.client.recover(first) == 2
    wait_for(lambda: bob.log().count("serving") == 3, "bob to start anew")
    cat = fleet.invited(bob, "cat").mount()
    settle(bob, cat)
    assert texts(cat.root).keys() == {"epoch-0", "epoch-1", "epoch-3"}


def test_a_revocation_and_a_key_export_outlive_the_history_that_had_them(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    box = fleet.invited(ann, "box", "storage")
    out = fleet.invited(ann, "out")
    key = leave_behind(bob, ann, box)
    out.stop()
    ann.client.revoke("out")
    late = fleet.invited(ann, "late")
    later = exported_key(ann, "later")
    commit(ann, "bulk", BULK)
    box.sync()
    ann.go_offline()
    with pytest.raises(OceanError, match="does not know that recovery key"):
        bob.client.recover(later)

    bob.client.recover(key)
    reconnect(bob, box)
    wait_for(lambda: "bulk" in os.listdir(bob.root), "what was written in the abandoned key epoch")
    reconnect(ann, bob)
    wait_for(lambda: events(bob).count("ann exported a recovery key") == 2 and "ann revoked out" in events(bob), "both")
    assert bob.client.recovery_risks(later, force=True)
    wait_for(lambda: "not in the history of" in warnings(late), "late to learn that it was left behind")


def test_a_copy_and_its_original_that_have_both_committed_are_merged_with_no_command(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    leave_behind(bob, ann)
    shares = weights(ann)
    ann.stop()
    shutil.copytree(ann.state, (copy := fleet.device("copy")).state)
    bob.go_online()
    wait_for(copy.mount().connected, "the copy to connect")
    for device in (copy, bob):
        commit(device, "diary", f"{device.name}\n")
    settle(copy, bob)
    copy.stop()
    bob.go_offline()
    commit(ann.mount(), "diary", "original\n")
    bob.go_online()

    wait_for(lambda: all("fork_merged" in device.warnings() for device in (ann, bob)), "the fork to be merged")
    settle(ann, bob)
    assert_mended(ann, bob, lines=["copy", "bob", "original"])
    assert (weights(ann), "ann ended a fork, and began generation 1" in events(bob)) == (shares, True)


@pytest.mark.parametrize("mender", ["a recovery key", "an admin"])
def test_with_no_admin_in_reach_a_fork_halts_commits_and_both_branches_are_kept(fleet: Fleet, mender: str) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    eve, key = fleet.invited(ann, "eve", "admin", voter=False), exported_key(ann)
    write(ann, "diary", "shared\n")
    ann.ctl("members", "set", "ann", "--role", "writer")
    settle(ann, bob, eve)
    eve.stop()
    bob.go_offline()
    backup = back_up(ann)
    reconnect(ann, bob)
    commit(ann, "diary", "forgotten\n")
    bob.sync()
    bob.go_offline()
    restore(ann, backup, as_disk_image=True)
    commit(ann.mount(), "diary", "rolled-back\n")
    bob.go_online()

    wait_for(lambda: ann.status().halted and bob.status().halted, "the fork to be found")
    versions = [device.status().vguid for device in (ann, bob)]
    for device in (ann, bob):
        write(device, f"halted-{device.name}", "")
        assert device.client.find("diary")  # Each now has an index of its own branch.
    ann.restart()
    assert "Commits are halted" in ann.ctl("status").stdout
    assert "(ann voted for both)" in warnings(bob) and "oceanfs-ctl recover --key" in warnings(bob)
    client = ann.client
    for attempt in (
        lambda: client.sync(timeout_s=0),
        lambda: client.give_weight("bob", 0.1, unmet=True),
    ):
        with pytest.raises(OceanError, match="halted"):
            attempt()
    assert [device.status().vguid for device in (ann, bob)] == versions
    assert [texts(device.root)["diary"].split()[1] for device in (ann, bob)] == ["rolled-back", "forgotten"]

    if mender == "an admin":
        eve.start()
        wait_for(lambda: ann.status().generation == bob.status().generation == 1, "eve to end the halt")
    else:
        bob.client.recover(key)
    settle(ann, bob)
    assert_mended(ann, bob, lines=["forgotten", "rolled-back"], **{"halted-ann": "", "halted-bob": ""})
    for device in (ann, bob):
        assert sorted(each.path for each in device.client.find("halted")) == ["halted-ann", "halted-bob"]


def test_two_recoveries_at_once_are_merged_when_they_meet(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    key = leave_behind(bob, ann, cat)
    for device in (ann, bob):
        device.client.recover(key, force=True)
        commit(device, "diary", f"{device.name}\n")
    cat.sync()
    with pytest.raises(OceanError, match="another history"):
        carry(bob, ann)
    wait_for(lambda: cat.status().generation == 2, "ann to end the halt")
    reconnect(ann, bob, cat)
    settle(ann, bob, cat)
    assert_mended(ann, bob, cat, lines=["ann", "bob"])


def test_a_greeting_from_before_a_recovery_was_followed_begins_no_conversation(fleet: Fleet) -> None:
    """The caller would take this device to be as far on as it had said, and would send it no commits."""
    ann, bob = fleet.mounted("ann", "bob")
    enrol(cat := fleet.device("cat"), ann.client.invite("reader", voter=False))
    key, heard = leave_behind(bob, ann), []
    bob.client.recover(key)
    hello = hello_to(ann)
    write(ann, "abandoned", "the founder commits alone")
    ann.sync()

    async def call() -> None:
        async with calling(ann, identity_of(cat)) as channel:
            heard.append(await channel.receive())
            bob.go_online()
            wait_for(lambda: ann.status().generation == 1, "ann to follow")
            await channel.send(hello)
            while not isinstance(heard[-1], ProgressReport):
                heard.append(await channel.receive())

    trio.run(call)
    assert [(type(each), each.generation) for each in heard[:1]] == [(Hello, 0)]
    assert not any(isinstance(each, ProgressReport) for each in heard)


def test_the_warning_about_a_recovery_key_stays_until_recover_would_take_the_key(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob", "admin")
    settle(ann, bob)
    ann.stop()
    wait_for(lambda: not bob.connected(), "ann to be missed")
    key = bob.home / "key"
    assert "becomes good only when" in bob.refusal("key", "export", key)
    assert "no recovery key that works yet" in warnings(bob)
    assert "does not know that recovery key" in bob.refusal("recover", "--key", key)
    ann.start()
    wait_for(lambda: "recovery key" not in warnings(bob), "the export to commit")
    bob.ctl("recover", "--key", key, "--force")
