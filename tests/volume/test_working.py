import errno
import stat
from random import Random

import pytest

from oceanfs.volume import append_log, files
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import MAX_FILE_BYTES, FsError
from oceanfs.volume.records import Records
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver


@pytest.fixture
def disk():
    return WorkingCopyDriver(MemoryStore())


def test_a_small_change_to_a_large_directory_writes_a_few_blocks(disk):
    for number in range(5000):
        disk.create(f"file-{number}")
    disk.write_out()
    disk.store.writes = 0
    disk.put("file-2500-new", b"data")
    disk.write_out()
    assert 0 < disk.store.writes <= 9


def test_renaming_a_directory_writes_a_few_blocks_whatever_is_below_it(disk):
    for number in range(2000):
        disk.put(f"d/{number}", b"")
    disk.write_out()
    disk.store.writes = 0
    disk.rename("d", "e")
    disk.write_out()
    assert 0 < disk.store.writes <= 6


def test_saving_reads_no_block(disk):
    disk.put("d/f", b"data")
    disk.write_out()
    disk.put("d/g", b"data")
    disk.store.reads = 0
    disk.working.save()
    assert disk.store.reads == 0
    assert WorkingCopyDriver(disk.store).contents() == {"d/f": b"data", "d/g": b"data"}


def test_a_restart_loses_only_what_came_after_the_last_save(disk):
    disk.put("f", b"saved")
    disk.working.save()
    disk.put("f", b"unsaved")
    disk.put("g", b"unsaved")
    assert WorkingCopyDriver(disk.store).contents() == {"f": b"saved"}


def test_scattered_writes_to_many_files_buffer_a_bounded_amount(disk, monkeypatch):
    monkeypatch.setattr(files, "MAX_BUFFERED_BYTES", limit_bytes := 1 << 20)
    random, inos = Random(0), [disk.create(f"{number}") for number in range(20)]
    for count in range(1, 300):
        disk.working.write(random.choice(inos), count << 20, random.randbytes(20_000), 1)
        assert count * 20_000 - disk.store.written_bytes <= limit_bytes + 20_000


def test_a_file_cannot_grow_past_the_limit(disk):
    disk.put("f", b"data")
    before = disk.stat("f")
    with pytest.raises(FsError) as refused:
        disk.write(disk.open("f"), MAX_FILE_BYTES, b"x")
    assert (refused.value.errno, disk.stat("f")) == (errno.EFBIG, before)


def test_the_name_of_the_snapshots_cannot_be_taken(disk):
    with pytest.raises(FsError) as refused:
        disk.mkdir(".snapshots")
    assert refused.value.errno == errno.EEXIST


def test_a_setgid_directory_passes_on_its_bit_to_directories_only(disk):
    disk.create("d", stat.S_IFDIR | 0o2755)
    disk.put("d/e/f", b"")
    assert (stat.S_IMODE(disk.stat("d/e").mode), stat.S_IMODE(disk.stat("d/e/f").mode)) == (0o2755, 0o644)


def test_ignored_paths_and_shared_memory_stay_out_of_the_volume_until_renamed(disk):
    disk.names.ignores = Ignores(["build/"])
    for path in ("build/out", "db-wal", "db-shm", "other-shm"):
        disk.put(path, b"data")
    shared = Records(disk.write_out())
    assert [name for name, _ in shared.entries(disk.ino(""))] == [b"db-wal", b"other-shm"]
    disk.rename("build", "kept")
    assert Records(disk.write_out()).find(b"kept/out") == disk.ino("kept/out")


@pytest.mark.parametrize("seed", range(10))
def test_a_restart_after_any_append_finds_it_and_all_that_came_before(disk, seed, monkeypatch):
    monkeypatch.setattr(append_log, "MAX_APPENDS", 4)
    random, logs = Random(seed), [disk.create("a"), disk.create("b")]
    others = disk.write_out, disk.working.save, lambda: disk.put("other", random.randbytes(10))
    for _ in range(60):
        if random.random() < 0.2:
            random.choice(others)()
        disk.working.append(random.choice(logs), random.randbytes(random.choices([1, 3000, 70_000], [9, 9, 1])[0]), 1)
        assert WorkingCopyDriver(disk.store).contents() == disk.contents()


def test_appends_survive_a_second_restart_before_they_are_written_out(disk):
    ino = disk.create("log")
    for data in (b"1", b"2", b"3"):
        disk.working.append(ino, data, 1)
    WorkingCopyDriver(disk.store)
    (again := WorkingCopyDriver(disk.store)).working.append(ino, b"4", 1)
    again.working.append(ino, b"5", 1)
    assert WorkingCopyDriver(disk.store).contents() == {"log": b"12345"}


@pytest.mark.parametrize("seed", range(3))
def test_a_restart_finds_all_writes_up_to_the_last_that_was_logged(disk, seed):
    random, logs, offset = Random(seed), [disk.create("one"), disk.create("two")], 0
    for _ in range(30):
        for _ in range(random.randrange(3)):
            ino, offset = random.choices(logs, [9, 1])[0], random.choices([offset, 0, 5000], [8, 1, 1])[0]
            disk.working.write(ino, offset, data := random.randbytes(random.choice([24, 4096])), 1)
            offset += len(data)
        disk.working.log_changes()
        again = WorkingCopyDriver(disk.store).working
        assert all(again.files.read(ino, 0, 1 << 20) == disk.working.files.read(ino, 0, 1 << 20) for ino in logs)


def test_a_run_of_small_appends_writes_no_block_for_each(disk):
    ino = disk.create("log")
    disk.store.writes = 0
    for _ in range(200):
        disk.working.append(ino, b"a line" * 100, 1)
    assert 0 < disk.store.writes <= 3
