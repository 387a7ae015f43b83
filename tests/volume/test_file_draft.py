from random import Random

import pytest

from oceanfs.btree.tree import Tree
from oceanfs.volume import file_draft
from oceanfs.volume.chunks import chunker
from oceanfs.volume.extents import extents_in, next_data, next_hole, read_content, stored_ranges
from oceanfs.volume.file_draft import SPILL_BYTES, FileDraft
from oceanfs.volume.inode import Content, ContentForm
from testkit.memory_store import MemoryStore, node_store_on

MIB = 1 << 20


@pytest.fixture
def node_store():
    return node_store_on(MemoryStore())


def written(node_store, data, piece_bytes=128 << 10):
    draft = FileDraft(node_store, Content())
    for offset in range(0, len(data), piece_bytes):
        draft.write(offset, data[offset : offset + piece_bytes])
    return draft.content()


def are_equal(one, other):
    """Keeps pytest from printing megabytes of differences."""
    return one == other


def extents(node_store, content):
    return list(extents_in(Tree(node_store, content.ref), 0, content.size_bytes))


@pytest.mark.parametrize("seed", range(12))
def test_a_draft_reads_as_a_bytearray_does(node_store, monkeypatch, seed):
    monkeypatch.setattr(file_draft, "MAX_EXTENT_EDITS", 8)
    random, model, draft = Random(seed), bytearray(), FileDraft(node_store, Content())
    span = [300, 40_000, 400_000, 3 * MIB][seed % 4]
    for _ in range(150):
        at, choice = random.choice([0, len(model), random.randrange(span), random.randrange(span)]), random.random()
        if choice < 0.65:
            data = random.randbytes(1 + random.randrange(random.choice([10, span // 20, span // 2])))
            draft.write(at, data)
            model += bytes(max(at - len(model), 0))
            model[at : at + len(data)] = data
        elif choice < 0.8:
            draft.truncate(at)
            model = model[:at].ljust(at, b"\0")
        else:
            content = draft.content()
            assert are_equal(model, read_content(node_store, content, 0, len(model) + 1))
            assert content.stored_bytes == sum(b - a for a, b in stored_ranges(node_store, content, 0, 1 << 40))
            draft = FileDraft(node_store, content)
        start, size_bytes = random.randrange(span), random.randrange(span)
        assert draft.size_bytes == len(model)
        assert are_equal(model[start : start + size_bytes], draft.read(start, size_bytes))


@pytest.mark.parametrize("seed", range(16))
def test_holes_and_copies_read_as_a_bytearray_does(node_store, monkeypatch, seed):
    monkeypatch.setattr(file_draft, "MAX_EXTENT_EDITS", 8)
    monkeypatch.setattr(file_draft, "MIN_GRAFT_BYTES", [1, 20_000][seed % 2])
    monkeypatch.setattr("oceanfs.btree.tree.MAX_NODE_BYTES", 400)
    monkeypatch.setattr("oceanfs.btree.tree.MAX_ENTRY_BYTES", 100)
    monkeypatch.setattr("oceanfs.btree.tree.MIN_NODE_BYTES", 100)
    random, model, draft = Random(seed), bytearray(), FileDraft(node_store, Content())
    span, sources, edges = [100, 30_000, 200_000, 200_000][seed // 4], [(Content(), b"")], [0]

    def put(at, data):
        model.extend(bytes(max(at - len(model), 0)))
        model[at : at + len(data)] = data

    for _ in range(300):
        at, other = (random.choice([random.choice(edges), random.randrange(span)]) for _ in range(2))
        start, stop = min(at, other), max(at, other) + (at == other)
        edges += [start, stop]
        match random.choice(["write"] * 8 + ["copy"] * 3 + ["zero", "keep", "keep"]):
            case "write":
                draft.write(at, data := random.randbytes(1 + random.randrange(span // 50)).replace(b"\0", b"x"))
                put(at, data)
            case "copy":
                (source, data), offset = random.choice(sources), random.choice([start, start, random.randrange(span)])
                copied_bytes = draft.copy(offset, source, start, stop)
                assert bool(copied_bytes) == (start < len(data))
                if copied_bytes:
                    put(offset, data[start : start + copied_bytes])
            case "zero":
                draft.zero(start, stop)
                put(start, bytes(stop - start))
            case "keep":
                sources.append((content := draft.content(), bytes(model)))
                assert are_equal(model, read_content(node_store, content, 0, len(model) + 1))
                if content.form == ContentForm.EXTENTS:
                    assert_holes_are_found(node_store, content, at)
        assert draft.size_bytes == len(model)
        assert are_equal(model, draft.read(0, len(model)))


def assert_holes_are_found(node_store, content, at):
    is_data = bytearray(content.size_bytes + 1)
    for each in extents_in(Tree(node_store, content.ref), 0, 1 << 60):
        assert 1 not in is_data[each.start : each.stop]
        is_data[each.start : each.stop] = b"\1" * (each.stop - each.start)
    assert (content.stored_bytes, content.size_bytes) == (is_data.count(1), len(is_data) - 1)
    assert next_data(node_store, content, at) == (is_data.index(1, at) if 1 in is_data[at:] else None)
    assert next_hole(node_store, content, at) == (is_data.index(0, at) if at < content.size_bytes else None)


@pytest.mark.parametrize("size_bytes", [100, 1000, 20_000, MIB])
def test_a_whole_copy_has_the_content_of_its_source(node_store, size_bytes):
    source, draft = written(node_store, Random(6).randbytes(size_bytes)), FileDraft(node_store, Content())
    draft.write(0, b"replaced")
    assert draft.copy(0, source, 0, 1 << 40) == size_bytes
    assert draft.content() == source


def test_a_long_range_is_copied_or_punched_in_a_few_blocks(node_store):
    piece, draft, store = (
        written(node_store, Random(7).randbytes(MIB)),
        FileDraft(node_store, Content()),
        node_store.store,
    )
    for place in range(1024):
        draft.copy(place * MIB, piece, 0, MIB)
    source, draft = draft.content(), FileDraft(node_store_on(store), Content())
    store.reads = store.writes = 0
    for start, stop in ((0, 400 * MIB + 1), (400 * MIB + 1, 1024 * MIB)):
        assert draft.copy(start, source, start, stop) == stop - start
    draft.zero(MIB + 5, 1000 * MIB)
    assert draft.content().stored_bytes == 25 * MIB + 5
    assert max(store.reads, store.writes) <= 25
    assert are_equal(draft.read(1000 * MIB - 1, MIB + 1), b"\0" + Random(7).randbytes(MIB))


@pytest.mark.parametrize(
    ("size_bytes", "form"), [(128, ContentForm.INLINE), (129, ContentForm.BLOCK), (MIB, ContentForm.EXTENTS)]
)
def test_equal_files_have_equal_content_however_they_were_written(node_store, size_bytes, form):
    data = Random(1).randbytes(size_bytes)
    assert written(node_store, data, 100) == written(node_store, data)
    assert written(node_store, data).form == form


def test_a_hole_takes_no_space(node_store):
    draft = FileDraft(node_store, Content())
    draft.write(1 << 50, b"far")
    content = draft.content()
    assert (content.size_bytes, content.stored_bytes) == ((1 << 50) + 3, 3)
    assert read_content(node_store, content, (1 << 50) - 2, 10) == b"\0\0far"


def test_the_cut_points_for_a_seed_never_change():
    """Devices that cut differently would share no blocks."""
    chunks = chunker(12345).cut_buf(Random(0).randbytes(MIB // 2))
    assert [chunk.offset for chunk in chunks] == [0, 35278, 149415, 283629, 332805, 410331, 477232]


def test_inserting_at_the_front_shares_most_blocks(node_store):
    data = Random(2).randbytes(8 * MIB)
    old, new = (
        {each.ref for each in extents(node_store, written(node_store, one))} for one in (data, b"inserted" + data)
    )
    assert 90 <= len(old) <= 170
    assert len(new - old) <= 2


def test_a_small_write_to_a_large_file_writes_a_few_blocks_and_reads_no_data(node_store):
    content, store = written(node_store, Random(3).randbytes(24 * MIB)), node_store.store
    store.reads = store.writes = store.written_bytes = 0
    draft = FileDraft(node_store_on(store), content)
    draft.write(10 * MIB, b"change")
    draft.content()
    assert store.reads == 2
    assert store.writes <= 4
    assert store.written_bytes < 16 << 10


def test_a_log_does_not_get_an_extent_for_each_line(node_store):
    content = written(node_store, Random(4).randbytes(100_000))
    for _ in range(300):
        draft = FileDraft(node_store, content)
        draft.write(draft.size_bytes, b"line " * 8)
        content = draft.content()
    assert len(extents(node_store, content)) <= 8


@pytest.mark.parametrize("order", [list, reversed], ids=["forwards", "backwards"])
def test_a_long_run_streams_out(node_store, order):
    data, piece_bytes, draft = Random(5).randbytes(6 * MIB), 64 << 10, FileDraft(node_store, Content())
    for offset in order(range(0, len(data), piece_bytes)):
        draft.write(offset, data[offset : offset + piece_bytes])
        assert draft.buffered_bytes <= SPILL_BYTES + piece_bytes
    assert are_equal(data, read_content(node_store, draft.content(), 0, len(data)))


def test_a_write_long_enough_for_the_thread_is_stored_as_any_other(node_store):
    data = Random(6).randbytes(12 * MIB) + b"Text, which is compressed.\n" * 200_000 + Random(7).randbytes(3 * MIB)
    draft = FileDraft(node_store, Content())
    for offset in range(0, len(data), 100_000):
        draft.write(offset, data[offset : offset + 100_000])
        assert draft.buffered_bytes <= 3 * SPILL_BYTES
    assert extents(node_store, draft.content()) == extents(node_store, written(node_store, data, len(data)))


@pytest.mark.parametrize("seed", range(5))
def test_bytes_that_change_while_the_thread_seals_them_are_stored_as_changed(node_store, monkeypatch, seed):
    monkeypatch.setattr(file_draft, "SPILL_BYTES", 300_000)
    monkeypatch.setattr(file_draft, "SPILLS_BEFORE_THREAD", 0)
    random, model, draft = Random(seed), bytearray(), FileDraft(node_store, Content())
    for _ in range(200):
        step, near_end = random.random(), max(len(model) - random.randrange(700_000), 0)
        if step < 0.04:
            draft.truncate(near_end)
            del model[near_end:]
        elif step < 0.08:
            draft.zero(near_end, stop := min(near_end + 100, len(model)))
            model[near_end:stop] = bytes(stop - near_end)
        else:
            at, data = (near_end, random.randbytes(10)) if step < 0.2 else (len(model), random.randbytes(70_000))
            draft.write(at, data)
            model[at : at + len(data)] = data
    assert are_equal(model, read_content(node_store, draft.content(), 0, len(model) + 1))


def test_the_low_48_bits_of_the_seed_decide_the_cuts_as_the_threat_model_says():
    def cuts(seed):
        return [chunk.length for chunk in chunker(seed).cut_buf(data)]

    data, seed = Random(0).randbytes(2 << 20), 0x1234_5678_9ABC
    assert cuts(seed) == cuts(seed | 0xFF << 48) != cuts(seed ^ 1 << 47)
