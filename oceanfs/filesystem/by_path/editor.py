"""Changes the working copy by path, one name at a time.

Like the mount's handlers, each method either makes its whole change or raises having made none, so that it can be run
again once a block is fetched or room is made.
"""

import errno
import stat
import time
from collections.abc import Mapping
from dataclasses import dataclass

from oceanfs.api.by_path import ABSENT, RemoteClient, SavedFile
from oceanfs.errors import NotAllowed, PreconditionFailed
from oceanfs.filesystem.by_path.announcing import Announcer
from oceanfs.filesystem.by_path.client_reads import ClientReads
from oceanfs.filesystem.by_path.folder_nodes import FolderNodes
from oceanfs.filesystem.by_path.places import MAX_TARGET_BYTES, PathPlace, Places, in_form
from oceanfs.filesystem.by_path.properties import PROPERTIES, with_changes
from oceanfs.filesystem.privileges import without_privileges
from oceanfs.filesystem.stale_saves import UnseenVersion, keep_as_conflict
from oceanfs.filesystem.xattrs import CAPABILITIES, is_listed
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.acl import ACCESS_ACL
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.file_draft import content_of
from oceanfs.volume.inode import MOUNTING_USER, ROOT, FsError, Ino, Inode, Link
from oceanfs.volume.names import check_name
from oceanfs.volume.working import Attributes

UMASK = 0o022
_WRITE_BITS = 0o222


@dataclass(frozen=True, slots=True)
class Upload:
    """A nameless file that is to take a path."""

    path: bytes
    client: RemoteClient
    expected: str | None
    ino: Ino
    tag_at_start: bytes
    """The tag of the file that it is to replace, or empty if there was none."""
    vacated: UnseenVersion | None


