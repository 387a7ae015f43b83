"""Keeps the list of connected members, and the routes through them to the others."""

import math
import time
from collections.abc import Collection
from typing import NamedTuple

import trio

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.disk_report import DiskReport
from oceanfs.dissemination.link_map import LinkMap, Links
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.chain import CLOCK_SLACK_NS
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.net.channel import Channel
from oceanfs.net.messages import Hello, Message, ProbeReply
from oceanfs.peers.fingerprints import fingerprint, fingerprints_in
from oceanfs.peers.way import ConnectionWay
from oceanfs.runtime.signal import Signal

MAX_POSTED_MESSAGES = 4096
EXTRA_CALLS_S = 30
FEW_MEMBERS = 16
OUTBID_S = 5
"""The least time between two outbids of this device's own links. Two running copies would otherwise race."""
CROSSED_CALLS_S = 2
"""Two connections to one member within this time mean that the two devices called each other at once."""


class Audience(NamedTuple):
    """Says whether a peer, or a member reached through it, can act on votes, and whether one can act on updates."""

    has_voter: bool
    has_writer: bool


class Peer:
    """One connection to a member, and what every protocol may know of that member."""

    def __init__(self, channel: Channel, hello: Hello, way: ConnectionWay) -> None:
        self.id, self.run_id, self.channel, self.way = channel.remote, hello.run_id, channel, way
        self.scope = trio.CancelScope()
        self.since_s = trio.current_time()
        self.tip = hello.tip
        """The newest version that the peer has, or will have once it has read what was sent."""
        self.reported_tip: int | None = None
        """The peer has sent every commit up to this version, and all that it knew of the election after it."""
        self.held: int | None = None
        """The newest version of which the peer has every block."""
        self.lacks_below = 0
        """The peer has given up versions before this one that the policy keeps."""
        self.asked_to_confirm = self.confirmed = 0
        self.is_owed_updates = False
        """Whether updates may be waiting for room in the peer's window."""
        self.is_parent = self.is_child = False
        self.audience: tuple[object, Audience] | None = None
        """The last result of `Peers.audience_of`, with the situation that it holds for."""
        self.is_listed = True
        """Whether this device's links name the peer. In a large volume, a brief spare one is not worth a flood."""
        self.promised_version = 0
        """A voter's answer has told the peer of this version, so commits up to it may not be held back."""
        self._fingerprints = fingerprints_in(hello.known)
        self.position: PeerPosition | None = None
        self._clock_offset_ns = hello.time_ns - time.monotonic_ns()
        self._outbox, self._posted = trio.open_memory_channel[Message](MAX_POSTED_MESSAGES)

    @property
    def time_ns(self) -> int:
        return self._clock_offset_ns + time.monotonic_ns()

    def has_versions_through(self, number: int) -> bool:
        """Whether the peer has all that it keeps of this version and of every earlier one.

        A report's `complete` may stop at the peer's newest version, of which `held` speaks instead.
        """
        return self.held is not None and self.position is not None and min(self.held, self.position.complete) >= number

    def had(self, fact: bytes) -> bool:
        """Whether the peer already had this fact when it connected."""
        return fingerprint(fact) in self._fingerprints

    def note_report(self, report: ProbeReply) -> None:
        self._clock_offset_ns = report.time_ns - time.monotonic_ns()

    def post(self, message: Message) -> None:
        """Sends a message without waiting. A peer that does not read is dropped."""
        try:
            self._outbox.send_nowait(message)
        except trio.WouldBlock:
            self.scope.cancel()

    async def send_posted(self) -> None:
        async for message in self._posted:
            await self.channel.send(message)


