"""Decides whom to call, and when to hang up."""

import math
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass
from functools import partial

import trio

from oceanfs.dissemination.ring import partners, ring_after, would_call
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.overlay.holds import RemoteHolds
from oceanfs.overlay.member_finder import MemberFinder
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal

FIRST_RETRY_S, LAST_RETRY_S = 0.05, 5.0
CALLS_PER_S = 2
"""However many members are away, calling them settles to this rate."""
SKIP_AFTER_S = 0.3
"""A member that has not answered within this time is skipped in the ring, while the call goes on."""
LINGER_S, LASTING_S = 2, 3
STRAY_INTERVAL_S = 0.5
CALL_BACK_S = 0.25
"""A member that has just gone is not called for this long. It calls when it is back, which would make two calls."""

Dial = Callable[[Address, Callable[[], None]], Awaitable[None]]
"""Runs a connection to an address to its end, and calls back if a member answers."""


@dataclass(slots=True)
class _Calls:
    addresses: tuple[Address, ...] = ()
    """The addresses that were last tried."""
    since_s: float | None = None
    """The time at which the call began, while one is under way."""
    next_s: float = 0
    delay_s: float = FIRST_RETRY_S
    has_failed: bool = False


class Dialler:
    """Calls the members that the ring, the tree and other parts want, and hangs up on those that none does."""

    def __init__(
        self,
        own_id: DeviceId,
        ledger: Ledger,
        peers: Peers,
        addresses: AddressBook,
        tree: TreeDriver,
        holds: RemoteHolds,
        finder: MemberFinder,
        dial: Dial,
        nursery: trio.Nursery,
    ) -> None:
        self._own_id, self._ledger, self._peers, self._addresses, self._tree = own_id, ledger, peers, addresses, tree
        self._holds, self._finder, self._dial, self._nursery = holds, finder, dial, nursery
        self._call_ended = Signal()
        self._signals = self._call_ended | ledger.changed | peers.changed | addresses.changed
        self._signals |= tree.changed | holds.changed | finder.changed
        self._calls: defaultdict[DeviceId, _Calls] = defaultdict(_Calls)
        self._ended, self._wanted = 0, set[DeviceId]()
        self._connected: set[DeviceId] = set()
        self._next_stray_s = trio.current_time() + STRAY_INTERVAL_S

    async def run(self) -> None:
        while True:
            situation, wake_s = self._situation(), self._act(trio.current_time())
            await self._signals.until_changed(self._situation, situation, wake_s)

    def _situation(self) -> object:
        revisions = self._peers.revision, self._addresses.revision, self._tree.revision, self._finder.revision
        return revisions, self._ledger.holdings.roster.id, self._ended, self._holds.wanted()

    def _act(self, now_s: float) -> float:
        """Starts the calls that are due, hangs up where it can, and returns when to look again."""
        peers, roster = self._peers, self._ledger.holdings.roster
        if self._own_id not in roster:  # This device has left, and has only to announce that.
            return min(self._call_if_due(member.id, now_s, len(roster.members)) for member in roster.members)
        for device in self._connected - peers.by_id.keys():
            calls = self._calls[device]
            calls.next_s, calls.addresses = max(calls.next_s, now_s + CALL_BACK_S), self._addresses.of(device)
        self._connected = set(peers.by_id)
        wanted = partners(roster, self._own_id, partial(self._is_away, now_s), self._served_by_tree())
        wanted |= self._tree.node.wanted | self._holds.wanted()
        wanted |= {each for each in peers.always_called if each in roster}
        wanted |= self._finder.calls.keys()
        self._wanted, wakes_s = wanted, [math.inf, *(now_s + record.left_s for record in self._holds.granted())]
        if now_s < peers.calls_all_until_s:
            wanted |= peers.routes.keys()
            wakes_s.append(peers.calls_all_until_s)
        missing = [device for device in wanted if device not in peers.by_id]
        wakes_s += [self._call_if_due(device, now_s, len(missing)) for device in missing]
        # A ring can close on itself where some members cannot call others. So those beyond it are tried as well.
        near = wanted | peers.routes.keys()
        if strays := [each for each in ring_after(roster, self._own_id) if each not in near]:
            if now_s >= self._next_stray_s:
                self._call_if_due(min(strays, key=lambda device: self._calls[device].next_s), now_s, 1)
                self._next_stray_s = now_s + STRAY_INTERVAL_S
            wakes_s.append(self._next_stray_s)
        for peer in (each for each in peers.all() if not each.is_listed):
            if now_s < peer.since_s + LASTING_S:
                wakes_s.append(peer.since_s + LASTING_S)
            else:
                peer.is_listed = True
                peers.changed.fire()
        for peer in peers.all():
            if now_s - peer.since_s > 1:
                self._calls[peer.id].delay_s = FIRST_RETRY_S
            self._calls[peer.id].has_failed = False
            if peer.channel.dialled and peer.id not in wanted:
                if now_s < peer.since_s + LINGER_S:
                    wakes_s.append(peer.since_s + LINGER_S)
                elif peers.is_redundant(peer) and not self._would_call_back(peer.id):
                    peer.scope.cancel()
                    break  # the next may be needed once this one has gone
        return min(wakes_s)

    def _would_call_back(self, device: DeviceId) -> bool:
        """Whether the member would call again at once. Hanging up on it would only interrupt what is passing."""
        links, in_reach = self._peers.link_map.links, (self._own_id, *self._peers.routes)
        places = {each: links[each].body.place for each in in_reach if each in links}
        return would_call(self._ledger.holdings.roster, device, self._own_id, places)

    def _served_by_tree(self) -> Container[DeviceId]:
        node = self._tree.node
        return self._peers.well_served() if node.is_rooted and (node.parent or node.children) else ()

    def _is_away(self, now_s: float, device: DeviceId) -> bool:
        calls = self._calls[device]
        is_slow = calls.since_s is not None and now_s >= calls.since_s + SKIP_AFTER_S
        return device not in self._peers.by_id and (calls.has_failed or is_slow)

    def _call_if_due(self, device: DeviceId, now_s: float, missing: int) -> float:
        calls, addresses = self._calls[device], self._addresses.of(device)
        if calls.since_s is None:
            if now_s < calls.next_s and addresses == calls.addresses:
                return calls.next_s
            calls.since_s, calls.addresses = now_s, addresses
            self._nursery.start_soon(self._call, device, max(LAST_RETRY_S, missing / CALLS_PER_S))
        return calls.since_s + SKIP_AFTER_S if now_s < calls.since_s + SKIP_AFTER_S else math.inf

    async def _call(self, device: DeviceId, longest_delay_s: float) -> None:
        calls = self._calls[device]
        for address in calls.addresses:
            if device not in self._peers.by_id:
                answered = trio.Event()
                self._nursery.start_soon(self._converse, address, answered)
                await answered.wait()
        calls.since_s, calls.has_failed = None, device not in self._peers.by_id
        calls.next_s = trio.current_time() + calls.delay_s * random.uniform(0.5, 1)
        calls.delay_s = min(2 * calls.delay_s, longest_delay_s)
        self._ended += 1
        if calls.has_failed and self._own_id in self._ledger.roster:
            if device in self._wanted or not self._peers.has_quorum():  # or every member would look up each absentee
                self._finder.note_unreachable(device)
            self._tree.note_unreachable(device)
        self._call_ended.fire()

    async def _converse(self, address: Address, answered: trio.Event) -> None:
        """Runs one call. Whoever answers need not be the member that was expected at the address."""
        await self._dial(address, answered.set)
        answered.set()
