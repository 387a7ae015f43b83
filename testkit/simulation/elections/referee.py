"""Sees every statement, transfer and commit as it reaches a disk, and stops the run at the first broken promise.

It does its own arithmetic, on sets of units as bits, so a fault in the tallies or the holdings cannot hide from it.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable

from oceanfs.history.motion import Loan, Recall
from oceanfs.history.roster import Roster
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.history.version import RosterChange, Tip, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.statement_log import Equivocation
from oceanfs.voting.version_run import Commit
from testkit.simulation.trace import Trace

ALL_BITS = (1 << TOTAL_UNITS) - 1
_VERBS = {Act.VOTE: "votes", Act.RATIFY: "ratifies", Act.ENTER: "enters"}


class Disagreement(AssertionError):
    """There are two histories, or the voters are on their way to two."""


class Contradiction(AssertionError):
    """Some units went back on their word, in the same hands or in others."""


class Misled(AssertionError):
    """An honest device acted on a liar's word alone, or accused an honest one."""


class UnsoundCurrency(AssertionError):
    """Units were doubled, lost, or handed out against the rules."""


class NotStored(AssertionError):
    """A voter backed a candidate that is not on its disk."""


class NotDurable(AssertionError):
    """A statement or a transfer was sent, or counted in a commit, before it was safe on its signer's disk."""


class Record:
    """What the referee has seen of the election after one tip."""

    def __init__(self, tip: Tip, liars: Collection[DeviceId]) -> None:
        self.tip = tip
        self.holders = {member.id: member.units.bits for member in tip.roster.members}
        self.unrecorded: list[Transfer] = []
        self.said: list[Statement] = []
        """The statements of the honest voters."""
        self._lying = self._bits_of(liars)
        self._backing: defaultdict[tuple[Act, int, Vguid | None], int] = defaultdict(int)

    def is_quorum(self, bits: int) -> bool:
        size = bits.bit_count()
        return 3 * size > 2 * TOTAL_UNITS if self.tip.roster.byzantine else 2 * size > TOTAL_UNITS

    def is_quorum_of(self, devices: Iterable[DeviceId]) -> bool:
        return self.is_quorum(self._bits_of(devices))

    def check_holds(self, name: str, device: DeviceId, bits: int) -> None:
        if bits & self.holders.get(device, 0) != bits:
            raise UnsoundCurrency(f"{name} uses units that it does not hold.")

    def move(self, name: str, made: Transfer) -> None:
        self.check_holds(name, made.giver, made.units.bits)
        self.holders[made.giver] ^= made.units.bits
        self.holders[made.receiver] |= made.units.bits
        self.unrecorded.append(made)

    def add(self, name: str, said: Statement) -> None:
        self.check_holds(name, said.voter, said.units.bits)
        if said.round > 1 + max((each.round for each in self.said), default=0):
            raise Misled(f"{name} goes to round {said.round}, and no honest voter has reached the one before.")
        past = [earlier for earlier in self.said if earlier.units.bits & said.units.bits]
        if said not in past:
            _check_consistent(name, said, past)
            if self.tip.roster.byzantine:
                self._check_grounds(name, said, past)
            self.said.append(said)
            if said.act is not Act.ENTER:
                self._backing[said.act, said.round, said.candidate] |= said.units.bits
                self._check_one_outcome()

    def _bits_of(self, devices: Iterable[DeviceId]) -> int:
        return sum(self.holders.get(device, 0) for device in devices)

    def _could_have(self, act: Act, round: int, candidate: Vguid | None) -> bool:
        """Whether there is a quorum, if the liars have said so too."""
        return self.is_quorum(self._backing.get((act, round, candidate), 0) | self._lying)

    def _check_grounds(self, name: str, said: Statement, past: list[Statement]) -> None:
        if said.act is Act.RATIFY and not self._could_have(Act.VOTE, said.round, said.candidate):
            raise Disagreement(f"{name} ratifies what cannot have won round {said.round}.")
        round, bound_to = _latest_ratification(past)
        if said.act is Act.VOTE and bound_to not in (None, said.candidate):
            since = range(round + 1, said.round + 1)
            if not any(self._could_have(Act.VOTE, each, said.candidate) for each in since):
                raise Contradiction(f"{name} votes against its ratification, for what has won no round since.")

    def _check_one_outcome(self) -> None:
        """A quorum of ratifications decides, whether or not any device gathers them. No later round may stray."""
        straying = Act.RATIFY if self.tip.roster.byzantine else Act.VOTE
        for act, round, winner in self._backing:
            if act is Act.RATIFY:
                rivals = [(other, later) for other, later, rival in self._backing if rival != winner]
                if (Act.RATIFY, round) in rivals:
                    raise Disagreement(f"Round {round} has two winners.")
                strays = any(other is straying and later > round for other, later in rivals)
                if strays and self._could_have(act, round, winner):
                    raise Disagreement(f"Round {round} decided the election, and a later one backs another candidate.")


