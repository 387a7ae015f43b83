"""The parts that every device has, with or without the key."""

from dataclasses import dataclass

from oceanfs.archiver.fragment_store import FragmentStore
from oceanfs.blocks.store import Store
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.branches import Branches
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.freshness import Freshness
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.ledger.dismissal import Dismissal
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.overlay.dht_driver import DhtDriver
from oceanfs.overlay.finder import Finder
from oceanfs.overlay.holds import Holds
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.runtime.tasks import Signal
from oceanfs.transfer.backfill import Backfill
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.fill import Fill
from oceanfs.transfer.holders import VersionHolders
from oceanfs.transfer.increments import Increments
from oceanfs.transfer.serving import Foreground


@dataclass(frozen=True, slots=True)
class Replication:
    store: Store
    ledger: Ledger
    peers: Peers
    addresses: AddressBook
    fetcher: Fetcher
    eligibility: VotingEligibility
    elections: Elections
    admissions: Admissions
    motions: Motions
    branches: Branches
    dismissal: Dismissal
    fill: Fill
    holders: VersionHolders
    freshness: Freshness
    heartbeats: Heartbeats
    tree: TreeDriver
    increments: Increments
    backfill: Backfill
    holds: Holds
    peer_progress: PeerProgress
    foreground: Foreground
    fragments: FragmentStore
    dht: DhtDriver
    finder: Finder
    signal: Signal
