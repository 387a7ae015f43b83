"""Fetches what each purge puts in place of the old versions, and follows admins' rulings on it."""

import logging
from contextlib import suppress
from dataclasses import replace

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.blocks.store import Store
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.purge import KnownPurge, Purge
from oceanfs.history.safeguard import REVIEW_NS
from oceanfs.history.spans import VersionSpan
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.past_keeper import PastKeeper
from oceanfs.peers.peers import Peers
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.transfer.replicator import Replicator

log = logging.getLogger(__name__)


class PurgeFollower:
    """Takes purges in order. No original goes before its substitute is whole here, so a lost purger loses nothing."""

    def __init__(
        self, store: Store, ledger: Ledger, keeper: PastKeeper, peers: Peers, fetcher: Fetcher, replicator: Replicator
    ) -> None:
        self._keeper, self._store, self._ledger, self._retained = keeper, store, ledger, ledger.retained
        self._peers, self._fetcher, self._replicator = peers, fetcher, replicator

    async def run(self) -> None:
        ledger = self._ledger

        def situation() -> object:
            return ledger.roster.purges, ledger.roster.rulings, len(ledger.chain.gaps), ledger.rewinds

        while True:
            seen = situation()
            self._follow_rulings()
            if not (group := self._next_group()) or ledger.chain.gaps:
                await ledger.changed.until_changed(situation, seen)
                continue
            try:
                await self._learn(group)
            except Unavailable:
                await self._fetcher.wait_to_retry()
            except Malformed:
                log.warning("a purge up to version %d makes no sense, and waits to be undone", group[-1].number)
                await ledger.changed.until_changed(situation, seen)

    def _follow_rulings(self) -> None:
        ledger, local = self._ledger, self._retained.local
        standing = tuple(each for each in local.purges if each.purge in ledger.roster.purges)
        if standing != local.purges:
            self._replicator.fetch_history_again()
            ledger.retain(replace(local, purges=standing))
        self._keeper.carry_out_purges()

    def _next_group(self) -> list[Purge]:
        """Returns purges that take effect together. Nobody keeps a root that a later one has replaced."""
        unknown = self._retained.purges.unknown
        obeyed = [place for place, each in enumerate(unknown, 1) if self._keeper.obeys(each)]
        return unknown[: max(obeyed, default=len(unknown))]

    async def _learn(self, group: list[Purge]) -> None:
        retained, fetcher, is_lazy = self._retained, self._fetcher, self._replicator.is_lazy
        with fetcher.protecting(indexes := [name_in(each.index) for each in group]):
            await fetcher.make_whole(indexes, may_give_up=False)
            held_below = group[-1].below if is_lazy else self._first_absent(group[-1].below)
            roots: dict[int, Bguid] = {}
            for purge in () if is_lazy else group:
                substitutes = retained.purges.substitutes_of(purge)
                for number in retained.numbers(0, min(held_below, purge.below)):
                    if number not in substitutes:
                        roots.pop(number, None)
                    elif (root := substitutes[number]) is not None:
                        roots[number] = root.name
            with fetcher.protecting(list(roots.values())):
                lacking = await self._fetch(group[-1], roots)
                if set(group) <= set(self._ledger.roster.purges):
                    self._note_known(group, held_below, lacking)

    def _note_known(self, group: list[Purge], held_below: int, lacking: list[int]) -> None:
        retained, now_ns, known = self._retained, self._peers.time_ns(self._ledger.tip), list[KnownPurge]()
        for purge in group:
            unlisted = retained.unlisted_by(purge)
            lacking += [each for each in unlisted if each >= held_below]
            count = sum(each < held_below and retained.lasts(each, now_ns) for each in unlisted)
            known.append(KnownPurge(purge, min(held_below, purge.below), now_ns + REVIEW_NS, count))
        local = retained.without(VersionSpan(each, each + 1) for each in lacking)
        self._ledger.retain(replace(local, purges=(*local.purges, *known)))

    def _first_absent(self, stop: int) -> int:
        """Just after a start, this device holds more than the replicator has yet made sure of."""
        numbers = self._retained.numbers(self._replicator.whole_versions, stop)
        return next(
            (each for each in numbers if not all(map(self._store.is_whole, self._retained.roots_of([each])))), stop
        )

    async def _fetch(self, purge: Purge, roots: dict[int, Bguid]) -> list[int]:
        """Makes the roots whole. Returns the versions that have expired or been given up since, which go here too."""
        with suppress(Unavailable):
            await self._fetcher.make_whole(roots.values(), may_give_up=False)
            return []
        if not (self._peers.by_id and self._store.space.has_room_for_others):
            raise Unavailable
        source, now_ns = self._peers.by_id.get(purge.device), self._peers.time_ns(self._ledger.tip)
        given_up_below = source.lacks_below if source is not None and self._keeper.obeys(purge) else 0
        absent = [number for number, root in roots.items() if not self._store.has(root)]
        lacking = [each for each in absent if each < given_up_below or not self._retained.lasts(each, now_ns)]
        await self._fetcher.make_whole([roots[each] for each in roots.keys() - set(lacking)], may_give_up=False)
        return lacking