class Peers:
    """The connected members, and the routes through them to the others."""

    def __init__(self, identity: Identity, ledger: Ledger) -> None:
        self._identity, self._ledger = identity, ledger
        self.changed = Signal()
        """Fires when a peer comes or goes, and when what is known of one, or of the routes, changes."""
        self._own_id = identity.id
        self.link_map = LinkMap()
        self.routes: dict[DeviceId, DeviceId] = {}
        """Every other member in reach, with the peer that leads to it."""
        self._full_routes: dict[DeviceId, DeviceId] | None = None
        self.always_called: set[DeviceId] = set()
        """The members that are called wherever they are in the ring, because they are the archive's targets."""
        self.weight_target: int | None = None
        self.place = TreePlace()
        self.disk: DiskReport | None = None
        self.public_addresses: tuple[str, ...] = ()
        self.passed = 0
        """This device needs nobody to keep a version before this one."""
        self.is_leaving = False
        """Whether this device is about to hang up on everyone."""
        self.revision = 0
        self.calls_all_until_s = self.alone_since_s = 0.0
        self._outbid_at_s = -math.inf
        self.by_id: dict[DeviceId, Peer] = {}
        self._all: list[Peer] = []
        """Every connection. There are more than in `by_id` when two copies of one device are running."""
        self.is_connecting = False
        """Whether this device is trying to connect, so that waiting for a peer makes sense."""

    @property
    def is_lazy_reader(self) -> bool:
        return self._is_lazy_reader(self._own_id)

    def _is_lazy_reader(self, device: DeviceId) -> bool:
        member = self._ledger.roster.record_of(device)
        return member is not None and member.lazy and not member.role.may_write

    def set_connecting(self, is_connecting: bool) -> None:
        if is_connecting and not self.is_connecting:
            self.alone_since_s = trio.current_time()
        self.is_connecting = is_connecting
        self.changed.fire()

    def note_tip(self, peer: Peer, number: int) -> None:
        """The peer has this version. If it was behind, news that had to wait for it may now be due."""
        if peer.tip < self._ledger.tip.number:
            self.changed.fire()
        peer.tip = max(peer.tip, number)

    def ask_to_confirm(self, peer: Peer) -> int:
        """Returns what the peer's `confirmed` will reach once it has on its disk all that this device knows now."""
        peer.asked_to_confirm += 1
        self.changed.fire()
        return peer.asked_to_confirm

    def audience_of(self, peer: Peer) -> Audience:
        """Returns what a peer is sent. While there is a quorum, a child gets only work that its subtree can act on."""
        roster = self._ledger.holdings.roster
        situation = self.revision, peer.is_child, roster.id
        if peer.audience is None or peer.audience[0] != situation:
            ways = (*self.routes.items(), *self.full_routes().items())
            members = [roster[device] for device, step in ways if step == peer.id and device in roster]
            has_voter = not (peer.is_child and self.has_quorum()) or any(member.units for member in members)
            has_writer = has_voter or any(member.role.may_write for member in members)
            peer.audience = situation, Audience(has_voter, has_writer)
        return peer.audience[1]

    def keep_calling(self, devices: set[DeviceId]) -> None:
        if devices != self.always_called:
            self.always_called = devices
            self._changed()

    def call_all(self) -> None:
        """Has this device connect to every member in reach for a while, because its neighbours lack something."""
        if trio.current_time() >= self.calls_all_until_s:
            self.calls_all_until_s = trio.current_time() + EXTRA_CALLS_S
            self._changed()

    def hear(self, links: Signed[Links]) -> None:
        if links.body.device == self._own_id:  # They are from an earlier run, whose clock may have been ahead.
            own = self.link_map.links.get(self._own_id)
            if (own and own.body.serial >= links.body.serial) or trio.current_time() < self._outbid_at_s + OUTBID_S:
                return
            self._outbid_at_s = trio.current_time()
        if self.link_map.hear(links, self._ledger.tip.volume, self._ledger.roster):
            self._changed()

    def declare(self) -> None:
        """Signs this device's links anew if they have changed. If it is leaving, the others will say that instead."""
        if self.is_leaving:
            return
        volume, passed, own = self._ledger.tip.volume, self.passed, self.link_map.links.get(self._own_id)
        neighbours = tuple(sorted(device for device, peer in self.by_id.items() if peer.is_listed))
        if (
            own is None
            or (own.body.neighbours, own.body.target, own.body.place) != (neighbours, self.weight_target, self.place)
            or own.body.passed < passed
            or (own.body.disk, own.body.addresses) != (self.disk, self.public_addresses)
        ):
            serial = min(max(time.time_ns(), 0 if own is None else own.body.serial + 1), MAX_INTEGER)
            about = self.weight_target, self.place, self.disk, self.public_addresses
            links = Links(volume, self._own_id, serial, neighbours, passed, *about)
            self.link_map.links[self._own_id] = sign(self._identity, links)
            self._changed()

    def route(self, device: DeviceId, message: Message) -> None:
        """Sends a message toward a member, through each running copy of the next device on the way."""
        for peer in self._all:
            if peer.id == self.routes.get(device):
                peer.post(message)

    def full_routes(self) -> dict[DeviceId, DeviceId]:
        """Returns the routes that pass through no lazy member. A route may still end at one."""
        if self._full_routes is None:
            self._full_routes = self._routes_past_lazy(self.by_id)
        return self._full_routes

    def well_served(self) -> set[DeviceId]:
        """Returns the members to which the present routes are good enough."""
        return {each for each in self.routes if each in self.full_routes() or self._does_any_route_serve(each)}

    def _does_any_route_serve(self, device: DeviceId) -> bool:
        """A lazy device relays no candidates. That is no loss if either end is a lazy reader, which needs none."""
        return self.is_lazy_reader or self._is_lazy_reader(device)

    def is_redundant(self, peer: Peer) -> bool:
        others = self.by_id.keys() - {peer.id}
        if self._does_any_route_serve(peer.id):
            return peer.id in self.link_map.routes(others, {self._own_id})
        return peer.id in self._routes_past_lazy(others)

    def _routes_past_lazy(self, first_steps: Collection[DeviceId]) -> dict[DeviceId, DeviceId]:
        lazy = {member.id for member in self._ledger.roster.members if member.lazy}
        routes = self.link_map.routes(first_steps, {self._own_id, *lazy})
        neighbours = self.link_map.neighbours
        ends = {end: step for device, step in routes.items() for end in lazy.intersection(neighbours(device))}
        return ends | routes | {device: device for device in first_steps}

    def _changed(self) -> None:
        self.routes, self._full_routes = self.link_map.routes(self.by_id, {self._own_id}), None
        self.revision += 1
        self.changed.fire()

    def all(self) -> list[Peer]:
        return list(self._all)

    def add(self, peer: Peer) -> bool:
        """Adds a connection, or returns False if the existing one should stay. Both ends come to the same answer.

        Of two that were made at once, the better stays. Otherwise the newer does: nobody calls a member to which it has
        as good a connection, so the older is either worse or dead.
        """
        rival = next((other for other in self._all if (other.id, other.run_id) == (peer.id, peer.run_id)), None)
        if rival is not None:
            if peer.since_s - rival.since_s < CROSSED_CALLS_S and self._merit(rival) > self._merit(peer):
                return False
            rival.scope.cancel()
            self._all.remove(rival)
        is_spare = rival is None and peer.id in self.routes and len(self._ledger.roster.members) > FEW_MEMBERS
        peer.is_listed = not is_spare
        self._all.append(peer)
        self.by_id[peer.id] = peer
        self._changed()
        return True

    def _merit(self, peer: Peer) -> tuple[bool, bool]:
        """A direct connection is better than a carried one, and then one that the device with the lower id made."""
        return not peer.way.is_carried, peer.way.is_outgoing == (self._own_id < peer.id)

    def is_direct(self, device: DeviceId) -> bool:
        """Whether the member is a neighbour, with no relay between."""
        return device in self.by_id and not self.by_id[device].way.is_carried

    def remove(self, peer: Peer) -> None:
        if peer in self._all:
            self._all.remove(peer)
            self.by_id = {each.id: each for each in self._all}
            self.alone_since_s = trio.current_time()
            self._changed()

    def reachable(self) -> WeightUnits:
        return self._ledger.holdings.roster.units_of([self._own_id, *self.routes])

    @property
    def are_all_connected(self) -> bool:
        return len(self.by_id) + 1 == len(self._ledger.roster.members)

    def has_quorum(self) -> bool:
        return self._ledger.roster.is_quorum(self.reachable())

    def drop_former_members(self) -> None:
        for peer in self._all:
            if peer.id not in self._ledger.roster or self._own_id not in self._ledger.roster:
                peer.scope.cancel()

    def time_ns(self, tip: Tip) -> int:
        """Returns this device's clock if it is near the median of the connected members', and otherwise that median.

        Of two medians the earlier counts, unless the newest version disproves it.
        """
        clocks = [time.time_ns(), *(peer.time_ns for peer in self.by_id.values())]
        early, late = sorted(clocks)[(len(clocks) - 1) // 2], sorted(clocks)[len(clocks) // 2]
        is_behind = early < tip.version.body.clock_ns - CLOCK_SLACK_NS <= late
        agreed = late if is_behind else early
        return min(max(clocks[0] if abs(clocks[0] - agreed) <= CLOCK_SLACK_NS else agreed, 0), MAX_INTEGER)
