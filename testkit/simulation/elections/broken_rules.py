"""Ways to get the protocol wrong. Each patches one rule of the production code, to test the simulator's checks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from pytest import MonkeyPatch

from oceanfs.consensus.elections import Elections
from oceanfs.consensus.offer_receiver import OfferReceiver
from oceanfs.consensus.protocols import ElectionProtocol
from oceanfs.consensus.weight_keeper import WeightKeeper
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Roster
from oceanfs.history.units import ALL_UNITS
from oceanfs.history.version import RosterChange
from oceanfs.ledger import ledger
from oceanfs.net.messages import NewTransfer
from oceanfs.voting import amendments, byzantine, currency, election, holdings, statement, statement_log
from oceanfs.voting.base_election import BaseElection
from oceanfs.voting.byzantine import ByzantineElection
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.election import Election
from oceanfs.voting.statement import Act
from oceanfs.voting.tally import Entrants, Tally
from oceanfs.voting.version_run import Candidate
from testkit.simulation.elections.progress import Stale
from testkit.simulation.elections.referee import (
    Contradiction,
    Disagreement,
    Misled,
    NotDurable,
    NotStored,
    UnsoundCurrency,
)
from testkit.simulation.elections.scenario import Restless, Stuck, simulate


@dataclass(frozen=True, slots=True)
class BrokenRule:
    """A patch to the production code, and the failure that should show it."""

    apply: Callable[[MonkeyPatch], None]
    failure: type[Exception]
    seed: int
    """Where a test begins to search. `tools/simulate --broken` finds one that catches it."""


BROKEN_RULES: list[BrokenRule] = []
_ASSERTIONS = [
    (BaseElection, "_assert_keeps_promises"),
    (ByzantineElection, "_assert_keeps_promises"),
    (Elections, "_assert_durable"),
    (holdings, "assert_conserved"),
    (ledger, "_assert_follows"),
]


def caught_as(failure, seed):
    def register(apply):
        BROKEN_RULES.append(BrokenRule(apply, failure, seed))
        return apply

    return register


def first_catch(rule: BrokenRule, seeds: Iterable[int]) -> int | None:
    """The production code's assertions are off, or they would often fail before the referee had seen anything."""
    with MonkeyPatch.context() as patch:
        for owner, name in _ASSERTIONS:
            patch.setattr(owner, name, lambda *_: None)
        rule.apply(patch)
        for seed in seeds:
            try:
                simulate(seed)
            except Exception as failure:
                if type(failure) is rule.failure:
                    return seed
    return None


def _around(patch, owner, name, wrapper):
    """`wrapper` gets the real function, and then its arguments."""
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments, **options: wrapper(real, *arguments, **options))


@caught_as(NotDurable, seed=0)
def release_before_the_sync(patch):
    def save(real, self, *what):
        self.statements += self._unsaved
        self.changed.fire()
        return real(self, *what)

    _around(patch, Elections, "_save", save)


@caught_as(NotDurable, seed=0)
def release_without_a_sync(patch):
    async def no_sync():
        pass

    def begin(real, self, identity, store, *others):
        store.sync = no_sync
        real(self, identity, store, *others)

    _around(patch, Elections, "__init__", begin)


@caught_as(NotDurable, seed=5)
def send_a_transfer_without_a_sync(patch):
    _around(patch, ledger.Ledger, "add_transfer", lambda real, *what, durably=False: real(*what))


@caught_as(Contradiction, seed=2)
def forget_saved_statements_on_restart(patch):
    _around(patch, Elections, "_begin", lambda real, self, remembered: real(self, []))


@caught_as(Stuck, seed=69)
def forget_saved_candidates_on_restart(patch):
    def begin(real, self, *parts):
        real(self, *parts)
        self._begin(self.statements)

    _around(patch, Elections, "__init__", begin)


@caught_as(NotStored, seed=0)
def save_statements_without_their_candidates(patch):
    _around(patch, Elections, "_save", lambda real, self, statements, candidates: real(self, statements, []))


@caught_as(Contradiction, seed=22)
def clear_statements_before_the_commit_is_logged(patch):
    def install(real, self, commit):
        self._store.write(self._saved_statements.clear())
        real(self, commit)

    _around(patch, Elections, "_install", install)


@caught_as(NotStored, seed=0)
def hold_a_candidate_before_its_blocks_come(patch):
    def take(real, self, offers, source):
        for offer in (each for each in offers if isinstance(each, Candidate) and self.is_wanted(each)):
            self._elections.offer(offer)
            self._elections._election.hold(offer.id)
        return real(self, offers, source)

    _around(patch, OfferReceiver, "take", take)


@caught_as(Malformed, seed=626)
def take_a_former_writers_update_for_a_lie(patch):
    patch.setattr(OfferReceiver, "_was_writer", lambda self, device: False)


@caught_as(Stuck, seed=0)
def pass_on_no_transfers(patch):
    _around(patch, ElectionProtocol, "news", lambda real, self: [m for m in real(self) if type(m) is not NewTransfer])


@caught_as(UnsoundCurrency, seed=29)
def never_take_a_loan_back(patch):
    patch.setattr(WeightKeeper, "_is_caught_up", lambda self: False)


@caught_as(Disagreement, seed=3)
def commit_at_the_win(patch):
    def winning_votes(self):
        wins = ((number, round.votes.winner()) for number, round in self._rounds.items())
        return next((Certificate(self.log.matching(Act.VOTE, *win)) for win in wins if win[1]), None)

    patch.setattr(Election, "_certificate", winning_votes)
    _around(patch, Certificate, "proves", lambda real, self, run, tip: not tip.roster.byzantine or real(self, run, tip))


