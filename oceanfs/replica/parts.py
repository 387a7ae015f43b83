"""The parts that every device has, with or without the key."""

from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.replica.addresses import AddressBook
from oceanfs.replica.admissions import Admissions
from oceanfs.replica.archiving.depot import Depot
from oceanfs.replica.attachment import Attachment
from oceanfs.replica.backfill import Backfill
from oceanfs.replica.branches import Branches
from oceanfs.replica.dismissal import Dismissal
from oceanfs.replica.elections import Elections
from oceanfs.replica.fetcher import Fetcher
from oceanfs.replica.fill import Fill
from oceanfs.replica.freshness import Freshness
from oceanfs.replica.holders import Holders
from oceanfs.replica.holds import Holds
from oceanfs.replica.increments import Increments
from oceanfs.replica.ledger import Ledger
from oceanfs.replica.locating.finder import Finder
from oceanfs.replica.locating.locator import Locator
from oceanfs.replica.motions import Motions
from oceanfs.replica.peers import Peers
from oceanfs.replica.pulse import Pulse
from oceanfs.replica.serving import Foreground
from oceanfs.replica.standing import Standing
from oceanfs.replica.tasks import Signal
from oceanfs.replica.whereabouts import Whereabouts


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
