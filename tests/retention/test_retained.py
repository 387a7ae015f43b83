from random import Random

import pytest

from oceanfs import Expired, Where
from oceanfs.blocks.store import Store
from oceanfs.commands.library.version_choice import choose
from oceanfs.history.chain import Chain
from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS, RetentionPolicy, ThinningPass, Tier
from oceanfs.history.retained import LocalRetention, RetainedVersions
from oceanfs.history.safeguard import Loss, Safeguard
from oceanfs.history.spans import VersionSpan, VersionSpans
from oceanfs.history.version import AppliedUpdate
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.ledger.founding import found_volume

DAY_NS, HOUR_NS = DAY_S * SECOND_NS, HOUR_S * SECOND_NS
START_NS = 20_000 * DAY_NS


class History:
    def __init__(self, store):
        self.store, self.identity = store, Identity.generate()
        found_volume(store, self.identity, "ann", START_NS)
        self.chain, self.times = Chain(store), [START_NS]
        self.retained = RetainedVersions(store, self.chain)

    def add(self, times):
        for time_ns in times:
            tip = self.chain.tip
            self.chain.extend(
                [sign(self.identity, tip.successor(self.identity.id, time_ns, tip.version.body.root))], []
            )
            self.times.append(time_ns)

    def kept(self):
        return list(self.retained.numbers(0, len(self.times)))


@pytest.fixture
def history(tmp_path):
    store = Store(tmp_path / "store")
    yield History(store)
    store.close()


