"""Decides what a new connection is: a member, a newcomer, or a member that one side has not heard of yet."""

import logging
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import trio

from oceanfs.connections.history_check import agree_on_history
from oceanfs.connections.stranger_limits import StrangerLimits
from oceanfs.connections.unrecognised import unrecognised, unsealed
from oceanfs.consensus.admissions import Admissions, send_commits
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.encoding.shapes import NewerFormat
from oceanfs.errors import OceanError
from oceanfs.history.chain import MissingVersion
from oceanfs.history.units import ALL_UNITS
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.net.channel import (
    HANDSHAKE_TIMEOUT_S,
    MAX_HANDSHAKE_FRAME_BYTES,
    MAX_STRANGER_FRAME_BYTES,
    Channel,
    Endpoint,
    OlderProtocol,
)
from oceanfs.net.messages import BranchPart, Dismissed, DivergentHistory, Hello, Join, Unrecognised, decode_message
from oceanfs.net.sockets import Disconnected
from oceanfs.peers.addresses import AddressBook, address_fact
from oceanfs.peers.conversation import Conversation
from oceanfs.peers.fingerprints import fingerprints_of
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.port import Port
from oceanfs.peers.protocol import PeerProtocol
from oceanfs.peers.way import ConnectionWay
from oceanfs.transfer.backfill import HistoryBackfill

log = logging.getLogger(__name__)


