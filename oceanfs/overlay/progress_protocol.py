"""The protocol in which two members say how far each has got, and notice when the other has gone silent."""

from contextlib import suppress

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerPosition, PeerProgress
from oceanfs.net.messages import Message, Probe, ProbeReply, ProgressReport
from oceanfs.net.sockets import Disconnected
from oceanfs.overlay.peer_feed import PeerFeed
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.holders import VersionHolders
from oceanfs.transfer.replicator import Replicator

PROBE_AFTER_S = 3
DEAD_AFTER_S = 12


class ProgressProtocol(PeerProtocol):
    """Exchanges progress reports and probes. A report is sent last, so it also says that no other news is left."""

    def __init__(
        self,
        peer: Peer,
        ledger: Ledger,
        peers: Peers,
        replicator: Replicator,
        eligibility: VotingEligibility,
        holders: VersionHolders,
        peer_progress: PeerProgress,
        feed: PeerFeed,
    ) -> None:
        self._peer, self._ledger, self._peers, self._replicator, self._feed = peer, ledger, peers, replicator, feed
        self._eligibility, self._holders, self._peer_progress = eligibility, holders, peer_progress
        self.news_signals = ledger.changed | replicator.changed
        self._sent: ProgressReport | None = None

    def handlers(self) -> Handlers:
        return {
            ProgressReport: self._take_progress,
            Probe: lambda _: self._peer.post(self._holders.report()),
            ProbeReply: self._take_report,
        }

    def tasks(self) -> list[Task]:
        return [self._probe]

    def news(self) -> list[Message]:
        replicator, tip = self._replicator, self._ledger.tip.number
        progress = ProgressReport(tip, replicator.held, self._eligibility.counter(), replicator.whole_versions)
        if self._sent is not None and progress == self._sent and not self._sent.complete < tip < progress.complete:
            return []
        is_first, self._sent = self._sent is None, progress
        return [self._holders.report(), progress] if is_first else [progress]

    def close(self) -> None:
        if self._peer.position is not None:
            self._peer_progress.note(self._peer.id, self._peer.position)

    def _take_progress(self, progress: ProgressReport) -> None:
        peer, tip, lease = self._peer, self._ledger.tip, self._feed.lease
        peer.position = PeerPosition(max(peer.time_ns, 0), progress.tip, progress.complete, tip.generation)
        peer.reported_tip, peer.held = progress.tip, progress.held
        self._peers.note_tip(peer, progress.tip)
        if lease is not None:
            lease.note_acknowledged(progress.tip)
        if self._eligibility.abstains:  # It may vote again once it has heard all that the others know.
            self._peers.changed.fire()
        with suppress(DiskFull):
            self._eligibility.clone_detector.note_counter(peer.id, progress.counter)

    def _take_report(self, report: ProbeReply) -> None:
        self._peer.note_report(report)
        self._holders.hear(report)

    async def _probe(self) -> None:
        """Counts unanswered probes rather than seconds, so that no peer is blamed for a pause of this device's own."""
        stream, unanswered = self._peer.channel.stream, 0
        while unanswered * PROBE_AFTER_S < DEAD_AFTER_S:
            heard_s = stream.last_heard_s
            await trio.sleep(PROBE_AFTER_S)
            self._peer.post(Probe())
            unanswered = unanswered + 1 if stream.last_heard_s == heard_s else 0
        raise Disconnected("it stopped answering")
