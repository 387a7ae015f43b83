"""The parts that every device has, with or without the key."""

from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.archiver.fragment_store import Depot
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.freshness import Freshness
from oceanfs.ledger.ledger import Ledger
from oceanfs.consensus.heartbeats import Pulse
from oceanfs.consensus.eligibility import Standing
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.ledger.peer_progress import Whereabouts
from oceanfs.overlay.tree_driver import Attachment
from oceanfs.overlay.holds import Holds
from oceanfs.transfer.increments import Increments
from oceanfs.transfer.backfill import Backfill
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.fill import Fill
from oceanfs.transfer.holders import Holders
from oceanfs.transfer.serving import Foreground
from oceanfs.consensus.branches import Branches
from oceanfs.overlay.finder import Finder
from oceanfs.overlay.dht_driver import Locator
from oceanfs.consensus.admissions import Admissions
from oceanfs.ledger.dismissal import Dismissal
from oceanfs.ledger.motions import Motions
from oceanfs.runtime.tasks import Signal


@dataclass(frozen=True, slots=True)
class Replication:
    store: Store
    ledger: Ledger
    peers: Peers
    addresses: AddressBook
    fetcher: Fetcher
    standing: Standing
    elections: Elections
    admissions: Admissions
    motions: Motions
    branches: Branches
    dismissal: Dismissal
    fill: Fill
    holders: Holders
    freshness: Freshness
    pulse: Pulse
    attachment: Attachment
    increments: Increments
    backfill: Backfill
    holds: Holds
    whereabouts: Whereabouts
    foreground: Foreground
    depot: Depot
    locator: Locator
    finder: Finder
    signal: Signal
