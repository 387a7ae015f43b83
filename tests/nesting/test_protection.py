"""A folder's archive and recovery keys go on protecting a directory that is shared."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from oceanfs.api.nesting import Share
from oceanfs.commands.nesting.recovery_keys import key_changes
from oceanfs.errors import OceanError
from oceanfs.history.motion import KeyExport, Revocation
from oceanfs.history.roster import Departure, Member, RecoveryKey, Role, Roster
from oceanfs.history.units import NO_UNITS
from testkit.archives import archiver, key_of, objects_in, recovered
from testkit.devices import Device, Fleet, apart, free_address, settle, wait_for
from tests.archive.stand_in import StandIn
from tests.ctl.test_progress import Interrupting
from tests.nesting.nested import guest_of, has_hidden_copy, nested, texts_are
from tests.trees import texts

FILES = {"diary": "outside", "project/plan": "old", "project/new": "new"}


def fill(device: Device) -> None:
    (device.root / "project").mkdir()
    (device.root / "diary").write_text("outside")
    (device.root / "project/plan").write_text("old")


def volumes_on(target: Path) -> set[str]:
    return {path.parent.parent.name for path in objects_in(target)}


def test_a_key_from_before_or_after_the_share_brings_both_back_from_the_archive(fleet: Fleet) -> None:
    ann, targets = archiver(fleet, need=1, total=2)
    fill(ann)
    gus = guest_of(fleet, ann, "project")
    (gus.root / "new").write_text("new")
    gus.sync()
    ann.client.archive_now()
    wait_for(lambda: not has_hidden_copy(ann), "the hidden copy to go")
    ann.client.export_key(later_key := fleet.directory / "later.key")
    report, inner = ann.client.archive_now(), nested(ann).status()
    assert [(each.name, each.version, each.can_lose) for each in report.shared] == [("project", inner.version, 1)]
    assert gus.client.archive_status().others == ()
    ann.kill()

    shutil.rmtree(targets[0] / inner.volume)
    with pytest.raises(OceanError, match="Nothing was recovered, because the shared directory 'project'"):
        recovered(fleet, targets[:1], heir := fleet.device("heir"))
    assert not heir.state.exists()
    with pytest.raises(KeyboardInterrupt):
        recovered(fleet, targets, heir, gauge=Interrupting())
    assert texts(recovered(fleet, targets, heir).root) == FILES
    (heir.root / "project/new").write_text("newer")
    heir.sync()
    heir.kill()

    later_key.replace(key_of(fleet))
    second = recovered(fleet, targets[1:])
    assert texts(second.root) == FILES
    second.kill()

    forced = recovered(fleet, targets[:1], force=True)
    forced.sync()
    (forced.root / "project/again").write_text("usable")
    assert texts(forced.root) == {"diary": "outside", "project/again": "usable"}


def test_the_directory_follows_the_targets_to_a_bucket_and_a_member_that_keeps_nothing_for_guests(fleet: Fleet) -> None:
    ann, (first,) = archiver(fleet, need=1, total=1)
    (box := fleet.invited(ann, "box", "storage")).configure("archive_quota", "1G")
    fill(ann)
    gus = guest_of(fleet, ann, "project")
    volumes = {ann.status().volume, gus.status().volume}
    wait_for(lambda: volumes_on(first) == volumes, "both to be archived")

    with closing(StandIn()) as store:
        environment = {**ann.environment, **store.environment}
        ann.ctl("archive", "set", "--need", "2", "box", "s3://bucket/ocean", env=environment)
        wait_for(lambda: not objects_in(first), "the former target to be emptied")
        assert volumes_on(box.state / "archive") == {key.split("/")[1] for key in store.visible()} == volumes
        ann.restart()
        wait_for(lambda: all(each.complete for each in ann.client.archive_status().targets), "the targets to answer")
        assert ann.client.archive_now(verify=True).recoverable and ann.client.archive_offload().blocks
        assert (ann.root / "project/plan").read_text() == "old"
    with pytest.raises(OceanError, match="box keeps no fragments"):
        gus.client.archive_set(1, ["box"])
    assert not list(ann.state.glob("nested/*/archive.credentials"))


def test_a_storage_device_that_is_left_recovers_both_with_one_key(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    box = fleet.invited(ann, "box", "storage")
    fill(ann)
    gus = guest_of(fleet, ann, "project")
    assert "outside the shared directory" in nested(ann).refusal("key", "export", key_of(fleet))
    ann.client.export_key(key_of(fleet))
    with apart(gus):
        (gus.root / "new").write_text("from gus")
        (ann.root / "project/new").write_text("new")
        ann.sync()
    wait_for(lambda: "'project'" in ann.warnings().get("shared_conflicts", ""), "the conflict to show")
    wait_for(lambda: not has_hidden_copy(ann), "the hidden copy to go")
    settle(nested(ann), nested(box), gus)
    settle(ann, box)
    expected = texts(ann.root)
    ann.kill()

    assert "takes over the shared directory" in box.ctl("recover", "--key", key_of(fleet)).stderr
    wait_for(lambda: box.status().role == "admin" and box.status().shared[0].name == "project", "box to have the keys")
    texts_are(expected, box.mount().root)
    (box.root / "project/plan").write_text("recovered")
    wait_for(lambda: (gus.root / "plan").read_text() == "recovered", "the guest to follow")


def test_a_directory_that_the_survivor_lacks_is_unshared_only_by_force_and_returns_with_its_device(
    fleet: Fleet,
) -> None:
    ann = fleet.device("ann").init(free_address()).mount()
    bob = fleet.invited(ann, "bob", "admin")
    fill(ann)
    ann.client.call(Share("project"))
    (ann.root / "project/new").write_text("new")
    settle(ann, bob)
    for device in (ann, bob):
        device.stop()
    shutil.rmtree(bob.state / "nested")
    assert "shared_not_joined" in bob.mount().warnings()
    assert "because of the shared directory 'project'" in bob.refusal("recover", "--yes")
    assert "It is unshared" in bob.ctl("recover", "--yes", "--force").stderr
    texts_are(FILES, ann.mount().root, bob.root)


def test_a_key_that_is_voided_in_the_parent_no_longer_opens_the_directory(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    (thief := fleet.invited(ann, "bob", "admin", voter=False)).client.export_key(key_of(fleet))
    thief.client.retire()
    thief.stop()
    fill(ann)
    ann.client.call(Share("project"))
    assert nested(ann).client.recovery_risks(key_of(fleet), force=True)
    ann.ctl("revoke", "bob", "--and-keys")
    wait_for(lambda: nested(ann).status().key_epoch, "the directory's key to change")
    nested(ann).refusal("recover", "--force", "--key", key_of(fleet))


def test_an_outdated_roster_neither_voids_a_new_key_nor_brings_back_a_void_one() -> None:
    ann, bob = (Member(name.encode(), name, Role.ADMIN, NO_UNITS, b"", b"", None) for name in ("ann", "bob"))
    key = RecoveryKey(b"key", b"public", b"", bob.id, is_exported=True)
    before, exported = Roster((ann, bob)), Roster((ann, bob), recovery_keys=(key,))
    voided = replace(before, members=(ann,), departed=(Departure(bob, 9),))
    assert list(key_changes(before, exported)) == [KeyExport(key.id, key.exchange_key, bob.id)]
    assert list(key_changes(exported, voided)) == [Revocation(bob.id, with_keys=True)]
    assert list(key_changes(exported, before)) == list(key_changes(voided, exported)) == []
