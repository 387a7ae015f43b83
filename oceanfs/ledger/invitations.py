"""The invitations that this device has made and that are still open."""

import time
from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.invitation import Invitation
from oceanfs.history.roster import Role
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.token import RelayContact, Token
from oceanfs.net.address import Address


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
        invitation = sign(identity, Invitation(tip.volume, identity.id, one_time.id, role, votes, expires_s))
        still_open = [*self.open(), OpenInvitation(invitation.id, expires_s, dial)]
        self._store.write([*self._table.clear(), *(self._table.put(made.id, made) for made in still_open)])
        self._made = still_open
        self._ledger.changed.fire()
        return Token(invitation, one_time.seed, self._ledger.chain.last_milestone().id, addresses, dial, contact)
