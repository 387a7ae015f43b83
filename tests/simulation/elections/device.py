"""One life of a device: it drives the production `Election` as the daemon does, and decides nothing itself.

Only peers at the same tip talk about the election. A peer that is behind is sent commits, and is told everything
when it arrives, because it has dropped whatever reached it too early.
"""

from collections.abc import Callable
from dataclasses import dataclass

from oceanfs.history.invitation import Admission
from oceanfs.history.update import Update, is_from_writer
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.voting.election import Election
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.membership import check_admission
from oceanfs.voting.runs import Candidate, Commit, check_candidate, check_commit
from oceanfs.voting.statement import Act, Statement
from tests.simulation.clock import Timer
from tests.simulation.elections.disk import Disk
from tests.simulation.elections.messages import CandidateOffer, Commits, Position, Statements, UpdateOffer
from tests.simulation.elections.referee import Referee
from tests.simulation.world import Host
from tests.voting import signing


@dataclass(frozen=True, slots=True)
class Surroundings:
    referee: Referee
    ids: dict[str, DeviceId]
    fetch_s: Callable[[], float]
    on_proposal: Callable[[Host], None]
    on_ratification: Callable[[Host], None]


@dataclass(slots=True)
class _Connection:
    number: int | None = None
    """The highest tip that the peer has announced."""


