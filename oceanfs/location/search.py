"""Kademlia's iterative search, for several keys at once: a peer that is near two of them is asked once."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.exchange import Steps
from oceanfs.location.keyspace import MAX_COPIES, Key, nearest, owners
from oceanfs.location.messages import Find, FindReply
from oceanfs.location.records import DhtRecord
from oceanfs.location.routing import BUCKET_CONTACTS, RoutingTable

PARALLEL = 3
WIDTH, WIDTH_IF_TOLD = 4, 2
"""A search ends when this many of the nearest have answered. A copy may lie behind peers that came later."""
MAX_STEPS = 32


@dataclass(slots=True)
class SearchResult:
    """What a search found. Its records are not checked yet."""

    rankings: list[list[DeviceId]] = field(default_factory=list)
    """For each key, the nearest peers that answered."""
    records: dict[DeviceId, Signed[DhtRecord]] = field(default_factory=dict)
    hops: int = 0
    """The length of the chain of referrals that led to the peer nearest the first key."""


class Router:
    """Searches for the peers nearest to keys. It learns who is online from traffic, unless it is told."""

    def __init__(self, own_id: DeviceId, is_member: Callable[[DeviceId], bool]) -> None:
        self._own_id, self._is_member = own_id, is_member
        self.table = RoutingTable(own_id)
        self.online: frozenset[DeviceId] | None = None
        self._knows_all = False

    def tell(self, online: Collection[DeviceId]) -> None:
        """Takes the full list of the other peers that are online."""
        if self.online != frozenset(online):
            self.online, self.table = frozenset(online), RoutingTable(self._own_id)
            for device in online:
                self.table.note_alive(device)
            self._knows_all = self.online.issubset(self.table)

    def expected_owners(self, keys: Sequence[Key]) -> list[DeviceId]:
        """Returns who should own each key, among this peer and those that it has been told are online."""
        return owners(nearest(key, [self._own_id, *(self.online or ())], WIDTH_IF_TOLD) for key in keys)

    def note_alive(self, device: DeviceId) -> None:
        if self.online is None:
            self.table.note_alive(device)

    def note_silent(self, device: DeviceId) -> None:
        if self.online is None:
            self.table.note_silent(device)

    def search(self, keys: Sequence[Key], find: Find) -> Steps[SearchResult]:
        width, contacts = (WIDTH, BUCKET_CONTACTS) if self.online is None else (WIDTH_IF_TOLD, WIDTH_IF_TOLD)
        hops = {key: dict.fromkeys(self.table.nearest(key, BUCKET_CONTACTS), 1) | {self._own_id: 0} for key in keys}
        answered: dict[Key, set[DeviceId]] = {key: set() for key in keys}
        result, silent, unfinished = SearchResult(), set[DeviceId](), list(keys)
        for _ in range(MAX_STEPS):
            asked: defaultdict[DeviceId, list[Key]] = defaultdict(list)
            for key in list(unfinished):
                front = nearest(key, hops[key].keys() - silent, width)
                if not (fresh := [device for device in front if device not in answered[key]]):
                    unfinished.remove(key)
                for device in fresh[:PARALLEL]:
                    asked[device].append(key)
            if not asked:
                break
            replies = yield {
                device: find if self._knows_all else replace(find, near=tuple(near), contacts=contacts)
                for device, near in asked.items()
            }
            for device, near in asked.items():
                if not isinstance(reply := replies.get(device), FindReply):
                    silent.add(device)
                    continue
                if reply.record is not None:
                    result.records[device] = reply.record
                for key in near:
                    answered[key].add(device)
                for key, referred in zip(near, reply.contacts, strict=False):
                    known = hops[key]
                    news = [each for each in referred[:contacts] if each not in known and self._may_answer(each)]
                    known |= dict.fromkeys(news, known[device] + 1)
        result.rankings = [nearest(key, answered[key], width) for key in keys]
        result.hops = next((hops[keys[0]][device] for ranking in result.rankings[:1] for device in ranking), 0)
        return result

    def explore(self, noise: Key) -> Steps[None]:
        """Fills the table, and makes this peer known to those that should have it in theirs."""
        if self.online is None:
            own = Key(self._own_id)
            yield from self.search([own], Find())
            yield from self.search(self.table.keys_to_explore(noise)[-MAX_COPIES:], Find())

    def count_online(self, sample: Sequence[DeviceId]) -> Steps[int]:
        if self.online is not None:
            return len(self.online.intersection(sample))
        return len((yield dict.fromkeys(sample, Find())))

    def _may_answer(self, device: DeviceId) -> bool:
        return self._is_member(device) if self.online is None else device in self.online
