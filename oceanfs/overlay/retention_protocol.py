"""The protocol in which two members say how the history that each keeps differs from what the policy leaves."""

from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.past_keeper import PastKeeper
from oceanfs.net.messages import KeptHistory, Message
from oceanfs.peers.peers import Peer
from oceanfs.peers.protocol import Handlers, PeerProtocol


class RetentionProtocol(PeerProtocol):
    """Tells a peer which old versions this device cannot supply, and passes safeguards on."""

    def __init__(self, peer: Peer, ledger: Ledger, keeper: PastKeeper) -> None:
        self._peer, self._retained, self._keeper = peer, ledger.retained, keeper
        self.news_signals = ledger.changed
        self._sent = KeptHistory(0, ())

    def handlers(self) -> Handlers:
        return {KeptHistory: self._take}

    def news(self) -> list[Message]:
        safeguards = tuple(each for each in self._retained.local.safeguards if each.number < self._peer.tip)
        if (kept := KeptHistory(self._retained.lacks_below, safeguards)) == self._sent:
            return []
        self._sent = kept
        return [kept]

    def _take(self, kept: KeptHistory) -> None:
        self._peer.lacks_below = kept.lacks_below
        self._keeper.hear(kept.safeguards)