class Device:
    def __init__(self, host: Host, identity: Identity, disk: Disk, surroundings: Surroundings) -> None:
        self._host, self._identity, self._disk, self._surroundings = host, identity, disk, surroundings
        self._connections: dict[str, _Connection] = {}
        self._alarm: Timer | None = None
        self._open_election()
        host.after(0, self._advance)

    def write(self) -> None:
        disk = self._disk
        if disk.tip.roster.may_write(self._identity.id):
            update = signing.update(self._identity, disk.tip, disk.ready()[1], disk.last_update, self._now_ns())
            disk.last_update = update.id
            self._host.note("writes", update.id.hex()[:6])
            self._hold_update(update)

    def admit(self, admission: Signed[Admission]) -> None:
        check_admission(admission, self._disk.tip)
        self._disk.admissions.append(admission)
        self._advance()

    def connected(self, peer: str) -> None:
        self._connections[peer] = _Connection()
        self._host.send(peer, Position(self._disk.tip.number))

    def disconnected(self, peer: str) -> None:
        del self._connections[peer]
        self._advance()

    def received(self, peer: str, message: object) -> None:
        match message:
            case Statements(statements):
                self._hear(peer, statements)
            case Position(number):
                connection = self._connections[peer]
                if connection.number is None or number > connection.number:
                    connection.number = number
                    self._bring_up_to_date(peer)
            case Commits(commits):
                self._catch_up(commits)
            case CandidateOffer(candidate):
                self._consider(peer, candidate)
            case UpdateOffer(update):
                if self._lacks(update):
                    assert is_from_writer(update, self._disk.tip.volume, self._disk.tip.roster)
                    self._fetch(peer, lambda: self._hold_update(update))

    def _open_election(self) -> None:
        disk = self._disk
        self._election = Election(self._identity, Holdings(disk.tip), disk.statements)
        self._heard = list(disk.statements)
        self._held: dict[Vguid, Candidate] = dict(disk.candidates)
        self._checked = dict(self._held)
        for candidate in self._held:
            self._election.hold(candidate)

    def _hear(self, peer: str, statements: tuple[Signed[Statement], ...]) -> None:
        if news := tuple(statement for statement in statements if self._election.hear(statement)):
            self._heard += news
            self._relay(Statements(news), but=peer)
            self._advance()

    def _consider(self, peer: str, candidate: Candidate) -> None:
        if candidate.base != self._disk.tip.version.id or candidate.id in self._held:
            return
        self._fetch(peer, lambda: self._fetched(candidate))
        if candidate.id not in self._checked:
            check_candidate(candidate, self._disk.tip, self._disk.applied.__contains__)
            self._checked[candidate.id] = candidate
            self._advance()

    def _fetch(self, peer: str, then: Callable[[], None]) -> None:
        """Blocks arrive only if the connection outlasts the transfer."""
        connection = self._connections[peer]

        def finish() -> None:
            if self._connections.get(peer) is connection:
                then()
            else:
                self._host.note("fails to fetch", f"from {peer}")

        self._host.after(self._surroundings.fetch_s(), finish)

    def _fetched(self, candidate: Candidate) -> None:
        if candidate.id in self._checked and candidate.id not in self._held:
            self._hold(candidate)
            self._advance()

    def _hold(self, candidate: Candidate) -> None:
        self._host.note("holds", candidate.id.hex()[:6])
        self._held[candidate.id] = self._checked[candidate.id] = candidate
        self._election.hold(candidate.id)
        self._relay(CandidateOffer(candidate))

    def _lacks(self, update: Signed[Update]) -> bool:
        return update.id not in self._disk.pending and update.id not in self._disk.applied

    def _hold_update(self, update: Signed[Update]) -> None:
        if self._lacks(update):
            self._disk.pending[update.id] = update
            self._relay(UpdateOffer(update))
            self._advance()

    def _propose(self) -> None:
        disk, random = self._disk, self._host.world.random
        if self._held or not disk.tip.roster.may_write(self._identity.id):
            return
        ready, joining = disk.ready()[0], next(iter(disk.admissions), None)
        if not ready and joining is None:
            return
        batches = [[update] for update in ready] if ready and random.random() < 0.5 else [ready]
        candidate = signing.candidate(self._identity, disk.tip, batches, joining, self._now_ns())
        check_candidate(candidate, disk.tip, disk.applied.__contains__)
        self._host.note("proposes", f"{candidate.id.hex()[:6]} after version {disk.tip.number}")
        self._hold(candidate)
        self._surroundings.on_proposal(self._host)

    def _advance(self) -> None:
        self._propose()
        ids = self._surroundings.ids
        reachable = self._disk.tip.roster.units_of([self._identity.id, *(ids[peer] for peer in self._connections)])
        step = self._election.advance(self._host.world.clock.now_s, reachable)
        if step.statements:
            self._persist(step.statements)
            self._heard += step.statements
            self._relay(Statements(step.statements))
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm = None if step.wake_at_s is None else self._host.at(step.wake_at_s, self._advance)
        if step.certificate is not None and (decided := self._checked.get(step.certificate.candidate)) is not None:
            self._catch_up((Commit(decided.versions, step.certificate),))

    def _persist(self, statements: tuple[Signed[Statement], ...]) -> None:
        self._host.may_crash("before persisting")
        for statement in statements:
            self._disk.statements.append(statement)
            if (named := statement.body.candidate) in self._held:
                self._disk.candidates[named] = self._held[named]
            self._surroundings.referee.said(self._host.name, statement.body, self._disk)
        self._host.may_crash("before sending")
        if any(statement.body.act is Act.RATIFY for statement in statements):
            self._surroundings.on_ratification(self._host)

    def _catch_up(self, commits: tuple[Commit, ...]) -> None:
        disk, before = self._disk, self._disk.tip
        for commit in commits:
            if commit.base == disk.tip.version.id:
                check_commit(commit, disk.tip)
                self._host.may_crash("before installing")
                self._surroundings.referee.committed(self._host.name, commit, disk.tip)
                disk.install(commit)
                self._host.may_crash("after installing")
        if disk.tip is not before:
            self._open_election()
            for peer in self._connections:
                self._host.send(peer, Position(disk.tip.number))
                self._bring_up_to_date(peer)
            self._host.after(0, self._advance)

    def _bring_up_to_date(self, peer: str) -> None:
        disk, number = self._disk, self._connections[peer].number
        if number == disk.tip.number:
            for update in disk.pending.values():
                self._host.send(peer, UpdateOffer(update))
            for candidate in self._held.values():
                self._host.send(peer, CandidateOffer(candidate))
            if self._heard:
                self._host.send(peer, Statements(tuple(self._heard)))
        elif number is not None and number < disk.tip.number:
            missing = (commit for commit in disk.commits if commit.versions[0].body.number > number)
            self._host.send(peer, Commits(tuple(missing)))

    def _relay(self, message: object, but: str | None = None) -> None:
        number = self._disk.tip.number
        for peer, connection in self._connections.items():
            if connection.number == number and peer != but:
                self._host.send(peer, message)

    def _now_ns(self) -> int:
        return int(self._host.world.clock.now_s * 1e9)
