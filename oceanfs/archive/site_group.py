"""Packs across sites: how safe each is, reading it from whichever answer, and writing the fragments that are due."""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import count
from typing import TypeVar

import trio

from oceanfs.archive import code
from oceanfs.archive.objects import LABEL_BYTES, Fragment, Pack
from oceanfs.archive.site import ArchiveSite
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity

T = TypeVar("T")
Piece = bytes | memoryview
Source = tuple[ArchiveSite, Fragment]
Uploads = dict[ArchiveSite, tuple[str, bytes]]
"""For each site, the name and the bytes of an object to put there."""

RANGE_PATIENCE_S, PACK_PATIENCE_S = 1.5, 10
"""How long a site may take before another is asked as well."""
SLOW_S, LOOKING_S = 60, 30


class UnreadablePack(OceanError):
    """Too few sound fragments of a pack can be reached."""

    def __init__(self) -> None:
        super().__init__("Too few of the archive's targets have that; see `oceanfs-ctl archive status`.")


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[object]]) -> None:
    """Does the work for all the items concurrently."""
    async with ungrouped_nursery() as nursery:
        for item in items:
            nursery.start_soon(work, item)


@asynccontextmanager
async def ungrouped_nursery() -> AsyncIterator[trio.Nursery]:
    """Opens a nursery that raises its first error itself, rather than a group, so that it reads as a sentence."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except ExceptionGroup as group:
        if all(isinstance(each, OceanError | OSError) for each in group.exceptions):
            raise group.exceptions[0] from None
        raise


class SiteGroup:
    """The sites of one archive, of which any `need` can restore a pack."""

    def __init__(self, need: int, sites: Sequence[ArchiveSite], leaving: Sequence[ArchiveSite] = ()) -> None:
        """Nothing is written to sites that are `leaving`, and what they hold counts until it is deleted."""
        self.need, self.sites, self.leaving, self.all = need, sites, leaving, [*sites, *leaving]

    @property
    def away(self) -> list[ArchiveSite]:
        """The sites that do not answer, other than those that are leaving."""
        return [site for site in self.sites if not site.answers]

    def spare(self, pack: Pack) -> int:
        """Returns how many more sites, whichever they are, can be lost. It is negative if the pack cannot be read."""
        needs = {each.need for site in self.all for each in site.sound_fragments(pack)} or {self.need}
        return max(len(_distinct(pack, need, self.all)) - need for need in needs)

    def placed(self, pack: Pack) -> dict[ArchiveSite, Fragment]:
        """Returns the sound fragments of the present coding, a different one for each site that has any."""
        return _distinct(pack, self.need, self.sites)

    def filled(self, pack: Pack) -> dict[ArchiveSite, Fragment]:
        """Is as `placed`, with the fragments in cold storage. To replace those would only have them moved again."""
        return _distinct(pack, self.need, self.sites, or_cold=True)

    def due(self, pack: Pack) -> dict[ArchiveSite, Fragment]:
        """Chooses a fragment that no other site has, for each site that lacks one and would take it."""
        placed = self.filled(pack)
        taken = {each.number for each in placed.values()}
        lacking = [(place, site) for place, site in enumerate(self.sites) if site not in placed]
        free = (number for number in count() if number not in taken and number not in dict(lacking))
        numbers = {site: next(free) if place in taken else place for place, site in lacking}
        return {site: Fragment(pack, self.need, number) for site, number in numbers.items() if site.accepts}

    async def prepare(self, pack: Pack, body: bytes, volume: Aguid, archiver: Identity) -> Uploads:
        due = self.due(pack)

        def labelled() -> Uploads:
            coded = code.encode(body, self.need, [each.number for each in due.values()])
            return {site: (one.name, one.labelled(volume, archiver, coded[one.number])) for site, one in due.items()}

        return await trio.to_thread.run_sync(labelled)

    @staticmethod
    async def send(objects: Uploads) -> None:
        await for_each((site for site in objects if site.accepts), lambda site: site.put(*objects[site]))

    async def look_for(self, pack: Pack) -> None:
        """If too few sites are known to have a pack, asks those that are away, which may be back or not yet asked."""

        async def ask(site: ArchiveSite) -> None:
            await site.survey(unless_known=True)
            if self.spare(pack) >= 0:
                limit.cancel()

        if self.spare(pack) < 0:
            with trio.move_on_after(LOOKING_S) as limit:
                await for_each(self.all, ask)

    async def verify(self, pack: Pack) -> bytes | None:
        """Reads back every fragment. Returns the body, if enough are sound."""
        found: dict[int, dict[int, Piece]] = {}

        async def check(source: Source) -> None:
            if (payload := await ArchiveSite.read_fragment(*source)) is not None:
                found.setdefault(source[1].need, {})[source[1].number] = payload

        await for_each([(site, each) for site in self.all if site.answers for each in site.fragments(pack)], check)
        for need, fragments in found.items():
            if len(fragments) >= need:
                return await trio.to_thread.run_sync(_joined, fragments, need, pack.size_bytes)
        return None

    async def read(self, pack: Pack) -> bytes:
        """Returns a pack's whole body, from fragments that verify."""
        for need, sources in self._sources(pack).items():
            if len(found := await _any(need, sources, ArchiveSite.read_fragment, PACK_PATIENCE_S)) == need:
                return await trio.to_thread.run_sync(_joined, found, need, pack.size_bytes)
        raise UnreadablePack

    async def read_range(self, pack: Pack, start: int, stop: int) -> bytes:
        """Returns part of a pack's body, which the caller must verify."""
        for need, sources in self._sources(pack).items():
            width = code.column_bytes(pack.size_bytes, need)
            edges = {column: column * width for column in range(start // width, (stop - 1) // width + 1)}
            ranges = [(column, max(start - edge, 0), min(stop - edge, width)) for column, edge in edges.items()]
            with suppress(UnreadablePack):
                return b"".join([await _read_column(sources, *each) for each in ranges])
        raise UnreadablePack

    def _sources(self, pack: Pack) -> dict[int, list[Source]]:
        """Lists the fragments of each coding, the likeliest first. One that seemed damaged may be sound by now."""
        sources = [(site, each) for site in self.all for each in site.fragments(pack)]
        by_need: dict[int, list[Source]] = {}
        for source in sorted(sources, key=lambda source: (_is_doubtful(*source), source[1].number)):
            by_need.setdefault(source[1].need, []).append(source)
        return {need: found for need, found in by_need.items() if len({each.number for _, each in found}) >= need}


def _distinct(
    pack: Pack, need: int, sites: Iterable[ArchiveSite], *, or_cold: bool = False
) -> dict[ArchiveSite, Fragment]:
    """Picks at most one sound fragment for each site, and no fragment twice."""
    found: dict[ArchiveSite, Fragment] = {}
    for site in sites:
        sound = site.sound_fragments(pack, or_cold=or_cold)
        if new := [each for each in sound if each.need == need and each not in found.values()]:
            found[site] = min(new, key=lambda each: each.number)
    return found


def _is_doubtful(site: ArchiveSite, fragment: Fragment) -> bool:
    is_lost = not site.answers or fragment.name in site.unsound or site.is_cold(fragment.name)
    return is_lost or trio.current_time() < site.slow_until_s


def _joined(fragments: dict[int, Piece], need: int, size_bytes: int) -> bytes:
    columns = code.decode(fragments, need)
    width = len(columns[0])
    return b"".join(memoryview(each)[: max(size_bytes - place * width, 0)] for place, each in enumerate(columns))


async def _read_column(sources: list[Source], column: int, start: int, stop: int) -> Piece:
    async def read(site: ArchiveSite, fragment: Fragment) -> bytes | None:
        data = await site.get(fragment.name, LABEL_BYTES + start, stop - start)
        return data if data is not None and len(data) == stop - start else None

    need = sources[0][1].need
    for site, fragment in sources:
        if fragment.number == column and not _is_doubtful(site, fragment):
            with trio.move_on_after(RANGE_PATIENCE_S):
                if (data := await read(site, fragment)) is not None:
                    return data
            site.slow_until_s = trio.current_time() + SLOW_S
    found = await _any(need, sorted(sources, key=lambda source: _is_doubtful(*source)), read, RANGE_PATIENCE_S)
    if column in found:
        return found[column]
    if len(found) < need:
        raise UnreadablePack
    return (await trio.to_thread.run_sync(partial(code.decode, found, need)))[column]


async def _any(
    need: int,
    sources: list[Source],
    read: Callable[[ArchiveSite, Fragment], Awaitable[Piece | None]],
    patience_s: float,
) -> dict[int, Piece]:
    """Asks as few as it takes to get `need` different fragments, and one more for each that fails or is slow."""
    found: dict[int, Piece] = {}
    waiting, running, impatience = deque(sources), 0, 0
    report, reports = trio.open_memory_channel[tuple[int, Piece | None]](len(sources))

    async def ask(site: ArchiveSite, fragment: Fragment) -> None:
        report.send_nowait((fragment.number, await read(site, fragment)))

    async with trio.open_nursery() as nursery:
        while len(found) < need and (waiting or running):
            if waiting and len(found) + running < need + impatience:
                nursery.start_soon(ask, *waiting.popleft())
                running += 1
                continue
            with trio.move_on_after(patience_s) as limit:
                number, piece = await reports.receive()
                running -= 1
                if piece is not None:
                    found[number] = piece
            impatience += limit.cancelled_caught
        nursery.cancel_scope.cancel()
    return found
