"""Keeps this device's links, and decides what each shows.

A link is to one file or directory at one path, and shows nothing unless that very one is there. A save keeps a file the
same. Deleting it ends the link for good, since a new file that soon takes the name counts as a save everywhere else.

The top folder keeps all the links, by paths from its root. A link follows its file's number into a shared
directory's own folder and back, so it goes on working.
"""

import hmac
import logging
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from urllib.parse import quote

from oceanfs.api.webdav import LINK_PREFIX, CreateLink, HasLink, ListLinks, RevokeLink, SharedLink
from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.commands.webdav.folders import PathFolder, fetching, top_of
from oceanfs.commands.webdav.server_process import WebdavProcess
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import Invalid, NotFound, NotLocal, OceanError
from oceanfs.filesystem.by_path.folder_nodes import FolderNodes
from oceanfs.filesystem.by_path.places import PathPlace
from oceanfs.statedir.webdav_files import KeptLink, keep_links, kept_links
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import FsError, Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.nesting_marks import number_after_unshare
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

MAX_LINKS = 256
MAX_DAYS = 3650
SECRET_BYTES = 24


class SharedLinks:
    """The links that have not expired or been revoked."""

    def __init__(self, context: Context) -> None:
        self._state, self._top = context.state, context.part(PathFolder)
        self._places = self._top.places
        self._links: list[KeptLink] = []
        try:
            self._links = list(kept_links(self._state))
        except (Malformed, OSError) as error:
            log.warning("no link is served: %s", error)

    @property
    def current(self) -> list[KeptLink]:
        return [link for link in self._links if link.expires_ns > time.time_ns()]

    async def watch(self, workspace: Workspace) -> None:
        """Notices what is deleted in one of the folders, here or on other devices."""
        view, workspace.working.names.on_deletion = workspace.view, self._note_deletion
        while True:
            self._end_deleted()
            shown = view.steps_made
            await workspace.changed.until(lambda: self._links and view.steps_made != shown)  # noqa: B023

    def create(self, path: bytes, duration_s: float) -> tuple[KeptLink, Workspace]:
        place = None
        with suppress(FsError):
            place = self._places.followed(self._places.find(path))
        if place is None:
            raise NotFound(f"There is no file or directory {quoted(path)} in the volume; check the path.")
        if not isinstance(place.node, int):
            raise Invalid("A link shows only the present; copy that out of .snapshots, and link to the copy.")
        if not 0 < duration_s <= MAX_DAYS * 86_400:
            raise Invalid(f"A link lasts for up to {MAX_DAYS:,} days; choose another --expires.")
        if len(self.current) >= MAX_LINKS:
            raise OceanError(f"This device has {MAX_LINKS} links already; revoke one, or link to a directory.")
        with place.name_folder:
            ino, layers = _named_inode(place), place.name_folder.workspace.working.layers
            lineage, expires_ns = layers.tree_of(ino).lineage_of(ino), time.time_ns() + int(duration_s * 10**9)
        name, secret = secrets.token_hex(4), secrets.token_urlsafe(SECRET_BYTES)
        link = KeptLink(name, secret, os.fsdecode(place.path), lineage, place.is_directory, expires_ns)
        self._keep([*self.current, link])
        return link, place.name_folder.workspace

    def revoke(self, id_or_url: str) -> KeptLink:
        for link in self.current:
            if id_or_url == link.id or LINK_PREFIX + link.secret in id_or_url:
                self._keep([each for each in self.current if each != link])
                return link
        raise NotFound(f"This device has no link {id_or_url!r}; see `oceanfs-ctl link list`.")

    def require(self, secret: str) -> KeptLink:
        for link in self.current:
            if hmac.compare_digest(link.secret.encode(), os.fsencode(secret)):
                return link
        raise NotFound("There is nothing at that path.")

    def top_of(self, secret: str) -> PathPlace:
        if (place := self.target_of(self.require(secret))) is None:
            raise NotFound("There is nothing at that path.")
        return self._places.confined_to(place)

    def target_of(self, link: KeptLink) -> PathPlace | None:
        if (place := self._places.find_exactly(os.fsencode(link.path))) is None or not isinstance(place.node, int):
            return None
        with place.name_folder:
            holders = (_holder_in(place.name_folder, each) for each in self._lineages(link))
            return place if _named_inode(place) in holders else None

    def _lineages(self, link: KeptLink) -> Iterator[Ino]:
        """Yields the numbers by which the linked file may be known now."""
        yield (lineage := Ino(link.lineage))
        for folder in self._top.shown_folders():
            ledger = folder.context.device.ledger
            for volume in (each.volume for each in ledger.roster.nested if each.ended):
                yield number_after_unshare(folder.do(ledger.chain.version, 0).id, volume, lineage)

    def _followed(self, link: KeptLink) -> KeptLink | None:
        """Returns the link with its file's present number, or None if that is deleted. A hidden copy does not count."""
        with suppress(MissingBlock):
            for lineage, folder in product(self._lineages(link), self._top.shown_folders()):
                if (ino := _holder_in(folder, lineage)) is not None:
                    above = folder.workspace.working.layers.ancestry(ino)
                    if not any(folder.is_covered(each.parent) for each in above):
                        return replace(link, lineage=lineage)
            if not self._is_between_folders(link):
                return None
        return link

    def _is_between_folders(self, link: KeptLink) -> bool:
        """Whether the link is into a shared directory whose own folder this device does not show now."""
        place = self._places.root()
        for name in os.fsencode(link.path).split(b"/")[:-1]:
            if not (place := self._places.exactly(place, name)).is_directory:
                break
            if place.is_shared and place.folder is place.name_folder:
                return True
        return False

    def _note_deletion(self, name: Link) -> None:
        if self._links and os.fsdecode(name.name) in (link.path.rpartition("/")[2] for link in self._links):
            self._end_deleted()

    def _end_deleted(self) -> None:
        if (left := [each for each in map(self._followed, self._links) if each is not None]) != self._links:
            self._links = left
            try:
                keep_links(self._state, self.current)
            except OSError as error:  # The deletion is done, and may be what frees the disk.
                log.warning("the end of a link could not be saved: %s", error)

    def _keep(self, links: list[KeptLink]) -> None:
        keep_links(self._state, links)
        self._links = links


