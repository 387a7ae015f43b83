"""Ways to get the protocol wrong. Each patches one rule of the production code, to test the simulator's checks."""

from dataclasses import replace

from oceanfs.voting import currency, election
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.election import Election
from oceanfs.voting.statement import Act
from oceanfs.voting.tally import Entrants, Tally


def forget_on_restart(patch):
    remembering = Election.__init__
    patch.setattr(Election, "__init__", lambda self, identity, tip, remembered: remembering(self, identity, tip))


def commit_at_the_win(patch):
    def winning_votes(self):
        for number, round in self._rounds.items():
            wanted = (Act.VOTE, number, round.votes.winner())
            if votes := [
                s for s in self.minutes.statements.values() if (s.body.act, s.body.round, s.body.candidate) == wanted
            ]:
                return Certificate(tuple(votes))
        return None

    patch.setattr(Election, "_certificate", winning_votes)
    patch.setattr(Certificate, "proves", lambda self, candidate, tip: True)


def commit_at_the_win_and_forget_on_restart(patch):
    commit_at_the_win(patch)
    forget_on_restart(patch)


def let_the_leader_win_early(patch):
    patch.setattr(Tally, "winner", lambda self: self.standings()[0] if self.heard.is_majority else None)


def ignore_what_entrants_ratified(patch):
    honest = Entrants.add
    patch.setattr(
        Entrants, "add", lambda self, entry: honest(self, replace(entry, candidate=None, ratified_round=None))
    )


def hide_own_ratification(patch):
    patch.setattr(Election, "_entry", lambda self, own, round: self._statement(own.units, Act.ENTER, round, None))


def vote_without_the_blocks(patch):
    careful = Election._choice
    patch.setattr(Election, "_choice", lambda self, now: next(iter(now.votes.standings()), None) or careful(self, now))


def hold_no_run_offs(patch):
    patch.setattr(Election, "_deadline_s", lambda self, reachable: None)


def wait_for_ever_for_a_winners_blocks(patch):
    patch.setattr(election, "TIMEOUT_S", 1e9)


def poll(patch):
    quiet = Election.advance

    def advance(self, now_s, reachable):
        step = quiet(self, now_s, reachable)
        return replace(step, wake_at_s=step.wake_at_s or now_s + 60)

    patch.setattr(Election, "advance", advance)


def _after_moving(patch, spoil):
    honest = currency.moved
    patch.setattr(currency, "moved", lambda roster, *more, **how: spoil(roster, honest(roster, *more, **how)))


def keep_the_units_given_away(patch):
    _after_moving(patch, lambda before, after: after.with_member(before.members[0]))


def drop_a_unit_at_each_join(patch):
    def drop(_, after):
        last = after.members[-1]
        return after.with_member(replace(last, units=last.units.first(len(last.units) - 1)))

    _after_moving(patch, drop)
