"""Keeps the same things in effect when a directory moves into a screened folder, or out of one.

After `share`, the owner's hooks must go on working. After `unshare`, a guest's must not begin to.
"""

import os
import stat
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count, islice

import trio

from oceanfs.commands.nesting.mirror import PAGE
from oceanfs.merge.contents import write_content
from oceanfs.screening.attributes import is_powerless_xattr, is_sound_entry
from oceanfs.screening.git_config import commented_out
from oceanfs.screening.git_files import GitFiles, GitRole
from oceanfs.screening.screen import Held, held_lines
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.inode import MAX_NAME_BYTES, ROOT, Ino, Link
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace

HELD_SUFFIX = b"~held"
"""No ref, and no remote that the screen lets a branch name, can end in this."""
_DELEGATING_KEYS = ("core.hookspath", "include.path", "includeif.*.path")

_Page = list[tuple[Link, Ino]]


async def pass_on_trust(parent: Workspace, directory: Ino, nested: Workspace) -> None:
    """Has the nested folder trust what takes effect in the parent's copy, which no guest of its own can write."""
    layers = parent.working.layers
    files = GitFiles(layers, directory)

    def trust(page: _Page) -> None:
        for _, ino in page:
            if (inode := layers.tree_of(ino).inode(ino)) is not None:
                held_before = {each.digest for each in parent.screen.held(parent.screen.present, ino, inode)}
                held = (each for each in nested.screen.held(files, ino, inode) if not _may_delegate(each))
                nested.screen.trust({each.digest for each in held} - held_before)

    with suppress(Unavailable):  # What a lazy device cannot fetch is only held.
        await _visit_below(layers, directory, parent.fetcher, lambda page: parent.fetcher.retrying(trust, page))


def _may_delegate(held: Held) -> bool:
    """Whether it may have git take hooks or settings from ordinary files, which guests can now change."""
    return held.file.role is GitRole.SYMLINK or (held.entry is not None and held.entry.key in _DELEGATING_KEYS)


async def store_as_shown(workspace: Workspace) -> list[str]:
    """Changes a folder so that it needs no screen. Returns the paths in which something was held."""
    if not workspace.screen.is_on:
        return []
    await _remove_unsound_entries(workspace)
    edit, paths = await workspace.fetcher.retrying(CommandEdit, workspace), list[str]()
    files = workspace.screen.files_in(edit.records)

    def disarm(page: _Page) -> None:
        paths.extend(path for _, ino in page for path in _disarm(workspace, files, edit.records, ino))

    with workspace.holding(edit.records.draft.refs):
        await edit.do(_disarm, workspace, files, edit.records, ROOT)
        await _visit_below(files.layers, ROOT, workspace.fetcher, lambda page: edit.do(disarm, page))
        await edit.publish()
    return sorted(set(paths))


async def _remove_unsound_entries(workspace: Workspace) -> None:
    """The screen hides these, and a carrier would mend them."""
    edit = await workspace.fetcher.retrying(CommandEdit, workspace)
    layers = workspace.screen.files_in(edit.records).layers

    def remove(page: _Page) -> None:
        for link, ino in page:
            if not is_sound_entry(layers, link, ino):
                edit.records.draft.set(key_for(link.parent, KeyKind.ENTRY, link.name), None)

    with workspace.holding(edit.records.draft.refs):
        await _visit_below(layers, ROOT, workspace.fetcher, lambda page: edit.do(remove, page))
        await edit.publish()


def _disarm(workspace: Workspace, files: GitFiles, records: Records, ino: Ino) -> list[str]:
    """`files` is the state before the edit. A file that could not be read gets a name that means nothing to git."""
    screen, inode = workspace.screen, files.layers.shared[ino]
    if inode != records[ino]:
        return []  # It has several names, and has been met before.
    held, shown = screen.held(files, ino, inode), screen.shown_inode(files, ino, inode)
    if lines := held_lines(held):
        shown = shown.rewritten(write_content(records.node_store, commented_out(screen.text_of(inode), lines)))
    if held and stat.S_ISLNK(inode.mode):
        shown = shown._replace(mode=stat.S_IFREG | 0o644)
    if shown != inode:
        records.put_inode(ino, shown)
    for name in records.xattr_names(ino):
        if not is_powerless_xattr(name):
            records.set_xattr(ino, name, None)
    for link in {each.file.link for each in held if each.entry is None and each.file.role is not GitRole.HOOK}:
        if records.entry(*link) == ino:
            names = (link.name[: MAX_NAME_BYTES - 32] + HELD_SUFFIX + b"%d" % n * bool(n) for n in count())
            records.unlink(ino, link)
            records.link(ino, Link(link.parent, next(each for each in names if not records.entry(link.parent, each))))
    return [os.fsdecode(files.layers.path_of(each.file.link)) for each in held]


async def _visit_below(layers: Layers, top: Ino, fetcher: Fetcher, visit: Callable[[_Page], Awaitable[None]]) -> None:
    """Visits every entry, the ignored ones too, and enters a directory once, by a sound entry."""
    directories, entered = [top], {top}

    def page_of(directory: Ino, after: bytes) -> tuple[_Page, set[Ino]]:
        page = [(Link(directory, name), ino) for name, ino in islice(layers.entries(directory, after), PAGE)]
        return page, {ino for link, ino in page if is_sound_entry(layers, link, ino) and layers.inode(ino).is_directory}

    while directories:
        directory, after = directories.pop(), b""
        while (found := await fetcher.retrying(page_of, directory, after))[0]:
            await visit(found[0])
            directories += found[1] - entered
            entered |= found[1]
            after = found[0][-1][0].name
            await trio.lowlevel.checkpoint()
