"""Choosing among versions 0 to 9. Version n has the time 100 + 10 n."""

import itertools
from dataclasses import replace

import pytest

from oceanfs import Expired, Invalid, NoSuchVersion, Where
from oceanfs.commands.library.version_choice import TipMayBeStale, choose
from oceanfs.history.chain import MissingVersion
from oceanfs.history.retained import RetainedVersions
from oceanfs.keys.signed import sign
from tests.history.conftest import Ledger

NOW_NS = 300_000
US = 1.0000001e-6


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(tmp_path / "store")
    for number in range(1, 10):
        ledger.commit(time_ns=100_000 + 10_000 * number)
    ledger.retained = RetainedVersions(ledger.store, ledger.chain)
    yield ledger
    ledger.store.close()


def chosen(ledger, where, local=range(20), as_of_ns=NOW_NS, caught_up=True):
    def is_local(version):
        return version.body.number in local

    return choose(ledger.chain, ledger.retained, where, is_local, NOW_NS, as_of_ns, caught_up=caught_up).body.number


def test_every_mix_of_bounds_gives_the_newest_local_version_that_meets_them_all(ledger):
    meets = {
        "vguid": {ledger.chain.version(n).id.hex(): {n} for n in (4, 9)} | {"0" * 64: set()},
        "min_number": {3: range(3, 10), 9: {9}, 10: set()},
        "max_number": {0: {0}, 6: range(7), 50: range(10)},
        "min_time_ns": {140_000: range(4, 10), 140_001: range(5, 10), 190_001: set()},
        "max_time_ns": {99_999: set(), 169_999: range(7), 170_000: range(8)},
        "current_at_ns": {99_999: set(), 140_000: {4}, 149_999: {4}, 250_000: {9}, NOW_NS + 1: set()},
        "max_staleness_s": {0: {9}, 50 * US: {9}, 155 * US: range(4, 10), float("inf"): range(10)},
    }
    for fields in itertools.combinations(meets, 3):
        for values, local in itertools.product(itertools.product(*map(meets.get, fields)), [(), (2, 5), (4, 9)]):
            where = Where(**dict(zip(fields, values, strict=True)))
            fitting = set(range(10)).intersection(*(meets[f][v] for f, v in zip(fields, values, strict=True)))
            if fitting:
                assert chosen(ledger, where, local) == max(fitting.intersection(local) or fitting), where
            else:
                with pytest.raises(NoSuchVersion):
                    chosen(ledger, where, local)


@pytest.mark.parametrize(
    ("where", "since_ns"),
    [
        (Where(max_staleness_s=50 * US), 250_000),
        (Where(current_at_ns=260_000), 260_000),
        (Where(max_staleness_s=0), None),
        (Where(min_number=10), None),
        (Where(min_time_ns=190_001), None),
        (Where(vguid="0" * 64), None),
    ],
)
def test_what_only_the_voters_can_settle_is_left_to_them(ledger, where, since_ns):
    with pytest.raises(TipMayBeStale) as raised:
        chosen(ledger, where, as_of_ns=200_000, caught_up=False)
    assert raised.value.since_ns == since_ns


def test_a_recent_heartbeat_or_a_later_version_is_proof_enough(ledger):
    assert chosen(ledger, Where(max_staleness_s=150 * US), as_of_ns=200_000, caught_up=False) == 9
    assert chosen(ledger, Where(current_at_ns=200_000), as_of_ns=200_000, caught_up=False) == 9
    assert chosen(ledger, Where(current_at_ns=185_000), as_of_ns=0, caught_up=False) == 8
    with pytest.raises(NoSuchVersion):
        chosen(ledger, Where(max_number=5, min_time_ns=170_000), as_of_ns=0, caught_up=False)


def test_no_staleness_trusts_no_clock(ledger):
    with pytest.raises(TipMayBeStale):
        chosen(ledger, Where(max_staleness_s=0), as_of_ns=NOW_NS + 1_000_000, caught_up=False)
    ledger.commit(time_ns=NOW_NS + 50_000)
    assert chosen(ledger, Where(max_staleness_s=20 * US), local=[9]) == 10


def test_an_expired_version_is_never_chosen_even_if_it_is_local(ledger):
    dropping = sign(ledger.devices["a"], replace(ledger.update("a").body, drops_history=True))
    ledger.commit(dropping, time_ns=200_000)
    ledger.commit(time_ns=210_000)
    assert chosen(ledger, Where(kept_until_ns=10**18), local=[9]) == 11
    assert chosen(ledger, Where(), local=[9, 10]) == 10
    with pytest.raises(Expired):
        chosen(ledger, Where(max_number=9))


def test_a_gap_is_fetched_only_if_the_answer_may_be_in_it(ledger):
    tip = ledger.chain.tip
    for number in range(10, 15):
        tip = tip.after(ledger.successor(tip, time_ns=100_000 + 10_000 * number))
    ledger.chain.skip_to(tip, [])
    assert chosen(ledger, Where(), local=[8]) == 8
    assert chosen(ledger, Where(max_staleness_s=1), local=[9]) == 14
    assert chosen(ledger, Where(current_at_ns=150_000)) == 5
    for where in (Where(max_number=12), Where(current_at_ns=220_000), Where(vguid=tip.version.body.previous.hex())):
        with pytest.raises(MissingVersion):
            chosen(ledger, where)


def test_no_record_is_read_while_the_tip_qualifies(ledger, monkeypatch):
    monkeypatch.setattr(ledger.store, "get", None)
    where = Where(
        min_number=2, max_number=20, min_time_ns=0, max_time_ns=999_000, max_staleness_s=1, current_at_ns=280_000
    )
    assert chosen(ledger, where, caught_up=False) == 9


@pytest.mark.parametrize(
    "fields", [{"vguid": "abc"}, {"min_number": -1}, {"max_time_ns": 1.5}, {"max_staleness_s": float("nan")}]
)
def test_a_bound_that_means_nothing_is_refused(fields):
    with pytest.raises(Invalid):
        Where(**fields)
