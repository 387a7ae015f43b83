from random import Random

import pytest

from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree


@pytest.mark.parametrize("seed", range(6))
def test_any_two_versions_differ_as_their_dicts_do_from_any_start(grove, seed):
    random = Random(seed)
    versions = [(grove.empty, {}), *grove.history(random, 40)]
    for at, (new, now) in enumerate(versions):
        for old, was in (versions[at - 1], random.choice(versions)):
            keys = sorted(was.keys() | now.keys())
            expected = [(key, was.get(key), now.get(key)) for key in keys if was.get(key) != now.get(key)]
            for start in (b"", random.randbytes(2), random.choice(keys or [b""])):
                assert list(diff(old, new, start)) == [row for row in expected if row[0] >= start]


def test_equal_contents_in_different_shapes_do_not_differ(grove):
    at_once, by_steps = grove.numbered(300), grove.empty
    for entry in at_once.scan(b"", b"\xff"):
        by_steps = by_steps.edited([entry])
    assert by_steps.root != at_once.root
    assert list(diff(at_once, by_steps)) == []


def test_equal_roots_are_compared_unread(grove):
    tree = grove.cold(grove.numbered(500))
    assert list(diff(tree, tree)) == []
    assert grove.store.reads == 0


@pytest.mark.parametrize("count", [500, 5000, 40_000])
def test_a_diff_reads_a_few_blocks_for_each_level_and_change(grove, count):
    tree, random = grove.numbered(count), Random(1)
    for changes in [1, 1, 1, 4] * 10:
        numbers = sorted(random.sample(range(2 * count), changes))
        edited = tree.edited([(grove.key(number), Value(bytes(800)) if number % 2 else None) for number in numbers])
        cold = grove.cold(tree)
        assert len(list(diff(cold, Tree(cold.node_store, edited.root)))) == changes
        assert grove.store.reads <= 3 * grove.height(tree) * changes


def test_a_diff_reads_nothing_before_its_start_or_after_it_is_abandoned(grove):
    old = grove.numbered(5000)
    new = old.edited([(key, Value(b"new")) for key, _ in old.scan(b"", b"\xff")])
    cold = grove.cold(old)
    assert next(diff(cold, Tree(cold.node_store, new.root), grove.key(5000))).key == grove.key(5000)
    assert grove.store.reads <= 2 * grove.height(old)
