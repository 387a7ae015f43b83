"""What takes the place of the parts that elections use and that are not simulated: files, keys and blocks."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace

from oceanfs.blocks.names import NAME_BYTES, Bguid, name_for
from oceanfs.blocks.store import RowChange
from oceanfs.consensus.offer_receiver import Offer
from oceanfs.history.update import Update
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.clone_detector import CloneDetector
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message, NewUpdate
from oceanfs.runtime.signal import Signal
from oceanfs.voting.version_run import Candidate
from testkit.simulation.elections.disk import Disk
from testkit.simulation.tasks import sleep


class AnchorlessCloneDetector(CloneDetector):
    """No disk is ever restored here, so no anchor file is needed."""

    def replace_anchor_file(self, along: list[RowChange]) -> None:
        self._store.write(along)


class Secret:
    """A volume's secret that hides nothing, and so draws no random bytes."""

    def hide_key(self, key: bytes, name: Bguid) -> bytes:
        return bytes(48)

    def wrapped_for(self, *recipient: bytes) -> bytes:
        return b"secret"

    def wrapped_earlier(self) -> bytes:
        return b"earlier"

    def successor(self) -> "Secret":
        return self


class Workspace:
    """As much of a workspace as the proposer uses. Every merge is instant, and gives a root of its own."""

    waiting = ()
    node_store = SimpleNamespace(secret=Secret())

    def __init__(self, own_id: DeviceId, disk: Disk, ledger: Ledger, on_proposal: Callable[[], None]) -> None:
        self._own_id, self._disk, self._ledger, self._on_proposal = own_id, disk, ledger, on_proposal
        self.proposal = self.fetcher = self

    @property
    def may_write(self) -> bool:
        return self._ledger.roster.may_write(self._own_id)

    async def retrying(self, function: Callable[[int], bool], limit: int) -> bool:
        return function(limit)

    def advance(self, limit: int) -> bool:
        return False

    def applied(self, limit: int) -> list[tuple[Signed[Update], SimpleNamespace]]:
        updates, roots = self._ledger.pending.ready[:limit], [self._ledger.tip.version.body.root.name]
        for update in updates:
            roots.append(name_for(roots[-1] + update.id))
        self._disk.add_blocks(roots)
        self._on_proposal()
        trees = [SimpleNamespace(root=root + bytes(NAME_BYTES)) for root in roots[1:]]
        return [
            (update, SimpleNamespace(tree=tree, effect=None, verdict=None))
            for update, tree in zip(updates, trees, strict=True)
        ]


class Replicator:
    """Fetches blocks in a random time. A fetch ends with its connection, since it runs in that connection's task."""

    is_lazy = False

    def __init__(self, disk: Disk, ledger: Ledger, longest_fetch_s: float) -> None:
        self._disk, self._ledger, self._longest_fetch_s = disk, ledger, longest_fetch_s
        self.changed = Signal()

    @property
    def held(self) -> int:
        return self._ledger.tip.number

    async def acquire(self, offers: Sequence[Offer], source: object, *, may_give_up: bool) -> None:
        if offers:
            source.is_being_fetched_from = True
            await sleep(self._longest_fetch_s * self._disk.host.world.random.random() ** 2)
            source.is_being_fetched_from = False
            self._disk.host.note("fetches", f"for {len(offers)} offers")
            self._disk.add_blocks(root for offer in offers if isinstance(offer, Candidate) for root in offer.roots)


class PeerFeed:
    """Gives a peer every commit in turn. It pushes no blocks, so it is also the `PushedBlocks` that keeps none."""

    def __init__(self, peer: object, ledger: Ledger) -> None:
        self._peer, self._ledger, self.changed = peer, ledger, ledger.changed

    def commits(self) -> list[Message]:
        commit = self._ledger.commits.after(self._peer.tip)
        self._peer.tip = commit.versions[-1].body.number
        return [commit]

    def tentative(self, update: Signed[Update]) -> list[Message]:
        return [NewUpdate(update)]

    def candidate(self, candidate: Candidate) -> list[Message]:
        return [candidate]

    def note_held(self, roots: Sequence[Bguid]) -> None:
        pass

    keep_below = note_held
