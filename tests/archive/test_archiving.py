"""An archiver and its directories."""

import threading

import pytest

from oceanfs import OceanError
from oceanfs.archiver.compaction import MAX_SMALL_PACKS
from testkit.archives import (
    MIB,
    archiver,
    bytes_in,
    contents_in,
    empty,
    fragments_in,
    noise,
    objects_in,
    recovered,
    rot,
    safety,
    unplugged,
)
from testkit.devices import wait_for


def test_it_archives_unasked_in_few_objects_that_show_nothing(fleet):
    ann, targets = archiver(fleet)
    ann.configure("archive_interval", "0.1s")
    (ann.root / "a-telling-name").write_text("a telling text " * 20)
    version = ann.sync()
    wait_for(lambda: ann.client.archive_status().version == version, "the version to be archived")
    assert not any(b"telling" in each for each in contents_in(*targets))

    ann.configure("archive_interval", "1h")
    ann.client.archive_now()  # so that the round has ended
    before = set(objects_in(*targets))
    for number in range(3):
        (ann.root / "note").write_text(str(number))
        ann.sync()
    report = ann.client.archive_status()
    assert (report.version, report.newest) == (version, version + 3) and set(objects_in(*targets)) <= before

    for number in range(2 * MAX_SMALL_PACKS):
        (ann.root / f"note-{number}").write_bytes(noise(number, 1000))
        report = ann.client.archive_now()
    assert report.packs < MAX_SMALL_PACKS and len(objects_in(targets[0])) == report.packs + 1
    heir = recovered(fleet, targets[1:])
    assert (heir.root / ".snapshots" / str(version + 2) / "note").read_text() == "1"
    assert (heir.root / "note-15").read_bytes() == noise(15, 1000)


def test_losses_are_told_truthfully_and_made_good(fleet):
    ann, targets = archiver(fleet, 2, 4)
    (ann.root / "first").write_bytes(noise(1, MIB))
    assert safety(ann.client.archive_now()) == 2

    with unplugged(*targets[:2]):
        (ann.root / "second").write_bytes(noise(2, MIB))
        report = ann.client.archive_now()
        assert (report.version, safety(report)) == (report.newest, 0)
        assert [each.reachable for each in report.targets] == [False, False, True, True]
        assert [each.path for each in report.targets] == list(map(str, targets))
        assert report.targets[0].silent_s > report.targets[2].silent_s
        assert any("archive" in warning for warning in ann.status().warnings)
        with unplugged(targets[2]):
            (ann.root / "third").write_bytes(noise(3, MIB))
            with pytest.raises(OceanError, match="takes 2 of the targets"):
                ann.client.archive_now()
            later = ann.client.archive_status()
            assert (later.version, safety(later)) == (report.version, -1)
    assert safety(ann.client.archive_now()) == 2

    ann.configure("archive_patrol", "0.1s")
    names = [path.name for path in fragments_in(targets[0])]
    empty(targets[0])
    wait_for(lambda: set(names) <= {path.name for path in objects_in(targets[0])}, "the patrol to rebuild them")

    sound = (path := fragments_in(targets[1])[-1]).read_bytes()
    path.write_bytes(sound[::-1])
    wait_for(lambda: path.read_bytes() == sound, "the patrol to notice the writing")
    rot(path)
    ann.client.archive_now(verify=True)
    assert path.read_bytes() == sound
    rot(path)
    ann.configure("archive_check", "1s")
    wait_for(lambda: path.read_bytes() == sound, "the patrol to read it back")
    assert (recovered(fleet, targets[:2]).root / "third").read_bytes() == noise(3, MIB)


def test_an_archive_that_is_wiped_is_made_again(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "file").write_bytes(noise(1, MIB))
    ann.client.archive_now()
    ann.stop()
    for target in targets:
        empty(target)
    assert safety(ann.start().client.archive_now()) == 1
    assert (recovered(fleet, targets[:2]).root / "file").read_bytes() == noise(1, MIB)


