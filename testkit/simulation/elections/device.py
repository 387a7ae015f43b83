"""One run of a device, from a start to a crash: the production parts that elect, joined as in `oceanfs.device`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from oceanfs.blocks.store import RowChange
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.consensus.offer_queue import OfferQueue
from oceanfs.consensus.offer_receiver import OfferReceiver
from oceanfs.consensus.protocols import ElectionProtocol, MembershipProtocol
from oceanfs.consensus.weight_keeper import WeightKeeper
from oceanfs.history.transfer import Transfer
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.net.messages import Hello, Message, NewStatement, NewTransfer
from oceanfs.overlay.commit_protocol import CommitProtocol
from oceanfs.overlay.offer_protocol import OfferProtocol
from oceanfs.peers.peers import Peers
from oceanfs.voting.base_election import BaseElection
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.statement_log import Equivocation
from oceanfs.voting.version_run import InvalidRun
from oceanfs.workspace.proposer import Proposer
from testkit import signing
from testkit.simulation.elections.connection import Connection
from testkit.simulation.elections.desertions import Desertions
from testkit.simulation.elections.disk import Disk
from testkit.simulation.elections.referee import Referee
from testkit.simulation.elections.stand_ins import PeerFeed, Replicator, Workspace
from testkit.simulation.tasks import Scheduler, Task
from testkit.simulation.world import Host

LAST_UPDATE = b"last update"


@dataclass(slots=True)
class Surroundings:
    """What all the devices of one run share."""

    referee: Referee
    desertions: Desertions
    latency_s: float
    longest_fetch_s: float
    lend_after_s: float
    ids: dict[str, DeviceId] = field(default_factory=dict)


class Device:
    """Decides nothing itself. It connects the parts to the world, and shows the referee what they send and commit."""

    def __init__(self, host: Host, disk: Disk, surroundings: Surroundings) -> None:
        self.host, self.disk, self.surroundings = host, disk, surroundings
        identity = self.identity = signing.identity(host.name)
        self.id, self._referee = identity.id, surroundings.referee
        disk.mount(host, surroundings.latency_s)

        ledger = self.ledger = Ledger(disk)
        motions = self.motions = Motions(identity, disk, ledger)
        peers = self.peers = Peers(identity, ledger)
        eligibility = self.eligibility = VotingEligibility(identity, disk, ledger, peers)
        elections = self.elections = Elections(identity, disk, ledger, peers, eligibility)
        self.heartbeats = Heartbeats(identity, ledger, peers, elections)
        replicator = Replicator(disk, ledger, surroundings.longest_fetch_s)
        admissions = self.admissions = Admissions(ledger, peers, None, None)
        self._offer_receiver = OfferReceiver(ledger, elections, replicator, None)
        self.weight_keeper = WeightKeeper(self.id, disk, ledger, peers, motions, elections, eligibility, replicator)
        self.weight_keeper.configure(surroundings.lend_after_s)
        workspace = Workspace(identity.id, disk, ledger, self._after_proposing)
        self.proposer = Proposer(identity, ledger, peers, elections, admissions, eligibility, motions, workspace)

        self._tip, disk.witness.listener = ledger.tip, self._after_promising
        ledger.recorders.append(lambda _: host.may_crash("before installing") or ())
        ledger.listeners.append(self._after_commit)
        self._connections: dict[str, Connection] = {}
        self.scheduler = Scheduler(host, surroundings.latency_s)
        self.scheduler.tasks += [Task(part.run) for part in (elections, self.weight_keeper, self.proposer)]
        self.scheduler.wake()

    @property
    def ballot(self) -> BaseElection:
        return self.elections._election

    @property
    def is_member(self) -> bool:
        return self.id in self.ledger.roster

    def absent_voters(self) -> list[DeviceId]:
        voters = self.ledger.holdings.roster.voters
        return [voter.id for voter in voters if voter.id != self.id and voter.id not in self.peers.by_id]

    def do(self, command: Callable[[], object], delay_s: float = 0) -> None:
        """Runs a user's command on this device, unless the device has crashed by then."""

        def run() -> None:
            command()
            self.scheduler.wake()

        self.host.after(delay_s, run)

    def write(self) -> None:
        ledger, last = self.ledger, self.disk.get(LAST_UPDATE)
        if ledger.roster.may_write(self.id):
            previous = None if last is None or ledger.pending.was_voided(last) else last
            update = signing.update(self.identity, ledger.tip, ledger.pending.vector, previous, time.time_ns())
            self.host.note("writes", update.id.hex()[:6])
            ledger.add_updates([update], [RowChange(LAST_UPDATE, update.id)])
            self.disk.flush()

    def connected(self, peer: str) -> None:
        tip = self.ledger.tip
        self.host.send(peer, [Hello(tip.number, time.time_ns(), None, b"", None, tip.version.id, tip.generation, b"")])

    def disconnected(self, peer: str) -> None:
        if (connection := self._connections.pop(peer, None)) is not None:
            if connection.is_being_fetched_from:
                self.host.note("fails to fetch", f"from {peer}")
            self._hang_up(connection)
            self.scheduler.wake()

    def received(self, peer: str, messages: Sequence[Message]) -> None:
        self.scheduler.wake()
        for message in messages:
            if type(message) is Hello:
                self._connections[peer] = Connection(self.surroundings.ids[peer], message, partial(self.send, peer))
                self._converse(self._connections[peer])
            elif (connection := self._connections.get(peer)) and (handler := connection.handlers.get(type(message))):
                try:
                    handler(message)
                except InvalidRun:
                    if connection.id not in self._referee.liars and self.id not in self._referee.liars:
                        raise
                    self.host.note("refuses a forged commit" if connection.id in self._referee.liars else "hangs up")
                    self.host.world.network.reset(self.host.name, peer)
                    return

    def send(self, peer: str, messages: Sequence[Message]) -> None:
        name = self.host.name
        for message in messages:
            if (kind := type(message)) is NewStatement:
                self._referee.released(name, message.statement)
            elif kind is NewTransfer:
                self._referee.released(name, message.transfer)
            elif kind is Equivocation:
                self._referee.accused(name, message)
        self.host.send(peer, messages)

    def _after_proposing(self) -> None:
        self.host.note("proposes", f"after version {self.ledger.tip.number}")
        self.surroundings.desertions.soon(self.host, "deserts with its candidate")

    def _after_promising(self, made: Statement | Transfer) -> None:
        if isinstance(made, Transfer):
            if not self.peers.has_quorum():
                self.host.note("transfers with no quorum")
            self.surroundings.desertions.soon(self.host, "deserts with its transfer")
        elif made.act is Act.RATIFY:
            self.surroundings.desertions.after_ratifying(self.host)

    def _after_commit(self, _: object) -> None:
        before, self._tip = self._tip, self.ledger.tip
        self._referee.committed(self.host.name, self.ledger.commits.after(before.number), before)
        self.host.may_crash("after installing")
        for connection in self._connections.values():
            if self._are_both_members(connection) != (connection in self.peers.all()):
                self._hang_up(connection)
                self._converse(connection)

    def _are_both_members(self, connection: Connection) -> bool:
        return self.is_member and connection.id in self.ledger.roster

    def _converse(self, peer: Connection) -> None:
        """Does what the greeting does: only commits pass until both are members, and none go to one that has left."""
        ledger, peers, elections, feed = self.ledger, self.peers, self.elections, PeerFeed(peer, self.ledger)
        protocols = [CommitProtocol(peer, ledger, peers, elections, None, feed, None, feed, feed)]
        if self._are_both_members(peer):
            peers.add(peer)
            queue = OfferQueue(peer, ledger, peers, self._offer_receiver, feed)
            protocols += [
                OfferProtocol(peer, ledger, peers, elections, feed, queue, None),
                ElectionProtocol(peer, ledger, peers, elections),
                MembershipProtocol(peer, ledger, peers, self.admissions, self.eligibility, self.motions),
            ]
        peer.converse([] if ledger.roster.departure_of(peer.id) else protocols)
        self.scheduler.tasks += peer.tasks

    def _hang_up(self, connection: Connection) -> None:
        self.peers.remove(connection)
        for task in connection.tasks:
            self.scheduler.tasks.remove(task)
