"""Lists all that differs between an action's two trees, and names that list by a token."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import trio
from blake3 import blake3

from oceanfs.api.actions import IgnoredFate, PlannedChange
from oceanfs.btree.tree import Tree
from oceanfs.runtime.gauge import Stage
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.subtree import SubtreeWalk
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.describe import Describer, PathChange, counterpart
from oceanfs.volume.inode import Ino
from oceanfs.volume.keys import KeyKind
from oceanfs.volume.records import Records

TAG_BYTES = 8


async def planned_changes(
    before: Tree, after: Tree, kept: Iterable[Ino], fetcher: Fetcher, stage: Stage
) -> list[PlannedChange]:
    """Lists the changes by path. `kept` are the sides of conflicts that stay, on which the choice depends as well."""
    old, new, describer = Records(before), Records(after), Describer(before, after)
    found = list[PlannedChange]()

    def described(changes: list[InodeChange]) -> list[PlannedChange]:
        return [_planned(old, new, each) for each in describer.describe(changes)]

    async def take(changes: list[InodeChange]) -> None:
        found.extend(await fetcher.retrying(described, changes))
        stage.add(len(changes))

    await visit_changes(before, after, fetcher, take)
    for ino in kept:
        digest = blake3()
        async for page in SubtreeWalk(new, ino, fetcher):
            for visit in page:
                digest.update(visit.name + b"/" + await fetcher.retrying(_state_of, new, visit.ino))
        path = os.fsdecode(await fetcher.retrying(new.path_of, ino))
        found.append(PlannedChange("kept", path or ".", None, digest.hexdigest(TAG_BYTES)))
    await trio.lowlevel.checkpoint()
    return sorted(found, key=lambda each: (each.path, each.change != "removed", each.change, each.old_path or ""))


def token_of(changes: Sequence[PlannedChange], ignored: Sequence[IgnoredFate]) -> str:
    """An ignored path that merely stays does not count, since editors make and delete those all the time."""
    rows = chain(
        ((each.change, each.path, each.old_path, each.tag) for each in changes),
        ((each.fate, each.path, each.new_path) for each in ignored if each.fate != "stays"),
    )
    return blake3(ascii(list(rows)).encode()).hexdigest(TAG_BYTES)


def as_previewed(changes: Sequence[PlannedChange], busy: Sequence[PlannedChange]) -> list[PlannedChange]:
    """Gives back their earlier tags to the changes whose files may go on being written."""
    earlier = {replace(each, tag=""): each for each in busy}
    return [earlier.get(replace(each, tag=""), each) for each in changes] if busy else list(changes)


def _planned(old: Records, new: Records, change: PathChange) -> PlannedChange:
    states = [_state_of(old, ino) for ino in dict.fromkeys(_replaced_by(old, new, change.ino)) if ino and ino in old]
    tag = blake3(b"".join(states) + b">" + (_state_of(new, change.ino) if change.ino in new else b""))
    old_path = None if change.old_path is None else os.fsdecode(change.old_path)
    return PlannedChange(change.verb.value, os.fsdecode(change.path) or ".", old_path, tag.hexdigest(TAG_BYTES))


def _replaced_by(old: Records, new: Records, ino: Ino) -> Iterator[Ino | None]:
    """Yields the inodes of `old` whose place this one may have taken."""
    yield ino
    if ino in new:
        yield counterpart(new, old, ino)
        yield from (old.entry(*link) for link in new.links(ino))


def _state_of(records: Records, ino: Ino) -> bytes:
    """Returns what would be lost with an inode. Its number and its times differ from one run to the next."""
    inode = records[ino]
    xattrs = [(name, *value) for name, value in records.scan(ino, KeyKind.XATTR)]
    form, *content = inode.content
    return ascii((inode.mode, inode.uid, inode.gid, inode.rdev, int(form), content, xattrs)).encode()
