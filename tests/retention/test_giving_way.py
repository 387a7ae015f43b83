"""History gives way when a disk runs short. The small disk has 24 MiB, of which about 18 can hold data."""

import errno
import os
import shutil
from contextlib import closing

import pytest

import oceanfs
from testkit.archives import key_of
from testkit.devices import Fleet, apart, fails_with, settle, wait_for

MIB = 1 << 20


def kept(device):
    return [entry.version for entry in device.client.log()]


def test_saves_go_on_for_ever_and_the_newest_versions_and_the_snapshots_stay(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    (ann.root / "file").write_bytes(first := os.urandom(2 * MIB))
    ann.client.create_snapshot("first")
    saves = {}
    for _ in range(20):
        (ann.root / "file").write_bytes(data := os.urandom(2 * MIB))
        saves[ann.sync()] = data
    assert "dropped its copies of versions before" in ann.warnings()["history_gave_way"]
    assert not ann.status().disk_full
    ann.restart()
    for number in sorted(saves)[-3:]:
        assert (ann.root / f".snapshots/{number}/file").read_bytes() == saves[number]
    assert "was dropped" in ann.refusal("diff", str(min(saves)))
    assert (ann.root / ".snapshots/first/file").read_bytes() == first
    assert ann.client.fsck().clean


def test_only_the_short_device_drops_and_needs_no_majority(fleet: Fleet, cramped: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    bob = cramped.invited(ann, "bob").mount()
    saves = {}
    for _ in range(12):
        (ann.root / "file").write_bytes(data := os.urandom(2 * MIB))
        saves[ann.sync()] = data
        bob.sync()
    with apart(bob):
        (bob.root / "own").write_bytes(own := os.urandom(9 * MIB))
    settle(ann, bob)
    assert ("history_gave_way" in ann.warnings(), "history_gave_way" in bob.warnings()) == (False, True)
    assert all((ann.root / f".snapshots/{number}/file").read_bytes() == data for number, data in saves.items())
    assert ((ann.root / "own").read_bytes(), (bob.root / "file").read_bytes()) == (own, data)
    assert bob.client.fsck().clean


def test_a_newcomer_does_without_what_the_only_other_device_gave_up(fleet: Fleet, cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    for _ in range(12):
        (ann.root / "file").write_bytes(data := os.urandom(2 * MIB))
        ann.sync()
    bob = fleet.invited(ann, "bob").mount()
    settle(ann, bob)
    assert (bob.root / "file").read_bytes() == data
    assert 3 < len(kept(bob)) < 12
    assert (bob.client.fsck().clean, "damage" in bob.warnings()) == (True, False)


def test_work_that_never_left_and_was_deleted_gives_its_space_back(fleet: Fleet, cramped: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    bob = cramped.invited(ann, "bob").mount()
    (ann.root / "shared").write_text("1\n2\n3\n4\n5\n")
    settle(ann, bob)
    bob.go_offline()
    (ann.root / "shared").write_text("one\n2\n3\n4\n5\n")
    (bob.root / "shared").write_text("1\n2\n3\n4\nfive\n")
    early = bob.client.last_update()
    with fails_with(errno.ENOSPC):
        (bob.root / "huge").write_bytes(os.urandom(30 * MIB))
    bob.client.last_update()
    (bob.root / "huge").unlink()
    bob.restart()
    for _ in range(3):
        (bob.root / "again").write_bytes(b"")
        bob.client.last_update()
        (bob.root / "again").write_bytes(again := os.urandom(10 * MIB))
        bob.client.last_update()
    assert "offline work" in bob.warnings()["history_gave_way"]
    assert bob.json("update", "status", early)["status"] == "tentative"
    bob.go_online()
    settle(ann, bob)
    assert sorted(os.listdir(ann.root)) == ["again", "shared"]
    assert ((ann.root / "again").read_bytes(), (ann.root / "shared").read_text()) == (again, "one\n2\n3\n4\nfive\n")
    assert bob.json("update", "status", early)["status"] == "committed"
    assert ann.client.fsck().clean
    assert bob.client.fsck().clean


def test_nothing_is_dropped_when_that_would_not_help(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    for _ in range(3):
        (ann.root / "file").write_bytes(os.urandom(MIB))
        ann.sync()
    before = kept(ann)
    with closing((ann.root / "file").open("r+b")) as file, fails_with(errno.ENOSPC):
        os.posix_fallocate(file.fileno(), 0, 100 * MIB)
    assert kept(ann) == before


def test_appending_and_allocating_make_room_too(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    for way in ("append", "allocate"):
        (ann.root / "old").write_bytes(os.urandom(13 * MIB))
        ann.sync()
        (ann.root / "old").unlink()
        with (ann.root / way).open("ab", 0) as file:
            if way == "append":
                assert sum(file.write(os.urandom(MIB)) for _ in range(10)) == 10 * MIB
            else:
                os.posix_fallocate(file.fileno(), 0, 10 * MIB)
        assert (ann.root / way).stat().st_size == 10 * MIB
        (ann.root / way).unlink()
    wait_for(lambda: "history_gave_way" in ann.warnings(), "status to say so")


def test_an_archiver_leaves_old_versions_to_its_archive_instead(cramped: Fleet, tmp_path) -> None:
    (ann,) = cramped.mounted("ann")
    (shelf := tmp_path / "shelf").mkdir()
    ann.client.archive_set(1, [shelf])
    saves = {}
    for _ in range(12):
        (ann.root / "file").write_bytes(data := os.urandom(2 * MIB))
        saves[ann.sync()] = data
        ann.client.archive_now()
    assert "that the archive has" in ann.warnings()["history_gave_way"]
    assert all((ann.root / f".snapshots/{number}/file").read_bytes() == data for number, data in saves.items())
    assert ann.client.fsck().clean


def test_a_file_of_over_half_the_disk_can_be_saved_over(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    for _ in range(3):
        (ann.root / "file").write_bytes(data := os.urandom(11 * MIB))
        ann.sync()
        assert (ann.root / "file").read_bytes() == data


@pytest.mark.parametrize("then", ["the first returns", "the first has written", "the first is lost"])
def test_so_it_can_on_the_second_device_while_the_first_is_off(fleet: Fleet, cramped: Fleet, then: str) -> None:
    (ann,) = fleet.mounted("ann")
    ann.client.export_key(key_of(fleet))
    bob = cramped.invited(ann, "bob").mount()
    (bob.root / "kept").write_bytes(kept := os.urandom(MIB))
    (bob.root / "file").write_bytes(old := os.urandom(11 * MIB))
    settle(ann, bob)
    committed = ann.sync()
    bob.go_offline()
    for _ in range(2):
        (bob.root / "file").write_bytes(new := os.urandom(11 * MIB))
    bob.restart()
    assert bob.client.fsck().clean
    if then == "the first is lost":
        ann.stop()
        bob.client.recover(key_of(fleet), force=True)
        bob.sync()
    else:
        if then == "the first has written":
            (ann.root / "note").write_text("meanwhile")
            ann.sync()
        bob.go_online()
        settle(ann, bob)
        assert (ann.root / "file").read_bytes() == new
        assert (ann.root / f".snapshots/{committed}/file").read_bytes() == old
    assert ((bob.root / "file").read_bytes(), (bob.root / "kept").read_bytes()) == (new, kept)
    bob.client.gc()
    assert (bob.client.fsck().clean, "damage" in bob.warnings()) == (True, False)


def test_free_space_counts_the_history_that_would_give_way_and_no_more(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    empty_bytes = shutil.disk_usage(ann.root).free
    (ann.root / "named").write_bytes(os.urandom(4 * MIB))
    ann.client.create_snapshot("named")
    (ann.root / "old").write_bytes(os.urandom(10 * MIB))
    ann.sync()
    assert shutil.disk_usage(ann.root).free < empty_bytes - 13 * MIB
    for name in ("named", "old"):
        (ann.root / name).unlink()
    wait_for(lambda: shutil.disk_usage(ann.root).free > empty_bytes - 6 * MIB, "the history to count as free")
    free_bytes = shutil.disk_usage(ann.root).free
    assert free_bytes < empty_bytes - 3 * MIB
    (ann.root / "new").write_bytes(os.urandom(free_bytes - MIB))


def test_history_gives_way_within_a_transaction(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    (ann.root / "old").write_bytes(os.urandom(13 * MIB))
    ann.sync()
    (ann.root / "old").unlink()
    oceanfs.open(ann.state).commit(oceanfs.always().write("new", data := os.urandom(10 * MIB)))
    ann.sync()
    assert (ann.root / "new").read_bytes() == data
    assert ann.client.fsck().clean
