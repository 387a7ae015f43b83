"""Keeps a device's work when its history is abandoned for a new generation.

Each version and pending update beyond the fork is published again, naming the update that it repeats. So however
many devices bring back the same work, it applies once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.blocks.names import SealedRoot
from oceanfs.history.update import Update, work_of
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.replica.ledger import Ledger


@dataclass(frozen=True, slots=True)
class _Work:
    id: Digest
    before: SealedRoot
    after: SealedRoot
    time_ns: int


def republished(identity: Identity, ledger: Ledger, secret: VolumeSecret, base: int, tip: Tip) -> list[Signed[Update]]:
    """`secret` must have moved on to that of `tip`."""
    if not tip.roster.may_write(identity.id):
        return []
    updates: list[Signed[Update]] = []
    seen = tip.version.body.vector
    for work in _work_beyond(ledger, base):
        before, after = (SealedRoot.of(root.open(secret), secret) for root in (work.before, work.after))
        previous = updates[-1].id if updates else None
        made = Update(tip.volume, identity.id, previous, seen, before, after, work.time_ns, repeats=work.id)
        updates.append(sign(identity, made))
        seen = seen.including(identity.id, made.counter)
    return updates


def _work_beyond(ledger: Ledger, base: int) -> Iterator[_Work]:
    """Versions that have been dropped go in with the first that is kept."""
    before, kept_from = ledger.chain.version(base).body.root, ledger.tip.version.body.kept_from
    for number in range(max(base + 1, kept_from), ledger.tip.number + 1):
        version = ledger.chain.version(number)
        said = version.body
        if said.root.name != before.name:
            is_single = len(said.applied) == 1 and (number == base + 1 or number > kept_from)
            yield _Work(said.applied[0].work if is_single else version.id, before, said.root, said.time_ns)
        before = said.root
    for update in ledger.pending.ready:
        if not update.body.guard:
            yield _Work(work_of(update), update.body.before, update.body.after, update.body.time_ns)
