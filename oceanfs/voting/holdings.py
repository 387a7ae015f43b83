"""Who holds which units now: the roster, and the transfers that no version has recorded yet.

A unit's transfers form one chain, and each giver's are numbered. So any device that knows some of them, in an order
in which they apply, has a true past state; and a holder knows all that it has given away.
"""

from collections.abc import Iterable
from dataclasses import replace

from oceanfs.history.transfer import Transfer
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.currency import assert_conserved, moved

MAX_UNRECORDED = 16
"""The most unrecorded transfers by one giver. A statement carries those that prove its units, so there is a limit."""


class Holdings:
    """The tip's roster with the unrecorded transfers applied."""

    def __init__(self, tip: Tip, transfers: Iterable[Signed[Transfer]] = ()) -> None:
        """Leaves out the transfers that `tip` has recorded or cancelled."""
        self.tip, self.roster = tip, tip.roster
        self.transfers: list[Signed[Transfer]] = []
        """The unrecorded transfers, in an order in which they apply."""
        for transfer in transfers:
            self.hear(transfer)

    def unrecorded_by(self, giver: DeviceId) -> int:
        return self.roster[giver].transfers - self.tip.roster[giver].transfers

    def is_next(self, transfer: Signed[Transfer]) -> bool:
        made, roster, version = transfer.body, self.roster, self.tip.version.body
        if roster.byzantine or made.giver not in roster or made.receiver not in roster or made.giver == made.receiver:
            return False
        giver, receiver = roster[made.giver], roster[made.receiver]
        return (
            (made.volume, made.generation, made.epoch) == (version.volume, version.generation, version.currency_epoch)
            and made.election <= version.number + 1
            and made.serial == giver.transfers + 1
            and self.unrecorded_by(giver.id) < MAX_UNRECORDED
            and not receiver.lazy
            and len(made.units) > 0
            and made.units <= giver.units
            and all(promise.units <= made.units for promise in made.promises)
            and transfer.is_authentic()
        )

    def hear(self, transfer: Signed[Transfer]) -> bool:
        if is_next := self.is_next(transfer):
            made = transfer.body
            roster = moved(self.roster, made.units, made.receiver, lender=made.giver if made.is_loan else None)
            assert_conserved(self.roster, roster)
            self.roster = roster.with_member(replace(roster[made.giver], transfers=made.serial))
            self.transfers.append(transfer)
        return is_next

    def proof_for(self, voter: DeviceId, units: WeightUnits) -> tuple[Signed[Transfer], ...]:
        return () if units <= self.tip.roster[voter].units else tuple(self.transfers)
