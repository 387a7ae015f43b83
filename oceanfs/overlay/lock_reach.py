"""Tells the `LockNode` which devices are in reach, sooner than the connections themselves find out.

A connection outlives a pulled cable by many seconds, and a lock must not wait that long. But a daemon that is only busy
must be waited for. TCP tells the two apart, since a machine acknowledges data that its daemon has yet to read.
"""

import math

import trio

from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.locking.members import REPEAT_S
from oceanfs.locking.node import LockNode
from oceanfs.overlay.progress_protocol import PROBE_AFTER_S
from oceanfs.peers.peers import Peer, Peers

RETURN_S = 0.7
"""A device that has just gone out of reach is waited for this long, as it may only be changing its connection."""
CUT_S, CUT_ROUND_TRIPS = 0.25, 4
"""A link is cut once TCP has been resending in vain for this long, and for this many round trips."""
CHECK_S = 0.05
TRUSTED_SILENCE_S = 2 * PROBE_AFTER_S + 1
"""Promises that came by way of a neighbour lapse if it is silent this long. This device may have been frozen."""


class LockReach:
    """Follows the routes and the links. It does nothing until the first lock is asked for, here or elsewhere."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, peers: Peers, node: LockNode) -> None:
        self._own_id, self._ledger, self._peers, self._node = own_id, ledger, peers, node
        self.changed = ledger.changed | peers.changed
        self._followed: object = None
        self._was_connecting = False
        self._unheard: set[DeviceId] = set()
        """The devices that have been asked, and have not been heard from since."""
        self._troubled_since_s: dict[Peer, float] = {}
        self._cut: set[Peer] = set()
        self._distrusted_at: dict[DeviceId, float] = {}
        """For each neighbour, the start of the last silence that made promises lapse."""

    def is_outdated(self) -> bool:
        return self._followed is not None and self._followed != self._situation()

    def note_asked(self, device: DeviceId) -> None:
        self._unheard.add(device)

    def note_heard(self, device: DeviceId) -> None:
        self._unheard.discard(device)
        self.follow()

    def follow(self) -> None:
        peers, now_s = self._peers, trio.current_time()
        if self._followed != self._situation():
            self._note_reach(peers.alone_since_s if self._followed is None else now_s)
        for peer in peers.by_id.values():
            heard_s = peer.channel.stream.last_heard_s
            if now_s - heard_s > TRUSTED_SILENCE_S and self._distrusted_at.get(peer.id) != heard_s:
                self._distrusted_at[peer.id] = heard_s
                for device in self._behind(peer):
                    self._node.distrust(device)

    def next_check_s(self) -> float:
        if self._unheard:
            self._unheard &= self._node.awaited()
        return trio.current_time() + CHECK_S if self._unheard or self._cut else math.inf

    def check_links(self) -> None:
        """Looks at the links on which an answer is due, and at those that are cut."""
        peers, now_s = self._peers, trio.current_time()
        steps = {peers.routes.get(device) for device in self._unheard}
        was_cut, troubled_since_s = self._cut, self._troubled_since_s
        self._cut, self._troubled_since_s = set(), {}
        for peer in (peer for peer in peers.by_id.values() if peer.id in steps or peer in was_cut):
            health = peer.channel.stream.health()
            if health.is_resending:
                since_s = self._troubled_since_s[peer] = troubled_since_s.get(peer, now_s)
                if min(now_s - since_s, health.unacknowledged_s) >= max(CUT_S, CUT_ROUND_TRIPS * health.round_trip_s):
                    self._cut.add(peer)
            elif now_s - peer.channel.last_bulk_s < REPEAT_S:  # The ask, or its answer, may be behind that data.
                for device in self._behind(peer):
                    self._node.members.known[device].unanswered = 0
        if self._cut != was_cut:
            self._note_reach(-math.inf)

    def _situation(self) -> object:
        return self._peers.revision, self._ledger.roster.id, self._peers.is_connecting

    def _behind(self, peer: Peer) -> list[DeviceId]:
        return [device for device in self._node.members.known if self._peers.routes.get(device) == peer.id]

    def _note_reach(self, lost_s: float) -> None:
        peers, members = self._peers, self._node.members
        has_begun, self._was_connecting = peers.is_connecting and not self._was_connecting, peers.is_connecting
        self._followed, cut = self._situation(), {peer.id for peer in self._cut if peers.by_id.get(peer.id) is peer}
        able = {member.id for member in self._ledger.roster.members if member.role.holds_key} - {self._own_id}
        for device in able | members.known.keys():
            if device in able and device in peers.routes and peers.routes[device] not in cut:
                members.note_in_reach(device)
            elif has_begun or device not in members.known or members.known[device].is_in_reach:
                members.note_out_of_reach(device, lost_s + RETURN_S if peers.is_connecting else -math.inf)
