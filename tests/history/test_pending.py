from dataclasses import replace
from random import Random

import pytest

from oceanfs.history.roster import Role
from oceanfs.history.version import RosterChange


def gossip(ledger, random, count):
    """Updates by three writers who now and then hear all that another has seen."""
    seen, last, updates = {writer: {} for writer in "abc"}, {}, []
    for _ in range(count):
        writer = random.choice("abc")
        for name, counter in seen[random.choice("abc")].items():
            seen[writer][name] = max(counter, seen[writer].get(name, 0))
        last[writer] = ledger.update(writer, last.get(writer), **seen[writer])
        seen[writer][writer] = last[writer].body.counter
        updates.append(last[writer])
    return updates


@pytest.mark.parametrize("seed", range(12))
def test_the_order_is_causal_and_does_not_depend_on_arrival(ledger, seed):
    random = Random(seed)
    updates = gossip(ledger, random, 25)
    for update in random.sample(updates, len(updates)) if seed % 3 else updates:
        ledger.pending.add([update])
    order, counters = ledger.pending.ready, {}
    assert len(order) == len(updates)
    for update in order:
        assert all(counters.get(writer, 0) >= counter for writer, counter in update.body.seen.counters.items())
        counters[update.body.writer] = update.body.counter
    assert ledger.pending.vector.counters == counters
    ledger.restart()
    assert ledger.pending.ready == order


def test_an_update_waits_for_what_its_writer_had_seen(ledger):
    cause, effect = ledger.update("a"), ledger.update("b", a=1)
    ledger.pending.add([effect])
    assert effect.id in ledger.pending
    assert ledger.pending.ready == []
    ledger.commit(cause)
    assert ledger.pending.ready == [effect]


def test_an_update_heard_twice_is_applied_once(ledger):
    update = ledger.update("a")
    ledger.pending.add([update, update])
    ledger.pending.add([update])
    assert ledger.pending.ready == [update]


def test_a_committed_update_is_known_but_no_longer_pending(ledger):
    first = ledger.update("a")
    second = ledger.update("a", first, a=1)
    ledger.pending.add([first, second])
    ledger.commit(first)
    assert list(ledger.pending) == ledger.pending.ready == [second]
    ledger.restart()
    assert list(ledger.pending) == ledger.pending.ready == [second]
    assert ledger.pending.is_known(first.id)
    assert not ledger.pending.is_known(ledger.update("b").id)


def test_the_ready_list_grows_in_place_or_is_replaced(ledger):
    first = ledger.update("a")
    second, concurrent = ledger.update("a", first, a=1), ledger.update("b")
    ready = ledger.pending.ready
    ledger.pending.add([first, second])
    assert ledger.pending.ready is ready
    ledger.pending.add([concurrent])
    assert ready == [first, second]
    assert ledger.pending.ready[-1] == second


def test_both_branches_of_a_restored_writer_apply_each_in_its_own_order(ledger):
    lost, repeated = ledger.update("a"), ledger.update("a")
    after_lost = ledger.update("a", lost, a=1)
    ledger.commit(repeated)
    ledger.pending.add([after_lost])
    assert ledger.pending.ready == []
    ledger.pending.add([lost])
    assert ledger.pending.ready == [lost, after_lost]


def test_the_order_does_not_depend_on_arrival_when_a_restored_writer_repeated_a_counter(ledger):
    first = ledger.update("c")
    second = ledger.update("c", first, c=1)
    ledger.commit(first, second)
    repeated, saw_the_lost_one = ledger.update("a", c=2), ledger.update("b", a=1)
    for update in (repeated, saw_the_lost_one, ledger.update("c", second, c=2)):
        ledger.pending.add([update])
    order = ledger.pending.ready
    ledger.restart()
    assert len(order) == 3
    assert ledger.pending.ready == order


@pytest.mark.parametrize("seed", range(12))
def test_a_commit_leaves_the_order_that_a_restart_would_find(ledger, seed):
    random = Random(seed)
    updates = gossip(ledger, random, 20)
    ledger.pending.add(updates if seed % 2 else random.sample(updates, 17))
    for update in updates:
        ledger.commit(update)
        order, vector = ledger.pending.ready, ledger.pending.vector
        ledger.restart()
        assert (ledger.pending.ready, ledger.pending.vector) == (order, vector)


def test_a_demoted_writers_updates_are_voided_and_those_that_had_seen_them_go_on(ledger):
    voided, reply = ledger.update("b"), ledger.update("c", b=1)
    ledger.pending.add([voided, reply])
    demoted = replace(ledger.roster.named("b"), role=Role.READER)
    ledger.commit(change=RosterChange(ledger.roster.with_member(demoted), None))
    for _ in range(2):
        assert list(ledger.pending) == ledger.pending.ready == [reply]
        assert ledger.pending.was_voided(voided.id)
        assert ledger.pending.is_known(voided.id)
        ledger.restart()
