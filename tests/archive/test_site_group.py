"""Packs on directories, with no daemon."""

import os
from random import Random

import pytest
import trio

from oceanfs.archive import site_group as spreading
from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.objects import LABEL_BYTES, ArchiveOwner, Fragment, Pack, PackContents, new_id
from oceanfs.archive.site import ArchiveSite
from oceanfs.archive.site_group import SiteGroup, UnreadablePack, for_each
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.keys.identity import Identity
from testkit.archives import noise, objects_in, rot

ARCHIVER, VOLUME = Identity(b"a" * 32), b"v" * 32
OWNER, BODY = ArchiveOwner(VOLUME, ARCHIVER.id), noise(0, 400_000)
PACK = Pack(new_id(), len(BODY))


class Watched(DirectoryTarget):
    def __init__(self, root):
        super().__init__(root)
        root.mkdir()
        self.root, self.reads, self.hangs = root, [], False

    async def get(self, key, start, size_bytes):
        self.reads.append(size_bytes)
        if self.hangs:
            await trio.sleep_forever()
        return await super().get(key, start, size_bytes)


@pytest.fixture
async def group(tmp_path):
    group = SiteGroup(4, [ArchiveSite(str(number), Watched(tmp_path / str(number)), OWNER) for number in range(6)])
    await for_each(group.sites, ArchiveSite.survey)
    await group.send(await group.prepare(PACK, BODY, VOLUME, ARCHIVER))
    return group


def file_on(site):
    (path,) = objects_in(site.target.root)
    return path


def reads_of(group):
    return [site.target.reads for site in group.sites]


async def test_a_range_is_one_read_of_one_fragment(group):
    assert await group.read_range(PACK, 110_000, 115_000) == BODY[110_000:115_000]
    assert reads_of(group) == [[], [5000], [], [], [], []]


async def test_a_range_whose_fragment_is_gone_is_that_range_of_k_others(group):
    file_on(group.sites[1]).unlink()
    await group.sites[1].survey()
    assert await group.read_range(PACK, 110_000, 115_000) == BODY[110_000:115_000]
    assert reads_of(group) == [[5000], [], [5000], [5000], [5000], []]


async def test_a_range_may_span_columns(group):
    assert await group.read_range(PACK, 99_000, 400_000) == BODY[99_000:]


async def test_a_target_that_hangs_is_read_around_and_then_avoided(group, monkeypatch):
    monkeypatch.setattr(spreading, "RANGE_PATIENCE_S", 0.01)
    monkeypatch.setattr(spreading, "PACK_PATIENCE_S", 0.01)
    group.sites[0].target.hangs = group.sites[2].target.hangs = True
    assert await group.read_range(PACK, 5, 50) == BODY[5:50]
    assert group.sites[0].slow_until_s > trio.current_time()
    assert await group.read(PACK) == BODY


async def test_damaged_fragments_count_as_lost(group):
    for lost, site in enumerate(group.sites[:2], 1):
        rot(file_on(site))
        assert await group.read(PACK) == BODY
        assert group.spare(PACK) == 2 - lost
    rot(file_on(group.sites[5]), 20)
    with pytest.raises(UnreadablePack):
        await group.read(PACK)
    assert group.spare(PACK) == -1


async def test_a_fragment_that_agrees_with_its_own_hash_still_needs_the_archivers_signature(group):
    forger = Identity(b"f" * 32)
    forger.id = ARCHIVER.id
    file_on(group.sites[0]).write_bytes(Fragment(PACK, 4, 0).labelled(VOLUME, forger, bytes(100_000)))
    assert await group.read(PACK) == BODY
    assert group.spare(PACK) == 1


async def test_two_copies_of_one_fragment_count_once_and_one_is_replaced(group):
    original, lost = file_on(group.sites[0]), file_on(group.sites[1])
    lost.unlink()
    (lost.parent / original.name).write_bytes(original.read_bytes())
    await group.sites[1].survey()
    assert group.spare(PACK) == 1
    assert group.due(PACK) == {group.sites[1]: Fragment(PACK, 4, 1)}


async def test_what_is_not_a_plain_file_of_the_right_size_is_no_fragment(group):
    short, pipe, link = map(file_on, group.sites[:3])
    os.truncate(short, 1000)
    pipe.unlink()
    os.mkfifo(pipe)
    link.rename(link.parent / "elsewhere")
    link.symlink_to("elsewhere")
    with pytest.raises(UnreadablePack):
        await group.read(PACK)
    await for_each(group.sites, ArchiveSite.survey)
    assert group.spare(PACK) == -1


def test_no_change_to_a_label_is_accepted_and_a_newer_format_is_named():
    fragment = Fragment(Pack(new_id(), 10), 2, 1)
    stored = fragment.labelled(VOLUME, ARCHIVER, b"hello")
    assert fragment.payload_in(OWNER, stored) == b"hello"
    for at in range(LABEL_BYTES + 5):
        with pytest.raises(NewerFormat if at == 16 else Malformed):
            fragment.payload_in(OWNER, stored[:at] + bytes([stored[at] ^ 2]) + stored[at + 1 :])
    with pytest.raises(Malformed):
        fragment._replace(number=0).payload_in(OWNER, stored)


def test_a_pack_whose_table_is_wrong_is_refused():
    body, chance = PackContents((3, 4), None, ()).body_with([b"one", b"more"]), Random(0)
    assert [stored for _, stored in PackContents.of(body).blocks_in(body)] == [b"one", b"more"]
    for wrong in [body[1:], body[:-1], b"x" + body, *(chance.randbytes(size) for size in range(1, 200))]:
        with pytest.raises(Malformed):
            PackContents.of(wrong)