def _holder_in(folder: FolderNodes, lineage: Ino) -> Ino | None:
    """Finds the linked file's latest save, wherever it is in a folder."""
    layers = folder.workspace.working.layers
    return (layers.local if is_local(lineage) else layers.shared).current_of(lineage)


def _named_inode(place: PathPlace) -> Ino:
    """A shared directory is known by its inode in the parent, which it had before and will have after."""
    return (place.is_shared and place.name_folder.workspace.working.layers.lookup(*place.link)) or place.ino


async def watch_links(context: Context) -> None:
    if (top := top_of(context)).device.workspace is not None:
        await top.part(SharedLinks).watch(context.device.require_workspace())


def _path_from_top(context: Context, path: str) -> bytes:
    if (names := context.part(PathFolder).shown.names_from_top()) is None:
        raise NotFound("This shared directory has been deleted here, so nothing in it can be linked.")
    if context.parent is not None and not names:
        raise NotFound("This folder is not shown in its parent at present; see `oceanfs-ctl status`.")
    return b"/".join([*names, os.fsencode(path)])


async def _described(context: Context, link: KeptLink, base: str | None) -> SharedLink:
    name = "" if link.is_directory else quote(os.fsencode(os.path.basename(link.path)), safe="")
    url = base and f"{base}{LINK_PREFIX}{link.secret}/{name}"
    target = None
    with suppress(Unavailable, NotLocal):
        target = await fetching(context.part(SharedLinks).target_of, link)
    return SharedLink(link.id, link.path, url, local_time(link.expires_ns), target is not None)


@handles(CreateLink)
async def create_link(context: Context, request: CreateLink) -> SharedLink:
    links = (top := top_of(context)).part(SharedLinks)
    if (base := await top.part(WebdavProcess).url_for_links()) is None:
        raise OceanError("Links are served by WebDAV, which is off; run `oceanfs-ctl serve --listen :7413` first.")
    link, workspace = await fetching(links.create, _path_from_top(context, request.path), request.duration_s)
    await workspace.publisher.make_durable()  # or a crash could take the file, and so the link
    return await _described(top, link, base)


@handles(ListLinks)
async def list_links(context: Context, request: ListLinks) -> tuple[SharedLink, ...]:
    base = await (top := top_of(context)).part(WebdavProcess).url_for_links()
    return tuple([await _described(top, link, base) for link in top.part(SharedLinks).current])


@handles(HasLink)
async def has_link(context: Context, request: HasLink) -> bool:
    with suppress(NotFound):
        return bool(context.part(SharedLinks).require(request.secret))
    return False


@handles(RevokeLink)
async def revoke_link(context: Context, request: RevokeLink) -> SharedLink:
    link = (top := top_of(context)).part(SharedLinks).revoke(request.id)
    return await _described(top, link, await top.part(WebdavProcess).url_for_links())
