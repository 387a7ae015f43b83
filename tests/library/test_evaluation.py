"""Deciding transactions on a tree, with no daemon."""

import errno
import random
from contextlib import closing

import pytest

from oceanfs import absent, always, equals, exists, when
from oceanfs.api.alternatives import transaction_of
from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.history.version import GuardVerdict
from oceanfs.keys.secret import VolumeSecret
from oceanfs.merge.contents import write_content
from oceanfs.volume import evaluation
from oceanfs.volume.check import find_faults
from oceanfs.volume.evaluation import deciding, payload_tree
from oceanfs.volume.extents import read_content
from oceanfs.volume.records import Records

SECRET = VolumeSecret(bytes(32))


class Bench:
    def __init__(self, store):
        self.node_store, self.updates = NodeStore(KeyedStore(store, SECRET)), random.Random(0)
        self.tree = payload_tree(self.node_store, ())

    def decide(self, *alternatives, lost=()):
        transaction, payloads = transaction_of(alternatives)
        carried = payload_tree(self.node_store, [write_content(self.node_store, data) for data in payloads])
        steps = deciding(transaction, carried, self.tree, self.updates.randbytes(32), 1234, lost, "ann")
        with pytest.raises(StopIteration) as finished:
            while True:
                next(steps)
        self.tree, verdict = finished.value.value
        assert not any(find_faults(self.tree))
        return verdict

    def inode(self, path):
        records = Records(self.tree)
        return records[records.find(path)]

    def read(self, path):
        return read_content(self.node_store, self.inode(path).content, 0, 1 << 30)


@pytest.fixture
def bench(tmp_path):
    with closing(Store(tmp_path / "store")) as store:
        bench = Bench(store)
        bench.decide(always().mkdir("d").write("d/f", b"old").symlink("link", "d/f").write("db-wal", b""))
        yield bench


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        (exists("d/f"), True),
        (exists("d/f/x"), False),
        (exists(""), True),
        (absent("d"), False),
        (absent("e/f"), True),
        (equals("d/f", b"old"), True),
        (equals("d/f", b"odd"), False),
        (equals("d/f", b"ol"), False),
        (equals("d", b""), False),
        (equals("e", b""), False),
        (equals("link", b"d/f"), False),
    ],
)
def test_the_first_alternative_that_holds_applies_with_its_own_bytes(bench, condition, holds):
    verdict = bench.decide(when(exists("d"), condition).write("out", b"first"), always().write("out", b"second"))
    assert (verdict, bench.read(b"out")) == ((GuardVerdict(0), b"first") if holds else (GuardVerdict(1), b"second"))


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (("write", "none/f", b""), errno.ENOENT),
        (("write", "d/f/x", b""), errno.ENOTDIR),
        (("write", "d", b""), errno.EISDIR),
        (("write", "", b""), errno.EISDIR),
        (("append", "link", b"x"), errno.EINVAL),
        (("write", "n" * 256, b""), errno.ENAMETOOLONG),
        (("write", "db-shm", b""), errno.EXDEV),
        (("truncate", "none", 0), errno.ENOENT),
        (("mkdir", "d"), errno.EEXIST),
        (("mkdir", ".snapshots"), errno.EEXIST),
        (("remove", "d"), errno.ENOTEMPTY),
        (("remove", ""), errno.ENOENT),
        (("rename", "d", "d/inner"), errno.EINVAL),
        (("rename", "link", "d"), errno.EISDIR),
        (("rename", "d", ""), errno.EINVAL),
        (("symlink", "s", ""), errno.EINVAL),
        (("chmod", "link", 0o600), errno.ELOOP),
    ],
)
def test_a_change_that_cannot_be_made_aborts_and_no_later_alternative_is_tried(bench, change, code):
    before, failing = bench.tree.root, getattr(always().write("d/f", b"new"), change[0])(*change[1:])
    assert bench.decide(when(absent("d")), failing, always().mkdir("other")) == GuardVerdict(1, 1, code)
    assert bench.tree.root == before


def test_making_parents_accepts_directories_and_nothing_else(bench):
    assert bench.decide(always().mkdir("d/a/b", parents=True).mkdir("d/a", parents=True)) == GuardVerdict(0)
    assert bench.inode(b"d/a/b").is_directory
    assert bench.decide(always().mkdir("d/f", parents=True)).errno == errno.EEXIST
    assert bench.decide(always().mkdir("d/f/x", parents=True)).errno == errno.ENOTDIR


def test_edits_of_any_size_give_what_they_would_on_plain_bytes(bench):
    chance, expected = random.Random(6), bytearray(b"old")
    for _ in range(25):
        changes = always()
        for _ in range(3):
            data = chance.randbytes(chance.choice([0, 1, 100, 200, 20_000, 300_000, 700_000]))
            at = chance.choice([0, len(expected), chance.randrange(len(expected) + 50_000)])
            match chance.choice("wooaat"):
                case "w":
                    changes, expected = changes.write("d/f", data), bytearray(data)
                case "o":
                    changes, expected = changes.write("d/f", data, offset=at), expected.ljust(at * bool(data), b"\0")
                    expected[at : at + len(data)] = data
                case "a":
                    changes, expected = changes.append("d/f", data), expected + data
                case "t":
                    changes, expected = changes.truncate("d/f", at), expected[:at].ljust(at, b"\0")
        assert bench.decide(changes) == GuardVerdict(0)
        assert bench.read(b"d/f") == expected


def test_two_devices_get_the_same_root(tmp_path):
    roots = set()
    for name in "ab":
        with closing(Store(tmp_path / name)) as store:
            (bench := Bench(store)).decide(always().mkdir("d").append("d/f", b"x" * 400_000).symlink("s", "d"))
            roots.add(bench.tree.root)
            assert bench.inode(b"d/f").mtime_ns == 1234
    assert len(roots) == 1


def test_a_block_that_is_absent_is_asked_for_and_one_that_is_lost_aborts(bench, monkeypatch):
    bench.decide(always().write("d/f", data := b"x" * 1000))
    name, keyed_store = name_in(bench.inode(b"d/f").content.ref), bench.node_store.keyed_store
    place = keyed_store.store.catalog.place
    monkeypatch.setattr(keyed_store.store.catalog, "place", lambda each: None if each == name else place(each))
    keyed_store.forget()
    with pytest.raises(MissingBlock):
        bench.decide(when(equals("d/f", data)).remove("d/f"))
    assert bench.decide(when(equals("d/f", data)).remove("d/f"), always(), lost={name}) == GuardVerdict(errno=errno.EIO)


def test_the_proposer_enforces_the_limit_on_appends_itself(bench, monkeypatch):
    monkeypatch.setattr(evaluation, "MAX_SPLICED_BYTES", 10)
    assert bench.decide(always().append("d/f", b"x" * 6).append("d/f", b"x" * 6)) == GuardVerdict(0, 1, errno.EFBIG)
