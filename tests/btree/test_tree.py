from random import Random

import msgpack
import pytest

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.btree.nodes import NO_REF, NODE_FORMAT, Value
from oceanfs.btree.tree import MAX_ENTRY_BYTES, MAX_NODE_BYTES, MIN_NODE_BYTES
from oceanfs.encoding.shapes import Malformed, NewerFormat

END = b"\xff" * 2000


def nodes_of(tree):
    """From the root down, level by level."""
    nodes = [tree.node_store.load(tree.root)]
    for node in nodes:
        if node.level:
            nodes.extend(map(tree.node_store.load, node.refs))
    return nodes


def assert_sound(tree):
    nodes = nodes_of(tree)
    assert nodes[0].level == 0 or len(nodes[0].keys) > 1
    for node in nodes:
        assert node.keys == sorted(set(node.keys))
        assert node.size_bytes() <= MAX_NODE_BYTES
        if node.level:
            children = [tree.node_store.load(ref) for ref in node.refs]
            assert [child.keys[0] for child in children] == node.keys
            assert {child.level for child in children} == {node.level - 1}


@pytest.mark.parametrize("seed", range(6))
def test_every_version_of_a_tree_reads_like_its_dict(grove, seed):
    random = Random(seed)
    for tree, model in list(grove.history(random, 40)):
        cold, entries = grove.cold(tree), sorted(model.items())
        assert list(cold.scan(b"", END)) == entries
        probes = [b"", END, random.randbytes(2), *random.sample(list(model), min(len(model), 8))]
        for key in probes:
            assert cold.get(key) == model.get(key)
            assert cold.get(key + b"\0") == model.get(key + b"\0")
            stop = random.choice(probes)
            assert list(cold.scan(key, stop)) == [entry for entry in entries if key <= entry[0] < stop]


@pytest.mark.parametrize("seed", range(6))
def test_nodes_stay_sorted_level_and_bounded(grove, seed):
    for tree, _ in grove.history(Random(seed), 60):
        assert_sound(tree)


def test_nodes_stay_bounded_when_keys_are_as_long_as_they_may_be(grove):
    for seed in range(150):
        random = Random(seed)
        keys = sorted(random.randbytes(random.choice([900, MAX_ENTRY_BYTES])) for _ in range(random.randrange(400)))
        tree = grove.empty.edited([(key, Value(b"")) for key in keys])
        assert max(node.size_bytes() for node in nodes_of(tree)) <= MAX_NODE_BYTES


def test_deleting_one_key_at_a_time_leaves_no_small_nodes_and_at_last_no_root(grove):
    tree, numbers = grove.numbered(1500), Random(1).sample(range(1500), 1500)
    assert grove.height(tree) == 3
    for number in numbers:
        tree = tree.edited([(grove.key(2 * number), None)])
        assert all(node.size_bytes() >= MIN_NODE_BYTES for node in nodes_of(tree)[1:])
    assert tree.root == NO_REF


@pytest.mark.parametrize(("count", "height"), [(500, 2), (5000, 3), (40_000, 4)])
def test_one_key_costs_a_block_or_two_for_each_level(grove, count, height):
    tree, random = grove.numbered(count), Random(1)
    assert grove.height(tree) == height
    for _ in range(40):
        key = grove.key(random.randrange(2 * count))
        grove.cold(tree).get(key)
        assert grove.store.reads == height
        next(grove.cold(tree).scan(key, END), None)
        assert grove.store.reads <= 2 * height
        tree = grove.cold(tree).edited([(key, random.choice([None, Value(b"new" * 200)]))])
        assert grove.store.reads <= 2 * height
        assert grove.store.writes <= 2 * height


def test_a_batch_writes_each_node_once(grove):
    tree = grove.numbered(5000)
    assert grove.store.writes == len(nodes_of(tree))
    edited = grove.cold(tree).edited([(key, Value(b"new")) for key, _ in tree.scan(b"", END)])
    assert grove.store.writes == len(nodes_of(edited))


