"""What voters say. A statement is a signed fact, so anyone may relay it."""

import enum
from dataclasses import dataclass
from typing import ClassVar

from oceanfs.history.roster import Aguid
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.holdings import Holdings


class Act(enum.IntEnum):
    """What a statement does in its round."""

    VOTE = 1
    RATIFY = 2
    ENTER = 3
    """The voter is in this round, and will never again act in an earlier one."""


@dataclass(frozen=True, slots=True)
class Statement:
    """A vote, a ratification or an entry into a round, for some of a voter's units."""

    DOMAIN: ClassVar[bytes] = b"statement"

    volume: Aguid
    election: int
    """The number of the first version that the election decides."""
    base: Vguid
    voter: DeviceId
    units: WeightUnits
    act: Act
    round: int
    candidate: Vguid | None
    """The id of a run. In an entry, it is the run that the units ratified most recently, if any."""
    ratified_round: int | None = None
    """In an entry, the round in which the units ratified that run."""
    transfers: tuple[Signed[Transfer], ...] = ()
    """The transfers that prove the voter to hold the units, if the roster does not."""

    @property
    def signer(self) -> DeviceId:
        return self.voter

    @property
    def is_well_formed(self) -> bool:
        if self.act is not Act.ENTER:
            return self.candidate is not None and self.ratified_round is None
        if self.ratified_round is None:
            return self.candidate is None and self.round > 0
        return self.candidate is not None and self.ratified_round < self.round


def is_said_after(statement: Signed[Statement], tip: Tip) -> bool:
    """Whether a member really said this, in the election after `tip`."""
    said = statement.body
    return (
        (said.volume, said.election, said.base) == (tip.volume, tip.number + 1, tip.version.id)
        and said.is_well_formed
        and said.voter in tip.roster
        and statement.is_authentic()
    )


def holds_its_units(said: Statement, tip: Tip) -> bool:
    if tip.roster.byzantine:  # or a liar could split its weight between two candidates and contradict nothing
        return len(said.units) > 0 and said.units == tip.roster[said.voter].units and not said.transfers
    roster = Holdings(tip, said.transfers).roster if said.transfers else tip.roster
    return len(said.units) > 0 and said.units <= roster[said.voter].units


def counts_after(statement: Signed[Statement], tip: Tip) -> bool:
    return is_said_after(statement, tip) and holds_its_units(statement.body, tip)
