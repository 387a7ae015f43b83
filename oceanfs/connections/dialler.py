"""Decides whom to call, and when to hang up."""

import math
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import trio

from oceanfs.dissemination.ring import partners, ring_after, would_call
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.overlay.holds import RemoteHolds
from oceanfs.overlay.member_finder import MemberFinder
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import first_of

FIRST_RETRY_S, LAST_RETRY_S = 0.05, 5.0
CALLS_PER_S = 2
"""However many members are away, calling them settles to this rate."""
SKIP_AFTER_S = 0.3
"""A member that has not answered within this time is skipped in the ring, while the call goes on."""
LINGER_S, LASTING_S = 2, 3
STRAY_INTERVAL_S = 0.5
CALL_BACK_S = 0.25
"""A member that has just gone is not called for this long. It calls when it is back, which would make two calls."""
SILENT_AFTER_S = 1
"""A wait for an answer beyond this counts toward the pause before the next call, so one that wakes is soon met."""
NEXT_ADDRESS_S, RELAY_AFTER_S, PUNCH_AFTER_S = 0.25, 0.3, 1.0
"""While calls go unanswered, the next address is tried after the first of these, and the other ways after the rest."""
FIRST_UPGRADE_S, LAST_UPGRADE_S = 1.0, 60.0
"""The pauses between attempts to connect directly to a member whose traffic is being carried."""

OnMember = Callable[[], None]


class Dials(Protocol):
    """The ways to call. Each runs a connection to its end, and calls back if a member answers."""

    async def dial_port(self, address: Address, on_member: OnMember) -> None: ...

    async def dial_by_relay(self, device: DeviceId, on_member: OnMember) -> None: ...

    async def dial_by_punch(self, device: DeviceId, on_member: OnMember) -> None: ...


