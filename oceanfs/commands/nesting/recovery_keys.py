"""Keeps a nested folder's recovery keys the same as its parent's. That takes only their public halves."""

from collections.abc import Iterator
from contextlib import suppress

from oceanfs.commands.handlers import Context
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import KeyExport, Revocation
from oceanfs.history.roster import Roster


class InheritedKeys:
    """On an admin, moves that a nested folder takes each key that its parent gains, and voids each that it loses."""

    def __init__(self, context: Context) -> None:
        assert context.parent is not None
        self._device, self._above = context.device, context.parent.device.ledger

    async def run(self) -> None:
        ledger, motions = self._device.ledger, self._device.motions

        def situation() -> object:
            return ledger.roster.id, ledger.tip.generation, self._above.roster.id

        while True:
            was = situation()
            for action in key_changes(ledger.roster, self._above.roster):
                with suppress(NotAllowed):  # This device is no admin, or no longer a member.
                    motions.move(action)
            await (ledger.changed | self._above.changed).until_changed(situation, was)


def key_changes(nested: Roster, parent: Roster) -> Iterator[KeyExport | Revocation]:
    """Yields what the nested roster lacks. Either roster may be out of date, which must not undo a later change.

    A key is voided only when its maker leaves. So a key that the parent lacks is void only if the parent knows that its
    maker has left, and one that the nested roster lacks may be void if only that roster knows it.
    """
    for key in parent.recovery_keys:
        own, may_be_void = nested.recovery_key(key.id), key.made_by in parent and nested.departure_of(key.made_by)
        if key.is_exported and not (own and own.is_exported) and not may_be_void:
            yield KeyExport(key.id, key.exchange_key, key.made_by)
    for key in nested.recovery_keys:
        if parent.recovery_key(key.id) is None and parent.departure_of(key.made_by) is not None:
            yield Revocation(key.made_by, with_keys=key.is_exported)
