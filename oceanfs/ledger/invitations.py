"""The invitations that this device has made and that are still open."""

import time
from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.invitation import Admission, Invitation
from oceanfs.history.roster import Member, Role
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.token import RelayContact, Token
from oceanfs.net.address import Address

ADMISSION_S = 3600


@dataclass(frozen=True, slots=True)
class OpenInvitation:
    """An invitation that has not been used. `dial` is where to call the newcomer, if this device is to call."""

    id: Digest
    expires_s: int
    dial: Address | None


class Invitations:
    """Makes tokens, and remembers each until it is used or expires."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger) -> None:
        self._identity, self._store, self._ledger = identity, store, ledger
        self._table = Table(store, "invited", OpenInvitation)
        self._made = self._table.values()

    def open(self) -> list[OpenInvitation]:
        if not self._made:
            return []
        roster = self._ledger.roster
        used = {member.invitation for member in (*roster.members, *(each.member for each in roster.departed))}
        self._made = [made for made in self._made if made.id not in used]
        return [made for made in self._made if made.expires_s > time.time()]

    def admission_of(self, member: Member) -> Signed[Admission]:
        """Makes an invitation and uses it, for a member of the parent folder, which need not be there."""
        identity, one_time, expires_s = self._identity, Identity.generate(), int(time.time()) + ADMISSION_S
        terms = Invitation(self._ledger.tip.volume, identity.id, one_time.id, member.role, False, expires_s)
        admission = Admission(sign(identity, terms), member.id, member.exchange_key, member.name, False, member.lazy)
        return sign(one_time, admission)

    def make(
        self,
        role: Role,
        votes: bool | None,
        lifetime_s: float,
        addresses: tuple[Address, ...],
        dial: Address | None,
        contact: RelayContact | None = None,
    ) -> Token:
        identity, tip, one_time = self._identity, self._ledger.tip, Identity.generate()
        expires_s = int(time.time() + lifetime_s) + 1
        terms = Invitation(tip.volume, identity.id, one_time.id, role, votes, expires_s, tip.roster.is_shared)
        invitation = sign(identity, terms)
        still_open = [*self.open(), OpenInvitation(invitation.id, expires_s, dial)]
        self._store.write([*self._table.clear(), *(self._table.put(made.id, made) for made in still_open)])
        self._made = still_open
        self._ledger.changed.fire()
        return Token(invitation, one_time.seed, self._ledger.chain.last_milestone().id, addresses, dial, contact)
