"""The secrets of all key epochs that this device has been given."""

import logging
from dataclasses import dataclass

from blake3 import blake3

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.amendments import with_wrapped_keys

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Grant:
    wrapped_secret: bytes
    earlier_secrets: bytes


class Keyring:
    """Stores each wrapped secret apart from the roster, which may drop this device or be abandoned in a recovery."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger) -> None:
        self._identity, self._store, self._volume = identity, store, ledger.tip.volume
        self._table = Table(store, "grant", _Grant)
        self._grant = self._table.get() or self._grant_in(ledger.roster) or self._table[b""]
        self.secret = self._open(self._grant)
        for grant in self._table.values():
            self.secret.remember(self._open(grant))
        self._keep(self._grant)
        self.is_behind = False
        """Whether a key epoch has begun whose secret this device cannot open."""
        self.follow(ledger.roster)
        ledger.listeners.append(lambda _: self.follow(ledger.roster))

    def follow(self, roster: Roster) -> None:
        grant = self._grant_in(roster)
        if grant is None or grant == self._grant:
            return
        try:
            self.secret.advance_to(self._open(grant))
        except Malformed:
            log.warning("key epoch %d was not wrapped for this device", roster.key_epoch)
            self.is_behind = True
        else:
            self._grant, self.is_behind = grant, False
            with self._store.space.collecting():
                self._keep(grant)

    def _grant_in(self, roster: Roster) -> _Grant | None:
        wrapped = roster[self._identity.id].wrapped_secret if self._identity.id in roster else b""
        return _Grant(wrapped, roster.earlier_secrets) if wrapped else None

    def _open(self, grant: _Grant) -> VolumeSecret:
        return VolumeSecret.unwrapped(grant.wrapped_secret, self._identity, self._volume, grant.earlier_secrets)

    def _keep(self, grant: _Grant) -> None:
        if self._table.get() != grant:
            self._store.write([self._table.put(key, grant) for key in (b"", blake3(grant.wrapped_secret).digest())])


def with_secrets(roster: Roster, tip: Tip, secret: VolumeSecret) -> Roster:
    """Wraps what an amended roster lacks: a fresh secret if it begins a key epoch, and otherwise the present one."""
    if roster.key_epoch != tip.roster.key_epoch:
        secret = secret.successor()
    return with_wrapped_keys(
        roster, lambda _, recipient: secret.wrapped_for(recipient, tip.volume), secret.wrapped_earlier()
    )
