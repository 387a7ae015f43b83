"""Makes the commit for `recover`, which begins a new generation in which this device holds all the weight."""

import time
from dataclasses import replace

from oceanfs.errors import OceanError
from oceanfs.history.roster import Member, Role
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import RosterChange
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
    """`name` is given only if this device is not a member yet, and admits itself."""
    tip = ledger.tip
    known = tip.roster.recovery_key(key.id)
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
    change = replace(change, roster=with_secrets(amended(tip, change), tip, secret))
    now_ns, root = max(time.time_ns(), 0), tip.version.body.root
    version = sign(identity, tip.successor(identity.id, now_ns, root, (), change, merge_rules=MERGE_RULES))
    return Commit((version,), Certificate((), sign(key, Takeover(key.id, version.id))))
