"""The protocol in which two members ask each other for blocks."""

from functools import partial

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Blocks, WantBlocks
from oceanfs.peers.peers import Peer
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.foreground import Foreground
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.block_server import BlockServer
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.replicator import Replicator


class BlockProtocol(PeerProtocol):
    """Serves a peer's requests, fetching for it where this device lacks a block, and takes the answers to its own."""

    def __init__(
        self, peer: Peer, store: Store, ledger: Ledger, fetcher: Fetcher, replicator: Replicator, foreground: Foreground
    ) -> None:
        self._peer, self._store, self._ledger = peer, store, ledger
        self._fetcher, self._replicator = fetcher, replicator
        self._server = BlockServer(store, peer.channel, foreground, self._relay, fetcher.read_from_archive)

    def handlers(self) -> Handlers:
        return {WantBlocks: self._server.take, Blocks: partial(self._fetcher.receive, self._peer)}

    def tasks(self) -> list[Task]:
        return [self._server.run]

    def close(self) -> None:
        self._fetcher.forget(self._peer)

    async def _relay(self, names: list[Bguid], want: WantBlocks) -> None:
        if not self._replicator.is_complete:
            await self._fetcher.relay(names, want, self._peer)
        if self._ledger.pending and not want.urgent and not all(map(self._store.has, names)):
            self._fetcher.note_unmet()
