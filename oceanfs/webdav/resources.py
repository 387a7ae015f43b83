"""Files and directories as wsgidav's own handlers need them, which are those of LOCK, UNLOCK and OPTIONS."""

import re
from contextlib import suppress
from wsgiref.types import WSGIEnvironment

from wsgidav.dav_provider import DAVProvider, _DAVResource

from oceanfs.api.by_path import ABSENT, PathEntry, RemoteClient, WriteSmallFile
from oceanfs.api.webdav import FOLDERS_PREFIX
from oceanfs.errors import PreconditionFailed
from oceanfs.webdav.locks import DavLocks
from oceanfs.webdav.served_folder import ServedFolder
from oceanfs.webdav.urls import href, joined, shown, split_folder, stored

_APPLE = re.compile(r"WebDAVFS|WebDAVLib|CFNetwork|Darwin")


def client_of(environ: WSGIEnvironment) -> RemoteClient:
    """HTTP has no sessions, so a client is one program at one address."""
    agent = environ.get("HTTP_USER_AGENT", "")[:200]
    return RemoteClient(ascii((environ["REMOTE_ADDR"], agent)), decomposes=_APPLE.search(agent) is not None)


class DavResource(_DAVResource):  # type: ignore[misc]
    """An entry at the path by which a client reached it."""

    def __init__(self, path: str, entry: PathEntry, environ: WSGIEnvironment) -> None:
        super().__init__("/" + shown(path), entry.is_directory, environ)
        self.volume_path, self.entry = path, entry

    def get_ref_url(self) -> str:
        """Locks go by this, so it is the same through any symlink or spelling."""
        return href(self.entry.real_path, is_directory=self.is_collection)

    def get_href(self) -> str:
        address: str = self.provider.address_of(self.volume_path, self.entry)
        return address

    def get_content_length(self) -> int | None:
        return None if self.is_collection else self.entry.size_bytes

    def get_etag(self) -> str | None:
        return None if self.is_collection else self.entry.tag

    def support_etag(self) -> bool:
        return not self.is_collection

    def support_ranges(self) -> bool:
        return not self.is_collection

    def prevent_locking(self) -> bool:
        return ".snapshots" in self.entry.real_path.split("/")

    def create_empty_resource(self, name: str) -> "DavResource":
        """Locking a free name makes a file there. If another has just been made, that one is locked."""
        provider, path = self.provider, joined(self.volume_path, stored(name))
        provider.check_locks(self.environ, self.entry.real_path)
        with suppress(PreconditionFailed):
            provider.folder.call(WriteSmallFile(path, client_of(self.environ), "", ABSENT))
        made: DavResource | None = provider.resource_at(path, self.environ)
        if made is None:
            raise PreconditionFailed("The file was deleted meanwhile; try again.")
        return made


class FolderProvider(DAVProvider):  # type: ignore[misc]
    """One folder's resources and locks."""

    def __init__(self, folder: ServedFolder, name: str | None, *, read_only: bool) -> None:
        super().__init__()
        self.folder, self._name, self._read_only = folder, name, read_only
        self.top = "" if name is None else FOLDERS_PREFIX + name
        """The path in this server's URLs at which the folder's own paths begin."""
        self.set_share_path("/")
        self.lock_manager = DavLocks(folder)

    def is_readonly(self) -> bool:
        return self._read_only

    def address_of(self, path: str, entry: PathEntry) -> str:
        return href(joined(self.top, path).rstrip("/"), is_directory=entry.is_directory)

    def own_path(self, path: str) -> str | None:
        """Turns a URL's path into this folder's, or into None if it is another folder's."""
        name, below = split_folder(path)
        return below if name == self._name else None

    def get_resource_inst(self, path: str | None, environ: WSGIEnvironment) -> DavResource | None:
        return None if path is None else self.resource_at("/".join(map(stored, path.strip("/").split("/"))), environ)

    def resource_at(self, path: str, environ: WSGIEnvironment) -> DavResource | None:
        found = self.folder.look_up(path)
        return None if found is None or found.entry is None else DavResource(path, found.entry, environ)

    def check_locks(self, environ: WSGIEnvironment, real_path: str, depth: str = "0") -> None:
        """Refuses a change to what is locked, unless the request has the lock's token."""
        if self.lock_manager.are_any:
            tokens, user = environ["wsgidav.ifLockTokenList"], environ["wsgidav.user_name"]
            self.lock_manager.check_write_permission(
                url=href(real_path), depth=depth, token_list=tokens, principal=user
            )
