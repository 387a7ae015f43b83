"""The parts that every device has, with or without the key."""

from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.replica.archiving.depot import Depot
from oceanfs.replica.committing.elections import Elections
from oceanfs.replica.committing.freshness import Freshness
from oceanfs.replica.committing.ledger import Ledger
from oceanfs.replica.committing.pulse import Pulse
from oceanfs.replica.committing.standing import Standing
from oceanfs.replica.connecting.addresses import AddressBook
from oceanfs.replica.connecting.peers import Peers
from oceanfs.replica.connecting.whereabouts import Whereabouts
from oceanfs.replica.feeding.attachment import Attachment
from oceanfs.replica.feeding.holds import Holds
from oceanfs.replica.feeding.increments import Increments
from oceanfs.replica.fetching.backfill import Backfill
from oceanfs.replica.fetching.fetcher import Fetcher
from oceanfs.replica.fetching.fill import Fill
from oceanfs.replica.fetching.holders import Holders
from oceanfs.replica.fetching.serving import Foreground
from oceanfs.replica.generations.branches import Branches
from oceanfs.replica.locating.finder import Finder
from oceanfs.replica.locating.locator import Locator
from oceanfs.replica.membership.admissions import Admissions
from oceanfs.replica.membership.dismissal import Dismissal
from oceanfs.replica.membership.motions import Motions
from oceanfs.replica.tasks import Signal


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