def test_edits_that_change_nothing_keep_the_root(grove):
    tree = grove.numbered(2000)
    assert tree.edited([]).root == tree.root
    assert tree.edited([(grove.key(10), Value(b"old")), (grove.key(3001), None)]).root == tree.root


def test_an_oversized_entry_is_refused(grove):
    with pytest.raises(ValueError, match="at most"):
        grove.empty.edited([(b"k", Value(bytes(MAX_ENTRY_BYTES)))])


def test_every_block_that_a_tree_refers_to_is_traced_without_a_key(grove):
    refs = [grove.keyed_store.write(b"%d" % number) for number in range(500)]
    tree = grove.empty.edited([(grove.key(number), Value(b"", ref)) for number, ref in enumerate(refs)])
    names = [name_in(tree.root)]
    for name in names:
        names.extend(children_of(grove.store.blocks[name]))
    assert set(names) == set(grove.store.blocks)


def test_a_delete_does_not_wait_for_an_absent_neighbour(grove):
    tree = grove.numbered(500)
    root = tree.node_store.load(tree.root)
    keys = tree.node_store.load(root.refs[0]).keys
    del grove.store.blocks[name_in(root.refs[1])]
    edited = grove.cold(tree).edited([(key, None) for key in keys[1:]])
    assert list(edited.scan(b"", root.keys[1])) == [(keys[0], Value(b"old"))]
    with pytest.raises(MissingBlock) as caught:
        edited.get(root.keys[1])
    assert caught.value.name == name_in(root.refs[1])


@pytest.mark.parametrize(
    ("fields", "children"),
    [
        pytest.param(7, [], id="not a list"),
        pytest.param([], [], id="empty"),
        pytest.param([1, 0, [b"k"], [], [b""]], [], id="uneven"),
        pytest.param([1, 0, [b"k"], [b""], [bytes(32)]], [], id="undeclared child"),
        pytest.param([1, 0, [b"k"], [b""], [b""]], [bytes(32)], id="unused child"),
    ],
)
def test_a_block_that_is_no_node_is_refused(grove, fields, children):
    with pytest.raises(Malformed, match="not a tree node"):
        grove.empty.node_store.load(grove.keyed_store.write(msgpack.packb(fields), children))


def test_a_newer_node_is_refused_by_name(grove):
    with pytest.raises(NewerFormat, match=f"tree node has format {NODE_FORMAT + 1}"):
        grove.empty.node_store.load(grove.keyed_store.write(msgpack.packb([NODE_FORMAT + 1])))


@pytest.mark.parametrize("seed", range(4))
def test_a_graft_takes_one_range_from_another_tree_and_leaves_a_sound_tree(grove, seed):
    random = Random(seed)
    trees = [(grove.empty, {}), *grove.history(random, 15)]
    for _ in range(40):
        (ours, mine), (theirs, other) = random.choices(trees, k=2)
        start, stop = sorted(random.choices([b"", END, *random.choices([b"a", *mine, *other], k=6)], k=2))
        model = {key: value for key, value in mine.items() if not start <= key < stop}
        model |= {key: value for key, value in other.items() if start <= key < stop}
        trees.append((tree := ours.grafted(theirs, start, stop), model))
        assert list(tree.scan(b"", END)) == sorted(model.items())
        assert [key for leaf in tree.leaves(start, stop) for key in leaf.keys] == [k for k, _ in tree.scan(start, stop)]
        assert_sound(tree)


def test_a_graft_costs_a_few_blocks_for_each_level_however_long_its_range(grove):
    ours = grove.numbered(5000)
    theirs = grove.empty.edited([(grove.key(2 * number + 1), Value(b"new")) for number in range(5000)])
    ours, theirs = grove.cold(ours), grove.cold(theirs)
    tree = ours.grafted(theirs, grove.key(1234), grove.key(8765))
    assert max(grove.store.reads, grove.store.writes) <= 4 * grove.height(tree)
