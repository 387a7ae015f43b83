"""What ordinary and Byzantine elections have in common.

`hear` and `hold` only record facts. `advance` acts on them, and returns what to persist and then send.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from blake3 import blake3

from oceanfs.history.transfer import Promise, Transfer
from oceanfs.history.units import NO_UNITS, WeightUnits
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.promises import Promises
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.statement_log import StatementLog

GRACE_S = 0.03
"""How long a round without a winner waits for reachable voters."""
TIMEOUT_S = 1.0
"""How long a voter waits for the blocks of a round's winner."""
MAX_DOUBLINGS = 12


@dataclass(frozen=True, slots=True)
class ElectionStep:
    """The result of `advance`. Persist the statements and their candidates, send them, then act on the certificate."""

    statements: tuple[Signed[Statement], ...]
    certificate: Certificate | None
    wake_at_s: float | None
    evidence: tuple[Signed[Statement], ...] = ()
    """Others' statements that justify these ones. They are persisted and remembered in the same way."""


class BaseElection(ABC):
    """One device's part in the election after one version. A subclass decides what the device says next."""

    def __init__(self, identity: Identity, holdings: Holdings) -> None:
        """The caller adds transfers to `holdings`, having persisted them."""
        self.tip, self.log, self.round = holdings.tip, StatementLog(holdings.tip), 0
        self._identity, self._holdings = identity, holdings
        self._promises, self._noted_transfers = Promises(), 0
        self._held: set[Vguid] = set()
        self._stalled_since_s: float | None = None
        self._evidence: list[Signed[Statement]] = []

    @property
    def units(self) -> WeightUnits:
        roster, own_id = self._holdings.roster, self._identity.id
        return roster[own_id].units if own_id in roster else NO_UNITS

    @property
    def has_ratified(self) -> bool:
        return bool(self.ratified)

    @property
    def ratified(self) -> list[Vguid]:
        """The candidates that this device's units have ratified, in any hands. Keep them on disk, for a run-off."""
        return [part.ratified for part in self.promises_of(self.units) if part.ratified is not None]

    def promises_of(self, units: WeightUnits) -> list[Promise]:
        """Parts the units by what they have promised in this election, here or before they were transferred."""
        for transfer in self._holdings.transfers[self._noted_transfers :]:
            for promise in transfer.body.promises if transfer.body.base == self.tip.version.id else ():
                self._promises.note(promise)
        self._noted_transfers = len(self._holdings.transfers)
        return self._promises.of(units)

    def hear(self, statement: Signed[Statement]) -> bool:
        """Records a statement, and returns whether it was new and genuine, and so is worth passing on."""
        if is_news := self.log.admit(statement):
            self._record(statement.body)
        return is_news

    def hold(self, candidate: Vguid) -> None:
        """Records that a candidate is valid, and that all its blocks are in the store."""
        self._held.add(candidate)

    def advance(self, now_s: float, reachable: WeightUnits, *, abstain: bool = False) -> ElectionStep:
        said: list[Signed[Statement]] = []
        wake_at_s, self._evidence = None, []
        while (certificate := self._certificate()) is None and self.units and not abstain:
            statement = self._next_statement(now_s, reachable)
            if statement is None:
                wake_at_s = self._deadline_s(reachable)
                break
            self._assert_keeps_promises(statement)
            said.append(sign(self._identity, statement))
            self.log.add(said[-1])
            self._record(statement)
        return ElectionStep(tuple(said), certificate, wake_at_s, tuple(self._evidence))

    def transfer(self, receiver: DeviceId, units: WeightUnits, *, is_loan: bool) -> Signed[Transfer]:
        """Signs a transfer. The caller must persist it and add it to the holdings before any other call."""
        tip, own_id = self.tip, self._identity.id
        promises = tuple(part for part in self.promises_of(units) if part != Promise(part.units))
        where = tip.volume, tip.generation, tip.version.body.currency_epoch, tip.number + 1, tip.version.id
        serial = self._holdings.roster[own_id].transfers + 1
        return sign(self._identity, Transfer(*where, own_id, serial, receiver, units, is_loan, promises))

    def _assert_keeps_promises(self, said: Statement) -> None:
        assert said.units <= self.units, "A device speaks only for units that it holds."
        for promise in self.promises_of(said.units):
            assert said.round >= promise.round, "Units never go back to an earlier round."
            has_acted = {
                Act.ENTER: promise.round == said.round,
                Act.VOTE: promise.round == said.round and promise.has_voted,
                Act.RATIFY: promise.ratified_round == said.round,
            }
            assert not has_acted[said.act], "Units make one statement for each act and round."
            if said.act is Act.ENTER:
                is_declared = (said.ratified_round, said.candidate) == (promise.ratified_round, promise.ratified)
                assert is_declared, "Units enter a round with their latest ratification, which binds that round."

    def _record(self, said: Statement) -> None:
        self._count(said)
        if said.voter == self._identity.id:
            self._promises.note_said(said)
            self._move_to(said.round)

    def _move_to(self, round: int) -> None:
        if round > self.round:
            self.round, self._stalled_since_s = round, None

    def _entry(self, part: Promise, round: int) -> Statement:
        return self._statement(part.units, Act.ENTER, round, part.ratified, part.ratified_round)

    def _statement(
        self, units: WeightUnits, act: Act, round: int, candidate: Vguid | None, ratified_round: int | None = None
    ) -> Statement:
        tip, voter = self.tip, self._identity.id
        proof = self._holdings.proof_for(voter, units)
        return Statement(
            tip.volume, tip.number + 1, tip.version.id, voter, units, act, round, candidate, ratified_round, proof
        )

    def _after_stall(self, wait_s: float, doublings: int) -> float | None:
        if self._stalled_since_s is None:
            return None
        spread = 1 + blake3(self._identity.id + self.tip.version.id + self.round.to_bytes(8)).digest()[0] / 256
        return self._stalled_since_s + wait_s * spread * (1 << min(doublings, MAX_DOUBLINGS))

    def _is_overdue(self, now_s: float, reachable: WeightUnits) -> bool:
        if self._stalled_since_s is None:
            self._stalled_since_s = now_s
        deadline_s = self._deadline_s(reachable)
        return deadline_s is not None and now_s >= deadline_s

    @abstractmethod
    def _count(self, said: Statement) -> None: ...

    @abstractmethod
    def _next_statement(self, now_s: float, reachable: WeightUnits) -> Statement | None: ...

    @abstractmethod
    def _deadline_s(self, reachable: WeightUnits) -> float | None:
        """Returns when to give up on this round, or None to wait for news."""

    @abstractmethod
    def _certificate(self) -> Certificate | None: ...
