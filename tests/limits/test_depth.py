"""Trees that are deeper than a path may be long, and than Python lets a function recurse."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.tree import Tree
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.volume.attribution import AuthorFinder
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.check import find_faults
from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.describe import Describer
from oceanfs.volume.inode import ROOT, Link
from oceanfs.volume.records import KnownPaths, Records
from oceanfs.workspace.view_steps import ViewStep
from testkit.devices import Fleet, run
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

LEVELS, NAME = 1050, "dir"


@contextmanager
def at_the_bottom(top: Path, *, digging: bool = False) -> Iterator[Path]:
    descriptor = os.open(top, os.O_RDONLY)
    try:
        for _ in range(LEVELS):
            if digging:
                os.mkdir(NAME, 0o750, dir_fd=descriptor)
            above, descriptor = descriptor, os.open(NAME, os.O_RDONLY, dir_fd=descriptor)
            os.close(above)
        yield Path(f"/proc/self/fd/{descriptor}/.")
    finally:
        os.close(descriptor)


def test_a_deep_tree_is_imported_exported_and_adopted_whole(fleet: Fleet, tmp_path: Path) -> None:
    ann, source = fleet.founder(), tmp_path / "source"
    source.mkdir()
    try:
        with at_the_bottom(source, digging=True) as bottom:
            (bottom / "file").write_text("deep")
            (bottom / "twin").hardlink_to(bottom / "file")
            (bottom / "link").symlink_to("file")
        ann.ctl("import", source, "imported")
        ann.ctl("export", "imported", ann.root)
        bare = os.open(ann.root, os.O_RDONLY)
        ann.ctl("mount", ann.root, "--adopt")
        assert os.listdir(bare) == []
        os.close(bare)
        with at_the_bottom(ann.root) as bottom:
            assert ((bottom / "link").read_text(), (bottom / "twin").stat().st_nlink) == ("deep", 2)
            assert bottom.stat().st_mode & 0o777 == 0o750
    finally:
        fleet.close()
        run("rm", "-rf", source, ann.root)  # pytest's own removal recurses


def chain(levels: int) -> tuple[Tree, Tree, list[Link]]:
    """Returns an empty tree, one with a conflict at each level, and the links of those."""
    disk, links = WorkingCopyDriver(MemoryStore()), []
    disk.put("d/f", b"data")
    records, models = disk.layers.shared, (disk.ino("d"), disk.ino("d/f"))
    empty, parent = records.draft.tree(), ROOT
    for level in range(levels):
        directory, file = 10**6 + 2 * level, 10**6 + 2 * level + 1
        for ino, model, link in zip(
            (directory, file), models, (Link(parent, b"e"), Link(directory, b"f")), strict=True
        ):
            records.copy_inode(ino, records, model)
            records.link(ino, link)
        records.set_conflict(file, ConflictRecord(file, b"f", None, "pc"))
        links.append(Link(parent := directory, b"f"))
    return empty, records.draft.tree(), links


def described(old: Tree, new: Tree) -> list:
    return Describer(old, new).describe(list(inode_changes(old, new)))


WALKS = {
    "log": lambda empty, deep, _: described(empty, deep),
    "authors": lambda empty, deep, _: list(
        map(AuthorFinder(Records(deep), Records(empty), "a", "a").authors_of, described(deep, empty))
    ),
    "fsck": lambda _, deep, __: list(find_faults(deep)),
    "conflicts": lambda _, deep, __: open_conflicts(Records(deep)),
    "arrivals": lambda empty, deep, links: list(map(ViewStep(1, empty, deep, "a").is_in_git_directory, links)),
}


@pytest.mark.parametrize("walk", WALKS.values(), ids=WALKS)
def test_twice_the_depth_takes_twice_the_steps(walk, monkeypatch: pytest.MonkeyPatch) -> None:
    def counted(records, ino, first_link=Records.first_link):
        steps[-1] += 1
        return first_link(records, ino)

    trees, steps = [chain(50), chain(100)], []
    monkeypatch.setattr(Records, "first_link", counted)
    for each in trees:
        steps.append(0)
        walk(*each)
    assert 0 < steps[1] < 2.2 * steps[0]


def test_a_path_is_right_after_an_absent_block_interrupted_the_climb(monkeypatch: pytest.MonkeyPatch) -> None:
    def failing(records, ino, first_link=Records.first_link):
        if ino == ROOT:
            raise MissingBlock(bytes(32))
        return first_link(records, ino)

    _, deep, links = chain(3)
    paths = KnownPaths(Records(deep))
    with monkeypatch.context() as patch, pytest.raises(MissingBlock):
        patch.setattr(Records, "first_link", failing)
        paths.at(links[-1])
    assert paths.at(links[-1]) == b"e/e/e/f"
