"""The protocol that brings a peer's history up to this device's."""

from oceanfs.consensus.elections import Elections
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.encoding.shapes import Malformed
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import BlockPush, Message
from oceanfs.net.sockets import Disconnected
from oceanfs.overlay.peer_feed import PeerFeed
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.pushed_blocks import PushedBlocks
from oceanfs.voting.catch_up import HistoryStep, Invalidation, SkippingCommit, commit_of
from oceanfs.voting.version_run import Commit


class CommitProtocol(PeerProtocol):
    """Sends the commits that a peer lacks, and installs those that it sends, with any blocks that it pushes."""

    must_finish_first = True

    def __init__(
        self,
        peer: Peer,
        ledger: Ledger,
        peers: Peers,
        elections: Elections,
        forks: ForkHandler,
        fetcher: Fetcher,
        tree: TreeDriver,
        feed: PeerFeed,
        pushed: PushedBlocks,
    ) -> None:
        self._peer, self._ledger, self._elections, self._fetcher = peer, ledger, elections, fetcher
        self._peers, self._tree, self._feed, self._pushed = peers, tree, feed, pushed
        self._forks, self.news_signals = forks, feed.changed

    def handlers(self) -> Handlers:
        return {
            Commit: self._take,
            SkippingCommit: self._take,
            Invalidation: self._take_abridged,
            BlockPush: self._take_blocks,
        }

    def news(self) -> list[Message]:
        return self._feed.commits() if self._peer.tip < self._ledger.tip.number else []

    def _take_blocks(self, message: BlockPush) -> None:
        self._pushed.take(message.blocks)
        if self._peer.is_parent and self._tree.node.received(sum(map(len, message.blocks))):
            self._tree.wake()

    def _take_abridged(self, message: Invalidation) -> None:
        chain = self._ledger.chain
        if message.base > chain.tip.number:
            raise Malformed("A commit came before the one that it follows.")
        if message.base == chain.tip.number:
            self._take(message.restored(chain.tip))
        elif chain.has_commit(message.base + 1):
            self._take(message.restored(chain.tip_at(message.base)))

    def _take(self, message: HistoryStep) -> None:
        commit = commit_of(message)
        self._peers.note_tip(self._peer, commit.last.number)
        if isinstance(message, SkippingCommit):
            if message.pruned_from is not None and self._forks.parts_from(message):
                self._forks.doubted.add(self._peer.id)
                raise Disconnected("its history must be compared with this device's")
            is_news = self._elections.accept_skipping(message, self._peer.id)
        else:
            is_news = self._elections.accept(message)
        if is_news:
            self._fetcher.upstream = self._peer
        if is_news or commit.id == self._ledger.tip.version.id:
            self._pushed.keep_below(commit.roots)
