"""Members as targets."""

from types import SimpleNamespace

import pytest

from oceanfs import OceanError, Volume, always
from oceanfs.archiver import fragment_store as depot
from oceanfs.archiver import member_target as member
from oceanfs.net.messages import DeleteObject, GetObject, ListObjects, ObjectError, PutObject
from testkit.archives import MIB, bytes_in, key_of, noise, objects_in, recovered, safety
from testkit.devices import apart, wait_for


def test_members_keep_fragments_within_their_quotas(fleet):
    ann = fleet.founder().mount()
    ann.client.export_key(key_of(fleet))
    bob, cat = fleet.invited(ann, "bob", "reader", voter=False), fleet.invited(ann, "cat", "storage", voter=False)
    shelves, place = [device.state / "archive" for device in (bob, cat)], fleet.directory / "place"
    with pytest.raises(OceanError, match="bob keeps no fragments until"):
        ann.client.archive_set(2, ["bob", "cat", place])
    assert not shelves[0].exists()
    bob.configure("archive_quota", "1G")
    cat.configure("archive_quota", "4M")
    with pytest.raises(OceanError, match="only for admins and writers"):
        bob.client.archive_set(1, ["cat"])
    ann.client.archive_set(2, ["bob", "cat", place])
    (ann.root / "first").write_bytes(noise(1, 5 * MIB))
    assert safety(ann.client.archive_now(verify=True)) == 1

    (ann.root / "second").write_bytes(noise(2, 5 * MIB))
    report = ann.client.archive_now()
    assert safety(report) == 0 and "archive_quota" in report.targets[1].problem and bytes_in(shelves[1]) <= 4 * MIB
    (ann.root / "first").unlink()
    ann.client.drop_history()
    ann.client.gc(force=True)
    wait_for(lambda: safety(ann.client.archive_now()) == 1, "the room that was freed to be used")

    bob.stop()
    assert ann.client.archive_status().targets[0].problem == "is not connected"
    bob.start()
    wait_for(lambda: safety(ann.client.archive_status()) == 1, "bob to be back")
    for device in (ann, bob, cat):
        device.stop()
    assert (recovered(fleet, shelves).root / "second").read_bytes() == noise(2, 5 * MIB)


def test_an_archiver_is_told_of_uncommitted_work_and_departed_targets_and_reads_on_when_demoted(fleet):
    ann = fleet.founder()
    ann.client.export_key(key_of(fleet))
    bob, nas = fleet.invited(ann, "bob", voter=False).mount(), fleet.invited(ann, "nas", "storage", voter=False)
    nas.configure("archive_quota", "1G")
    bob.client.archive_set(1, ["nas", fleet.directory / "place"])
    with apart(bob):
        (bob.root / "draft").write_text("draft")
        assert not any("have not committed" in each for each in bob.client.archive_now().warnings)
        Volume(bob.state).submit(always().write("decided-later", b""))
        for report in (bob.client.archive_now(), bob.client.archive_status()):
            assert any("have not committed" in each for each in report.warnings)
    bob.sync()
    wait_for(lambda: safety(bob.client.archive_now()) == 1, "nas to be back")
    assert bob.client.archive_now().warnings == ()

    ann.ctl("members", "set", "bob", "--role", "reader")
    nas.sync()
    wait_for(lambda: safety(bob.client.archive_status()) == 1, "nas to go on serving bob")

    ann.ctl("revoke", "nas")
    bob.sync()
    assert any("nas has left the volume" in each for each in bob.client.archive_status().warnings)


def test_a_member_retires_only_once_the_fragments_that_it_keeps_are_elsewhere(fleet):
    ann = fleet.founder().mount()
    nas = fleet.invited(ann, "nas", "storage", voter=False)
    nas.configure("archive_quota", "1G")
    ann.client.archive_set(1, ["nas"])
    (ann.root / "file").write_bytes(noise(1, MIB))
    ann.client.archive_offload()
    assert "part of ann's archive" in nas.refusal("retire")
    ann.client.archive_set(1, [fleet.directory / "place"])
    ann.client.archive_now()
    nas.ctl("retire")
    ann.restart()
    assert (ann.root / "file").read_bytes() == noise(1, MIB)


async def test_a_member_reaches_only_its_own_folder_and_lists_it_in_pages(tmp_path, monkeypatch):
    for module in (depot, member):
        monkeypatch.setattr(module, "PAGE_ENTRIES", 2)
    ledger = SimpleNamespace(tip=SimpleNamespace(volume=b"v" * 32), roster=SimpleNamespace(may_write=lambda id: True))
    keeper, ann, bob = (
        depot.FragmentStore(ledger, SimpleNamespace(spare_for_others_bytes=1 << 40), None),
        b"a" * 32,
        b"b" * 32,
    )
    keeper.configure(tmp_path / "archive", MIB)
    names, target = [f"{number:032x}.2.0" for number in range(5)], member.MemberTarget(keeper, ann)
    target._ask = lambda message: keeper.serve(ann, message(0))
    for name in names:
        await target.put(f"folder/{name}", b"data")
    assert [entry.key for entry in await target.list("folder")] == [f"folder/{name}" for name in names]

    assert (await keeper.serve(bob, GetObject(0, names[0], 0, 4))).data == b""
    assert (await keeper.serve(bob, ListObjects(0, ""))).entries == ()
    await keeper.serve(bob, DeleteObject(0, names[0]))
    for name in ("", "..", f"../{ann.hex()}/{names[0]}", names[0] + "/x", names[0] + "\n"):
        for message in (PutObject(0, name, 0, b"x", True), GetObject(0, name, 0, 4), DeleteObject(0, name)):
            assert (await keeper.serve(bob, message)).error is ObjectError.NOT_ALLOWED
    assert (await keeper.serve(bob, PutObject(0, names[0], 1 << 40, b"x", True))).error is ObjectError.FULL
    assert (await keeper.serve(bob, PutObject(0, names[0], 7, b"x", True))).error is ObjectError.FAILED
    assert [path.name for path in objects_in(tmp_path / "archive")] == names