def by_the_book(times, now_ns):
    """The newest, all replaced within a day, and the last of each hour for a month and of each day for a year."""
    kept = {len(times) - 1}
    for every_ns, for_ns in ((1, DAY_NS), (HOUR_NS, 30 * DAY_NS), (DAY_NS, 365 * DAY_NS)):
        last_of_each = {time_ns // every_ns: number for number, time_ns in enumerate(times)}
        kept |= {each for each in last_of_each.values() if each + 1 < len(times) and now_ns - times[each + 1] < for_ns}
    return sorted(kept)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_keeps_all_for_a_day_hourly_for_a_month_and_daily_for_a_year(history, seed):
    random, now_ns = Random(seed), START_NS + 500 * DAY_NS
    ages = [random.randrange(span * DAY_NS) for span in (2, 3, 40, 499) for _ in range(60)]
    ages += [age + random.randrange(HOUR_NS) for age in ages[::2]]
    history.add(sorted(now_ns - age for age in ages))
    history.retained.thin(now_ns, history.chain.tip.number)
    expected, numbers = by_the_book(history.times, now_ns), range(len(history.times))
    assert history.kept() == [number for number in numbers if history.retained.is_kept(number)] == expected
    assert len(expected) < 0.8 * len(numbers)
    assert history.retained.dropped_below == max(set(numbers) - set(expected)) + 1
    for number in numbers:
        assert history.retained.at_or_before(number) == max((each for each in expected if each <= number), default=None)


def test_what_is_dropped_stays_dropped_when_the_clock_goes_back_and_after_a_restart(history):
    history.add(START_NS + minute * 60 * SECOND_NS for minute in range(1, 200))
    history.retained.thin(START_NS + 2 * DAY_NS, 100)
    kept = history.kept()
    assert kept == [59, *range(100, 200)]
    history.retained.thin(START_NS, 199)
    history.retained = RetainedVersions(history.store, history.chain)
    assert history.kept() == kept


def test_a_version_that_was_the_newest_for_years_is_kept_for_a_day_after_it_is_replaced(history):
    history.add([START_NS + 1, START_NS + 2, later_ns := START_NS + 900 * DAY_NS])
    history.retained.thin(later_ns + HOUR_NS, 3)
    assert history.kept() == [2, 3]
    assert history.retained.lasts(2, later_ns + 364 * DAY_NS)
    assert not history.retained.lasts(2, later_ns + 366 * DAY_NS)


def test_a_policy_of_for_ever_drops_nothing(history):
    history.add(START_NS + second * SECOND_NS for second in range(1, 9))
    forever = ThinningPass(RetentionPolicy((Tier(0, None),)), START_NS + 9000 * DAY_NS, 8)
    assert [history.retained.at_or_before(number, forever) for number in range(9)] == list(range(9))


def test_the_library_steps_back_to_a_kept_version_for_a_range_and_not_for_one_state(history):
    history.add(START_NS + number * HOUR_NS // 4 for number in range(1, 13))
    history.retained.thin(now_ns := START_NS + 2 * DAY_NS, 12)
    assert history.kept() == [3, 7, 11, 12]

    def chosen(local=range(13), **bounds):
        chain, where = history.chain, Where(**bounds)
        version = choose(chain, history.retained, where, lambda v: v.body.number in local, now_ns, 0, caught_up=True)
        return version.body.number

    assert chosen(max_number=10) == chosen(max_time_ns=history.times[9]) == chosen(current_at_ns=history.times[7]) == 7
    assert chosen(local=[3, 9]) == 3
    assert chosen(local=[7], kept_until_ns=now_ns + 20 * DAY_NS) == 7
    assert chosen(local=[7], kept_until_ns=now_ns + 40 * DAY_NS) == 12
    for bounds in (
        {"min_number": 8, "max_number": 10},
        {"max_number": 2},
        {"current_at_ns": history.times[9]},
        {"vguid": history.chain.version(9).id.hex()},
        {"max_number": 11, "kept_until_ns": now_ns + 40 * DAY_NS},
    ):
        with pytest.raises(Expired):
            chosen(**bounds)


@pytest.mark.parametrize("seed", range(20))
def test_every_question_agrees_with_what_was_given_up_and_what_is_safeguarded(history, seed):
    chance, retained = Random(seed), history.retained
    history.add(sorted(START_NS + chance.randrange(3 * DAY_NS) for _ in range(200)))
    retained.thin(START_NS + 3 * DAY_NS, 200)
    by_policy, floor = set(history.kept()), chance.randrange(50)
    spans = [VersionSpan(start, start + chance.randrange(30)) for start in chance.sample(range(200), 4)]
    safeguarded = chance.sample(range(200), 3)
    safeguards = tuple(Safeguard(number, Loss.MASS_CHANGE, history.identity.id, 1) for number in safeguarded)
    retained.set_local(LocalRetention(floor, VersionSpans().joined(spans), safeguards))
    left = {each for each in by_policy if each >= floor and not any(span.start <= each < span.stop for span in spans)}
    expected, numbers = sorted({*left, *safeguarded, 200}), range(201)
    assert history.kept() == list(filter(retained.is_kept, numbers)) == expected
    assert retained.dropped_below == max(set(numbers) - set(expected)) + 1
    for number in numbers:
        assert retained.at_or_before(number) == max((each for each in expected if each <= number), default=None)


@pytest.mark.parametrize("seed", range(20))
def test_a_steady_writers_states_are_thinned_sooner_and_every_question_agrees(history, seed):
    chance, chain, identity, steady = Random(seed), history.chain, history.identity, [False]
    for time_ns in sorted(START_NS + chance.randrange(3 * DAY_NS) for _ in range(300)):
        steady.append(chance.random() < (0.93 if steady[-1] else 0.3))
        stamp = AppliedUpdate(chance.randbytes(32), identity.id, len(steady), is_steady=steady[-1])
        chain.extend(
            [sign(identity, chain.tip.successor(identity.id, time_ns, chain.tip.version.body.root, (stamp,)))], []
        )
        history.times.append(time_ns)
    now_ns, times = history.times[-1] + chance.randrange(HOUR_NS), history.times
    history.retained.thin(now_ns, 300)

    def is_kept(number):
        def crosses(period_ns, until):
            return times[number] // period_ns != times[until] // period_ns

        if steady[number] and steady[number + 1]:
            age_ns = now_ns - times[number + 1]
            return age_ns < 120 * 10**9 or crosses(12 * HOUR_NS if age_ns < DAY_NS else DAY_NS, number + 1)
        until = next((each for each in range(number + 1, 301) if steady[number] or not steady[each]), None)
        return until is None or now_ns - times[until] < DAY_NS or crosses(HOUR_NS, until)

    expected, retained = [*filter(is_kept, range(300)), 300], history.retained
    assert history.kept() == list(filter(retained.is_kept, range(301))) == expected
    assert retained.dropped_below == max(set(range(301)) - set(expected)) + 1
    for number in range(301):
        assert retained.at_or_before(number) == max((each for each in expected if each <= number), default=None)
    transient = {number for number in range(300) if steady[number] and steady[number + 1]}
    assert list(retained.possible_bases(0, 301)) == sorted(set(range(301)) - (transient - set(expected)))
