"""One life of a device. It drives the production ballot, ledger and motions as the daemon does, and decides nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from oceanfs.blocks.store import RowChange
from oceanfs.history.invitation import Admission
from oceanfs.history.motion import Motion, MotionAction
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import Units
from oceanfs.history.update import Update, is_from_writer
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.voting.byzantine import open_election
from oceanfs.voting.currency import is_scattered
from oceanfs.voting.membership import NotAdmissible, check_admission
from oceanfs.voting.runs import Candidate, Commit, InvalidRun, check_candidate, check_commit
from oceanfs.voting.statement import Act, Statement
from testkit import signing
from testkit.simulation.clock import Timer
from testkit.simulation.elections.desertions import Desertions
from testkit.simulation.elections.disk import Disk
from testkit.simulation.elections.gossip import Conversation, Fact, News
from testkit.simulation.elections.referee import Referee
from testkit.simulation.elections.treasurer import Treasurer
from testkit.simulation.world import Host

SAID, KEPT, LAST_UPDATE = b"said", b"kept", b"last update"


@dataclass(slots=True)
class Surroundings:
    referee: Referee
    desertions: Desertions
    latency_s: float
    longest_fetch_s: float
    deference_s: float
    lend_after_s: float
    """0: never."""
    ids: dict[str, DeviceId] = field(default_factory=dict)
    checked: set[object] = field(default_factory=set)
    """Runs found valid. Every device would get the same answer, so it is worked out once."""


class Device:
    abstains = False

    def __init__(self, host: Host, disk: Disk, surroundings: Surroundings) -> None:
        self.host, self.disk, self.surroundings = host, disk, surroundings
        self.identity, self._random = signing.identity(host.name), host.world.random
        self.id = self.identity.id
        disk.lose_unsynced(self._random)
        self.ledger = Ledger(disk)
        self.motions = Motions(self.identity, disk, self.ledger, self)
        self.treasurer = Treasurer(self)
        self.conversations: dict[str, Conversation] = {}
        self._admissions: dict[Digest, Signed[Admission]] = {}
        self._alarm: Timer | None = None
        self._is_woken = False
        self._open_election()

    @property
    def is_member(self) -> bool:
        return self.id in self.ledger.roster

    def has_work(self) -> bool:
        ledger = self.ledger
        work = ledger.pending.ready or self._admissions or ledger.holdings.transfers
        return ledger.roster.may_write(self.id) and bool(work or self.motions.next_for(self.id))

    def in_reach(self) -> list[DeviceId]:
        return [self.id, *map(self.surroundings.ids.get, self.conversations)]

    def write(self) -> None:
        ledger, last = self.ledger, self.disk.get(LAST_UPDATE)
        if ledger.roster.may_write(self.id):
            previous = None if last is None or ledger.pending.was_voided(last) else last
            update = signing.update(self.identity, ledger.tip, ledger.pending.vector, previous, self._now_ns())
            self.host.note("writes", update.id.hex()[:6])
            ledger.pending.add([update], [RowChange(LAST_UPDATE, update.id)])
            self.disk.sync_now()
            self._has_own_work = True
            self.fire()

    def admit(self, admission: Signed[Admission]) -> None:
        try:
            check_admission(admission, self.ledger.tip)
        except NotAdmissible:
            self._admissions.pop(admission.id, None)
        else:
            self._admissions[admission.id] = admission
            self.fire()

    def move(self, action: MotionAction) -> None:
        if self.motions.own(action) is None:
            self.motions.hear(sign(self.identity, replace(self.motions.check(action), time_ns=self._now_ns())))
            self.host.note("moves", type(action).__name__)
            self._has_own_work = True

    def transfer(self, receiver: DeviceId, units: Units, *, is_loan: bool) -> None:
        transfer = self.ballot.transfer(receiver, units, is_loan=is_loan)
        self.host.may_crash("before persisting")
        if self.ledger.add_transfer(transfer, durably=True):
            self.surroundings.referee.transferred(self.host.name, transfer.body)
            if not self.ledger.roster.is_quorum(self.ledger.holdings.roster.units_of(self.in_reach())):
                self.host.note("transfers with no quorum")
            self.host.may_crash("before sending")
            self.surroundings.desertions.soon(self.host, "deserts with its transfer")
            self.fire()

    def connected(self, peer: str) -> None:
        self.conversations[peer] = Conversation()
        self.fire()

    def disconnected(self, peer: str) -> None:
        del self.conversations[peer]
        self.fire()

    def received(self, peer: str, news: News) -> None:
        conversation = self.conversations[peer]
        if news.tip > conversation.tip:
            conversation.tip = news.tip
            self.fire()
        for commit in news.commits:
            try:
                self._install(commit)
            except InvalidRun:
                if self.surroundings.ids[peer] not in self.surroundings.referee.liars:
                    raise
                self.host.note("refuses a forged commit")
        if news.facts and news.tip == self.ledger.tip.number:
            for fact in news.facts:
                conversation.has.add(fact.id)
                self._take(peer, fact)

    def fire(self) -> None:
        """Something has changed. What arrives in the next moment is acted on together with it."""
        if not self._is_woken:
            self._is_woken = True
            self.host.after(self._random.random() * self.surroundings.latency_s, self._step)

    def send(self, peer: str, news: News) -> None:
        self.host.send(peer, news)

    def _take(self, peer: str, fact: Fact) -> None:
        if type(fact) is Candidate:
            if fact.id not in self.candidates:
                self._check(fact)
                self._fetch(peer, lambda: self._hold(fact))
        elif (kind := type(fact.body)) is Statement:
            if self.ballot.hear(fact):
                self.statements.append(fact)
                self.fire()
            if (proof := self.ballot.minutes.perjuries.get(fact.body.voter)) is not None:
                self.surroundings.referee.accused(self.host.name, proof, self.ledger.tip)
        elif kind is Update:
            if not self.ledger.pending.is_known(fact.id):
                self._fetch(peer, lambda: self._hold_update(fact))
        elif kind is Transfer:
            if self.ledger.add_transfer(fact):
                self.fire()
        elif kind is Motion:
            self.motions.hear(fact)
        elif fact.id not in self._admissions:
            self.admit(fact)

    def _open_election(self) -> None:
        self.statements: list[Signed[Statement]] = list(self.disk.get(SAID) or ())
        self._random.shuffle(self.statements)
        self.ballot = open_election(self.identity, self.ledger.holdings, self.statements)
        self.candidates: dict[Vguid, Candidate] = dict(self.disk.get(KEPT) or {})
        for candidate in self.candidates:
            self.ballot.hold(candidate)
        self._has_own_work, self._propose_at_s = False, None
        self.fire()

    def _check(self, candidate: Candidate) -> None:
        if candidate.id not in self.surroundings.checked:
            check_candidate(candidate, self.ledger.tip, self.ledger.chain.is_applied)
            self.surroundings.checked.add(candidate.id)

    def _fetch(self, peer: str, then: Callable[[], None]) -> None:
        """Blocks arrive only if the connection outlasts the transfer."""
        conversation = self.conversations[peer]

        def finish() -> None:
            if self.conversations.get(peer) is conversation:
                then()
            else:
                self.host.note("fails to fetch", f"from {peer}")

        self.host.after(self.surroundings.longest_fetch_s * self._random.random() ** 2, finish)

    def _hold(self, candidate: Candidate) -> None:
        if candidate.base == self.ledger.tip.version.id and candidate.id not in self.candidates:
            self.host.note("holds", candidate.id.hex()[:6])
            self.candidates[candidate.id] = candidate
            self.ballot.hold(candidate.id)
            self.fire()

    def _hold_update(self, update: Signed[Update]) -> None:
        ledger = self.ledger
        if not ledger.pending.is_known(update.id) and is_from_writer(update, ledger.tip.volume, ledger.roster):
            ledger.pending.add([update])
            self.fire()

    def _step(self) -> None:
        """Stays woken throughout, since it ends by acting on all that it has changed itself."""
        self._is_woken = True
        now_s, tip, wake_times_s = self.host.world.clock.now_s, self.ledger.tip, []
        if self.is_member:
            wake_times_s = [self.treasurer.do_duties(now_s), self._propose(now_s), self._advance(now_s)]
        self._tell()
        if self._alarm is not None:
            self._alarm.cancel()
        wake_at_s = min(filter(None, wake_times_s), default=None)
        self._alarm = None if wake_at_s is None else self.host.at(wake_at_s, self.fire)
        self._is_woken = False
        if self.ledger.tip is not tip:
            self.fire()

    def _propose(self, now_s: float) -> float | None:
        if self.candidates or not self.has_work():
            return None
        self._propose_at_s = self._propose_at_s or now_s + self.surroundings.deference_s * self._random.uniform(1, 2)
        if now_s < self._propose_at_s and not self._has_own_work:
            return self._propose_at_s
        self.nominate()
        self.surroundings.desertions.soon(self.host, "deserts with its candidate")
        return None

    def nominate(self) -> None:
        tip, holdings, run = self.ledger.tip, self.ledger.holdings, None
        if ready := self.ledger.pending.ready:
            run = signing.candidate(self.identity, tip, [[update] for update in ready], None, self._now_ns())
            tip = tip.after(run.versions[-1])
        motions = self.motions.next_for(self.id)
        admission = None if motions else next(iter(self._admissions.values()), None)
        if motions or admission or holdings.transfers:
            transfers, renumbers = tuple(holdings.transfers), is_scattered(holdings.roster)
            change = signing.roster_change(tip, admission, transfers=transfers, motions=motions, renumbers=renumbers)
            run = signing.extended(run, self.identity, tip, change, self._now_ns())
        self._check(run)
        self.host.note("proposes", f"{run.id.hex()[:6]} after version {self.ledger.tip.number}")
        self._hold(run)

    def _advance(self, now_s: float) -> float | None:
        if not (self.candidates or self.statements or self.ledger.holdings.transfers):
            return None
        if self.ledger.holdings.transfers and (rows := self._rows_to_keep(self.ballot.ratified)):
            self.disk.write(rows)
        reachable = self.ledger.holdings.roster.units_of(self.in_reach())
        step = self.ballot.advance(now_s, reachable, abstain=self.abstains)
        if step.statements:
            self._persist(step.statements, step.grounds)
            self.statements += step.statements
        if step.certificate is not None and (decided := self.candidates.get(step.certificate.candidate)) is not None:
            self._install(Commit(decided.versions, step.certificate))
        return step.wake_at_s

    def _rows_to_keep(self, named: list[Vguid | None]) -> list[RowChange]:
        kept = self.disk.get(KEPT) or {}
        more = {each: self.candidates[each] for each in named if each in self.candidates and each not in kept}
        return [RowChange(KEPT, kept | more)] if more else []

    def _persist(self, said: tuple[Signed[Statement], ...], grounds: tuple[Signed[Statement], ...]) -> None:
        self.host.may_crash("before persisting")
        row = RowChange(SAID, (*(self.disk.get(SAID) or ()), *said, *grounds))
        self.disk.write([row, *self._rows_to_keep([statement.body.candidate for statement in said])])
        self.disk.sync_now()
        for statement in said:
            self.surroundings.referee.said(self.host.name, statement.body, self.disk.get(KEPT) or {})
        self.host.may_crash("before sending")
        if any(statement.body.act is Act.RATIFY for statement in said):
            self.surroundings.desertions.after_ratifying(self.host)

    def _install(self, commit: Commit) -> None:
        tip, checked = self.ledger.tip, self.surroundings.checked
        if commit.base != tip.version.id:
            return
        if (proof := (commit.id, *(each.id for each in commit.certificate.ratifications))) not in checked:
            check_commit(commit, tip)
            checked.add(proof)
        self.host.may_crash("before installing")
        self.surroundings.referee.committed(self.host.name, commit, tip)
        self.ledger.install(commit, [RowChange(SAID, None), RowChange(KEPT, None)])
        self.host.may_crash("after installing")
        for conversation in self.conversations.values():
            conversation.has.clear()
        for admission in list(self._admissions.values()):
            self.admit(admission)
        self._open_election()

    def _tell(self) -> None:
        ledger, number, ids = self.ledger, self.ledger.tip.number, self.surroundings.ids
        facts = [*ledger.pending.ready, *self._admissions.values(), *self.candidates.values(), *self.statements]
        business = [*ledger.holdings.transfers, *self.motions.waiting()]
        for peer, conversation in self.conversations.items():
            commits, news, is_member = [], [], ids[peer] in ledger.roster
            if not is_member and ledger.roster.departure_of(ids[peer]) is not None:
                continue
            if conversation.tip == number and is_member and self.is_member:
                news = conversation.lacking(facts)
                if business and conversation.lacking(business):
                    news += business
            elif 0 <= conversation.tip < number and conversation.sent_up_to < number:
                after = conversation.tip
                while after < number:
                    commits.append(ledger.commit_after(after))
                    after = commits[-1].versions[-1].body.number
                conversation.sent_up_to = number
            if commits or news or conversation.announced < number:
                conversation.announced = number
                self.send(peer, News(number, commits, news))

    def _now_ns(self) -> int:
        return int(self.host.world.clock.now_s * 1e9)
