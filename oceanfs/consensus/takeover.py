"""Makes the commits that begin a new generation: for `recover`, and for merging a fork."""

import time
from dataclasses import replace

from oceanfs.errors import OceanError
from oceanfs.history.roster import Member, Role
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import RosterChange, Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import sign
from oceanfs.ledger.keyring import with_secrets
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.voting.amendments import amended
from oceanfs.voting.certificate import Certificate, Takeover
from oceanfs.voting.version_run import Commit


def take_over(identity: Identity, key: Identity, ledger: Ledger, name: str | None = None) -> Commit:
    """Gives this device all the weight. `key` is a recovery key, or an admin's own identity.

    `name` is given only if this device is not a member yet, and admits itself.
    """
    tip = ledger.tip
    known = tip.roster[key.id] if tip.roster.may_take_over(key.id) else tip.roster.recovery_key(key.id)
    if known is None:
        raise OceanError(
            "This device does not know that recovery key, because it was voided or was exported after this device last "
            "heard from the others; use another key, or run this on another device."
        )
    secret = VolumeSecret.unwrapped(known.wrapped_secret, key, tip.volume, tip.roster.earlier_secrets)
    heirs = (
        [] if name is None else [Member(identity.id, name, Role.ADMIN, WeightUnits(), identity.exchange_key, b"", None)]
    )
    change = RosterChange(replace(tip.roster, members=(*tip.roster.members, *heirs)), None, recovered_by=identity.id)
    return _commit(identity, key, tip, replace(change, roster=with_secrets(amended(tip, change), tip, secret)))


def merge_fork(admin: Identity, tip: Tip) -> Commit:
    change = RosterChange(tip.roster, None, recovered_by=admin.id, merges_fork=True)
    return _commit(admin, admin, tip, replace(change, roster=amended(tip, change)))


def _commit(identity: Identity, key: Identity, tip: Tip, change: RosterChange) -> Commit:
    now_ns, root = max(time.time_ns(), 0), tip.version.body.root
    version = sign(identity, tip.successor(identity.id, now_ns, root, (), change, merge_rules=MERGE_RULES))
    return Commit((version,), Certificate((), sign(key, Takeover(key.id, version.id))))