class ClientEditor:
    """Makes, replaces, moves and removes files and directories for remote clients, in one folder."""

    def __init__(self, folder: FolderNodes, places: Places) -> None:
        self._folder, workspace = folder, folder.workspace
        self._workspace, self._working, self._places = workspace, workspace.working, places
        self._layers, self._names, self._files = self._working.layers, self._working.names, self._working.files
        self.announcer, self.reads = Announcer(workspace), ClientReads(workspace)

    def destination(self, path: bytes, client: RemoteClient) -> PathPlace:
        """Finds a name that is about to be made or replaced."""
        place = self._places.find(path)
        if place.node is None and client.decomposes:
            assert place.above is not None
            place = self._places.exactly(place.above, in_form("NFC", place.name))
        self.require_changeable(place)
        check_name(place.name)
        return place

    def existing(self, path: bytes, expected: str | None = None) -> PathPlace:
        """Finds a name that a client can see. It may be a symlink's."""
        shown = self._places.followed(place := self._places.find(path))
        self._require_tag(shown, expected)
        if shown is None:
            raise FsError(errno.ENOENT)
        return place

    def begin_upload(self, path: bytes, client: RemoteClient, expected: str | None) -> Upload:
        place = self._file_to_save(path, client, expected)
        tag = b"" if place.node is None else tag_of(self._places.whole(place))
        ino = self._names.create_unnamed(place.link.parent, self._new_inode(stat.S_IFREG | 0o666), UMASK)
        self._files.uploads.add(ino)
        return Upload(path, client, expected, ino, tag, self.reads.vacated(client.id, place.link))

    def write(self, upload: Upload, offset: int, data: bytes) -> None:
        self._workspace.require_room(len(data))
        self._working.write(upload.ino, offset, data, time.time_ns())

    def finish_upload(self, upload: Upload, mtime_ns: int | None, original: PathPlace | None = None) -> SavedFile:
        """With an `original`, the upload is a copy of that file from another folder."""
        place, client = self._file_to_save(upload.path, upload.client, upload.expected), upload.client.id
        self._files.flush(upload.ino)
        is_checked = upload.expected is not None
        unseen = None if is_checked else self.reads.unseen(client, place.link, upload.tag_at_start) or upload.vacated
        now_ns = time.time_ns()
        self._working.set_attributes(upload.ino, Attributes(mtime_ns=now_ns if mtime_ns is None else mtime_ns), now_ns)
        if original is not None or place.node is not None:
            self._take_attributes(upload.ino, original or place)
        saved = self._save(upload.ino, place.link, client, unseen)
        return SavedFile(tag_of(saved).hex(), is_new=place.node is None)

    def end_upload(self, ino: Ino) -> None:
        """Frees the file unless it has got its name."""
        self._files.uploads.discard(ino)
        self._working.free_if_unused(ino)

    def make_directory(self, path: bytes, client: RemoteClient) -> None:
        if self._places.find(path).node is not None:
            raise FsError(errno.EEXIST)
        link = self.destination(path, client).link
        with self.announcer.changing_names(link):
            self._names.create(link, self._new_inode(stat.S_IFDIR | 0o777), UMASK)

    def remove(self, place: PathPlace, client: RemoteClient) -> None:
        self.require_changeable(place)
        unseen = self.reads.unseen(client.id, place.link)
        with self.announcer.changing_names(place.link):
            if place.is_shared and place.folder is self._folder and not place.is_absent:
                self._remove_at_once(place.link)
            else:
                self._names.remove(place.link, time.time_ns(), directory=place.is_directory)
        self.reads.note_departure(client.id, unseen)

    def _remove_at_once(self, top: Link) -> None:
        """For a shared directory that is not covered yet. A file that went before it would go for the guests too."""
        layers, now_ns = self._layers, time.time_ns()
        found = [(top, layers.lookup(*top) or ROOT, True)]
        for _, directory, is_directory in found:
            below = layers.entries(directory) if is_directory else ()
            found += [(Link(directory, name), ino, layers.inode(ino).is_directory) for name, ino in below]
        with layers.change():
            for link, _, is_directory in reversed(found):
                self._names.remove(link, now_ns, directory=is_directory)

    def check_transfer(self, source: PathPlace, target: PathPlace, *, overwrite: bool) -> None:
        """Refuses a move or a copy before anything is removed to make way for it."""
        shown = self._places.followed(source) or source
        if any(each.is_within(target) for each in (source, shown)) or target.is_within(source):
            raise FsError(errno.ELOOP)
        if target.node is not None and not overwrite:
            raise PreconditionFailed("Something is already at the destination; allow overwriting, or choose another.")
        if target.node is not None:
            self._require_replaceable(target)

    def move(self, source: PathPlace, target: PathPlace, client: RemoteClient) -> None:
        old, new, reads = source.link, target.link, self.reads
        set_aside = reads.unseen(client.id, old)
        replaced = reads.unseen(client.id, new) or reads.vacated(client.id, new)
        with self.announcer.changing_names(old, new):
            self._names.rename(old, new, time.time_ns())
        reads.note_departure(client.id, set_aside)
        if source.is_file:
            self._note_saved(new, client.id, replaced)
            reads.note_move(client.id, old, new)

    def copy(self, source: PathPlace, target: PathPlace, client: RemoteClient) -> None:
        """Copies a file, a symlink, or a directory without its entries. Another folder's file must be uploaded."""
        link, original = target.link, self._places.whole(source)
        assert source.node is not None
        if source.folder is self._folder:
            if not self._folder.past.is_sure_to_last(source.node, original.content):
                raise Unavailable
            inode = self._new_inode(original.mode)._replace(content=original.content)
        elif source.is_file:
            raise FsError(errno.EXDEV)
        else:
            inode = self._new_inode(stat.S_IFMT(original.mode) | original.mode & 0o777)
            if source.is_symlink:
                leads_to = source.folder.read(original.content, 0, MAX_TARGET_BYTES)
                inode = inode._replace(content=content_of(self._workspace.node_store, leads_to))
        if source.is_file:
            unseen = self.reads.unseen(client.id, link)
            ino = self._names.create_unnamed(link.parent, inode)
            try:
                self._take_attributes(ino, source)
                self._save(ino, link, client.id, unseen)
            finally:
                self._working.free_if_unused(ino)
        elif source.is_directory or source.is_symlink:
            with self.announcer.changing_names(link), self._layers.change():
                # A copy of a directory that cannot be written must still take its entries.
                ino = self._names.create(link, inode._replace(mode=inode.mode | stat.S_IRWXU))
                self._take_xattrs(ino, source)

    def set_properties(self, path: bytes, changes: Mapping[str, str | None], mtime_ns: int | None) -> None:
        if (place := self._places.followed(self._places.find(path))) is None:
            raise FsError(errno.ENOENT)
        _require_real(place)
        self._require_own(place.folder)
        ino, now_ns = place.ino, time.time_ns()
        data = with_changes(stored := self._layers.tree_of(ino).xattr(ino, PROPERTIES), changes)
        self._workspace.require_room(len(data or b""))
        with self.announcer.changing_attributes(ino, PROPERTIES), self._layers.change():
            if changes and data != stored:
                self._working.set_xattr(ino, PROPERTIES, data, now_ns)
            if mtime_ns is not None:
                self._working.set_attributes(ino, Attributes(mtime_ns=mtime_ns), now_ns)

    def _file_to_save(self, path: bytes, client: RemoteClient, expected: str | None) -> PathPlace:
        """Finds the file at a path, or the free name."""
        shown = self._places.followed(self._places.find(path))
        self._require_tag(shown, expected)
        if shown is not None and shown.is_directory:
            raise FsError(errno.EISDIR)
        if shown is not None:
            _require_real(shown)
        place = self.destination(path, client)
        if place.node is not None:
            self._require_replaceable(place)
        return place

    def _save(self, unnamed: Ino, link: Link, client: str, unseen: UnseenVersion | None) -> Inode:
        saved = self._layers.inode(unnamed)
        with self.announcer.changing_names(link):
            self._names.save_as(unnamed, link, time.time_ns())
        self._names.note_new_name(link, time.time_ns())
        self._note_saved(link, client, unseen)
        return saved

    def _note_saved(self, link: Link, client: str, unseen: UnseenVersion | None) -> None:
        if (ino := self._layers.lookup(*link)) is None:
            return
        self._files.flush(ino)
        saved = self._layers.inode(ino)
        if unseen is not None and unseen.link == link and unseen.inode.content != saved.content:
            keep_as_conflict(self._working, unseen)
        self.reads.note_write(client, link, saved)
        self._files.recent_writes.note(ino)

    def _take_attributes(self, ino: Ino, source: PathPlace) -> None:
        assert source.inode is not None
        wanted = Attributes(without_privileges(source.inode.mode), source.inode.uid, source.inode.gid)
        if source.folder is not self._folder:
            wanted = Attributes(source.inode.mode & 0o777)
        with self._layers.change():
            self._working.set_attributes(ino, wanted, time.time_ns())
            self._layers.tree_of(ino).set_xattr(ino, ACCESS_ACL, None)  # which its directory may have passed on
            self._take_xattrs(ino, source)

    def _take_xattrs(self, ino: Ino, source: PathPlace) -> None:
        """Owners and ACLs do not cross between folders, since one of the two has other people's."""
        assert source.node is not None
        for name, value in source.folder.xattrs(source.node).items():
            may_cross = source.folder is self._folder or name.startswith(b"user.")
            if is_listed(name, 0) and name != CAPABILITIES and may_cross:
                self._layers.tree_of(ino).set_xattr(ino, name, value)

    def _require_own(self, folder: FolderNodes) -> None:
        if folder is not self._folder:
            raise FsError(errno.EXDEV)

    def require_changeable(self, place: PathPlace) -> None:
        self._require_own(place.name_folder)
        self._workspace.require_writable()
        _require_real(place)
        if not self._layers.inode(place.link.parent).mode & _WRITE_BITS:
            raise FsError(errno.EACCES)

    def _require_replaceable(self, place: PathPlace) -> None:
        """A client cannot see a special file, or a symlink that leads nowhere, so it cannot mean to replace one."""
        if self._places.followed(place) is None:
            raise FsError(errno.EPERM)
        if place.inode is not None and not place.inode.mode & _WRITE_BITS:
            raise FsError(errno.EACCES)
        if self._files.in_progress.is_writing(place.ino):  # The rest of that program's work would go to no file.
            raise FsError(errno.ETXTBSY)

    def _require_tag(self, place: PathPlace | None, expected: str | None) -> None:
        if expected is not None and expected != (ABSENT if place is None else tag_of(self._places.whole(place)).hex()):
            raise PreconditionFailed("The file has changed meanwhile; read it again.")

    def _new_inode(self, mode: int) -> Inode:
        self._workspace.require_room()
        now_ns = time.time_ns()
        return Inode(mode, MOUNTING_USER, MOUNTING_USER, now_ns, now_ns, now_ns)


def _require_real(place: PathPlace) -> None:
    """A client takes a symlink for a second copy. It would empty that, or put stale content back in it."""
    if place.is_aliased:
        raise NotAllowed(f"That path leads through a symlink, so it is read-only; change {quoted(place.path)} instead.")
