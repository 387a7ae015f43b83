"""Keeps this device's links, and decides what each shows.

A link is to one file or directory at one path, and shows nothing unless that very one is there. A save keeps a file the
same. Deleting it ends the link for good, since a new file that soon takes the name counts as a save everywhere else.
"""

import hmac
import logging
import os
import secrets
import time
from contextlib import suppress
from urllib.parse import quote

from oceanfs.api.webdav import LINK_PREFIX, CreateLink, ListLinks, RevokeLink, SharedLink
from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.commands.webdav.server_process import WebdavProcess
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import Invalid, NotFound, OceanError
from oceanfs.filesystem.by_path.places import PathPlace, Places
from oceanfs.statedir.webdav_files import KeptLink, keep_links, kept_links
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import FsError, Ino, Link
from oceanfs.volume.layers import is_local

log = logging.getLogger(__name__)

MAX_LINKS = 256
MAX_DAYS = 3650
SECRET_BYTES = 24


class SharedLinks:
    """The links that have not expired or been revoked."""

    def __init__(self, context: Context) -> None:
        self._state, self._workspace = context.state, context.device.require_workspace()
        self._layers, self._places = self._workspace.working.layers, Places(self._workspace)
        self._links: list[KeptLink] = []
        try:
            self._links = list(kept_links(self._state))
        except (Malformed, OSError) as error:
            log.warning("no link is served: %s", error)
        self._workspace.working.names.on_deletion = self._note_deletion

    @property
    def current(self) -> list[KeptLink]:
        return [link for link in self._links if link.expires_ns > time.time_ns()]

    async def run(self) -> None:
        """Notices what other devices delete."""
        view = self._workspace.view
        while True:
            self._end_deleted()
            shown = view.steps_made
            await self._workspace.changed.until(lambda: self._links and view.steps_made != shown)  # noqa: B023

    def create(self, path: bytes, duration_s: float) -> KeptLink:
        place = None
        with suppress(FsError):
            place = self._places.followed(self._places.find(path))
        if place is None:
            raise NotFound(f"There is no file or directory {quoted(path)} in the volume; check the path.")
        if not isinstance(ino := place.node, int):
            raise Invalid("A link shows only the present; copy that out of .snapshots, and link to the copy.")
        if not 0 < duration_s <= MAX_DAYS * 86_400:
            raise Invalid(f"A link lasts for up to {MAX_DAYS:,} days; choose another --expires.")
        if len(self.current) >= MAX_LINKS:
            raise OceanError(f"This device has {MAX_LINKS} links already; revoke one, or link to a directory.")
        lineage, expires_ns = self._layers.tree_of(ino).lineage_of(ino), time.time_ns() + int(duration_s * 10**9)
        name, secret = secrets.token_hex(4), secrets.token_urlsafe(SECRET_BYTES)
        link = KeptLink(name, secret, os.fsdecode(place.path), lineage, place.is_directory, expires_ns)
        self._keep([*self.current, link])
        return link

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
        if (ino := self.target_of(link := self.require(secret))) is None:
            raise NotFound("There is nothing at that path.")
        return self._places.confined_to(ino, os.fsencode(os.path.basename(link.path)))

    def target_of(self, link: KeptLink) -> Ino | None:
        ino = self._layers.find(os.fsencode(link.path))
        return ino if ino is not None and ino == self._holder_of(link) else None

    def _holder_of(self, link: KeptLink) -> Ino | None:
        """Finds the linked file's latest save, wherever it is."""
        lineage = Ino(link.lineage)
        return (self._layers.local if is_local(lineage) else self._layers.shared).current_of(lineage)

    def _is_deleted(self, link: KeptLink) -> bool:
        with suppress(MissingBlock):
            return self._holder_of(link) is None
        return False

    def _note_deletion(self, name: Link) -> None:
        if self._links and os.fsdecode(name.name) in (link.path.rpartition("/")[2] for link in self._links):
            self._end_deleted()

    def _end_deleted(self) -> None:
        if any(map(self._is_deleted, self._links)):
            self._links = [link for link in self.current if not self._is_deleted(link)]
            try:
                keep_links(self._state, self._links)
            except OSError as error:  # The deletion is done, and may be what frees the disk.
                log.warning("the end of a link could not be saved: %s", error)

    def _keep(self, links: list[KeptLink]) -> None:
        keep_links(self._state, links)
        self._links = links


async def _described(context: Context, link: KeptLink) -> SharedLink:
    name = "" if link.is_directory else quote(os.fsencode(os.path.basename(link.path)), safe="")
    url = (base := context.part(WebdavProcess).url) and f"{base}{LINK_PREFIX}{link.secret}/{name}"
    target = None
    with suppress(Unavailable):
        target = await context.device.fetcher.retrying(context.part(SharedLinks).target_of, link)
    return SharedLink(link.id, link.path, url, local_time(link.expires_ns), target is not None)


@handles(CreateLink)
async def create_link(context: Context, request: CreateLink) -> SharedLink:
    links = context.part(SharedLinks)
    if context.part(WebdavProcess).url is None:
        raise OceanError("Links are served by WebDAV, which is off; run `oceanfs-ctl serve --listen :7413` first.")
    link = await context.device.fetcher.retrying(links.create, os.fsencode(request.path), request.duration_s)
    await context.device.require_workspace().publisher.make_durable()  # or a crash could take the file, and so the link
    return await _described(context, link)


@handles(ListLinks)
async def list_links(context: Context, request: ListLinks) -> tuple[SharedLink, ...]:
    return tuple([await _described(context, link) for link in context.part(SharedLinks).current])


@handles(RevokeLink)
async def revoke_link(context: Context, request: RevokeLink) -> SharedLink:
    return await _described(context, context.part(SharedLinks).revoke(request.id))