class Referee:
    """Follows every election, and raises a failure as soon as a device breaks a promise."""

    def __init__(self, first: Tip, liars: Collection[DeviceId], trace: Trace) -> None:
        self.liars, self.highest_round = liars, 0
        self.elections = [Record(first, liars)]
        """The last of these elections is still open."""
        self.durable: set[Digest] = set()
        """The ids of the statements and transfers that are safe on their signers' disks."""
        self._trace, self._accused = trace, set()
        self._by_base = {first.version.id: self.elections[0]}
        self._versions: dict[int, Vguid] = {}

    @property
    def tip(self) -> Tip:
        return self.elections[-1].tip

    def said(self, name: str, said: Statement, stored: Container[Vguid]) -> None:
        named = "nothing" if said.candidate is None else said.candidate.hex()[:6]
        self._trace.note(name, _VERBS[said.act], f"election {said.election} round {said.round}: {named}")
        self.highest_round = max(self.highest_round, said.round)
        if said.act is not Act.ENTER and said.candidate not in stored:
            raise NotStored(f"{name} backs {named} without its blocks.")
        self._by_base[said.base].add(name, said)

    def transferred(self, name: str, made: Transfer) -> None:
        """Its giver may be behind. It then counts in each later election, until a version cancels it."""
        what = "transfers in mid-election" if made.promises else "transfers"
        self._trace.note(name, what, f"{len(made.units)} to {self.tip.roster.name_of(made.receiver)}")
        first, *later = self.elections[self.elections.index(self._by_base[made.base]) :]
        first.move(name, made)
        for election in later:
            if _cancels(election.tip.version.body.change):
                self._trace.note("version", "cancels a transfer")
                break
            election.move(name, made)

    def released(self, name: str, signed: Signed[Statement] | Signed[Transfer]) -> None:
        if signed.id not in self.durable and signed.body.signer not in self.liars:
            raise NotDurable(f"{name} uses a {type(signed.body).__name__} that a crash could make its signer forget.")

    def accused(self, name: str, proof: Equivocation) -> None:
        tip = self._by_base[proof.said.base].tip
        if (liar := proof.said.voter) not in self._accused:
            self._accused.add(liar)
            self._trace.note(name, "proves a lie", f"by {tip.roster.name_of(liar)}")
            if liar not in self.liars or not proof.is_proved(tip):
                raise Misled(f"{name} accuses {tip.roster.name_of(liar)} without proof.")

    def committed(self, name: str, commit: Commit, tip: Tip) -> None:
        after = tip.after(commit.versions[-1])
        self._trace.note(name, "commits", f"{commit.id.hex()[:6]} as version {after.number}")
        for ratification in commit.certificate.ratifications:
            self.released(name, ratification)
        for version in commit.versions:
            if self._versions.setdefault(version.body.number, version.id) != version.id:
                raise Disagreement(f"{name} commits a second version {version.body.number}.")
        if after.number > self.tip.number:
            self._open(after, self.elections[-1])

    def _open(self, tip: Tip, last: Record) -> None:
        change, election = tip.version.body.change, Record(tip, self.liars)
        self._by_base[tip.version.id] = election
        self.elections.append(election)
        recorded = [] if change is None else [transfer.body for transfer in change.transfers]
        for made in (made for made in last.unrecorded if made not in recorded):
            if _cancels(change):
                self._trace.note("version", "cancels a transfer")
            else:
                election.move("A recorded transfer's giver", made)
        if change is not None:
            self._trace.note(
                "version", _grounds_of(change), " ".join(f"{m.name}={len(m.units)}" for m in tip.roster.members)
            )
            _check_currency(change, last.tip.roster)
            if not _cancels(change) and election.holders != last.holders:
                raise UnsoundCurrency("Recording some transfers has changed who holds what.")


def _cancels(change: RosterChange | None) -> bool:
    return change is not None and bool(change.admission or change.motions or change.renumbers)


def _grounds_of(change: RosterChange) -> str:
    if change.motions:
        return f"carries {type(change.motions[0].body.action).__name__}"
    return "admits" if change.admission else "renumbers" if change.renumbers else "records transfers"


def _latest_ratification(past: list[Statement]) -> tuple[int | None, Vguid | None]:
    return max(((each.round, each.candidate) for each in past if each.act is Act.RATIFY), default=(None, None))


def _check_consistent(name: str, said: Statement, past: list[Statement]) -> None:
    if any((earlier.act, earlier.round) == (said.act, said.round) for earlier in past):
        raise Contradiction(f"{name} {_VERBS[said.act]} in round {said.round} with units that have done so.")
    if any(earlier.round > said.round for earlier in past):
        raise Contradiction(f"{name} {_VERBS[said.act]} in round {said.round} with units that have left it.")
    if said.act is Act.ENTER and (said.ratified_round, said.candidate) != _latest_ratification(past):
        raise Contradiction(f"{name} enters round {said.round} without its units' latest ratification.")


def _check_currency(change: RosterChange, before: Roster) -> None:
    roster, held, lent = change.roster, 0, 0
    for member in roster.members:
        if member.units.bits & (held | member.lent.bits) or member.lent.bits & lent:
            raise UnsoundCurrency("A roster gives a unit two holders or two owners.")
        held, lent = held | member.units.bits, lent | member.lent.bits
    if held != ALL_BITS:
        raise UnsoundCurrency("A roster gives a unit no holder.")
    if change.admission and len(roster.voters) >= 3 and 2 * len(roster.members[-1].units) > TOTAL_UNITS:
        raise UnsoundCurrency("A join gives one of three or more voters half the weight.")
    action = change.motions[0].body.action if change.motions else None
    if isinstance(action, Loan) and action.proxy is None and len(roster.voters) < 3 + roster.byzantine:
        raise UnsoundCurrency("An automatic loan leaves too few voters.")
    only_lends = isinstance(action, Loan | Recall) and all(transfer.body.is_loan for transfer in change.transfers)
    if only_lends and any(len(roster.owned_by(m.id)) != len(before.owned_by(m.id)) for m in roster.members):
        raise UnsoundCurrency("A loan or its return has changed what a voter owns.")
