"""Walks the difference between two trees in short steps, fetching what is missing, so that the mount goes on."""

from collections.abc import Awaitable, Callable
from itertools import islice

import trio

from oceanfs.btree.tree import Tree
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.changes import InodeChange, inode_changes

STEP_INODES = 128


def step_of_changes(old: Tree, new: Tree, first: int) -> list[InodeChange]:
    return list(islice(inode_changes(old, new, first), STEP_INODES))


async def visit_changes(
    old: Tree, new: Tree, fetcher: Fetcher, take: Callable[[list[InodeChange]], Awaitable[None]]
) -> None:
    first = 1
    while changes := await fetcher.retrying(step_of_changes, old, new, first):
        await take(changes)
        await trio.lowlevel.checkpoint()
        if len(changes) < STEP_INODES:
            return
        first = changes[-1].ino + 1