def test_changing_the_targets_and_k_never_makes_it_less_safe(fleet):
    ann, old = archiver(fleet, 2, 3)
    for number in range(3):
        (ann.root / str(number)).write_bytes(noise(number, MIB))
        ann.client.archive_now()
    new, seen, done = [*old[1:], *(fleet.directory / f"new-{number}" for number in range(3))], [], threading.Event()

    def watch():
        while not done.is_set():
            seen.append(safety(ann.client.archive_status()))

    (watcher := threading.Thread(target=watch)).start()
    try:
        ann.client.archive_set(3, new)
        report = ann.client.archive_now()
    finally:
        done.set()
        watcher.join()
    assert min(seen) >= 1 and safety(report) == 2
    assert [each.name for each in report.targets] == list(map(str, new)) and not objects_in(old[0])
    assert {path.name.split(".")[1] for path in fragments_in(*new)} == {"3"}

    untouched = {path: path.stat().st_mtime_ns for path in fragments_in(*new)}
    new[0].rename(moved := fleet.directory / "moved")
    new[0].symlink_to(moved)
    ann.client.archive_set(3, [*new, old[0]])
    assert safety(ann.client.archive_now()) == 3
    assert all(path.stat().st_mtime_ns == time_ns for path, time_ns in untouched.items())
    assert (recovered(fleet, [old[0], new[4], new[0]]).root / "2").read_bytes() == noise(2, MIB)


def test_space_returns_once_every_target_can_be_told(fleet):
    ann, targets = archiver(fleet, 4, 6)
    (ann.root / "kept").write_bytes(noise(1, 2 * MIB))
    (ann.root / "doomed").write_bytes(noise(2, 20 * MIB))
    ann.client.archive_now()
    assert 1.5 * 22 * MIB < bytes_in(*targets) < 1.6 * 22 * MIB
    with unplugged(targets[5]):
        (ann.root / "doomed").unlink()
        ann.client.drop_history()
        ann.client.gc()
        ann.client.archive_now()
        assert bytes_in(*targets[:5]) > 1.25 * 22 * MIB
    wait_for(lambda: sum(each.bytes for each in ann.client.archive_status().targets) < 3.3 * MIB, "compaction")
    wait_for(lambda: bytes_in(*targets) < 3.3 * MIB, "the old fragments to be deleted")
    heir = recovered(fleet, targets[2:])
    assert (heir.root / "kept").read_bytes() == noise(1, 2 * MIB) and heir.client.fsck().clean


def test_dropping_history_takes_a_small_secret_out_of_a_large_pack(fleet):
    ann, (target,) = archiver(fleet, 1, 1)
    ann.client.archive_now()
    ann.configure("archive_interval", "1h")
    (ann.root / "large").write_bytes(noise(1, 5 * MIB))
    (ann.root / "secret").write_bytes(noise(2, 100_000))
    before = ann.client.archive_now().bytes
    (ann.root / "secret").unlink()
    ann.client.drop_history()
    ann.client.gc()
    assert ann.client.archive_now().bytes < before - 90_000 and bytes_in(target) < before - 80_000


def test_kills_lose_nothing_that_was_archived_and_leave_nothing_behind(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "cold").write_bytes(noise(9, 3 * MIB))
    ann.client.archive_offload()
    ann.configure("archive_interval", "0.1s")
    for turn in range(3):
        (ann.root / "hot").write_bytes(noise(turn, 18 * MIB))
        before = set(objects_in(*targets))
        ann.client.drop_history()
        wait_for(lambda: len(set(objects_in(*targets)) - before) > 3 * turn, "uploads")  # noqa: B023
        ann.kill()
        if turn == 1:
            heir = recovered(fleet, targets[1:])
            assert (heir.root / "cold").read_bytes() == noise(9, 3 * MIB) and heir.client.fsck().clean
        ann.mount()
    ann.client.gc()
    report = ann.client.archive_now()
    assert safety(report) == 1 and len(objects_in(*targets)) == 3 * (report.packs + 1)
    assert bytes_in(*targets) < 1.7 * 21 * MIB
    assert (ann.root / "cold").read_bytes() == noise(9, 3 * MIB)


def test_what_cannot_work_is_refused_and_changes_nothing(fleet):
    ann, place = fleet.founder().mount(), fleet.directory / "place"
    assert ann.json("archive", "status")["need"] is None
    assert "archive set" in ann.refusal("archive", "now")
    ann.ctl("archive", "set", "--need", "2", place, code=2)
    (fleet.directory / "file").touch()
    (fleet.directory / "link").symlink_to(place)
    for targets, cause in [
        ([place, fleet.directory / "link"], "twice"),
        ([ann.root / "inside"], "inside this volume"),
        ([fleet.directory / "file" / "below"], "cannot be used"),
        (["nobody"], "no device named"),
        (["ann"], "This device is ann"),
        (["s3://"], "not a bucket"),
        (["s3://bucket/../up"], "not a bucket"),
        (["s3://bucket"], "AWS_ACCESS_KEY_ID"),
    ]:
        with pytest.raises(OceanError, match=cause):
            ann.client.archive_set(1, targets, {})
    assert ann.client.archive_status().need is None
