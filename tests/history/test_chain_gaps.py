import pytest

from oceanfs.history.chain import HistoryGap, MissingVersion


def skip(ledger, count, *updates):
    """Gives the chain only the last of some versions, 100 µs apart. Returns all the tips."""
    tips = [ledger.chain.tip]
    for place in range(count):
        tip = tips[-1]
        tips.append(tip.after(ledger.successor(tip, *updates[place : place + 1], time_ns=100_000 * (tip.number + 2))))
    ledger.chain.skip_to(tips[-1], [])
    ledger.pending.reload()
    return tips


def fill(ledger, tips, start, stop):
    chain = ledger.chain
    chain.fill(chain.gap_holding(stop), tips[start], [tip.version for tip in tips[start + 1 : stop + 1]], [])


def test_a_gap_survives_a_restart_and_says_which_version_is_missing(ledger):
    tips = skip(ledger, 10)
    ledger.restart()
    chain = ledger.chain
    assert (chain.gaps, chain.tip, chain.find(5)) == ([HistoryGap(0, 10)], tips[10], None)
    assert [chain.gap_holding(number) for number in (0, 1, 10, 11)] == [
        None,
        HistoryGap(0, 10),
        HistoryGap(0, 10),
        None,
    ]
    assert chain.roster_at(5) == ledger.roster
    with pytest.raises(MissingVersion) as raised:
        chain.version(5)
    assert raised.value.number == 5


def test_a_gap_is_filled_from_its_high_end_and_leaves_the_others(ledger):
    update = ledger.update("a")
    tips = skip(ledger, 10, update)
    skip(ledger, 5)
    fill(ledger, tips, 6, 10)
    ledger.restart()
    assert ledger.chain.gaps == [HistoryGap(0, 6), HistoryGap(10, 15)] and not ledger.chain.is_applied(update.id)
    fill(ledger, tips, 0, 6)
    ledger.restart()
    assert ledger.chain.gaps == [HistoryGap(10, 15)] and ledger.chain.is_applied(update.id)
    assert [ledger.chain.tip_at(number) for number in range(11)] == tips


def test_a_moment_needs_a_gap_filled_only_if_it_falls_inside(ledger):
    ledger.commit(time_ns=200_000)
    skip(ledger, 9)
    ledger.commit(time_ns=1_200_000)
    moments = 100_000, 199_999, 1_100_000, 1_199_999, 1_200_000
    assert [ledger.chain.last_at(at).body.number for at in moments] == [0, 0, 10, 10, 11]
    for at in (200_000, 600_000, 1_099_999):
        with pytest.raises(MissingVersion):
            ledger.chain.last_at(at)


def test_a_new_history_takes_away_the_gaps_beyond_its_base(ledger):
    base = skip(ledger, 5)[-1]
    skip(ledger, 5)
    ledger.chain.rewrite(5, [ledger.successor(base)], [])
    ledger.restart()
    assert (ledger.chain.gaps, ledger.chain.tip.number, ledger.chain.find(10)) == ([HistoryGap(0, 5)], 6, None)


def test_an_update_is_ready_when_the_one_before_it_committed_in_a_gap(ledger):
    skip(ledger, 5, first := ledger.update("a"))
    second = ledger.update("a", first, a=1)
    ledger.pending.add([second, ledger.update("b", ledger.update("b"), b=1)])
    assert ledger.pending.ready == [second]
