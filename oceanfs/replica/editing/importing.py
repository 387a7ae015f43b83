"""`import`: copies a tree of this machine into the volume, with its links, holes, times, owners and xattrs."""

import os
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import trio

from oceanfs.errors import OceanError
from oceanfs.replica.editing.host_tree import Data, End, Entry, Piece, Skipped, read_tree
from oceanfs.replica.editing.side_edit import SideEdit
from oceanfs.replica.folder import Folder
from oceanfs.volume.file_draft import FileDraft, content_of
from oceanfs.volume.inode import ROOT, Content, FsError, Ino, Inode, Link, Owner, clamp_time, own_directory
from oceanfs.volume.names import check_name
from oceanfs.volume.records import Records
from oceanfs.volume.saves import vacant_lineage

STEP_PIECES, STEP_BYTES = 128, 2 << 20
UPDATE_KEYS, UPDATE_BYTES = 20_000, 128 << 20


@dataclass(slots=True)
class Copied:
    entries: int = 0
    size_bytes: int = 0
    skipped: list[Skipped] = field(default_factory=list)
    ignored: int = 0


async def import_tree(folder: Folder, source: bytes, path: bytes, owner: Owner, avoid: set[bytes]) -> Copied:
    """Makes `path` a copy of `source`. What is there already stays, but for files of the same name.

    A file given with a directory's path goes into that directory.
    """
    is_directory = stat.S_ISDIR((await trio.to_thread.run_sync(os.lstat, source)).st_mode)
    edit = await folder.fetcher.retrying(SideEdit, folder)
    if not is_directory and await edit.do(_is_directory, edit.records, path):
        path = os.path.join(path, os.path.basename(source))
    importer = _Importer(edit.records, folder, owner)
    await edit.do(importer.make_way, path)
    pieces, published_bytes = read_tree(source, avoid), 0
    while step := await trio.to_thread.run_sync(_next_step, pieces):
        for piece in step:
            folder.require_room(len(piece.data) if isinstance(piece, Data) else 0)
            await edit.do(importer.take, piece)
        if len(edit.records.draft) >= UPDATE_KEYS or importer.copied.size_bytes - published_bytes >= UPDATE_BYTES:
            await edit.publish()
            published_bytes = importer.copied.size_bytes
    await edit.publish()
    return importer.copied


def _is_directory(records: Records, path: bytes) -> bool:
    ino = records.find(path)
    return ino is not None and records[ino].is_directory


def _next_step(pieces: Iterator[Piece]) -> list[Piece]:
    step, size_bytes = [], 0
    for piece in pieces:
        step.append(piece)
        size_bytes += len(piece.data) if isinstance(piece, Data) else 0
        if len(step) >= STEP_PIECES or size_bytes >= STEP_BYTES:
            break
    return step


class _Importer:
    """A file gets its name only once all of it has been read, so an interrupted import leaves no half files."""

    def __init__(self, records: Records, folder: Folder, owner: Owner) -> None:
        self._records, self._forest, self._numbers, self._owner = records, folder.forest, folder.working.numbers, owner
        self._top: Link | None = None
        self._directories: list[Ino] = []
        """From the top down to the one being read."""
        self._linked: dict[tuple[int, int], Ino] = {}
        self._file: tuple[Entry, FileDraft] | None = None
        self.copied = Copied()

    def make_way(self, path: bytes) -> None:
        records, parent, now_ns = self._records, ROOT, time.time_ns()
        names = path.split(b"/") if path else []
        for name in names:
            try:
                check_name(name)
            except FsError:
                raise OceanError(f"{os.fsdecode(name)!r} cannot be a name in the volume; choose another.") from None
        for name in names[:-1]:
            child = records.entry(parent, name)
            if child is None:
                child = self._numbers.take()
                records.put_inode(child, own_directory(now_ns))
                records.link(child, Link(parent, name), now_ns)
            if not records[child].is_directory:
                raise OceanError(f"{os.fsdecode(name)!r} in the volume is not a directory; choose another path.")
            parent = child
        self._top = Link(parent, names[-1]) if names else None

    def take(self, piece: Piece) -> None:
        match piece:
            case Entry() if piece.depth > len(self._directories):
                pass  # its directory was skipped
            case Entry() if stat.S_ISREG(piece.status.st_mode):
                self._file = piece, FileDraft(self._forest, Content())
            case Entry():
                self._add(piece, content_of(self._forest, piece.target))
            case Data(offset, data) if self._file is not None:
                self._file[1].write(offset, data)
            case End(size_bytes) if self._file is not None:
                self._file[1].truncate(size_bytes)
                self._add(self._file[0], self._file[1].content())
                self._file = None
            case Skipped():
                self._file = None
                self.copied.skipped.append(piece)

    def _add(self, entry: Entry, content: Content) -> None:
        records, status, is_directory = self._records, entry.status, stat.S_ISDIR(entry.status.st_mode)
        del self._directories[entry.depth :]
        link = Link(self._directories[-1], os.path.basename(entry.path)) if entry.depth else self._top
        occupant = ROOT if link is None else records.entry(*link)
        if occupant is not None and records[occupant].is_directory != is_directory:
            kind = "a file" if is_directory else "a directory"
            self.copied.skipped.append(Skipped(entry.path, f"the volume has {kind} of that name"))
            return
        lineage = None
        if link is not None and occupant is not None and not is_directory:
            lineage = vacant_lineage(records, occupant)
            records.remove(occupant, link)
            occupant = None
        ino = occupant or self._linked.get((status.st_dev, status.st_ino)) or self._numbers.take()
        self._put(ino, entry, content)
        if link is not None and occupant is None:
            records.link(ino, link, None if entry.depth else time.time_ns())
        if lineage is not None and stat.S_ISREG(status.st_mode) and status.st_nlink == 1:
            records.succeed(ino, lineage)
        if is_directory:
            self._directories.append(ino)
        elif status.st_nlink > 1:
            self._linked[status.st_dev, status.st_ino] = ino
        self.copied.entries += 1
        self.copied.size_bytes += content.stored_bytes if stat.S_ISREG(status.st_mode) else 0

    def _put(self, ino: Ino, entry: Entry, content: Content) -> None:
        status = entry.status
        inode = (self._records.inode(ino) or Inode(0, 0, 0, 0, 0, 0))._replace(
            mode=status.st_mode,
            uid=self._owner.stored_uid(status.st_uid),
            gid=self._owner.stored_gid(status.st_gid),
            atime_ns=clamp_time(status.st_atime_ns),
            mtime_ns=clamp_time(status.st_mtime_ns),
            ctime_ns=time.time_ns(),
            rdev=status.st_rdev,
            content=content,
        )
        self._records.put_inode(ino, inode)
        for name, value in entry.xattrs.items():
            self._records.set_xattr(ino, name, value)