class ConnectionHandler:
    """Runs each connection: the handshake, the greeting, and then the conversation with a member."""

    def __init__(
        self,
        identity: Identity,
        ledger: Ledger,
        departures: DepartureNotices,
        peers: Peers,
        port: Port,
        addresses: AddressBook,
        backfill: HistoryBackfill,
        elections: Elections,
        eligibility: VotingEligibility,
        heartbeats: Heartbeats,
        admissions: Admissions,
        forks: ForkHandler,
        protocols_for: Callable[[Peer], Sequence[PeerProtocol]],
        outer: "ConnectionHandler | None" = None,
    ) -> None:
        """`outer` is the handler of the folder that this one is nested in, whose limits hold for both together."""
        self._ledger, self._departures, self._peers, self._port = ledger, departures, peers, port
        self._addresses, self._backfill, self._elections = addresses, backfill, elections
        self._eligibility, self._heartbeats, self._admissions = eligibility, heartbeats, admissions
        self._forks, self._protocols_for = forks, protocols_for
        self._own_id = identity.id
        self.endpoint: Endpoint = Endpoint(identity, ledger.tip.volume, outer.endpoint if outer else None)

        self.strangers: StrangerLimits = outer.strangers if outer else StrangerLimits()
        self.has_older_release: dict[DeviceId, bool] = {}
        """For each member that speaks another protocol, whether that is older. It stays until it greets in ours."""
        self._witnesses: set[DeviceId] = set()
        """The members who say that this device has forgotten a vote."""

    async def serve(self, call: socket.socket | Channel, way: ConnectionWay, on_member: Callable[[], object]) -> None:
        """Runs a connection to its end. Whatever goes wrong ends that connection and nothing else.

        A call to the port comes as a channel, since it took the handshake to tell which volume it was for.
        """
        is_member, volumes = False, (self._ledger.tip.volume,)
        try:
            if isinstance(call, Channel):
                channel, call.traffic = call, self.endpoint.traffic
            else:
                channel = await self.endpoint.handshake(call, dialled=way.is_outgoing, volumes=volumes)
            with closing(channel.stream):
                if way.is_carried:
                    channel.stream.remote_host = ""  # The relay's host says nothing of where the member is.
                is_member = channel.remote in self._ledger.roster
                await self._greet(channel, way, on_member)
        except* (Disconnected, TimeoutError, trio.TooSlowError) as ended:
            if is_member or way.is_outgoing:
                log.debug("connection ended: %s", ended.exceptions[0])
        except* MissingVersion as lacking:  # Fetch the version, so that the next connection finds it here.
            for each in lacking.exceptions:
                if isinstance(each, MissingVersion):
                    self._backfill.want(each.number)
        except* OceanError as refused:
            if is_member and refused.subgroup((OlderProtocol, NewerFormat)):
                self._note_mismatch(channel.remote, is_older=bool(refused.subgroup(OlderProtocol)))
            elif is_member:
                log.warning("connection dropped: %s", refused.exceptions[0])
            else:
                self.strangers.complain(refused.exceptions[0])
        except* Exception:
            log.exception("connection failed")

    def _note_mismatch(self, member: DeviceId, *, is_older: bool) -> None:
        """Records that a member runs another release. It is logged once, though the two keep calling each other."""
        if self.has_older_release.get(member) != is_older:
            which = "an older OceanFS; upgrade it there" if is_older else "a newer OceanFS; upgrade it here"
            log.warning("connection dropped: %s runs %s", self._ledger.roster.name_of(member), which)
        self.has_older_release[member] = is_older

    async def _greet(self, channel: Channel, way: ConnectionWay, on_member: Callable[[], object]) -> None:
        ledger, remote = self._ledger, channel.remote
        has_as_good = remote in self._peers.by_id if way.is_carried else self._peers.is_direct(remote)
        if remote == self._own_id or (way.is_outgoing and has_as_good):
            return  # an outdated address can lead to a member that is already connected
        known, clone_detector = remote in ledger.roster, self._eligibility.clone_detector
        channel.max_frame_bytes = MAX_HANDSHAKE_FRAME_BYTES
        with trio.fail_after(HANDSHAKE_TIMEOUT_S):
            if (notice := self._departures.notice_for(remote)) is not None:
                await channel.send(Dismissed(notice))
                await channel.receive()  # closing on an unread message would reset the connection, notice and all
                return
            hello = Hello(
                ledger.tip.number,
                max(time.time_ns(), 0),
                self._port.listening,
                clone_detector.counter.run_id,
                clone_detector.counter_of(remote),
                ledger.tip.version.id,
                ledger.tip.generation,
                fingerprints_of(self._known_facts()),
                remote in self._forks.doubted,
            )
            await channel.send(hello if known else unrecognised(ledger, self._forks.landmarks()))
            first = await channel.receive_greeting()
        self.has_older_release.pop(remote, None)
        if isinstance(first, Join):
            if await self._admissions.admit(channel, first) and way.address is not None:
                self._addresses.note_found(remote, way.address)
        elif isinstance(first, Dismissed):
            self._departures.hear(first.motion)
            if known:
                self._departures.alleged_by.add(remote)
                self._departures.note_announced()
        elif isinstance(first, Hello) and known:
            self._hear_of_own_past(remote, first)
            if way.is_to_port:
                self._note_address(channel, first.listening, way.address)
            channel.trust()
            agrees = await agree_on_history(self._forks, channel, hello, first)
            if agrees and self._departures.own_notice is not None:
                await self._announce_departure(channel, first.tip)
            elif agrees and ledger.tip.generation == hello.generation:  # or the tip that it heard of may be abandoned
                on_member()
                await self._converse(Peer(channel, first, way))
        elif isinstance(first, Hello):
            await self._learn_of(channel)
        elif isinstance(first, Unrecognised) and known:
            first = unsealed(ledger, first)
            self._forks.note_unrecognised(remote, first.tip)
            for commit in self._forks.branch_for(first.history or DivergentHistory(()), to_tip=True):
                await channel.send(BranchPart(commit))
            await channel.send(BranchPart(None))

    def _known_facts(self) -> Iterator[bytes]:
        yield from (each.id for each in self._heartbeats.heard.latest.values())
        yield from (each.id for each in self._peers.link_map.links.values())
        yield from (address_fact(member.id, self._addresses.of(member.id)) for member in self._ledger.roster.members)

    async def _announce_departure(self, channel: Channel, its_tip: int) -> None:
        """Sends the commits by which this device left. The member then hangs up, and at the next call confirms it."""
        await send_commits(channel, self._ledger, its_tip)
        with trio.fail_after(HANDSHAKE_TIMEOUT_S):
            while True:
                await channel.receive_frame()

    def _hear_of_own_past(self, remote: DeviceId, hello: Hello) -> None:
        """Stops voting if told of a forgotten vote.

        Nobody signs such a claim. So on a Byzantine volume it takes witnesses with more weight than liars can have.
        """
        roster = self._ledger.roster
        if not self._eligibility.has_forgotten(hello):
            self._witnesses.discard(remote)
            return
        self._witnesses.add(remote)
        if not (roster.byzantine and roster.is_quorum(ALL_UNITS - roster.units_of(self._witnesses))):
            self._witnesses.clear()
            self._elections.discard_own_statements()

    def _note_address(self, channel: Channel, listening: Address | None, dialled: Address | None) -> None:
        book, seen_at = self._addresses, Address(channel.stream.remote_host, 0)
        if dialled is not None:
            book.note_found(channel.remote, dialled)
        elif listening is not None and (seen_at.is_loopback or not listening.is_loopback):
            address = Address(seen_at.host, listening.port) if listening.is_wildcard else listening
            if address not in book.of(channel.remote):
                book.note_found(channel.remote, address)

    async def _converse(self, peer: Peer) -> None:
        peers, name = self._peers, self._ledger.roster.name_of(peer.id)
        if peer.id not in self._ledger.roster or not peers.add(peer):
            return
        log.info("connected to %s%s", name, " through the relay" if peer.way.is_carried else "")
        try:
            with peer.scope:
                await Conversation(peer, self._protocols_for(peer)).run()
        finally:
            peers.remove(peer)
            if peer.id not in peers.by_id:
                log.info("disconnected from %s", name)

    async def _learn_of(self, channel: Channel) -> None:
        """Takes commits from a stranger, since they prove themselves. Once they admit the caller, it calls again."""
        channel.max_frame_bytes = MAX_STRANGER_FRAME_BYTES
        branch = self._forks.branch()
        while channel.remote not in self._ledger.roster:
            with trio.fail_after(HANDSHAKE_TIMEOUT_S):
                frame = await channel.receive_frame()
            async with self.strangers.turn():
                if not isinstance(part := decode_message(frame), BranchPart):
                    return
                if part.commit is None:
                    self._forks.consider(branch, channel.remote)
                    return
                branch.add(part.commit)
                self._forks.take_if_continuing(branch, channel.remote)
