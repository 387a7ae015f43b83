"""A repository that real git made, deleted in pieces on one side while the other commits in it.

Each seed is another order of the names. OCEANFS_DELETION_SEEDS is a count, or FIRST:STOP.
"""

import os
import random
import warnings

import pytest

from oceanfs.merge.units.git import unpacking
from testkit.git import git_script
from tests.merge.fleet import Fleet

START = """
git init -qb main --template=; mkdir dir; echo 1 > one; echo 2 > two; echo 3 > dir/three
git add .; git commit -qm base; git gc -q; echo 4 > four; git add .; git commit -qm four; echo 5 > dir/untracked
"""
WORK = "echo work >> one; echo > new; git add .; git commit -qm work"
SEEDS = range(*map(int, os.environ.get("OCEANFS_DELETION_SEEDS", "3:4").split(":")))


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    """The repository's files, and None for each directory, before and after the commit."""
    (top := tmp_path_factory.mktemp("git") / "repo").mkdir()

    def after(script):
        git_script(top, script)
        paths = [top, *sorted(top.rglob("*"))]
        return {str(path.relative_to(top.parent)): None if path.is_dir() else path.read_bytes() for path in paths}

    return after(START), after(WORK)


def write(device, state):
    have = device.paths()
    for path, data in state.items():
        if data is None and path not in have:
            device.mkdir(path)
        elif data is not None and (path not in have or device.files.read(have[path], 0, 1 << 20) != data):
            device.save_as_editor(path, data)


def deletion_order(state, chance, top="repo"):
    """The order of an `rm -rf` on a filesystem that lists each directory in an order of its own."""
    inside = [path for path in state if path.rpartition("/")[0] == top]
    chance.shuffle(inside)
    return [*(path for each in inside for path in deletion_order(state, chance, each)), top]


def merged(states, pieces, earlier):
    """Commits the first `earlier` pieces of the deletion, then the other side's commit, and then the rest."""
    fleet = Fleet(2)
    deleting, working = fleet.devices
    write(deleting, states[0])
    fleet.settle()
    write(working, states[1])
    for number, piece in enumerate([*pieces, []]):
        if number == earlier:
            deleting.commit()
            working.commit()
        for path in piece:
            (deleting.rmdir if states[0][path] is None else deleting.unlink)(path)
        deleting.publish()
    fleet.settle()
    return working


def check_whole(states, device, case):
    found = device.read_files()
    for path, data in states[1].items():
        if data is not None and not path.endswith("COMMIT_EDITMSG"):
            assert found.pop(path, None) == data, (path, case)
    assert found.keys() <= {"repo/.git/COMMIT_EDITMSG"}, case
    assert device.conflicts() == [("repo/.git", None)], case


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("earlier", [0, 1, 2], ids=["commit-first", "commit-between", "deletion-first"])
def test_a_repository_stays_whole_wherever_its_deletion_is_cut(states, seed, earlier):
    order = deletion_order(states[0], random.Random(seed))
    for cut in range(1, len(order)):
        check_whole(states, merged(states, [order[:cut], order[cut:]], earlier), order[:cut])


def file_first(states, first):
    return [[first], [path for path in deletion_order(states[0], random.Random(0)) if path != first]]


def test_a_file_that_was_deleted_before_its_edit_arrived_is_no_second_conflict(states):
    check_whole(states, merged(states, file_first(states, "repo/one"), 1), "one")


def test_a_merge_that_reads_a_pack_leaves_nothing_open(states):
    unpacking._indexes.clear()
    merged(states, file_first(states, "repo/two"), 0)
    assert unpacking._indexes._items
    with warnings.catch_warnings(record=True, action="always") as caught:
        unpacking._indexes.clear()
    assert caught == []


@pytest.mark.parametrize("seed", SEEDS)
def test_a_repository_stays_whole_wherever_the_commit_falls_among_single_deletions(states, seed):
    chance = random.Random(seed)
    order = deletion_order(states[0], chance)
    for earlier in (0, *chance.sample(range(1, len(order)), 3)):
        check_whole(states, merged(states, [[path] for path in order], earlier), (order, earlier))
