import errno
import os
import zlib
from contextlib import closing, contextmanager

import pytest

from oceanfs.blocks.names import name_for
from oceanfs.blocks.packs import PACK_FORMAT, PackLog, Position, RecordKind
from oceanfs.encoding.shapes import NewerFormat

FIRST_PACK = "00000001.pack"
HEADER_BYTES = 54


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """These tests recover thousands of times, and make their own damage."""
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: None)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@contextmanager
def opened(directory):
    with closing(PackLog(directory)) as log:
        yield log, [record.payload for record in log.recover(Position(0)) if record.kind != RecordKind.START]


def recovered(directory):
    with opened(directory) as (_, payloads):
        return payloads


def append(log, payload):
    """Returns the offset at which the record ends."""
    log.append(RecordKind.BLOCK, name_for(payload), payload)
    return log.end & 0xFFFFFFFF


def sync(log):
    flush = log.begin_flush()
    flush.run()
    log.end_flush(flush)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def test_a_log_torn_at_any_byte_keeps_its_whole_records_and_can_be_added_to(tmp_path):
    payloads = [b"one", b"", b"three" * 9]
    with opened(tmp_path) as (log, _):
        ends = [append(log, payload) for payload in payloads]
    data = (tmp_path / FIRST_PACK).read_bytes()
    for length in range(len(data) + 1):
        for tail in (b"", b"\xaa" * (len(data) - length)):
            (tmp_path / FIRST_PACK).write_bytes(data[:length] + tail)
            whole = [payload for payload, end in zip(payloads, ends, strict=True) if end <= length]
            with opened(tmp_path) as (log, found):
                assert found == whole
                append(log, b"later")
            assert recovered(tmp_path) == [*whole, b"later"]


def test_unsynced_records_after_a_hole_are_dropped_for_good(tmp_path):
    with opened(tmp_path) as (log, _):
        append(log, b"synced")
        sync(log)
        end = append(log, b"lost")
        append(log, b"written out of order")
    (tmp_path / FIRST_PACK).write_bytes(flipped((tmp_path / FIRST_PACK).read_bytes(), end - 1))
    with opened(tmp_path) as (log, found):
        assert found == [b"synced"]
        assert append(log, b"fill") == end
    assert recovered(tmp_path) == [b"synced", b"fill"]


def test_rot_at_any_byte_of_a_synced_record_loses_only_that_record(tmp_path):
    with opened(tmp_path) as (log, _):
        start, end = append(log, b"before"), append(log, b"rotten")
        append(log, b"after")
        sync(log)
        append(log, b"witness")
    data = (tmp_path / FIRST_PACK).read_bytes()
    for at in range(start, end):
        (tmp_path / FIRST_PACK).write_bytes(flipped(data, at))
        assert recovered(tmp_path) == [b"before", b"after", b"witness"]


@pytest.mark.parametrize("is_synced", [False, True])
def test_a_pack_that_lost_its_tail_takes_later_packs_with_it_only_if_unsynced(tmp_path, small_packs, is_synced):
    payloads = [bytes([number]) * 500 for number in range(6)]
    with opened(tmp_path) as (log, _):
        ends = [append(log, payload) for payload in payloads]
        if is_synced:
            sync(log)
        append(log, b"last")
    os.truncate(tmp_path / FIRST_PACK, ends[0])
    assert recovered(tmp_path) == ([payloads[0], *payloads[2:], b"last"] if is_synced else payloads[:1])
    assert len(list(tmp_path.iterdir())) == (4 if is_synced else 1)


def test_records_inside_a_torn_block_are_not_taken_for_records_of_the_log(tmp_path):
    """A peer chooses the bytes of the blocks that it sends."""
    with opened(tmp_path / "other") as (log, _):
        append(log, bytes(1000))
        sync(log)
        append(log, b"planted")
    with opened(tmp_path / "ours") as (log, _):
        append(log, b"ours")
        end = append(log, (tmp_path / "other" / FIRST_PACK).read_bytes() + b"padding")
    os.truncate(tmp_path / "ours" / FIRST_PACK, end - 1)
    assert recovered(tmp_path / "ours") == [b"ours"]


def test_records_inside_a_block_that_did_not_fit_are_not_taken_for_records_of_the_log(tmp_path):
    with opened(tmp_path / "other") as (log, _):
        append(log, bytes(1000))
        sync(log)
        append(log, b"planted")
    with opened(tmp_path / "ours") as (log, _):
        append(log, b"ours")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "pwritev", lambda descriptor, parts, at: os.pwrite(descriptor, b"".join(parts)[:-1], at))
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                append(log, (tmp_path / "other" / FIRST_PACK).read_bytes() + b"padding")
        append(log, b"later")
    assert recovered(tmp_path / "ours") == [b"ours", b"later"]


@pytest.mark.parametrize("size_bytes", [10, 1000], ids=["within a pack", "starting a pack"])
def test_a_write_cut_short_by_a_full_disk_fails_and_leaves_the_log_sound(tmp_path, small_packs, size_bytes):
    with opened(tmp_path) as (log, _):
        append(log, bytes(size_bytes))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "pwritev", lambda descriptor, parts, at: os.pwrite(descriptor, b"".join(parts)[:-1], at))
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                append(log, b"refused" * 50)
        append(log, b"accepted")
    assert recovered(tmp_path) == [bytes(size_bytes), b"accepted"]


def test_a_sync_covers_every_pack_written_since_the_last_and_their_directory(tmp_path, small_packs, monkeypatch):
    synced = set()
    with opened(tmp_path) as (log, _):
        for call in ("fsync", "fdatasync"):
            monkeypatch.setattr(os, call, lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
        for number in range(3):
            append(log, bytes([number]) * 1000)
        sync(log)
        assert synced == {path.stat().st_ino for path in (tmp_path, *tmp_path.iterdir())}
        assert len(synced) == 4


def test_a_newer_pack_is_refused_by_name_and_left_as_it_is(tmp_path):
    with opened(tmp_path) as (log, _):
        append(log, b"content")
    data = bytearray((tmp_path / FIRST_PACK).read_bytes())
    data[4] = PACK_FORMAT + 1
    data[HEADER_BYTES - 4 : HEADER_BYTES] = zlib.crc32(data[: HEADER_BYTES - 4]).to_bytes(4)
    (tmp_path / FIRST_PACK).write_bytes(data)
    with pytest.raises(NewerFormat, match=f"pack has format {PACK_FORMAT + 1}"):
        recovered(tmp_path)
    assert (tmp_path / FIRST_PACK).read_bytes() == data
