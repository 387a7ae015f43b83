"""The byte-by-byte merge of what was written under locks on ranges, against the same writes to one buffer."""

from random import Random

import pytest

from oceanfs.merge.contents import write_content
from oceanfs.merge.locked_ranges import merge_locked_ranges
from oceanfs.volume.extents import read_content
from oceanfs.volume.file_draft import FileDraft
from oceanfs.volume.range_locks import excluded_each_other, mark_for, narrowed
from tests.merge.fleet import Fleet


@pytest.fixture
def node_store():
    return Fleet(1).devices[0].working.base.node_store


@pytest.mark.parametrize("size_bytes", [0, 100, 10_000, 700_000])
def test_writes_to_different_records_give_what_one_disk_would(node_store, size_bytes):
    random = Random(size_bytes)
    expected = bytearray(random.randbytes(size_bytes) + bytes(50))
    base = write_content(node_store, bytes(expected))
    sides = FileDraft(node_store, base), FileDraft(node_store, base)
    for at in random.sample(range(0, size_bytes + 50, 10), 5):
        expected[at : at + 10] = record = random.randbytes(10)
        random.choice(sides).write(at, record)
    merged = merge_locked_ranges(node_store, base, *(side.content() for side in sides))
    assert read_content(node_store, merged, 0, 1 << 20) == expected


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        (b"Abcd", b"abcdef", b"Abcdef"),
        (b"abcde", b"abcd\0\0g", b"abcde\0g"),
        (b"Abcd", b"ab", b"Ab"),
        (b"Abcd", b"Bbcd", None),
        (b"AbcD", b"Abcd", None),
        (b"abcD", b"ab", None),
        (b"abcde", b"ab", None),
        (b"abcd\0x", b"abcdy\0", None),
    ],
)
def test_a_byte_or_an_end_that_both_changed_is_a_conflict(node_store, one, other, expected):
    base, *sides = (write_content(node_store, data) for data in (b"abcd", one, other))
    for order in (sides, sides[::-1]):
        merged = merge_locked_ranges(node_store, base, *order)
        assert (merged and read_content(node_store, merged, 0, 100)) == expected


def test_only_writers_that_each_needed_the_others_promise_are_combined():
    a, b, c = b"aaaa...", b"bbbb...", b"cccc..."
    assert excluded_each_other(mark_for([a, b]), mark_for([b, c, a]))
    assert not excluded_each_other(mark_for([a, b]), mark_for([b]))
    assert not excluded_each_other(narrowed(mark_for([a, b, c]), mark_for([b, a])), mark_for([c, a, b]))
    assert not excluded_each_other(b"", b"") and not excluded_each_other(mark_for([a, b]), b"")