@dataclass(slots=True)
class _Calls:
    addresses: tuple[Address, ...] = ()
    """The addresses that were last tried."""
    since_s: float | None = None
    """The time at which the call began, while one is under way."""
    next_s: float = 0
    delay_s: float = FIRST_RETRY_S
    has_failed: bool = False
    scope: trio.CancelScope | None = None
    next_punch_s: float = 0
    punch_delay_s: float = FIRST_UPGRADE_S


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
        dials: Dials,
        nursery: trio.Nursery,
    ) -> None:
        self._own_id, self._ledger, self._peers, self._addresses, self._tree = own_id, ledger, peers, addresses, tree
        self._holds, self._finder, self._dials, self._nursery = holds, finder, dials, nursery
        self._call_ended = Signal()
        self._signals = self._call_ended | ledger.changed | peers.changed | addresses.changed
        self._signals |= tree.changed | holds.changed | finder.changed
        self._calls: defaultdict[DeviceId, _Calls] = defaultdict(_Calls)
        self._ended, self._wanted = 0, set[DeviceId]()
        self._connected: set[DeviceId] = set()
        self._ringing: dict[Address, trio.Event] = {}
        """The addresses that are being called, each with the event that is set when that is answered or has failed."""
        self._upgrading: set[Peer] = set()
        self._next_stray_s = trio.current_time() + STRAY_INTERVAL_S

    async def run(self) -> None:
        while True:
            situation, wake_s = self._situation(), self._act(trio.current_time())
            await self._signals.until_changed(self._situation, situation, wake_s)

    def start_over(self, *, has_moved: bool) -> None:
        """Calls whoever is missing at once, since there is a new way to them. After a move, old calls are in vain."""
        if has_moved:
            self._ringing = {}
        for calls in self._calls.values():
            calls.next_s, calls.delay_s = 0, FIRST_RETRY_S
            calls.next_punch_s, calls.punch_delay_s = 0, FIRST_UPGRADE_S
            if calls.scope is not None:
                calls.scope.cancel()
        self._ended += 1
        self._call_ended.fire()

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
        for peer in (each for each in peers.all() if each.way.is_carried and each not in self._upgrading):
            self._upgrading.add(peer)
            self._nursery.start_soon(self._upgrade, peer)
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
            calls.since_s, calls.addresses, calls.scope = now_s, addresses, trio.CancelScope()
            self._nursery.start_soon(self._call, device, calls.scope, max(LAST_RETRY_S, missing / CALLS_PER_S))
        return calls.since_s + SKIP_AFTER_S if now_s < calls.since_s + SKIP_AFTER_S else math.inf

    async def _call(self, device: DeviceId, scope: trio.CancelScope, longest_delay_s: float) -> None:
        calls, peers, began_s = self._calls[device], self._peers, trio.current_time()
        with scope:
            await first_of(
                partial(self._try_each_way, device), partial(peers.changed.until, lambda: device in peers.by_id)
            )
        calls.since_s = calls.scope = None
        if not scope.cancel_called:
            calls.has_failed = device not in peers.by_id
            paused_s = min(trio.current_time(), began_s + SILENT_AFTER_S)
            calls.next_s = paused_s + calls.delay_s * random.uniform(0.5, 1)
            calls.delay_s = min(2 * calls.delay_s, longest_delay_s)
            if calls.has_failed and self._own_id in self._ledger.roster:
                if device in self._wanted or not peers.has_quorum():  # or every member would look up each absentee
                    self._finder.note_unreachable(device)
                self._tree.note_unreachable(device)
        self._ended += 1
        self._call_ended.fire()

    async def _try_each_way(self, device: DeviceId) -> None:
        calls, peers, began_s = self._calls[device], self._peers, trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._call_ports, device, calls.addresses, ports_tried := trio.Event())
            with trio.move_on_at(began_s + RELAY_AFTER_S):
                await ports_tried.wait()
            if device not in peers.by_id:
                await self._start(partial(self._dials.dial_by_relay, device)).wait()
            with trio.move_on_at(began_s + PUNCH_AFTER_S):
                await ports_tried.wait()
            if device in peers.routes and device not in peers.by_id and trio.current_time() >= calls.next_punch_s:
                calls.next_punch_s = trio.current_time() + calls.punch_delay_s
                calls.punch_delay_s = min(2 * calls.punch_delay_s, LAST_UPGRADE_S)
                self._start(partial(self._dials.dial_by_punch, device))

    async def _upgrade(self, peer: Peer) -> None:
        """Keeps trying for a direct connection, which replaces this carried one."""

        async def keep_trying() -> None:
            book, delay_s = self._addresses, FIRST_UPGRADE_S
            while True:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._call_ports, peer.id, tried := book.of(peer.id), trio.Event())
                    await trio.sleep(PUNCH_AFTER_S)
                    self._finder.note_unreachable(peer.id)
                    await self._start(partial(self._dials.dial_by_punch, peer.id)).wait()
                due_s = trio.current_time() + delay_s * random.uniform(0.5, 1)
                await book.changed.until_changed(partial(book.of, peer.id), tried, due_s)
                delay_s = min(2 * delay_s, LAST_UPGRADE_S)

        await first_of(keep_trying, partial(self._peers.changed.until, lambda: peer not in self._peers.all()))
        self._upgrading.remove(peer)

    async def _call_ports(self, device: DeviceId, addresses: tuple[Address, ...], tried: trio.Event) -> None:
        """Calls each address. Whoever answers need not be the member that was expected there."""
        self._ringing = {address: event for address, event in self._ringing.items() if not event.is_set()}
        answers = []
        for address in addresses:
            if not self._peers.is_direct(device):
                if address not in self._ringing or self._ringing[address].is_set():
                    self._ringing[address] = self._start(partial(self._dials.dial_port, address))
                answers.append(self._ringing[address])
                with trio.move_on_after(NEXT_ADDRESS_S):
                    await answers[-1].wait()
        for answer in answers:
            await answer.wait()
        tried.set()

    def _start(self, dial: Callable[[OnMember], Awaitable[None]]) -> trio.Event:
        """Starts a connection, and returns an event that is set when a member has answered or it has ended."""

        async def converse() -> None:
            await dial(answered.set)
            answered.set()

        answered = trio.Event()
        self._nursery.start_soon(converse)
        return answered
