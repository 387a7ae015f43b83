"""Tracks which members hold the newest version, including those that are not this device's neighbours.

Those who ratified it do. For the rest, a bit for each member travels with the probes that connections send anyway.
"""

import time

from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import ProbeReply
from oceanfs.peers.peers import Peers
from oceanfs.transfer.replicator import Replicator


class VersionHolders:
    """The members that are known to have every block of the newest version."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, peers: Peers, replicator: Replicator) -> None:
        self._own_id, self._ledger, self._peers, self._replicator = own_id, ledger, peers, replicator
        self._number, self._heard = -1, set[DeviceId]()

    def known(self) -> set[DeviceId]:
        tip = self._ledger.tip.number
        if self._number != tip:
            self._number, self._heard = tip, self._ledger.commits.ratifiers()
        direct = {peer.id for peer in self._peers.all() if peer.held == tip}
        return (self._heard - {self._own_id}) | direct | ({self._own_id} if self._replicator.held == tip else set())

    def report(self) -> ProbeReply:
        known, members = self.known(), self._ledger.roster.members
        bits = sum(1 << place for place, member in enumerate(members) if member.id in known)
        return ProbeReply(max(time.time_ns(), 0), self._number, bits.to_bytes((len(members) + 7) // 8))

    def hear(self, report: ProbeReply) -> None:
        self.known()
        if report.version == self._number:
            bits = int.from_bytes(report.holders[: MAX_MEMBERS // 8 + 1])
            self._heard.update(each.id for place, each in enumerate(self._ledger.roster.members) if bits >> place & 1)
