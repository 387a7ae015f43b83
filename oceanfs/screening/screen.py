"""Decides what programs here are shown of a shared folder.

Whatever could make git run a command is *held* unless this device trusts it: it was written through this device's
mount, or its user accepted it. That is known from digests in this device's own store, since a writer can forge all that
is in the tree. A held hook is shown as not executable, a held line of configuration as a comment, and any other held
file cannot be read.
"""

import errno
import os
import stat
from collections.abc import Iterable
from typing import NamedTuple

from blake3 import blake3

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.screening.attributes import is_powerless_xattr, is_sound_entry, without_powers
from oceanfs.screening.git_config import ConfigEntry, commented_out, config_entries, lines_in
from oceanfs.screening.git_contents import MAX_TEXT_BYTES, GitContents
from oceanfs.screening.git_files import GitFile, GitFiles, GitRole
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import ROOT, Content, ContentForm, FsError, Ino, Inode, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records

EXECUTABLE = 0o111
MAX_NOTICED = 100


class Held(NamedTuple):
    """A file, or one entry of a configuration, that takes no effect here."""

    file: GitFile
    digest: bytes
    entry: ConfigEntry | None = None


class Screen:
    """While it is off, everything is shown as it is stored."""

    def __init__(self, store: Store, layers: Layers, *, is_on: bool) -> None:
        self._store, self._contents, self.is_on = store, GitContents(), is_on
        self._trusted = Table(store, "trusted", bool)
        self._own_indexes = Table(store, "own-index", bytes)
        """For each git directory, the last index that was written here. Nearly every command writes another."""
        self.present = GitFiles(layers)
        self.noticed: dict[Ino, None] = {}
        """The files of the present that had something held when they were last met, for `status`."""

    def enable(self, is_on: bool) -> None:
        self.is_on = is_on

    def files_in(self, records: Records, top: Ino = ROOT) -> GitFiles:
        """For a state that does not change."""
        return GitFiles(Layers(records.draft.base, Tree(records.node_store)), top)

    def admits(self, files: GitFiles, link: Link, ino: Ino) -> bool:
        """Whether to show an entry. Call it for each that the kernel is told of."""
        if not self.is_on:
            return True
        if is_sound := is_sound_entry(files.layers, link, ino):
            files.note_told(link, ino)
        return is_sound

    def shows_xattr(self, name: bytes) -> bool:
        return not self.is_on or is_powerless_xattr(name)

    def shown_inode(self, files: GitFiles, ino: Ino, inode: Inode) -> Inode:
        if not self.is_on:
            return inode
        inode = without_powers(ino, inode)
        return inode._replace(mode=inode.mode & ~EXECUTABLE) if self.is_held_hook(files, ino, inode) else inode

    def is_held_hook(self, files: GitFiles, ino: Ino, inode: Inode) -> bool:
        if not (self.is_on and inode.is_file and inode.mode & EXECUTABLE):
            return False
        return bool(self._held(files, inode, (each for each in files.roles(ino, inode) if each.role is GitRole.HOOK)))

    def shown_content(self, files: GitFiles, ino: Ino, inode: Inode) -> Content:
        """Raises EACCES for a file that is held whole. What it returns has the stored size."""
        held = [each for each in self.held(files, ino, inode) if each.file.role is not GitRole.HOOK]
        if not held:
            return inode.content
        if any(each.entry is None for each in held):
            raise FsError(errno.EACCES)
        data = commented_out(self.text_of(inode), held_lines(held))
        return Content(ContentForm.INLINE, inode.content.size_bytes, len(data), data)

    def held(self, files: GitFiles, ino: Ino, inode: Inode) -> list[Held]:
        return self._held(files, inode, files.roles(ino, inode)) if self.is_on else []

    def notice(self, inos: Iterable[Ino]) -> list[Held]:
        """Returns what is held of these inodes of the present, and brings `noticed` up to date for them."""
        found: list[Held] = []
        for ino in inos:
            inode = self.present.layers.tree_of(ino).inode(ino)
            found += (held := [] if inode is None else self.held(self.present, ino, inode))
            if not held:
                self.noticed.pop(ino, None)
        return found

    def is_cleared(self, file: GitFile, inode: Inode) -> bool:
        """Whether a file that is judged whole has nothing of another's that could do harm."""
        return self._is_cleared(self.present, file, inode)

    def trust(self, digests: Iterable[bytes]) -> None:
        if rows := [self._trusted.put(each, True) for each in digests if each not in self._trusted]:
            self._store.write(rows)

    def trust_file(self, file: GitFile, inode: Inode) -> None:
        """Trusts a file that is judged whole. One that is harmless where it is might not be elsewhere."""
        if file.role is GitRole.INDEX and file.link.name == b"index":
            self._store.write([self._own_indexes.put(file.link.parent.to_bytes(8), _file_digest(file, inode))])
        elif not self.is_cleared(file, inode):
            self.trust([_file_digest(file, inode)])

    def held_entries(self, files: GitFiles, file: GitFile, config: bytes) -> list[Held]:
        def is_harmless(entry: ConfigEntry) -> bool:
            if entry.key != "core.worktree":
                return entry.is_harmless
            is_plain = entry.value and set(entry.value).isdisjoint(b'"\\#;\t') and b"  " not in entry.value
            return bool(is_plain) and files.follow(file.link.parent, entry.value) is not None

        entries = (each for each in config_entries(config) if not is_harmless(each))
        found = (Held(file, _digest(b"entry", each.header, each.text.strip()), each) for each in entries)
        return [each for each in found if each.digest not in self._trusted]

    def text_of(self, inode: Inode) -> bytes:
        return read_content(self.present.layers.shared.node_store, inode.content, 0, MAX_TEXT_BYTES)

    def _held(self, files: GitFiles, inode: Inode, roles: Iterable[GitFile]) -> list[Held]:
        held: list[Held] = []
        for file in roles:
            if is_judged_by_entry(file, inode):
                held += self.held_entries(files, file, self.text_of(inode))
            elif file.role is GitRole.HOOK and not inode.mode & EXECUTABLE:
                continue
            elif not self._is_cleared(files, file, inode):
                held.append(Held(file, _file_digest(file, inode)))
        if held and files is self.present and len(self.noticed) < MAX_NOTICED:
            self.noticed[held[0].file.ino] = None
        return held

    def _is_cleared(self, files: GitFiles, file: GitFile, inode: Inode) -> bool:
        if not inode.content.size_bytes or (digest := _file_digest(file, inode)) in self._trusted:
            return True
        if file.role is GitRole.INDEX and self._own_indexes.get(file.link.parent.to_bytes(8)) == digest:
            return True
        return self._contents.is_harmless(files, file, inode.content)


def is_judged_by_entry(file: GitFile, inode: Inode) -> bool:
    return file.role is GitRole.CONFIG and inode.content.size_bytes <= MAX_TEXT_BYTES


def held_lines(held: Iterable[Held]) -> dict[int, bytes]:
    """Returns the lines of the held entries, by offset."""
    return dict(line for each in held if each.entry for line in lines_in(each.entry.text, each.entry.offset))


def _file_digest(file: GitFile, inode: Inode) -> bytes:
    """A copy of a held hook is this device's own, but is not executable. That must not clear the original."""
    content, may_run = inode.content, file.role is GitRole.HOOK and inode.is_file and inode.mode & EXECUTABLE
    kind = f"{file.role.name} {stat.S_IFMT(inode.mode)} {bool(may_run)} {content.form} {content.size_bytes}"
    return _digest(os.fsencode(kind), file.link.name, content.inline, content.ref)


def _digest(*parts: bytes) -> bytes:
    return blake3(b"".join(len(part).to_bytes(8) + part for part in parts)).digest()