@caught_as(Disagreement, seed=2)
def let_the_leader_win_early(patch):
    patch.setattr(Tally, "winner", lambda self: self.ranking()[0] if self.heard.is_majority else None)


@caught_as(Disagreement, seed=22)
def ignore_what_entrants_ratified(patch):
    _around(
        patch,
        Entrants,
        "add",
        lambda real, self, entry: real(self, replace(entry, candidate=None, ratified_round=None)),
    )


@caught_as(Contradiction, seed=2)
def hide_own_ratification(patch):
    patch.setattr(Election, "_entry", lambda self, own, round: self._statement(own.units, Act.ENTER, round, None))


@caught_as(NotStored, seed=0)
def vote_without_the_blocks(patch):
    _around(
        patch, Election, "_choice", lambda real, self, now: next(iter(now.votes.ranking()), None) or real(self, now)
    )


@caught_as(Stuck, seed=0)
def hold_no_run_offs(patch):
    patch.setattr(Election, "_deadline_s", lambda self, reachable: None)


@caught_as(Stuck, seed=2419)
def wait_for_ever_for_a_winners_blocks(patch):
    def deadline_s(real, self, reachable):
        return None if self.winner() is not None else real(self, reachable)

    _around(patch, election.Election, "_deadline_s", deadline_s)


@caught_as(Restless, seed=0)
def poll(patch):
    def advance(real, self, now_s, reachable, **options):
        step = real(self, now_s, reachable, **options)
        return replace(step, wake_at_s=step.wake_at_s or now_s + 600)

    _around(patch, BaseElection, "advance", advance)


@caught_as(Stale, seed=51)
def leave_ratifications_out_of_heartbeats(patch):
    patch.setattr(Elections, "newest_possible", property(lambda self: self._ledger.tip.number))


@caught_as(UnsoundCurrency, seed=13)
def keep_the_units_given_to_a_newcomer(patch):
    _around(
        patch, currency, "moved", lambda real, old, *how, **more: real(old, *how, **more).with_member(old.members[0])
    )


@caught_as(UnsoundCurrency, seed=29)
def drop_a_unit_when_a_member_leaves(patch):
    _around(patch, currency, "level_up", lambda real, sizes, units: real(sizes, units.first(len(units) - 1)))
    patch.setattr(amendments, "MIN_BYZANTINE_VOTERS", 99)  # a loan would leave that unit behind, again and again
    patch.setattr(amendments, "AUTOMATIC_VOTERS", 99)


@caught_as(Contradiction, seed=0)
def transfer_units_without_their_promises(patch):
    def transfer(real, self, *what, **how):
        with MonkeyPatch.context() as meanwhile:
            meanwhile.setattr(self, "promises_of", lambda units: [])
            return real(self, *what, **how)

    _around(patch, BaseElection, "transfer", transfer)


@caught_as(UnsoundCurrency, seed=0)
def let_the_giver_speak_again(patch):
    def units(self):
        own = [self._identity.id]
        return self._holdings.roster.units_of(own) | self.tip.roster.units_of(own)

    patch.setattr(BaseElection, "units", property(units))


@caught_as(UnsoundCurrency, seed=47)
def let_a_motion_leave_unrecorded_transfers_good(patch):
    patch.setattr(RosterChange, "starts_currency_epoch", property(lambda self: bool(self.admission or self.renumbers)))


@caught_as(Stuck, seed=518)
def wait_for_ever_for_what_a_giver_said(patch):
    patch.setattr(election, "_is_unheard", lambda parcel, current: False)


@caught_as(UnsoundCurrency, seed=2)
def forget_whose_units_were_lent(patch):
    _around(patch, amendments, "spread", lambda real, *what, as_loan: real(*what, as_loan=False))


@caught_as(UnsoundCurrency, seed=0)
def lend_down_to_a_single_voter(patch):
    def lent(roster, action):
        others = [voter.id for voter in roster.voters if voter.id != action.absent]
        if not (others and roster.units_of([action.absent])):
            raise amendments.NotAllowed
        return currency.spread(roster, action.absent, others, as_loan=True)

    patch.setattr(amendments, "_lent", lent)


@caught_as(Contradiction, seed=74)
def ignore_the_byzantine_lock(patch):
    def choice(real, self, own):
        return real(self, replace(own, ratified=None, ratified_round=None))

    _around(patch, ByzantineElection, "_choice", choice)


@caught_as(Disagreement, seed=6)
def take_half_for_a_byzantine_quorum(patch):
    patch.setattr(
        Roster,
        "is_quorum",
        lambda self, units: units.is_majority or (self.byzantine and len(units) >= len(ALL_UNITS) // 2),
    )


@caught_as(Disagreement, seed=39)
def believe_a_claim_of_weight(patch):
    for module in (statement_log, statement):
        patch.setattr(module, "holds_its_units", lambda said, tip: True)


@caught_as(Misled, seed=1)
def follow_one_voter_to_any_round(patch):
    patch.setattr(ByzantineElection, "_joined_round", lambda self: max(self._reached.values(), default=0))


@caught_as(Stuck, seed=211)
def forget_the_votes_behind_a_ratification(patch):
    _around(patch, Elections, "_save", lambda real, self, _, candidates: real(self, self._unsaved, candidates))


@caught_as(Stuck, seed=17)
def let_one_voter_pick_in_every_round(patch):
    patch.setattr(ByzantineElection, "_picker", lambda self, round: self._roster.voters[-1].id)
    patch.setattr(byzantine, "PICK_S", 600)


@caught_as(Stuck, seed=7)
def time_out_only_with_a_quorum_in_reach(patch):
    patch.setattr(byzantine, "APART_S", 1e9)


@caught_as(Misled, seed=0)
def take_any_second_statement_for_a_lie(patch):
    patch.setattr(statement_log, "contradict", lambda one, other: True)
